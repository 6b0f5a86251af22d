"""Batches, partitions and profiles follow one table of dtypes."""

import datetime as dt
import itertools
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client
from polars.testing import assert_frame_equal
from support import LOCAL_DASK

import polars_sketch as sketch
from polars_sketch.dask import aggregate

x = pl.col("x")
DAY, MIDNIGHT, MORNING = dt.date(2020, 1, 1), dt.datetime(2020, 1, 1), dt.datetime(2020, 1, 1, 5)
TOKYO, PARIS = ZoneInfo("Asia/Tokyo"), ZoneInfo("Europe/Paris")
needs_nested_max = pytest.mark.skipif(pl.__version__.startswith("1."), reason="Polars 1 has no max of nested values")
LEVELS = pl.Enum(["low", "high"])


@pytest.fixture(scope="module")
def client():
    with Client(processes=False, protocol="tcp", silence_logs=50, **LOCAL_DASK) as running:
        yield running


def column(values, dtype=None):
    return pl.Series("x", values, dtype).to_frame()


def ticks(values, dtype):
    return column(values).cast(dtype)


def accumulated(batches, *aggs, by=None):
    accumulator = sketch.Accumulator(*aggs, by=by)
    for batch in batches:
        accumulator.update(batch)
    return accumulator.result()


def merged(tables):
    return sketch.merge_profiles(pl.concat(map(sketch.profile, tables)))


# Two batches, and all of their rows in the common dtype. The first row of both is the same value.
TOGETHER = {
    "signs": (column([1, -1]), column([1, 2**64 - 1], pl.UInt64), column([1, -1, 1, 2**64 - 1], pl.Int128)),
    "wide signs": (column([1, -1], pl.Int8), column([1], pl.UInt128), column([1, -1, 1], pl.Int128)),
    "integer, float": (column([1, 2**53]), column([1.0, 0.5]), column([1.0, 2.0**53, 1.0, 0.5])),
    "integer, Decimal": (
        column([1, 2**62]),
        column(["1", "0.5"]).cast(pl.Decimal(3, 2)),
        column(["1", str(2**62), "1", "0.5"]).cast(pl.Decimal(38, 2)),
    ),
    "Decimal, float": (
        column([Decimal("0.10"), Decimal("7.35"), None]),
        column([0.1, 1 / 3]),
        column([0.1, 7.35, None, 0.1, 1 / 3]),
    ),
    "Boolean, integer": (column([True, False, True]), column([1, 5]), column([1, 0, 1, 1, 5])),
    "Boolean, Decimal": (
        column([True]),
        column(["1", "0.5"]).cast(pl.Decimal(2, 1)),
        column(["1", "1", "0.5"]).cast(pl.Decimal(38, 1)),
    ),
    "text, Categorical": (column(["a", "b"]), column(["a"], pl.Categorical), column(["a", "b", "a"])),
    "text, Binary": (column(["a", "b"]), column([b"a", b"\xff"]), column([b"a", b"b", b"a", b"\xff"])),
    "units": (
        ticks([1, -2], pl.Datetime("ms")),
        ticks([10**6, 10**6 + 1], pl.Datetime("ns")),
        ticks([10**6, -2 * 10**6, 10**6, 10**6 + 1], pl.Datetime("ns")),
    ),
    "durations": (
        ticks([1], pl.Duration("ms")),
        ticks([1000, 1999], pl.Duration("us")),
        ticks([1000, 1000, 1999], pl.Duration("us")),
    ),
    "Date, Datetime": (column([DAY]), column([MIDNIGHT, MORNING]), column([MIDNIGHT, MIDNIGHT, MORNING])),
    "zones": (
        ticks([5, 6], pl.Datetime("us", "Asia/Tokyo")),
        ticks([5], pl.Datetime("us", "Europe/Paris")),
        ticks([5, 6, 5], pl.Datetime("us", "UTC")),
    ),
    "Array, List": (
        column([[1, 2], None], pl.Array(pl.Int8, 2)),
        column([[1.0, 2.0], []]),
        column([[1.0, 2.0], None, [1.0, 2.0], []]),
    ),
    "lists of dates": (
        column([[DAY, None], []]),
        column([[MIDNIGHT, None], [MORNING]]),
        column([[MIDNIGHT, None], [], [MIDNIGHT, None], [MORNING]]),
    ),
    "a new field": (
        column([{"a": 1}, None]),
        column([{"b": None, "a": 1}, {"b": "u", "a": 1}]),
        column([{"b": None, "a": 1}, None, {"b": None, "a": 1}, {"b": "u", "a": 1}]),
    ),
}
APART = {
    "number, text": (column([1]), column(["1"])),
    "number, Date": (column([1]), column([DAY])),
    "no zone, zone": (ticks([1], pl.Datetime("us")), ticks([1], pl.Datetime("us", "UTC"))),
    "Date, zone": (column([DAY]), ticks([0], pl.Datetime("us", "UTC"))),
    "Duration, Time": (ticks([1], pl.Duration("ns")), ticks([1], pl.Time)),
    "other fields": (column([{"a": 1}]), column([{"b": 1}])),
    "other elements": (column([[1]]), column([["1"]])),
}
DO_NOT_FIT = {
    "integer, float": (column([2**53 + 1]), column([0.5])),
    "Decimal, float": (column([Decimal("0.12345678901234567891")]), column([0.5])),
    "wide signs": (column([2**127], pl.UInt128), column([-1])),
    "Decimals": (column([Decimal("9" * 37)]), column([Decimal("0.001")])),
    "Date, nanoseconds": (column([dt.date(9999, 12, 31)]), ticks([1], pl.Datetime("ns"))),
    "units": (ticks([2**62], pl.Duration("ms")), ticks([1], pl.Duration("ns"))),
    "in a list": (column([[2**53 + 1]]), column([[0.5]])),
}


