"""`stats` against Polars and exact fractions. `test_moments_of_floats.py` tries it at the ends of the float range."""

import datetime as dt
import itertools
import math
import struct
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_series_equal
from support import ask, build, column, merged, resealed

import polars_sketch as sketch

INF, NAN, GREATEST = math.inf, math.nan, sys.float_info.max
FIELDS, LAYOUT = ("count", "sum", "error", "origin", "offset", "squares", "is_scaled"), struct.Struct("<q5dB")


def answers(stored):
    spreads = (query("s", ddof).alias(f"{query}{ddof}") for query in (sketch.var, sketch.std) for ddof in (0, 1, 2))
    return pl.Series(column([stored]).select(sketch.mean("s"), *spreads).row(0), dtype=pl.Float64)


def polars_answers(values):
    spreads = (method(ddof) for method in (values.var, values.std) for ddof in (0, 1, 2))
    return pl.Series([values.mean(), *spreads], dtype=pl.Float64)


def exact_mean_and_variance(values, weights):
    pairs = [(Fraction(value), weight) for value, weight in zip(values, weights, strict=True)]
    mean = sum(value * weight for value, weight in pairs) / sum(weights)
    return float(mean), float(sum((value - mean) ** 2 * weight for value, weight in pairs) / (sum(weights) - 1))


def fields_of(stored):
    return dict(zip(FIELDS, LAYOUT.unpack(stored[32:]), strict=True))


@pytest.mark.parametrize(
    "numbers",
    [
        *([], [None], [3], [3, None, 5], [3, 5, 10]),
        *([INF], [-INF, None], [NAN], [INF, INF], [INF, -INF], [INF, 1], [1, 2, -INF], [1, NAN, None, 2], [NAN, INF]),
        *([1e200, -1e200], [GREATEST, -GREATEST, 1e300], [1e200, -1e200, INF]),
    ],
    ids=str,
)
def test_few_values_nan_and_infinities_as_in_polars(numbers):
    values = pl.Series("v", numbers, pl.Float64)
    singles = [build(sketch.stats, values[at : at + 1]) for at in range(len(values) + 1)]
    skipped = pl.DataFrame({"v": [NAN, INF, -INF], "w": [0, None, 0]})
    weighted = pl.concat([skipped, values.to_frame().with_columns(w=pl.lit(1, pl.Int64))])
    for stored in (
        build(sketch.stats, values),
        merged(singles),
        merged([singles[0], merged(singles[:0:-1])]),
        weighted.select(sketch.stats("v", weight="w")).item(),
    ):
        assert_series_equal(answers(stored), polars_answers(values), rel_tol=1e-15, abs_tol=0)
        assert ask(sketch.n_rows, stored) == values.count()


def test_a_null_sketch_gives_null():
    assert answers(None).is_null().all()


@pytest.mark.parametrize("centre", [0, 1e9, 1e15, -(2**62)])
def test_a_long_chain_of_merges_keeps_its_digits(centre):
    values = centre + np.random.default_rng(0).normal(0, 3 + abs(centre) * 1e-15, 20_000)
    singles = pl.DataFrame({"v": values}).with_row_index().group_by("index", maintain_order=True).agg(sketch.stats("v"))
    mean, variance = exact_mean_and_variance(values.tolist(), [1] * len(values))
    for stored in singles.select(sketch.merge("v")).item(), singles.select(sketch.cum_merge("v").last()).item():
        assert ask(sketch.mean, stored) == mean
        assert ask(sketch.var, stored) == pytest.approx(variance, rel=1e-13)


@pytest.mark.parametrize("most", [5, 2**40, 2**55])
def test_a_weight_counts_the_row_that_many_times(most):
    random = np.random.default_rng(0)
    rows = pl.DataFrame({"v": random.normal(1e9, 1, 100), "w": random.integers(0, most, 100)})
    stored = rows.select(sketch.stats("v", weight="w")).item()
    mean, variance = exact_mean_and_variance(rows["v"].to_list(), rows["w"].to_list())
    assert ask(sketch.n_rows, stored) == rows["w"].sum()
    assert ask(sketch.mean, stored) == pytest.approx(mean, rel=0 if rows["w"].sum() < 2**53 else 3e-16, abs=0)
    assert ask(sketch.var, stored) == pytest.approx(variance, rel=1e-13)


@pytest.mark.parametrize("value", [GREATEST, -GREATEST])
def test_the_mean_stays_finite_when_the_weights_are_rounded(value):
    rows = pl.DataFrame({"v": [value] * 3, "w": [2**53 + 3] * 3})
    assert rows.select(sketch.stats("v", weight="w").sketch.mean()).item() == value


@pytest.mark.parametrize("size", [1, 1e200, GREATEST])
@pytest.mark.parametrize("first_weight", [1, 2**53])
def test_resuming_after_every_row_gives_the_bytes_of_one_pass(size, first_weight):
    random = np.random.default_rng(0)
    rows = pl.DataFrame({"v": random.uniform(-0.5, 1, 20) * size, "w": [first_weight] + [1] * 19})
    agg = sketch.stats("v", weight="w")
    stored = rows.clear().select(agg)
    for row in rows.iter_slices(1):
        accumulator = sketch.Accumulator(agg)
        accumulator.merge(stored)
        accumulator.update(row)
        stored = accumulator.result()
    assert stored.item() == rows.select(agg).item()


