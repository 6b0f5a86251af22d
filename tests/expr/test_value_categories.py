"""Probes of another sort than the kept values, and sketches that keep several sorts."""

import datetime as dt
import itertools
import struct
import warnings
from decimal import Decimal

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ask, build, column, merged

import polars_sketch as sketch
from polars_sketch.columns.as_text import as_text
from polars_sketch.columns.canonical import canonical
from polars_sketch.expr.queries import probes

DAY = dt.date(2024, 1, 1)
SORTS = [
    [pl.Series([1]), pl.Series([1.0]), pl.Series([True]), pl.Series([Decimal(1)])],
    [pl.Series(["2024-01-01"], dtype=pl.String).cast(dtype) for dtype in (pl.String, pl.Categorical, pl.Binary)],
    [pl.Series([DAY])],
    [pl.Series([DAY]).cast(dtype) for dtype in (pl.Datetime("ms"), pl.Datetime("ns", "UTC"))],
    [pl.Series([dt.timedelta(1)])],
    [pl.Series([dt.time(1)])],
    [pl.Series([[1]]), pl.Series([[True]], dtype=pl.Array(pl.Boolean, 1))],
    [pl.Series([["a"]])],
    [pl.Series([{"a": 1, "b": "x"}]), pl.Series([{"c": 1.0, "d": b"x"}])],
    [pl.Series([{"a": "x", "b": 1}])],
    [pl.Series([{"a": 1}])],
]
KEEPING = [(sketch.exact, sketch.contains), (sketch.exact, sketch.frequency), (sketch.frequent_items, sketch.frequency)]


def probed(query, stored, values):
    """The answers, and the warnings. A list of sketches has one for each value."""
    sketches = pl.lit(pl.Series(stored, dtype=pl.Binary) if isinstance(stored, list) else stored)
    with warnings.catch_warnings(record=True, action="always") as caught:
        answers = pl.DataFrame({"v": values}).select(query(sketches, pl.col("v"))).to_series().to_list()
    return answers, [str(warning.message) for warning in caught if warning.category is sketch.SketchWarning]


def mixture(*values, builder=sketch.exact):
    return merged([build(builder, value if isinstance(value, pl.Series) else [value]) for value in values])


@pytest.mark.parametrize(("builder", "query"), KEEPING)
def test_a_warning_exactly_where_the_categories_differ(builder, query):
    columns = [(number, values) for number, sort in enumerate(SORTS) for values in sort]
    for kept_sort, kept in columns:
        stored = build(builder, kept)
        for sort, values in columns:
            (answer,), warned = probed(query, stored, values)
            assert bool(warned) == (sort != kept_sort), (kept.dtype, values.dtype)
            assert answer or warned


def test_a_text_among_dates_keeps_its_answer():
    with pytest.warns(sketch.SketchWarning, match=r"contains\(\) got a value of dtype String.*has Date values"):
        assert ask(sketch.contains, build(sketch.exact, [DAY]), "2024-01-01") is False


@pytest.mark.parametrize(
    ("kept", "values", "warns"),
    [
        ([pl.Series([], dtype=pl.Date)], ["a"], False),
        ([DAY], pl.Series([None], dtype=pl.String), False),
        ([DAY], [None], False),
        ([1], [0.5], False),
        ([0.5], [1], False),
        ([1, "a"], ["b"], False),
        ([1, "a"], [0.5], False),
        ([DAY, "a"], [DAY], False),
        ([1, DAY], ["a"], True),
        ([0.5, "a"], [DAY], True),
        ([1, "a"], [[1]], True),
        ([Decimal("0.5")], [0.5], True),
        ([0.5], [Decimal("0.5")], True),
        ([Decimal("0.5")], [2.0], False),
        ([Decimal("0.5"), 0.25], [0.5], False),
        ([[1]], [[]], False),
        ([{"a": [1], "b": 1}], [{"a": None, "b": 1}], False),
        ([{"a": None, "b": 1}], [{"a": [1], "b": 1}], False),
        ([{"a": None, "b": 1}], [{"a": [1], "b": "x"}], True),
    ],
)
def test_nulls_fractions_and_mixed_sketches(kept, values, warns):
    assert bool(probed(sketch.contains, mixture(*kept), values)[1]) == warns


def test_each_row_is_judged_by_its_own_sketch():
    dates, texts, counters = (
        build(sketch.exact, [DAY]),
        build(sketch.frequent_items, ["a"]),
        build(sketch.count_min, [1]),
    )
    stored = [build(sketch.exact, ["a"]), dates, texts, counters, None]
    assert probed(sketch.frequency, stored, ["a", None, "a", "a", "a"]) == ([1, None, 1, 0, None], [])
    assert "has Date values" in probed(sketch.frequency, stored, ["a"] * 5)[1][0]