def profiled_as_keys(tables):
    return [sketch.profile(table.with_columns(v=1), by="x") for table in tables]


@pytest.mark.parametrize("name", TOGETHER)
def test_dtypes_that_go_together(name, client):
    *batches, whole = TOGETHER[name]
    aggs = [x.first().alias("first"), x.last().alias("last")]
    aggs += [] if whole["x"].dtype.is_nested() else [x.min().alias("min"), x.max()]
    counts = whole.group_by("x", maintain_order=True).len()
    assert_frame_equal(accumulated(batches, aggs), whole.select(aggs))
    assert_frame_equal(aggregate(batches, aggs, client=client), whole.select(aggs))
    assert_frame_equal(accumulated(batches, pl.len(), by="x"), counts)
    assert_frame_equal(accumulated(batches[::-1], pl.len(), by="x"), counts, check_row_order=False)
    for tables in batches, batches[::-1]:
        assert_frame_equal(merged(tables).drop("state"), sketch.profile(whole).drop("state"))
    narrow, wide = sketch.profile(batches[0]), sketch.profile(whole.head(batches[0].height))
    assert sketch.drift(narrow, wide).select("change", "distance", "drifted").row(0) == (None, 0, False)
    assert sketch.drift(*profiled_as_keys(batches))["change"][0] is None


@pytest.mark.parametrize("batches", [*APART.values(), *DO_NOT_FIT.values()], ids=[*APART, *DO_NOT_FIT])
@pytest.mark.parametrize("order", [1, -1])
def test_dtypes_or_values_that_do_not_go_together(batches, order):
    first, second = batches[::order]
    for agg, by in (x.last(), None), (pl.len(), "x"):
        accumulator = sketch.Accumulator(agg, by=by)
        accumulator.update(first)
        before = accumulator.result()
        with pytest.raises(sketch.SketchError, match="column 'x' has come both as"):
            accumulator.update(second)
        assert_frame_equal(accumulator.result(), before)
    with pytest.raises(sketch.SketchError, match="cannot merge the profiles of the column 'x'"):
        merged([first, second])
    with pytest.raises(sketch.SketchError, match="the key 'x' has come both as"):
        sketch.drift(*profiled_as_keys([first, second]))


def test_a_total_follows_the_table():
    assert accumulated([column([Decimal("0.25")]), column([0.5])], x.sum()).item() == 0.75
    total = accumulated([ticks([1], pl.Duration("ms")), ticks([1], pl.Duration("ns"))], x.sum())
    assert_frame_equal(total, ticks([10**6 + 1], pl.Duration("ns")))


