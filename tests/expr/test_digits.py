"""Single values whose digits are easy to lose, on the way into a query and out of it."""

import collections
import datetime as dt
import enum
import pickle
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
from extremes import of_units
from support import ask, build, column

import polars_sketch as sketch

both = pytest.mark.parametrize("builder", [sketch.exp_histogram, sketch.kll])
STAMP = pd.Timestamp("2024-01-01 00:00:00.123456789")
STAMPS = pl.Series([STAMP.value]).cast(pl.Datetime("ns"))
Pair = collections.namedtuple("Pair", "a b")


def typed(stored, dtype):
    return column([stored]).select(sketch.quantile("s", 1, dtype=dtype)).item()


@pytest.mark.parametrize(
    ("value", "values"),
    [
        (STAMP, STAMPS),
        (STAMP.tz_localize("UTC").tz_convert("Asia/Tokyo"), STAMPS.dt.replace_time_zone("UTC")),
        ([None, STAMP], pl.concat([STAMPS.clear(1), STAMPS]).implode()),
        ({"*": STAMPS}, STAMPS.implode().to_frame("a").to_struct()),
        (Pair(STAMP, 1), STAMPS.to_frame("a").with_columns(b=1).to_struct()),
        (pd.Timedelta(250), pl.Series([250]).cast(pl.Duration("ns"))),
        (np.timedelta64(3000, "ps"), pl.Series([3]).cast(pl.Duration("ns"))),
        (np.timedelta64(3, "2W"), pl.Series([dt.timedelta(42)])),
        (np.datetime64("2024-02"), pl.Series([dt.date(2024, 2, 1)])),
        (
            dt.datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris")),
            pl.Series([dt.datetime(2024, 10, 27, 1, 30, tzinfo=dt.UTC)]),
        ),
        (2**128 - 1, pl.Series([2**128 - 1], dtype=pl.UInt128)),
        (2**200, pl.Series([2.0**200])),
        (Fraction(2**60 + 1), pl.Series([2**60 + 1])),
        ([[1], [2**63 + 1]], pl.Series([[[1], [2**63 + 1]]], dtype=pl.List(pl.List(pl.UInt64)))),
        ([1, 0.5], pl.Series([[1.0, 0.5]])),
        ([1, Decimal("0.5")], pl.Series([[Decimal(1), Decimal("0.5")]])),
        ([Decimal("NaN")], pl.Series([[float("nan")]])),
        (Decimal("0e-50"), pl.Series([0])),
        (enum.Enum("Size", {"HUGE": 2**127}).HUGE, pl.Series([2**127], dtype=pl.UInt128)),
        ([], pl.Series([[]], dtype=pl.List(pl.Int8))),
        ({}, pl.Series([{}])),
    ],
    ids=lambda given: "" if isinstance(given, pl.Series) else type(given).__name__,
)
def test_a_literal_is_found_on_every_path(value, values):
    rows = pl.DataFrame({"g": [1, 1, 2], "v": pl.concat([values, values, values.clear(1)])})
    stored = sketch.exact("v")
    answers = pickle.loads(pickle.dumps([stored.sketch.contains(value), stored.sketch.frequency(value).alias("n")]))
    for found in rows.group_by("g").agg(answers), sketch.group_by(rows, "g").agg(answers):
        assert found.sort("g").rows() == [(1, True, 2), (2, False, 0)]
    running = sketch.Accumulator(sketch.frequency("v", value).sum())
    running.update(rows.group_by("g").agg(stored))
    assert running.result().item() == 2


@pytest.mark.parametrize("missing", [pd.NaT, pd.NA, np.datetime64("NaT", "ns"), np.timedelta64("NaT", "ns")], ids=repr)
def test_a_missing_value_gives_null(missing):
    assert ask(sketch.contains, build(sketch.exact, STAMPS), missing) is None
    assert ask(sketch.cdf, build(sketch.kll, STAMPS), missing) is None


def endless():
    values = []
    values.append(values)
    return values


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (Decimal("1e-39"), "that many digits"),
        (Decimal("1e-999999999"), "of that size"),
        (2**128 + 1, "that many digits"),
        ([0.5, 2**60 + 1], "that many digits"),
        ([0.5, Decimal("0.5")], "that many digits"),
        ([1, "a"], "not int and str"),
        ([object()], "no dtype holds a value of type object"),
        ({1: 2}, "keys must be strings"),
        (np.timedelta64(2500, "ps"), "whole milliseconds, microseconds or nanoseconds"),
        (np.timedelta64(2, "M"), "no fixed length"),
        (endless(), "32 levels"),
        ("\ud800", "a literal that Polars takes"),
    ],
)
def test_a_literal_that_no_dtype_holds(value, cause):
    with pytest.raises(sketch.SketchError, match=cause):
        sketch.contains("s", value)


@both
def test_the_longest_timedelta_has_a_rank(builder):
    stored = build(builder, [dt.timedelta(1)])
    assert [ask(sketch.cdf, stored, end) for end in (dt.timedelta.min, dt.timedelta.max)] == [0, 1]


