"""Polars' own aggregations in slots, against Polars and exact sums."""

import math
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_sketch as sketch
from polars_sketch.stream.states.builtin import slots

INTEGERS = [pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.Int128, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64]
TIMES = [pl.Date, pl.Datetime("ns"), pl.Datetime("ms", "Asia/Tokyo"), pl.Duration("us"), pl.Time]
DTYPES = [*INTEGERS, pl.Float32, pl.Float64, pl.Decimal(20, 2), pl.Boolean, *TIMES]
ROWS = 40_000
# A morsel gives each group several slots, or one, or gives one to each row. Sorted keys leave the first groups idle.
KEYS = {
    "none": None,
    "few": lambda random: random.integers(0, 7, ROWS),
    "some": lambda random: random.integers(0, 900, ROWS),
    "many": lambda random: random.integers(0, ROWS, ROWS),
    "sorted": lambda random: np.arange(ROWS) // 50,
}


def table(values, keys):
    """In several chunks, with some nulls in "v" and one group that has nothing else."""
    random = np.random.default_rng(1)
    frame = pl.DataFrame({"k": KEYS[keys](random) if KEYS[keys] else 0, "v": values, "gap": random.random(ROWS) < 0.2})
    frame = frame.select("k", v=pl.when(~pl.col("gap"), pl.col("k") != 3).then("v"))
    return pl.concat([frame[:301], frame[301:30_000], frame[30_000:]], rechunk=False)


def check(frame, keys, **aggs):
    expected = frame.group_by("k", maintain_order=True).agg(**aggs)
    by = ["k"] if KEYS[keys] else []
    assert_frame_equal(sketch.group_by(frame, by).agg(**aggs), expected if by else expected.drop("k"))


@pytest.mark.parametrize("keys", KEYS)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_every_dtype_agrees_with_polars(dtype, keys):
    is_signed = not (dtype.is_unsigned_integer() or dtype in (pl.Time, pl.Boolean))
    numbers = np.random.default_rng(0).integers(-100 * is_signed, 2 if dtype == pl.Boolean else 100, ROWS)
    v = pl.col("v")
    aggs = {name: getattr(v, name)() for name in ("min", "max", "first", "last", "count", "null_count", "len")}
    aggs |= {"first_value": v.drop_nulls().first(), "last_value": v.drop_nulls().last()}
    if not dtype.is_temporal():
        aggs |= {"sum": v.sum(), "mean": v.mean()}
    if dtype.is_integer() or dtype == pl.Float64:
        aggs |= {"var": v.var(), "std": v.std(ddof=0)}
    if dtype == pl.Boolean:
        aggs |= {"any": v.any(), "all": v.all(), "kleene": v.all(ignore_nulls=False)}
    check(table(pl.Series(numbers).cast(dtype), keys), keys, **aggs)


@pytest.mark.parametrize("keys", KEYS)
@pytest.mark.parametrize(
    ("dtype", "ends"),
    [
        (pl.Int64, [-(2**63), -1, 0, 2**63 - 1]),
        (pl.UInt64, [0, 2**63 - 1, 2**63, 2**64 - 1]),
        (pl.Int128, [-(2**127), -(2**64), -1, 2**63, 2**64, 2**127 - 1]),
        (pl.Decimal(38, 0), [Decimal(1 - 10**38), Decimal(-1), Decimal(2**63), Decimal(10**38 - 1)]),
        (pl.Float64, [-math.inf, -1e308, -5e-324, 5e-324, math.inf, math.nan, -math.nan]),
    ],
    ids=str,
)
def test_extremes_at_the_ends_of_a_dtype(dtype, ends, keys):
    values = pl.Series(ends, dtype=dtype).gather(np.random.default_rng(0).integers(0, len(ends), ROWS))
    check(table(values, keys), keys, least=pl.min("v"), greatest=pl.max("v"))


@pytest.mark.parametrize("odd", [[math.inf], [math.inf, -math.inf], [math.nan]], ids=str)
def test_float_sums_that_are_no_number(odd):
    frame = pl.DataFrame({"k": 1, "v": [1.5, *odd, 2.5]})
    check(frame, "few", sum=pl.sum("v"), mean=pl.mean("v"))


@pytest.mark.parametrize("keys", ["none", "few", "some"])
def test_float_sums_lose_nothing_to_cancellation(keys):
    random = np.random.default_rng(0)
    half = table(random.normal(size=ROWS) * 10.0 ** random.integers(0, 11, ROWS), keys)
    frame = pl.concat([half, half.with_columns(v=0.1 - pl.col("v")).reverse()])
    exact = [
        math.fsum(group_values.drop_nulls()) for group_values in frame.group_by("k", maintain_order=True).agg("v")["v"]
    ]
    found = sketch.group_by(frame, "k").agg(pl.sum("v"))["v"]
    np.testing.assert_allclose(found, exact, rtol=1e-14)


def test_outputs_share_their_passes_over_the_rows(monkeypatch):
    calls, take_in_rows = [], slots.reduce_rows
    monkeypatch.setattr(slots, "reduce_rows", lambda *given: calls.append(given) or take_in_rows(*given))
    frame, v = pl.DataFrame({"k": [1, 1, 2], "v": [1.0, 2.0, 4.0]}), pl.col("v")
    check(frame, "few", len=pl.len(), count=v.count(), sum=v.sum(), mean=v.mean(), var=v.var(ddof=0), std=v.std())
    rules = [rule for rule, _, numbers, *_ in calls if len(numbers) == len(frame)]
    assert sorted(rules) == [slots.SUM, slots.FLOAT_SUM, slots.MOMENTS]