@pytest.mark.parametrize("name", TOGETHER)
@pytest.mark.parametrize(
    "builder",
    [
        sketch.hll,
        pytest.param(sketch.exact, marks=pytest.mark.slow),
        pytest.param(lambda name: sketch.bloom(name, capacity=99), marks=pytest.mark.slow),
    ],
)
def test_a_builder_counts_a_value_once_in_any_dtype(name, builder, client):
    narrow, wide, whole = TOGETHER[name]
    for batches, count in ([wide, narrow], whole["x"].drop_nulls().n_unique()), ([narrow[:1], wide[:1]], 1):
        found = accumulated(batches, builder("x"))
        assert found.select(sketch.estimate("x")).item() == count
        assert_frame_equal(aggregate(batches, builder("x"), client=client), found)


@pytest.mark.parametrize("name", ["Date, Datetime", "lists of dates", "a new field"])
def test_a_builder_refuses_a_value_that_its_first_dtype_cannot_hold(name):
    with pytest.raises(sketch.SketchError, match="the input of 'x' has come both as"):
        accumulated(TOGETHER[name][:2], sketch.hll("x"))


IN_ORDER, REORDERED = column([{"a": 1, "b": 2}]), column([{"b": 2, "a": 1}])


@pytest.mark.parametrize("nest", [x, pl.concat_list(x), pl.struct(inner=x)], ids=["bare", "list", "struct"])
def test_fields_are_matched_by_name(nest, client):
    batches = [batch.select(x=nest) for batch in (IN_ORDER, REORDERED)]
    expected = pl.concat([batches[0]] * 2)
    aggs = [sketch.hll("x"), sketch.exact("x").alias("counts"), x.last().alias("last")]
    assert_frame_equal(accumulated(batches, aggs), expected.select(aggs))
    assert_frame_equal(aggregate([batches[0].clear(), *batches], aggs, client=client), expected.select(aggs))
    assert accumulated(batches, pl.len(), by="x")["len"].to_list() == [2]
    assert_frame_equal(merged(batches), sketch.profile(expected))
    assert sketch.drift(*map(sketch.profile, batches)).select("change", "distance").row(0) == (None, 0)


def test_the_fields_of_exploded_lists_are_matched_by_name():
    batches = [batch.select(pl.concat_list(x)) for batch in (IN_ORDER, REORDERED)]
    assert accumulated(batches, sketch.hll(x.explode(empty_as_null=False))).select(sketch.estimate("x")).item() == 1


def test_fields_whose_values_are_swapped_are_two_values():
    batches = [IN_ORDER, column([{"b": 1, "a": 2}])]
    assert accumulated(batches, sketch.hll("x")).select(sketch.estimate("x")).item() == 2
    assert sketch.drift(*map(sketch.profile, batches))["distance"].item() == 1


@needs_nested_max
def test_structs_sort_in_the_field_order_of_the_first_batch():
    later = pl.concat([column([{"b": 9, "a": 0}, {"b": 0, "a": 9}])] * 3000)
    assert accumulated([IN_ORDER, later], x.max()).item() == {"a": 9, "b": 0}


@pytest.mark.parametrize(
    "batches",
    [
        [IN_ORDER, column([{"b": 1, "a": 1, "c": 1}])],
        [column([["high"]], pl.List(LEVELS)), column([["low"]], pl.List(pl.Enum(["high", "low"])))],
    ],
    ids=["fields", "categories"],
)
@needs_nested_max
def test_an_extreme_that_was_found_in_another_order_is_refused(batches):
    with pytest.raises(sketch.SketchError, match="sort differently"):
        accumulated(batches, x.max())


def many_structs(*fields):
    """3,000 values, of which one has a quarter of the rows."""
    numbers = pl.Series(np.r_[np.arange(3000), np.zeros(1000, np.int64)])
    return pl.DataFrame({"a": numbers, "b": numbers + 1}).select(x=pl.struct(fields))


def test_a_profile_of_few_values_follows_the_field_order_of_one_with_many():
    many = many_structs("b", "a")
    expected = merged([many, REORDERED])
    for tables in itertools.permutations([many, IN_ORDER]):
        assert_frame_equal(merged(tables), expected)


