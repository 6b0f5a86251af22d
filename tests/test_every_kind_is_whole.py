"""Each step of "Adding a kind" in docs/architecture.md has been taken, for every kind that has a class."""

import importlib
import inspect
import pkgutil

import polars as pl
import pytest
from cases import CASES
from pins import PINNED, PINNED_FILE, lines_for
from support import ROOT

import polars_sketch as sketch
from polars_sketch import kinds
from polars_sketch.kinds import registry
from polars_sketch.kinds.contract import Kind


def written_kinds():
    """Found in the source, so that a kind is seen even if the registry lacks it."""
    names = [module.name for module in pkgutil.walk_packages(kinds.__path__, f"{kinds.__name__}.")]
    classes = {one for name in names for _, one in inspect.getmembers(importlib.import_module(name), inspect.isclass)}
    return sorted((one for one in classes if issubclass(one, Kind) and "name" in vars(one)), key=lambda one: one.name)


WRITTEN = written_kinds()
every_class = pytest.mark.parametrize("kind", WRITTEN, ids=lambda kind: kind.name)


def builder_of(kind):
    if not hasattr(sketch, kind.name):
        pytest.skip("it has no builder yet")
    return getattr(sketch, kind.name)


def test_the_search_finds_every_registered_kind():
    assert {type(kind) for kind in registry.KINDS.values()} <= set(WRITTEN)


@every_class
def test_it_has_all_that_a_kind_needs(kind):
    lacking = [name for name in ("code", "token", "size") if not hasattr(kind, name)] + sorted(kind.__abstractmethods__)
    assert not lacking, f"{kind.__name__} lacks {', '.join(lacking)}; see kinds/contract.py and kinds/interfaces.py"


@every_class
def test_its_code_and_name_are_its_own(kind):
    clashes = [one.__name__ for one in WRITTEN if one is not kind and (one.code == kind.code or one.name == kind.name)]
    free = max(one.code for one in WRITTEN) + 1
    assert not clashes, f"{kind.__name__} shares its code or name with {clashes[0]}; the next free code is {free}"


@every_class
def test_it_is_registered(kind):
    is_registered = kind in map(type, registry.KINDS.values())
    assert is_registered, f"add {kind.__name__}() to the end of _ALL in kinds/registry.py"


@every_class
def test_its_builder_is_exported(kind):
    is_exported = hasattr(sketch, kind.name) and kind.name in sketch.__all__
    assert is_exported, f"write {kind.name}() in expr/builders/, import it in __init__.py, and list it in __all__ there"


@every_class
def test_its_builder_is_a_method(kind):
    is_method = hasattr(pl.col("v").sketch, kind.name)
    assert is_method, f"add a method {kind.name} to ExprNamespace in expr/namespace.py"


@every_class
def test_the_call_that_errors_advise_has_every_needed_argument(kind):
    scope = {"sketch": sketch, "column": "v", "numbers": "n"}
    builder_of(kind)
    try:
        eval(registry.example_call(kind), scope)
    except TypeError as error:
        pytest.fail(f"{error}; give an example of it in _NEEDED_ARGUMENTS in kinds/registry.py", pytrace=False)


@every_class
def test_it_has_a_row_of_tests(kind):
    has_row = kind.name in [case.name for case in CASES]
    assert has_row, f'add Case("{kind.name}", ...) to CASES in tests/cases.py'


@every_class
def test_its_bytes_are_pinned(kind, tmp_path):
    if kind.name in {pin["kind"] for pin in PINNED}:
        return
    builder_of(kind)
    case = next((case for case in CASES if case.name == kind.name), None) or pytest.skip("it has no row yet")
    (tmp_path / "pins").write_text(lines_for(case))
    pytest.fail(f"once the format is final, pin it with: cat {tmp_path / 'pins'} >> {PINNED_FILE}", pytrace=False)


@every_class
@pytest.mark.parametrize(
    ("page", "topic"),
    [
        ("api.md", "its builder"),
        ("choosing.md", "what it is for, with its size and error"),
        ("formats.md", "its bytes"),
    ],
)
def test_it_is_in_the_manual(kind, page, topic):
    text = (ROOT / "docs" / page).read_text("utf-8")
    is_named = f"`{kind.name}`" in text or f"`{kind.name}(" in text
    assert is_named, f"describe {topic} in docs/{page}, with its name as `{kind.name}`"
