"""The library: a package that has one needs no compiler, and one that does not match is never used."""

import compileall
import gc
import shutil

import pytest
from copies import EDIT, EDITED_HASH, HASH, HASH_ONE, PACKAGE, WITHOUT_NUMBA, copy_of_source, edit, run_with
from support import run_python

import hatch_build
from polars_sketch.compiler import cache
from polars_sketch.core import native
from polars_sketch.core.library import FILE_NAME, open_library

pytestmark = pytest.mark.slow

BUILD = "-m", "polars_sketch.compiler.build"


def linker():
    return hatch_build.system_linker() or pytest.skip("needs `cc`, to link a library")


@pytest.fixture(scope="session")
def library(tmp_path_factory):
    """The one that the install left in the checkout, or after an edit a new one."""
    if not isinstance(open_library(), str):
        return PACKAGE / FILE_NAME
    folder = tmp_path_factory.mktemp("built")
    run_python(*BUILD, folder, *linker(), NUMBA_BOUNDSCHECK="0")
    return folder / "polars_sketch" / FILE_NAME


@pytest.fixture
def package(library, tmp_path):
    package = copy_of_source(tmp_path)
    shutil.copy(library, package)
    return package


def test_a_script_imports_no_compiler_and_no_pyarrow(package):
    program = """
import sys, polars as pl, polars_sketch as sketch
frame = pl.DataFrame({"k": ["a", "b"] * 200_000, "v": range(400_000)})
for grouped in (frame.group_by("k"), frame.sketch.group_by("k")):
    assert 3e5 < grouped.agg(sketch.hll("v")).select(sketch.merge("v").sketch.estimate()).item() < 5e5
print([name for name in sys.modules if name.startswith(("llvmlite", "numba", "pyarrow", "polars_sketch.compiler"))])
"""
    assert run_with(package, "-c", program) == "[]"


@pytest.mark.newest_polars
@pytest.mark.parametrize("collecting", [False, True])
def test_importing_leaves_the_garbage_collector_as_it_was(collecting):
    switch = gc.enable if collecting else gc.disable
    program = f"import gc; gc.{switch.__name__}(); import polars_sketch; print(gc.isenabled())"
    assert run_python("-c", program).strip() == str(collecting)


def test_every_level_passes_the_check_of_a_build(package):
    for level in native.machine_levels():
        assert run_with(package, "-m", "polars_sketch.compiler.acceptance", level, POLARS_SKETCH_LEVEL=level) == ""


@pytest.mark.newest_polars
def test_the_command_has_nothing_to_do(package):
    program = f"{WITHOUT_NUMBA}from polars_sketch.__main__ import main; main()"
    assert run_with(package, "-c", program, "compile", "hll").startswith("Nothing to do")


@pytest.mark.newest_polars
def test_after_an_edit_the_source_counts(package):
    edit(package, *EDIT)
    assert run_with(package, "-c", HASH_ONE) == EDITED_HASH
    refusal = run_with(package, "-c", WITHOUT_NUMBA + HASH_ONE, fails=True)
    assert "has changed since its library of kernels was built" in refusal
    assert "`compiler` extra" in refusal


@pytest.mark.newest_polars
def test_after_a_reload_the_source_counts(package):
    name, old, new = EDIT
    program = f"""{HASH_ONE}
import importlib, pathlib
from polars_sketch.columns import hashing
from polars_sketch.core import murmur
path = pathlib.Path({str(package / name)!r})
path.write_text(path.read_text().replace({old!r}, {new!r}))
importlib.reload(murmur), importlib.reload(hashing)
{HASH_ONE}"""
    assert run_with(package, "-c", program).split() == [HASH, EDITED_HASH]


@pytest.mark.newest_polars
def test_an_upgrade_does_not_reach_a_running_process(package):
    program = f"{WITHOUT_NUMBA}import shutil, polars_sketch\nshutil.rmtree(polars_sketch.__path__[0])\n{HASH_ONE}"
    assert run_with(package, "-c", program) == HASH


@pytest.mark.newest_polars
@pytest.mark.parametrize("is_missing", [False, True])
def test_a_library_that_cannot_be_loaded(package, is_missing):
    (package / FILE_NAME).unlink()
    if not is_missing:
        (package / FILE_NAME).write_bytes(b"text" * 100)
    assert "cannot be loaded" in run_with(package, "-c", WITHOUT_NUMBA + HASH_ONE, fails=True)


@pytest.mark.newest_polars
def test_bounds_checks_are_no_reason_to_fail_without_numba(package):
    assert run_with(package, "-c", WITHOUT_NUMBA + HASH_ONE, NUMBA_BOUNDSCHECK="1") == HASH


@pytest.mark.newest_polars
def test_bounds_checks_pass_the_library_over(package):
    too_short = """
import numpy as np
from polars_sketch.core import spans
nulls = spans.Spans.nulls(2).arrays
spans._compare(nulls, nulls, np.zeros(2, bool)[:1])
"""
    assert "IndexError" in run_with(package, "-c", too_short, NUMBA_BOUNDSCHECK="1", fails=True)


@pytest.mark.newest_polars
def test_from_a_zip_archive(package, tmp_path):
    archive = tmp_path / shutil.make_archive(tmp_path / "zipped", "zip", tmp_path, "polars_sketch")
    shutil.rmtree(package)
    program = f"{WITHOUT_NUMBA}{HASH_ONE}print('zipped.zip' in sys.modules['polars_sketch'].__file__)"
    assert run_with(archive / "polars_sketch", "-c", program).split() == [HASH, "True"]


@pytest.mark.newest_polars
def test_from_bytecode_alone(package):
    compileall.compile_dir(package, quiet=1, legacy=True)
    for source in list(package.rglob("*.py")):
        source.unlink()
    assert run_with(package, "-c", WITHOUT_NUMBA + HASH_ONE) == HASH


@pytest.mark.newest_polars
def test_the_build_refuses_a_library_that_gives_other_bytes(tmp_path):
    package = copy_of_source(tmp_path / "source")
    edit(package, "compiler/vectors.py", "0x47B6137B", "1")
    warm = {"NUMBA_CACHE_DIR": str(cache.writable_folder().parent)}
    assert "gives other bytes" in run_with(package, *BUILD, tmp_path / "built", *linker(), fails=True, **warm)