def test_a_distinct_count_that_cannot_be_hashed_again_is_null():
    many, reordered = many_structs("a", "b"), many_structs("b", "a")
    found, expected = merged([many, reordered]), merged([many, many])
    assert_frame_equal(found.drop("state"), expected.drop("state").with_columns(n_unique=pl.lit(None, pl.UInt64)))
    assert sketch.merge_profiles(pl.concat([expected, found]))["n_unique"].item() is None
    # The sample is lost too, so the bounds are those of the listed values alone.
    top = many.select(sketch.frequent_items("x", k=1024))
    bounds = sketch.drift(sketch.profile(many), sketch.profile(reordered)).select("lower", "upper").row(0)
    assert bounds == pytest.approx(top.select(sketch.distance("x", "x")).unnest("x").select("lower", "upper").row(0))


def test_many_booleans_become_numbers():
    tables = [column(np.arange(9000) % 50 == 0), column([0.5, 1.0])]
    expected = sketch.profile(pl.concat(table.cast(pl.Float64) for table in tables))
    assert_frame_equal(merged(tables).drop("state"), expected.drop("state"), rel_tol=1e-14)


NANOSECOND = pd.Timestamp("2020-01-01 00:00:00.000000001")
OBJECTS = [
    ([DAY, MORNING], column([MIDNIGHT, MORNING])),
    ([DAY, None, pd.Timestamp(MORNING), pd.NaT, np.nan], column([MIDNIGHT, None, MORNING, None, None])),
    ([MIDNIGHT, NANOSECOND], ticks([NANOSECOND.value - 1, NANOSECOND.value], pl.Datetime("ns"))),
    ([dt.timedelta(0), pd.Timedelta(1)], ticks([0, 1], pl.Duration("ns"))),
    ([[DAY], None, [MORNING, DAY], []], column([[MIDNIGHT], None, [MORNING, MIDNIGHT], []])),
    (
        [{"t": DAY, "n": 1}, None, {"t": MORNING, "n": 1}],
        column([{"t": MIDNIGHT, "n": 1}, None, {"t": MORNING, "n": 1}]),
    ),
    ([{b"t": MORNING}], column([{"t": MORNING}])),
    ([DAY, None, dt.date(1, 1, 1)], column([DAY, None, dt.date(1, 1, 1)])),
]


def objects(values):
    return pd.DataFrame({"x": pd.Series(values, dtype=object)})


@pytest.mark.parametrize(("values", "whole"), OBJECTS)
@pytest.mark.parametrize("order", [1, -1])
def test_pandas_objects_follow_the_table(values, whole, order):
    expected = whole[::order].group_by("x", maintain_order=True).len()
    assert_frame_equal(accumulated([objects(values[::order])], pl.len(), by="x"), expected)


def test_categories_that_are_pandas_objects():
    frame = pd.DataFrame({"x": pd.Categorical([DAY, MORNING, None, DAY])})
    assert accumulated([frame], pl.len(), by="x").rows() == [(MIDNIGHT, 2), (MORNING, 1), (None, 1)]


def test_pandas_objects_in_two_zones_keep_their_instants():
    instant = MORNING.replace(tzinfo=TOKYO)
    found = accumulated(
        [objects([instant, instant.astimezone(PARIS), MORNING.replace(tzinfo=PARIS)])], pl.len(), by="x"
    )
    assert found["len"].to_list() == [2, 1]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ([DAY, 5], "it holds both"),
        ([dt.timedelta(1), 0.5], "it holds both"),
        ([MORNING, MORNING.replace(tzinfo=TOKYO)], "it holds both"),
        ([[MORNING], [MORNING.replace(tzinfo=TOKYO)]], "it holds both"),
        ([dt.date(9999, 1, 1), NANOSECOND], "some of its values need Datetime"),
        ([dt.time(5), dt.time(5, tzinfo=dt.UTC)], "Polars has no dtype for a time of day with a zone"),
        ([MORNING.replace(tzinfo=dt.timezone(dt.timedelta(minutes=330)))], ".*time zone"),
    ],
)
def test_pandas_objects_that_no_dtype_holds(values, cause):
    with pytest.raises(sketch.SketchError, match=f"cannot read column 'x': {cause}"):
        accumulated([objects(values)], pl.len(), by="x")
    assert accumulated([objects(values)], pl.len()).item() == len(values)
