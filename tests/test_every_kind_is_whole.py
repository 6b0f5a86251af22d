"""Each step of "Adding a kind" in docs/architecture.md has been taken, for every kind that has a class."""

import importlib
import inspect
import pkgutil
import re

import polars as pl
import pytest
from cases import CASE_OF
from pins import PINNED, PINNED_FILE, lines_for
from support import ROOT

import polars_sketch as sketch
from polars_sketch import kinds
from polars_sketch.kinds import registry
from polars_sketch.kinds.contract import Kind
from polars_sketch.kinds.parameters import LEAST
from polars_sketch.kinds.toolkit.envelope import EnvelopedKind


def written_kinds():
    """Found in the source, so that a kind is seen even if the registry lacks it."""
    names = [module.name for module in pkgutil.walk_packages(kinds.__path__, f"{kinds.__name__}.")]
    classes = {
        member for name in names for _, member in inspect.getmembers(importlib.import_module(name), inspect.isclass)
    }
    return sorted(
        (kind for kind in classes if issubclass(kind, Kind) and "name" in vars(kind)), key=lambda kind: kind.name
    )


WRITTEN = written_kinds()
# The state of a profile has no builder among the expressions. Its tests are in profiles/.
BUILT = [kind for kind in WRITTEN if kind.name != "profile"]
every_class = pytest.mark.parametrize("kind", BUILT, ids=lambda kind: kind.name)


def builder_of(kind):
    if kind.name not in registry.BY_NAME or not hasattr(sketch, kind.name):
        pytest.skip("it is not registered, or has no builder yet")
    return getattr(sketch, kind.name)


def row_of(kind):
    builder_of(kind)
    return CASE_OF.get(kind.name) or pytest.skip("it has no row yet")


def table_rows_naming(kind, page):
    lines = (ROOT / "docs" / page).read_text("utf-8").splitlines()
    return [line for line in lines if line.startswith("|") and re.search(rf"`{kind.name}[`(]", line)]


def test_the_search_finds_every_registered_kind():
    assert {type(kind) for kind in registry.KINDS.values()} <= set(WRITTEN)


@every_class
def test_it_has_all_that_a_kind_needs(kind):
    lacking = [name for name in ("token", "size") if not hasattr(kind, name)] + sorted(kind.__abstractmethods__)
    assert not lacking, f"{kind.__name__} lacks {', '.join(lacking)}; see kinds/contract.py and kinds/interfaces.py"


@every_class
def test_its_code_and_name_are_its_own(kind):
    codes = {kind: getattr(kind, "code", 0) for kind in WRITTEN}
    free = max(codes.values()) + 1
    assert codes[kind], f"give {kind.__name__} the next free code, which is {free}"
    clashes = [
        other.__name__
        for other in WRITTEN
        if other is not kind and (codes[other] == kind.code or other.name == kind.name)
    ]
    assert not clashes, f"{kind.__name__} shares its code or name with {clashes[0]}; the next free code is {free}"


@every_class
def test_it_is_registered(kind):
    is_registered = kind in map(type, registry.KINDS.values())
    assert is_registered, f"add a row for {kind.__name__} to the end of _ALL in kinds/registry.py"
    is_found = type(registry.KINDS.get(kind.code)) is kind and type(registry.BY_NAME.get(kind.name)) is kind
    assert is_found, f"give {kind.__name__} the same code and name in kinds/registry.py as in its class"


@every_class
def test_its_builder_is_exported(kind):
    is_exported = hasattr(sketch, kind.name) and kind.name in sketch.__all__
    assert is_exported, f"write {kind.name}() in expr/builders/, and import it in api.py"


@every_class
def test_its_builder_is_a_method(kind):
    method = getattr(pl.col("v").sketch, kind.name, None)
    is_method = bool(method and method.__doc__)
    assert is_method, f"add a method {kind.name}, with a docstring, to ExprNamespace in expr/namespace.py"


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
    has_row = kind.name in CASE_OF
    assert has_row, f'add Case("{kind.name}", ...) to CASES in tests/cases.py'


@every_class
def test_its_row_leaves_out_no_test_that_applies(kind):
    case, options = row_of(kind), inspect.signature(builder_of(kind)).parameters
    is_enveloped = issubclass(kind, EnvelopedKind)
    applies = {
        "large": any(name in options for name in case.small),
        "shrinks": kind.size.in_merge == LEAST,
        "seeded": is_enveloped and "seed" in options,
        "checksum": is_enveloped,
        "weighted": "weight" in options,
    }
    left_out = [flag for flag, it_applies in applies.items() if it_applies and not getattr(case, flag)]
    assert not left_out, f"set {', '.join(left_out)} in the row of {kind.name} in tests/cases.py"


@every_class
def test_it_is_ordered_unless_it_merges_in_any_order(kind):
    if row_of(kind).merge != "any order":
        assert kind.ordered, f"set ordered = True in {kind.__name__}, or Polars may hand it the rows in any order"
    elif kind.name != "tuple_sketch":  # Its sums of fractions depend on the order, but those of its row are whole.
        assert not kind.ordered, f"remove ordered from {kind.__name__}: it merges in any order, and this only slows it"


@every_class
@pytest.mark.parametrize(
    ("page", "topic"), [("api.md", "its builder's signature"), ("choosing.md", "its use, size and error")]
)
def test_it_is_in_the_manual(kind, page, topic):
    assert table_rows_naming(kind, page), f"give `{kind.name}` a row with {topic} in a table of docs/{page}"


@every_class
def test_its_format_is_in_the_manual(kind):
    has_heading = re.search(rf"^#.*`{kind.name}`", (ROOT / "docs" / "formats.md").read_text("utf-8"), re.MULTILINE)
    is_described = bool(has_heading or table_rows_naming(kind, "formats.md"))
    assert is_described, f"give `{kind.name}` a row with its code and its body in a table of docs/formats.md"


@every_class
def test_its_bytes_are_pinned(kind, tmp_path):
    if kind.name not in {pin["kind"] for pin in PINNED}:
        (tmp_path / "pins").write_text(lines_for(row_of(kind)))
        command = f"cat {tmp_path / 'pins'} >> {PINNED_FILE}"
        pytest.fail(f"once all else passes in `pytest -k {kind.name}`, pin its bytes with: {command}", pytrace=False)