def test_a_long_duration_is_one_number_in_every_unit():
    micros = pl.Series(np.random.default_rng(0).integers(-(2**63) // 1000 + 1, 2**63 // 1000, 200)).cast(pl.Duration)
    rows = pl.DataFrame({"us": micros, "ns": micros.dt.cast_time_unit("ns")}).with_row_index()
    stored = rows.group_by("index").agg(sketch.exp_histogram("us", "ns"))
    assert stored["us"].equals(stored["ns"])


@both
def test_decimals_come_back(builder):
    assert typed(build(builder, [98765.43]), pl.Decimal(38, 18)) == Decimal("98765.43")
    assert typed(build(builder, [Decimal("98765.43")], pl.Decimal(38, 18)), pl.Decimal(38, 18)) == Decimal("98765.43")
    greatest = Decimal("9999999999999999.99")
    assert typed(build(builder, [greatest], pl.Decimal(18, 2)), pl.Decimal(18, 2)) == greatest
    assert typed(build(builder, [2**63 - 1]), pl.Int64) == 2**63 - 1
    halves = [
        typed(build(builder, [number]), pl.Decimal(3, 2)) for number in (1.005, 1.015, -1.005, -1.015, 1.006, 1e-300)
    ]
    assert list(map(str, halves)) == ["1.00", "1.02", "-1.00", "-1.02", "1.01", "0.00"]


def test_a_float32_has_its_own_shortest_decimal():
    assert typed(build(sketch.kll, [0.1], pl.Float32), pl.Decimal(38, 18)) == Decimal("0.1")
    assert typed(build(sketch.kll, [2.0**30], pl.Float32), pl.Int32) == 2**30


@pytest.mark.parametrize("dtype", [pl.Float16, pl.Float32, pl.Float64, pl.Decimal(38, 37)], ids=str)
def test_a_share_means_its_decimal_in_every_dtype(dtype):
    shares = pl.DataFrame({"q": [*(f"0.{at:02}" for at in range(1, 100)), None]}).cast(dtype)
    found = shares.select(sketch.quantile(pl.lit(build(sketch.kll, range(1, 101))), pl.col("q")))
    assert found.to_series().to_list() == [*range(1, 100), None]


def test_an_option_beyond_the_floats():
    with pytest.raises(sketch.SketchError, match="between 0 and 1"):
        sketch.bounds("s", 10**400)


def test_a_profile_shows_nanoseconds():
    waits = pl.Series([250, 250, 250, 800, 800, -1_500_000_001]).cast(pl.Duration("ns"))
    rows = pl.DataFrame({"wait": waits, "whole": waits.to_physical().cast(pl.Duration("ms"))}).with_columns(
        inside=pl.struct(n=pl.lit("a"), waits=pl.concat_list("wait")),
        stamp=pl.col("wait").cast(pl.Int64).cast(STAMPS.dtype),
    )
    wait, whole, inside, stamp = (top.struct["value"].to_list() for top in sketch.describe(rows)["top"])
    assert wait == ["0:00:00.000000250", "0:00:00.000000800", "-1 day, 23:59:58.499999999"]
    assert whole == [str(dt.timedelta(milliseconds=ticks)) for ticks in (250, 800, -1_500_000_001)]
    assert inside[0] == "{'n': 'a', 'waits': [0:00:00.000000250]}"
    assert stamp[0] == "1970-01-01 00:00:00.000000250"


@pytest.mark.skipif(not hasattr(pl, "Map"), reason="Polars 1 has no Map")
def test_a_profile_shows_nanoseconds_in_a_map():
    entries = pl.DataFrame({"key": ["a"], "value": pl.Series([250]).cast(pl.Duration("ns"))}).to_struct().implode()
    profile = sketch.describe(entries.cast(pl.Map(pl.String, pl.Duration("ns"))).to_frame("v"))
    assert profile["top"][0][0]["value"] == "{'a': 0:00:00.000000250}"


def test_a_profile_rounds_a_decimal_once():
    digits = np.random.default_rng(0).integers(10**17, 10**18, 30)
    values = [Decimal(f"{decimal}e-2") for decimal in digits]
    rows = pl.DataFrame([pl.Series(str(at), [value], pl.Decimal(18, 2)) for at, value in enumerate([*values, None])])
    assert sketch.describe(rows)["max"].to_list() == [*map(float, values), None]


@pytest.mark.parametrize(
    ("dtype", "first", "places"),
    [(pl.Decimal(38, 30), 1, 30), (pl.Duration("ns"), 2**63 - 10**5, 3), (pl.Duration("ms"), 2**55, -3)],
    ids=str,
)
def test_a_value_is_kept_as_the_nearest_float(dtype, first, places):
    units = list(range(first, first + 10**5, 499))
    stored = of_units(units, dtype).to_frame("v").group_by(g="v", maintain_order=True).agg(s=sketch.exp_histogram("v"))
    found = stored.select(sketch.quantile("s", 1)).to_series().to_list()
    assert found == [float(unit_count / Fraction(10) ** places) for unit_count in units]
