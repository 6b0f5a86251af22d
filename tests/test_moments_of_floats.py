"""Sums, means and spreads of extreme floats against exact fractions, in `group_by`, profiles and `stats`."""

import collections
import functools
import math
import sys
from fractions import Fraction

import numpy as np
import polars as pl
import pytest

import polars_sketch as sketch
from polars_sketch.core.moments import merged_moments, moments_of
from polars_sketch.profiles import building, scanning

GREATEST, LEAST = sys.float_info.max, math.ulp(0.0)
ROWS = 20_000  # Enough for a group to get several slots, and for few values to be counted.
PARTS = 37


def near(centre, step, rows=ROWS):
    """Few distinct values, so that a profile counts them."""
    return centre + step * np.random.default_rng(0).integers(-20, 21, rows)


def with_outlier(at):
    return np.insert(near(20, 0.01), at, 1e15)


CASES = {
    "outlier first": with_outlier(0),
    "outlier in the middle": with_outlier(ROWS // 2),
    "outlier last": with_outlier(ROWS),
    "outliers that cancel": np.r_[1e15, near(20, 0.01), -1e15],
    "halves that cancel": np.r_[near(1e12, 0.1, ROWS // 2), near(-1e12, 0.3, ROWS // 2)],
    "huge offset": near(1e15, 0.125),
    "offset of 2^500": near(2.0**500, 2.0**448),
    "constant": np.full(ROWS, 0.1),
    "the greatest float": np.full(ROWS, GREATEST),
    "sum overflows": near(1.7e308, 1e305),
    "sum overflows downwards": near(-1.7e308, 1e305),
    "sum overflows late": near(1e304, 1e301),
    "sum overflows and returns": np.r_[near(1.7e308, 1e305, ROWS // 2), -near(1.7e308, 1e305, ROWS // 2), 1e300],
    "both ends in turn": np.r_[np.tile([GREATEST, -GREATEST], ROWS // 2), 1e308],
    "two of the greatest": np.array([GREATEST, GREATEST]),
    "only the errors overflow": np.array([GREATEST, 2.0**969, 2.0**969, 2.0**969]),
    "least normal": near(2.0**-1022, LEAST),
    "subnormal": near(1000 * LEAST, LEAST),
    "the least float": np.full(ROWS, LEAST),
}


def in_parts(values, parts):
    return pl.DataFrame({"part": np.arange(len(values)) * parts // len(values), "v": values})


def by_group_by(values, monkeypatch):
    return sketch.group_by(pl.DataFrame({"v": values})).agg(**AGGREGATIONS).row(0, named=True)


def among_many_groups(values, monkeypatch):
    """With so many groups, each row has a slot of its own until the slots are merged."""
    keys = np.r_[np.zeros(len(values), int), np.arange(1, 2 * len(values))]
    rows = pl.DataFrame({"k": keys, "v": np.r_[values, np.ones(2 * len(values) - 1)]})
    return sketch.group_by(rows, "k").agg(**AGGREGATIONS).filter(k=0).row(0, named=True)


def in_many_batches(values, monkeypatch):
    rows = pl.concat([part.lazy() for part in in_parts(values, PARTS).partition_by("part")])
    return sketch.group_by(rows).agg(**AGGREGATIONS).collect().row(0, named=True)


def by_counted_profile(values, monkeypatch):
    return sketch.profile(pl.DataFrame({"v": values})).row(0, named=True)


def by_plain_profile(values, monkeypatch):
    monkeypatch.setattr(building, "count_values", lambda values, groups: None)
    return by_counted_profile(values, monkeypatch)


def by_profile_of_many_blocks(values, monkeypatch):
    for name, value in [("_MIN_BYTES_PER_THREAD", 1), ("_ROWS_PER_GROUP", 1024), ("_MIN_BUFFERED_BYTES", 1)]:
        monkeypatch.setattr(scanning, name, value)
    return by_counted_profile(values, monkeypatch)


def by_merged_profiles(values, monkeypatch):
    parts = sketch.profile(in_parts(values, PARTS), by="part")
    return sketch.merge_profiles(sketch.merge_profiles(parts, by=pl.col("part") % 5)).row(0, named=True)


def by_stats(values, monkeypatch):
    return answers_of(pl.DataFrame({"v": values}).select(sketch.stats("v")))


def by_merged_stats(values, monkeypatch):
    parts = in_parts(values, PARTS).group_by("part", maintain_order=True).agg(sketch.stats("v"))
    fifths = parts.group_by(pl.col("part") % 5, maintain_order=True).agg(sketch.merge("v"))
    return answers_of(fifths.select(sketch.merge("v")))


def answers_of(stored):
    return stored.select(mean=sketch.mean("v"), std=sketch.std("v")).row(0, named=True)


AGGREGATIONS = {"sum": pl.sum("v"), "mean": pl.mean("v"), "std": pl.std("v")}
GROUP_BYS = [by_group_by, among_many_groups, in_many_batches]
PROFILES = [by_counted_profile, by_plain_profile, by_profile_of_many_blocks, by_merged_profiles]
SKETCHES = [by_stats, by_merged_stats]


def exact(counts):
    """The total, the mean and the sum of the squared deviations, of values with their counts."""
    total = sum(Fraction(value) * count for value, count in counts.items())
    mean = total / sum(counts.values())
    return total, mean, sum((Fraction(value) - mean) ** 2 * count for value, count in counts.items())


@functools.cache
def exact_case(case):
    return exact(collections.Counter(CASES[case].tolist()))


def nearest(fraction):
    try:
        return float(fraction)
    except OverflowError:
        return math.inf if fraction > 0 else -math.inf


@pytest.mark.parametrize("route", [*GROUP_BYS, *PROFILES, *SKETCHES])
@pytest.mark.parametrize("case", CASES)
def test_against_fractions(case, route, monkeypatch):
    values, (total, mean, squares) = CASES[case], exact_case(case)
    found = route(values, monkeypatch)
    # A stored mean cannot keep a remainder below the least float.
    is_merged = route in (by_profile_of_many_blocks, by_merged_profiles)
    assert found["mean"] == pytest.approx(float(mean), rel=0, abs=LEAST * is_merged)
    if route in GROUP_BYS:
        assert found["sum"] == nearest(total)
    # As in Polars, the squares may overflow or underflow.
    assert found["std"] == pytest.approx(math.sqrt(nearest(squares) / (len(values) - 1)), rel=1e-12, abs=0)


@pytest.mark.parametrize("route", [by_group_by, by_counted_profile])
def test_400_000_distinct_values_near_20_whose_first_is_1e15(route, monkeypatch):
    values = np.r_[1e15, np.random.default_rng(0).normal(20, 1, 399_999)]
    assert route(values, monkeypatch)["mean"] == pytest.approx(math.fsum(values) / len(values), rel=3e-16)


def test_small_values_keep_their_digits_after_the_sum_has_overflowed(monkeypatch):
    values = np.array([GREATEST, GREATEST, -GREATEST, -GREATEST, 1e-305])
    assert by_group_by(values, monkeypatch)["sum"] == 1e-305
    assert by_plain_profile(values, monkeypatch)["mean"] == 1e-305 / 5


@pytest.mark.parametrize("route", [*GROUP_BYS, *PROFILES, *SKETCHES])
@pytest.mark.parametrize("at", [0, 1500, 3000])
@pytest.mark.parametrize("odd", [[math.inf], [-math.inf] * 2, [math.inf, -math.inf], [math.nan]], ids=str)
def test_infinities_and_nan_as_in_polars(odd, at, route, monkeypatch):
    values = np.insert(near(20, 0.5, 3000), at, odd)
    counted = pl.Series(values).drop_nans() if route in PROFILES else pl.Series(values)
    found = route(values, monkeypatch)
    assert [found["mean"], found["std"]] == pytest.approx([counted.mean(), counted.std()], rel=1e-12, nan_ok=True)


@pytest.mark.parametrize("route", [*GROUP_BYS, *PROFILES, *SKETCHES])
@pytest.mark.parametrize("order", [1, -1])
def test_an_infinity_outweighs_a_sum_that_overflows(order, route, monkeypatch):
    found = route(np.array([GREATEST, GREATEST, -1e308, -math.inf][::order]), monkeypatch)
    assert found["mean"] == -math.inf
    assert math.isnan(found["std"])


@pytest.mark.parametrize("size", [1e-300, 1.0, 1e130, GREATEST])
def test_counts_far_beyond_what_a_test_can_read(size):
    random = np.random.default_rng(0)
    values, counts = random.uniform(-1, 1, 60) * size, random.integers(1, 2**46, 60)
    _, mean, squares = exact(dict(zip(values.tolist(), counts.tolist(), strict=True)))
    parts = moments_of(values, np.arange(0, 61, 6), counts)
    merged = merged_moments(parts, counts.reshape(10, 6).sum(axis=1), np.array([0, 10]))
    for moments in moments_of(values, np.array([0, 60]), counts), merged:
        found_mean, remainder, found_squares = moments.view(np.float64)[0]
        assert found_mean == float(mean)
        assert remainder == pytest.approx(float(mean - Fraction(found_mean)), rel=1e-6, abs=LEAST)
        assert found_squares == pytest.approx(nearest(squares), rel=1e-14, abs=0)