@pytest.mark.parametrize(
    ("values", "numbers"),
    [
        (pl.Series([True, None, False, True]), [1, 0, 1]),
        (pl.Series([Decimal("0.10"), None, Decimal("-7.25")]), [0.1, -7.25]),
        (pl.Series([0.5, None, 2], dtype=pl.Float32), [0.5, 2]),
        (pl.Series([2**63 - 1, 2**63 - 1, -(2**62)]), [2**63, 2**63, -(2**62)]),
        (pl.Series([2**128 - 1, 0], dtype=pl.UInt128), [2**128, 0]),
        (pl.Series([2, None, 5]).cast(pl.Duration("ms")), [2000, 5000]),
        (pl.Series([500, 4000]).cast(pl.Duration("ns")), [0.5, 4]),
    ],
    ids=lambda given: str(getattr(given, "dtype", "")),
)
def test_each_dtype_counts_as_its_nearest_floats(values, numbers):
    frame = values.to_frame("v")
    for aggregate in (frame.select, frame.sketch.group_by().agg):
        stored = aggregate(sketch.stats("v")).item()
        expected = exact_mean_and_variance(numbers, [1] * len(numbers))
        assert (ask(sketch.mean, stored), ask(sketch.var, stored)) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("value", "remedy"),
    [
        *((value, "subtract a starting point") for value in (dt.date(2025, 1, 1), dt.datetime(2025, 1, 1), dt.time())),
        *((value, "cast the column to one of those") for value in ("1", [1], {"a": 1})),
    ],
    ids=str,
)
def test_other_dtypes_are_refused(value, remedy):
    frame = pl.DataFrame({"v": [value]})
    for aggregate in (frame.select, frame.sketch.group_by().agg):
        with pytest.raises(sketch.SketchError, match=f"stats takes numbers, .* got dtype .*; {remedy}"):
            aggregate(sketch.stats("v"))


@pytest.mark.parametrize("query", [sketch.mean, sketch.var, sketch.std])
def test_a_query_on_raw_numbers_or_on_another_kind(query):
    with pytest.raises(sketch.SketchError, match=r"as in sketch\.stats\(column\), or use Polars' own pl\.mean"):
        pl.DataFrame({"v": [1.5]}).select(query("v"))
    with pytest.raises(sketch.SketchError, match=rf"kll sketches cannot answer {query.__name__}\(\); .* can: stats"):
        ask(query, build(sketch.kll, [1]))


def test_a_bad_ddof():
    for query, ddof in itertools.product([sketch.var, sketch.std], [-1, 256, 0.5, True, None, "1"]):
        with pytest.raises(sketch.SketchError, match="ddof must be a whole number from 0 to 255"):
            query("s", ddof)


@pytest.mark.parametrize(
    ("numbers", "fields"),
    [
        ([1e9, 1e9 + 1, 1e9 + 2], (3, 3e9 + 3, 0, 1e9, 1, 2, 0)),
        ([2.0**60, 1], (2, 2**60, 1, 2**60, -(2**59), 2**119, 0)),
        ([2.0**1023] * 4, (4, 2**961, 0, 2**1023, 0, 0, 1)),
        ([1e200, -1e200], (2, 0, 0, 0, 0, INF, 0)),
        ([5, -INF], (2, -INF, 0, 0, 0, NAN, 0)),
        ([INF, -INF], (2, NAN, 0, 0, 0, NAN, 0)),
    ],
    ids=str,
)
def test_the_body_is_as_the_manual_describes_it(numbers, fields):
    assert build(sketch.stats, numbers, pl.Float64)[32:] == LAYOUT.pack(*fields)


@pytest.mark.parametrize(
    ("numbers", "changes"),
    [
        *(([1, 2], {"count": count}) for count in (0, -1, 1, 2**62 + 1)),
        *(([1, 2], {"squares": squares}) for squares in (-1e-300, -INF, NAN)),
        *(([1, 2], {name: odd}) for name in ("sum", "error", "origin", "offset") for odd in (INF, NAN)),
        ([1, 2], {"is_scaled": 2}),
        ([1], {"squares": 1}),
        ([GREATEST] * 2, {"sum": 2.0**963}),
        *(([1, INF], {name: 1}) for name in ("sum", "error", "origin", "offset", "squares", "is_scaled")),
    ],
    ids=str,
)
def test_an_impossible_body_is_refused(numbers, changes):
    stored = build(sketch.stats, numbers, pl.Float64)
    forged = resealed(stored[:32] + LAYOUT.pack(*(fields_of(stored) | changes).values()))
    with pytest.raises(sketch.SketchError, match=r"not a valid stats sketch .* its content is damaged"):
        ask(sketch.mean, forged)
