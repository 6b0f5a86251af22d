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
COMMAND = "from polars_sketch.__main__ import main; main()"
COUNT_THREE = """
import polars as pl, polars_sketch as sketch
print(pl.select(sketch.hll(pl.int_range(3)).sketch.estimate()).item())
"""
# A program that runs a kernel of a module that importing the package does not load, and an edit of that kernel.
COPY_ONE = """
import numpy as np
from polars_sketch.core.spans import Spans
print(list(Spans.cut(np.arange(3, dtype=np.uint8), np.array([1, 3])).item(0)))
"""
COPY_EDIT = "core/spans.py", "bytes_at(spans.addresses[row], size))", "bytes_at(spans.addresses[row] - 1, size))"


def editing(package, name, old, new):
    """A program that edits the package."""
    path = f"pathlib.Path({str(package / name)!r})"
    return f"import pathlib\n{path}.write_text({path}.read_text().replace({old!r}, {new!r}))\n"


def keep_only_bytecode(package):
    compileall.compile_dir(package, quiet=1, legacy=True)
    for source in list(package.rglob("*.py")):
        source.unlink()


def linker():
    return hatch_build.system_linker() or pytest.skip("needs `cc`, to link a library")


@pytest.fixture(scope="session")
def library(tmp_path_factory):
    """The one that the install left in the checkout, or after an edit a new one."""
    if not isinstance(installed := open_library(), str) and installed.matches_all_source():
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
    assert run_with(package, "-c", WITHOUT_NUMBA + COMMAND, "compile", "hll").startswith("Nothing to do")


@pytest.mark.newest_polars
def test_after_an_edit_the_source_counts(package):
    edit(package, *EDIT)
    assert run_with(package, "-c", HASH_ONE) == EDITED_HASH
    refusal = run_with(package, "-c", WITHOUT_NUMBA + HASH_ONE, fails=True)
    assert "has changed since its library of kernels was built" in refusal
    assert "`compiler` extra" in refusal


@pytest.mark.newest_polars
def test_after_a_reload_the_source_counts(package):
    program = f"""{HASH_ONE}
import importlib
from polars_sketch.columns import hashing
from polars_sketch.core import murmur
{editing(package, *EDIT)}
importlib.reload(murmur), importlib.reload(hashing)
{HASH_ONE}"""
    assert run_with(package, "-c", program).split() == [HASH, EDITED_HASH]


@pytest.mark.newest_polars
def test_after_an_edit_of_the_compiler_the_library_is_passed_over(package):
    edit(package, "compiler/vectors.py", "0x47B6137B", "1")
    assert "has changed since" in run_with(package, "-c", WITHOUT_NUMBA + HASH_ONE, fails=True)


@pytest.mark.newest_polars
def test_after_an_edit_of_a_module_that_is_loaded_later_the_source_counts(package):
    assert run_with(package, "-c", WITHOUT_NUMBA + "import polars_sketch\n" + COPY_ONE) == "[1, 2]"
    program = f"import polars_sketch\n{editing(package, *COPY_EDIT)}{COPY_ONE}"
    assert run_with(package, "-c", program) == "[0, 1]"
    assert "has changed since" in run_with(package, "-c", WITHOUT_NUMBA + COPY_ONE, fails=True)
    assert "has changed since" in run_with(package, "-c", WITHOUT_NUMBA + COMMAND, "compile", fails=True)


@pytest.mark.newest_polars
def test_the_command_notices_an_edit_of_a_kind_that_nothing_has_loaded(package):
    edit(package, "kinds/distinct/pcsa.py", "code = 3", "code = 3  # Edited.")
    assert "has changed since" in run_with(package, "-c", WITHOUT_NUMBA + COMMAND, "compile", fails=True)


@pytest.mark.newest_polars
def test_an_upgrade_does_not_reach_the_modules_that_are_loaded(package):
    loaded = "import shutil, polars_sketch.columns.hashing\n"
    program = f"{WITHOUT_NUMBA}{loaded}shutil.rmtree(polars_sketch.__path__[0])\n{HASH_ONE}"
    assert run_with(package, "-c", program) == HASH


@pytest.mark.newest_polars
@pytest.mark.parametrize("has_source", [True, False])
def test_after_an_upgrade_a_changed_module_asks_for_a_restart(package, tmp_path, has_source):
    new_release = shutil.copytree(package, tmp_path / "new_release")
    edit(new_release, *COPY_EDIT)
    if not has_source:
        keep_only_bytecode(package), keep_only_bytecode(new_release)
    upgrade = f"shutil.rmtree({str(package)!r}), shutil.move({str(new_release)!r}, {str(package)!r})"
    program = f"import shutil, polars_sketch\n{upgrade}\n{COPY_ONE}"
    refusal = run_with(package, "-c", program, fails=True)
    assert "cannot import polars_sketch.core.spans, because polars_sketch was upgraded" in refusal


@pytest.mark.newest_polars
@pytest.mark.parametrize("interrupted", ["expr/series.py", "core/spans.py", "kinds/distinct/hll/kind.py"])
def test_an_interrupted_import_can_be_repeated(package, interrupted):
    """The interrupt comes at the module's end, so its kernels are defined twice. They must not need the compiler."""
    program = f"""{WITHOUT_NUMBA}
import gc, warnings, polars as pl
warnings.filterwarnings("ignore", "overriding existing custom namespace")

def interrupt(frame, event, _):
    if event == "return" and frame.f_code.co_name == "<module>" and frame.f_code.co_filename.endswith({interrupted!r}):
        raise KeyboardInterrupt  # This also removes the profile function.

sys.setprofile(interrupt)
for attempt in range(2):
    try:
        import polars_sketch
        print(pl.select(pl.int_range(3).sketch.hll().sketch.estimate()).item(), gc.isenabled())
    except KeyboardInterrupt:
        print("interrupted")
"""
    assert run_with(package, "-c", program).split() == ["interrupted", "3.0", "True"]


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
    program = f"{WITHOUT_NUMBA}{HASH_ONE}{COUNT_THREE}print('zipped.zip' in sys.modules['polars_sketch'].__file__)"
    assert run_with(archive / "polars_sketch", "-c", program).split() == [HASH, "3.0", "True"]


@pytest.mark.newest_polars
def test_from_bytecode_alone(package):
    keep_only_bytecode(package)
    assert run_with(package, "-c", WITHOUT_NUMBA + HASH_ONE + COUNT_THREE).split() == [HASH, "3.0"]


@pytest.mark.newest_polars
def test_the_build_refuses_a_library_that_gives_other_bytes(tmp_path):
    package = copy_of_source(tmp_path / "source")
    edit(package, "compiler/vectors.py", "0x47B6137B", "1")
    warm = {"NUMBA_CACHE_DIR": str(cache.writable_folder().parent)}
    assert "gives other bytes" in run_with(package, *BUILD, tmp_path / "built", *linker(), fails=True, **warm)