def test_a_mixed_sketch_that_lists_nothing_gives_no_warning():
    stored = mixture(1, "a", builder=lambda name: sketch.frequent_items(name, k=1))
    assert ask(sketch.items, stored) == []
    assert probed(sketch.frequency, stored, ["a"]) == ([0], [])


def test_the_kept_values_are_gone_through_once_for_all_batches(monkeypatch):
    calls, original = [], probes._stored_types_of
    monkeypatch.setattr(probes, "_stored_types_of", lambda sketches: calls.append(1) or original(sketches))
    query = sketch.contains(pl.lit(build(sketch.exact, [1])), pl.col("v"))
    assert [pl.DataFrame({"v": [value]}).select(query).item() for value in (1, 2, 1)] == [True, False, True]
    assert len(calls) == 1


def texts(stored, **options):
    return [[item["value"] for item in row] for row in column(stored).select(sketch.items("s", **options))["s"]]


TEXTS = [
    *((number, str(number)) for number in (0, -7, 2**63 - 1)),
    *((pl.Series([number], dtype=pl.Int128), str(number)) for number in (-(2**127), 2**64)),
    (pl.Series([2**128 - 1], dtype=pl.UInt128), str(2**128 - 1)),
    *((Decimal(text), text) for text in ("-0.05", "12.5", "0." + "9" * 37)),
    (0.1, "0.1"),
    (float("nan"), "NaN"),
    (3.0, "3"),
    (True, "1"),
    (dt.date(1970, 1, 9), "8"),
    (dt.timedelta(seconds=2), "2000000"),
    (pl.Series([-250], dtype=pl.Duration("ns")), "-0.250"),
    ("", ""),
    ("é" * 8 + "!", "é" * 8 + "!"),
    (b"\xff\0", "0xff00"),
    ([1, None], "[1, null]"),
    ([], "[]"),
    ({"a": [0.5], "b": "x", "c": b"\xff"}, '{[0.5], "x", 0xff}'),
]


@pytest.mark.parametrize("builder", [sketch.exact, sketch.frequent_items, sketch.distinct_sample])
def test_a_mixed_sketch_lists_every_category_as_text(builder):
    (listed,) = texts([mixture(*(value for value, _ in TEXTS), builder=builder)])
    assert sorted(listed) == sorted(text for _, text in TEXTS)


def test_ids_that_became_text():
    stored = merged([build(sketch.exact, [1, 2, 3, 3]), build(sketch.exact, ["1", "2", "3", "guest"])])
    found = sorted((item["value"], item["count"]) for item in ask(sketch.items, stored))
    assert found == [("1", 1), ("1", 1), ("2", 1), ("2", 1), ("3", 1), ("3", 2), ("guest", 1)]
    assert texts([build(sketch.frequent_items, ["a"]), stored, build(sketch.exact, [], pl.Int64)], limit=1) == [
        ["a"],
        ["3"],
        [],
    ]
    with pytest.raises(sketch.SketchError, match=r"several dtypes.*or pl\.String"):
        ask(sketch.items, stored, pl.Int64)


def test_numbers_that_no_one_dtype_holds_are_mixed():
    for other in (Decimal("0.25"), 2**60 + 1):
        assert sorted(texts([mixture(0.5, other)])[0]) == sorted(["0.5", str(other)])
        assert texts([mixture(0.5, 0.5, other)], limit=1) == [["0.5"]]


@pytest.mark.parametrize(("values", "held"), [([1], "Int64"), ([1.0, 0.5], "Float64"), ([DAY], "Date")])
def test_one_other_category_still_asks_for_its_dtype_beside_a_mixed_sketch(values, held):
    with pytest.raises(sketch.SketchError, match=f"{held}.*pass their dtype"):
        texts([mixture(1, "a"), build(sketch.exact, values)])


def python_text(value):
    try:
        return value.decode()
    except UnicodeDecodeError:
        return f"0x{value.hex()}"


def test_bytes_are_text_exactly_where_python_decodes_them():
    edges = bytes.fromhex("007f808f909fa0bfc0c1c2dfe0e1ecedeeeff0f1f3f4f5ff")
    values = [bytes(pair) + b"\x80" * more for pair in itertools.product(edges, repeat=2) for more in range(4)]
    assert as_text(canonical(pl.Series(values))).to_list() == list(map(python_text, values))


@given(st.lists(st.tuples(st.integers(0, 9), st.sampled_from([0, 3, 8, 10, 16, 17]), st.binary(min_size=17))))
def test_any_elements_give_text_or_an_error(elements):
    for tag, size, content in elements:
        forged = canonical(pl.Series([b"\6" + struct.pack("<BI", tag, size) + content[:size]]))
        forged.tags[:] = 6
        try:
            assert as_text(forged)[0].startswith("[")
        except sketch.SketchError as error:
            assert "damaged" in str(error)  # noqa: PT017
