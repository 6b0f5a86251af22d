"""Buckets against exact rational arithmetic, and quantiles against a sort."""

import collections
import math
from fractions import Fraction

import numpy as np
import polars as pl
import pytest
from support import ask, build, merged, resealed

import polars_sketch as sketch


def true_index(value, scale):
    """The i with 2^i < value^(2^scale) <= 2^(i + 1)."""
    power = Fraction(value) ** 2**scale
    bits = power.numerator.bit_length() - power.denominator.bit_length()
    return bits - 1 if power.numerator.bit_count() == 1 else bits


def stored_scale(stored):
    return int.from_bytes(stored[32:33], signed=True)


def stored_index(value, scale):
    """Of a sketch of one positive value, as docs/formats.md gives it."""
    digits = build(sketch.exp_histogram, [value], scale=scale)[32 + 17 + 5 : -1]
    zigzag = sum((byte & 0x7F) << 7 * at for at, byte in enumerate(digits))
    return zigzag >> 1 ^ -(zigzag & 1)


@pytest.mark.parametrize(
    ("value", "index"),
    [
        (1.0, -1),
        (2.0, 255),
        (3.0, 405),
        (0.1, -851),
        (1000.0, 2551),
        (5e-324, -274945),
        (1.7976931348623157e308, 262143),
        (1.414213562373095, 127),
        (1.4142135623730951, 128),
    ],
)
def test_known_indices(value, index):
    assert stored_index(value, 8) == index == true_index(value, 8)
    assert stored_index(value, 3) == true_index(value, 3)


def test_both_sides_of_every_edge():
    edges = np.concatenate([2.0 ** (np.arange(256) / 256 + power) for power in (0, -1050)])
    values = np.concatenate([np.nextafter(edges, 0), edges, np.nextafter(edges, 9)])
    expected = sorted(collections.Counter(true_index(value, 8) for value in values.tolist()).items())
    found = ask(sketch.buckets, build(sketch.exp_histogram, values, scale=8))
    assert [(round(256 * math.log2(bucket["lower"])), bucket["count"]) for bucket in found] == expected


def test_pairs_of_buckets_join_towards_minus_infinity():
    inside = [2.0 ** ((index + 0.5) / 2) for index in (-3, -2, -1, 0, 1)]
    lowered = merged([build(sketch.exp_histogram, inside, scale=1), build(sketch.exp_histogram, [0], scale=0)])
    assert [tuple(bucket.values()) for bucket in ask(sketch.buckets, lowered)][1:] == [
        (0.25, 0.5, 1),
        (0.5, 1, 2),
        (1, 2, 2),
    ]


def test_the_least_limit_holds_every_power_of_two():
    powers = 2.0 ** np.arange(-1074, 1024)
    stored = build(sketch.exp_histogram, np.concatenate([powers, -powers]), max_buckets=64)
    assert stored_scale(stored) == -7
    assert ask(sketch.quantile, stored, [0, 1]) == [-(2.0**1023), 2.0**1023]
    assert sum(bucket["count"] for bucket in ask(sketch.buckets, stored)) == 2 * len(powers)


def test_an_outlier_costs_one_bucket():
    assert stored_scale(build(sketch.exp_histogram, [*range(1, 10_000), 1e-300], pl.Float64)) == 6


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("scale", [2, 6, 8])
def test_every_quantile_is_within_the_error_of_its_scale(seed, scale):
    random, shares = np.random.default_rng(seed), np.arange(1, 1024) / 1024
    values = [random.lognormal(0, 2, 50_000), random.normal(0, 9, 50_000).round(1), -random.pareto(1, 50_000)][seed % 3]
    stored = build(sketch.exp_histogram, values, scale=scale, max_buckets=10_000)
    ratio, true = 2**2.0**-scale, np.quantile(values, shares, method="inverted_cdf")
    assert ask(sketch.quantile, stored, shares) == pytest.approx(true, rel=(ratio - 1) / (ratio + 1) + 1e-12, abs=0)
    for bucket in ask(sketch.buckets, stored)[::37]:
        lower, upper = bucket["lower"], bucket["upper"]
        inside = (
            (lower < values) & (values <= upper)
            if lower > 0
            else (lower <= values) & (values < upper) | (values == 0) & (upper == 0)
        )
        assert bucket["count"] == inside.sum()


@pytest.mark.parametrize("seed", range(20))
def test_any_split_gives_the_same_bytes_after_buckets_were_joined(seed):
    random = np.random.default_rng(seed)
    values = random.lognormal(0, random.choice([1, 30]), 2000) * random.choice([-1, 0, 1, 1], 2000)
    whole = build(sketch.exp_histogram, values, max_buckets=64)
    cuts = np.sort(random.integers(0, 2000, 6))
    parts = [build(sketch.exp_histogram, part, max_buckets=64) for part in np.split(random.permutation(values), cuts)]
    assert stored_scale(whole) < 6
    assert merged([merged(parts[:3]), *parts[3:]]) == whole


def test_many_stored_sketches_merge_on_all_threads():
    frame = pl.DataFrame({"g": np.arange(6_000_000) % 9000, "v": np.random.default_rng(0).lognormal(0, 3, 6_000_000)})
    stored = frame.sketch.group_by("g").agg(sketch.exp_histogram("v"))
    assert stored["v"].bin.size().sum() > 9e6
    assert stored.select(sketch.merge("v")).item() == frame.select(sketch.exp_histogram("v")).item()


def test_the_summary_shows_the_error_once_buckets_are_joined():
    assert "within 0.54%" in ask(sketch.summary, build(sketch.exp_histogram, [1.0, 2.0]))
    values = 2.0 ** (np.arange(100) / 64 + 0.001)
    assert "within 1.08%" in ask(sketch.summary, build(sketch.exp_histogram, values, max_buckets=64))


def test_no_gap_or_count_may_be_zero_and_no_bucket_too_high():
    # At scale 0, each of these values has its own bucket, and the last is the highest that there is.
    stored = build(sketch.exp_histogram, [1.5 * 2.0**power for power in range(1013, 1024)], scale=0)
    assert stored.endswith(b"\1\1" * 10)
    assert ask(sketch.is_valid, stored)
    for at in range(len(stored) - 20, len(stored)):
        is_count = (len(stored) - at) % 2 == 1
        assert not ask(sketch.is_valid, resealed(stored[:at] + b"\0" + stored[at + 1 :]))
        assert ask(sketch.is_valid, resealed(stored[:at] + b"\2" + stored[at + 1 :])) == is_count
