"""Builds the library: `python -m polars_sketch.compiler.build FOLDER LINKER...`, which `hatch_build.py` runs.

It puts a copy of the package and the library into FOLDER. It fails unless that copy produces the pinned bytes.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from polars_sketch.compiler import parallel_compilation
from polars_sketch.compiler.all_kernels import all_kernels
from polars_sketch.compiler.machine_code import LEVELS, Target
from polars_sketch.compiler.support import support_object
from polars_sketch.core import levels, library, native


def build(folder: Path, linker: list[str]) -> None:
    ignored = shutil.ignore_patterns("__pycache__", ".*", library.FILE_NAME)
    package = Path(shutil.copytree(library.PACKAGE, folder / "polars_sketch", ignore=ignored))
    sources = sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py"))
    # Take the digests before compiling. If the source is edited meanwhile, the library then fails to match it.
    manifest = library.manifest_of(sources)

    objects = [support_object(Target(levels.BASELINE), manifest)]
    kernels = list(all_kernels())
    compiled = dict(parallel_compilation.compile_all(kernels, [Target(level) for level in LEVELS]))
    objects += (code for name in kernels for code in compiled[name])
    _link(linker, objects, package / library.FILE_NAME)

    for level in native.machine_levels():
        environment = {**os.environ, levels.VARIABLE: level}
        command = [sys.executable, "-m", "polars_sketch.compiler.acceptance", level]
        subprocess.run(command, cwd=folder, env=environment, check=True)


def _link(linker: list[str], objects: list[bytes], output: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        names = [f"{index}.o" for index in range(len(objects))]
        for name, code in zip(names, objects, strict=True):
            Path(scratch, name).write_bytes(code)
        subprocess.run([*linker, "-o", output.absolute(), *names], cwd=scratch, check=True)


if __name__ == "__main__":
    build(Path(sys.argv[1]), sys.argv[2:])
