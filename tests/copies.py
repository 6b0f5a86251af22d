"""Copies of the package, to edit, to break or to build."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import polars_sketch
from polars_sketch.core.library import FILE_NAME

PACKAGE = Path(polars_sketch.__file__).parent

# A program that runs one small kernel with a helper from another file, and what it prints before and after EDIT.
HASH_ONE = """
import numpy as np
from polars_sketch.columns.hashing import NO_COUPONS, hash_spans
one, found = np.ones((2, 1), np.int64)
hash_spans(np.array([one.ctypes.data]), np.array([8]), 9001, NO_COUPONS, found)
print(hex(found[0]))
"""
HASH, EDITED_HASH = "0x5a186bdcb7df915", "0x5a186bdcb7df91"
EDIT = "core/murmur.py", "h1 >> u64(1)", "(h1 >> u64(5))"

WITHOUT_NUMBA = "import sys\nsys.modules['numba'] = sys.modules['llvmlite'] = None\n"
LOG_COMPILING = """
import logging, sys
logging.getLogger("polars_sketch").setLevel(logging.DEBUG)
logging.basicConfig(stream=sys.stdout)
"""


def copy_of_source(folder):
    """Copy the package without its library and its cached kernels. Its bytecode is kept, which saves a second."""
    ignored = shutil.ignore_patterns("polars_sketch_kernels", FILE_NAME)
    return shutil.copytree(PACKAGE, folder / "polars_sketch", ignore=ignored)


def edit(package, name, old, new):
    text = (package / name).read_text("utf-8")
    assert old in text
    (package / name).write_text(text.replace(old, new), "utf-8")


def run_with(package, *arguments, fails=False, **environment):
    """All that a new interpreter prints which imports this copy, with no setting of the test run's own."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_", "POLARS_SKETCH_"))}
    paths = os.pathsep.join(map(str, [package.parent, Path(__file__).parent]))
    done = subprocess.run(
        [sys.executable, "-P", *map(str, arguments)],
        env={**kept, "PYTHONPATH": paths, **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        timeout=1500,
    )
    assert done.returncode in ((1, 2) if fails else (0,)), done.stdout
    return done.stdout.strip()
