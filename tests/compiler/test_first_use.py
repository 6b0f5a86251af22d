"""Without a library: compiling on first use, the cache, the command that fills it, and the notice."""

import os
import shutil
import subprocess
import sys

import pytest
from cases import slow_unless_representative
from copies import EDIT, EDITED_HASH, HASH, HASH_ONE, LOG_COMPILING, copy_of_source, edit, run_with
from support import ROOT
from workload import use_in_every_way

from polars_sketch.compiler import cache
from polars_sketch.compiler.parallel_compilation import kernels_for
from polars_sketch.core import jit, native

COPY_ONE = """
import numpy as np
from polars_sketch.core.spans import Spans
assert Spans.cut(np.arange(3, dtype=np.uint8), np.array([1, 3])).item(0) == bytes([1, 2])
"""


@pytest.fixture
def package(tmp_path):
    return copy_of_source(tmp_path)


def compiled_in(output):
    return [line.rpartition(".")[2] for line in output.splitlines() if "compiling the kernel " in line]


@slow_unless_representative()
def test_the_command_knows_every_kernel_that_a_kind_uses(case, monkeypatch):
    used, call = set(), jit.Kernel.__call__
    monkeypatch.setattr(jit.Kernel, "__call__", lambda self, *args: used.add(self.name) or call(self, *args))
    use_in_every_way(case)
    assert len(used) > 5
    assert used <= set(kernels_for([case.name])) < set(jit.KERNELS)


@pytest.mark.slow
@pytest.mark.newest_polars
def test_after_the_command_nothing_compiles(package):
    command = "-m", "polars_sketch", "compile", "hll", "exact"
    assert "kernels are in the cache, after" in run_with(package, *command)
    assert run_with(package, *command).startswith("Nothing to do")
    program = f"""{LOG_COMPILING}
from cases import CASES
from workload import use_in_every_way
for case in CASES:
    if case.name in sys.argv:
        use_in_every_way(case)
print("numba" in sys.modules)
"""
    assert run_with(package, "-c", program, "hll", "exact") == "False"
    assert compiled_in(run_with(package, "-c", program, "ams"))


def test_the_command_names_an_unknown_kind():
    done = subprocess.run([sys.executable, "-m", "polars_sketch", "compile", "hl"], capture_output=True, text=True)
    assert done.returncode == 2
    assert "'hl' is no kind of sketch; the kinds are hll, theta" in done.stderr


@pytest.mark.slow
@pytest.mark.newest_polars
def test_an_edit_recompiles_what_it_reaches_and_undoing_it_nothing(package):
    def run():
        output = run_with(package, "-c", LOG_COMPILING + COPY_ONE + HASH_ONE)
        return compiled_in(output), output.splitlines()[-1]

    assert run() == (["_pack", "hash_spans"], HASH)
    name, old, new = EDIT
    edit(package, name, old, new)
    assert run() == (["hash_spans"], EDITED_HASH)
    edit(package, name, new, old)
    assert run() == ([], HASH)


@pytest.mark.slow
@pytest.mark.newest_polars
def test_each_level_and_bounds_checks_have_their_own_files(package):
    settings = [{"POLARS_SKETCH_LEVEL": level} for level in native.machine_levels()] + [{"NUMBA_BOUNDSCHECK": "1"}]
    for setting in settings:
        assert compiled_in(run_with(package, "-c", LOG_COMPILING + COPY_ONE, **setting)) == ["_pack"]


@pytest.mark.slow
@pytest.mark.newest_polars
def test_a_damaged_file_is_compiled_again_and_old_ones_go(package):
    run_with(package, "-c", COPY_ONE)
    (stored,) = package.rglob("*.o")
    for age in range(9):
        (old := stored.with_suffix("").with_suffix(f".{age}.o")).touch()
        os.utime(old, (age, age))
    stored.write_bytes(stored.read_bytes()[:-100])
    assert compiled_in(run_with(package, "-c", LOG_COMPILING + COPY_ONE)) == ["_pack"]
    assert {path.suffixes[-2] for path in package.rglob("*.o")} == {stored.suffixes[-2], ".6", ".7", ".8"}


@pytest.mark.slow
@pytest.mark.newest_polars
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_only_a_terminal_is_told_of_compiling_and_only_once(package, tmp_path):
    def run(cache_name, stderr):
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / cache_name)}
        program = f"{LOG_COMPILING}{COPY_ONE}{HASH_ONE}print('done', file=sys.stderr)"
        options = {"cwd": package.parent, "env": environment, "stdout": subprocess.PIPE, "stderr": stderr}
        return subprocess.run([sys.executable, "-c", program], check=True, **options)

    piped = run("piped", subprocess.PIPE)
    assert (piped.stdout.count(b"is compiling"), piped.stderr.strip()) == (1, b"done")
    screen, terminal = os.openpty()
    for notices in (1, 0):
        run("terminal", terminal)
        shown = b""
        while b"done" not in shown:
            shown += os.read(screen, 4096)
        assert shown.count(b"is compiling") == notices


@pytest.mark.slow
@pytest.mark.newest_polars
def test_an_install_with_nowhere_to_cache(package, tmp_path):
    # Permissions do not stop root, so a file stands wherever a cache folder would go.
    shutil.rmtree(package / "__pycache__", ignore_errors=True)
    (package / "__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    nowhere = dict.fromkeys(["HOME", "LOCALAPPDATA", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    assert run_with(package, "-c", HASH_ONE, **nowhere) == HASH
    assert not list(tmp_path.rglob("*.o"))
    assert "set NUMBA_CACHE_DIR" in run_with(package, "-m", "polars_sketch", "compile", fails=True, **nowhere)


@pytest.mark.slow
@pytest.mark.newest_polars
@pytest.mark.parametrize("layout", ["linkable", "unlinkable"])
def test_every_kind_gives_its_pinned_bytes(package, layout):
    """The second layout is that of macOS and Windows."""
    edit(package, "compiler/first_use.py", 'sys.platform == "linux"', str(layout == "linkable"))
    if layout == "linkable":  # These are the files that the build has compiled, so they need not be compiled again.
        ignored = shutil.ignore_patterns("*-unlinkable.*")
        shutil.copytree(cache.writable_folder(), package / "__pycache__" / "polars_sketch_kernels", ignore=ignored)
    run_with(package, "-m", "polars_sketch", "compile")
    tests = ROOT / "tests"
    suites = tests / "test_pinned.py", tests / "compiler" / "test_entry.py"
    assert " passed" in run_with(package, "-m", "pytest", f"-opythonpath={tests}", *suites)
    assert {"unlinkable" in path.name for path in package.rglob("*.o")} == {layout == "unlinkable"}
