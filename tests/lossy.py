"""The guarantees of the kinds whose merge does not give the one-pass bytes, checked against the values themselves."""

import math
import statistics
from collections import Counter

import mmh3
import numpy as np
import polars as pl
import pytest
from support import ask, assert_within_bound

import polars_sketch as sketch


def skewed_parts(count, rows):
    """Lists of numbers. Each has frequent values of its own and its own range, so no part can be lost unnoticed."""
    random = np.random.default_rng(0)
    return [(random.zipf(1.4, rows) % 1000 + 300 * part).tolist() for part in range(count)]


def _frequent_items(stored, values, k):
    assert ask(sketch.n_rows, stored) == len(values)
    assert_bounds_hold(stored, Counter(values), k)


def assert_bounds_hold(stored, counter, k):
    listed, limit = ask(sketch.items, stored, pl.Int64), counter.total() / (k + 1)
    assert len(listed) <= k
    assert {value for value, count in counter.items() if count > limit} <= {item["value"] for item in listed}
    for item in listed:
        assert item["lower"] <= counter[item["value"]] <= item["upper"] <= item["lower"] + limit
        assert item["lower"] <= item["count"] <= item["upper"]


def _kll(stored, values, k):
    assert ask(sketch.n_rows, stored) == len(values)
    assert ask(sketch.quantile, stored, [0, 1]) == [values.min(), values.max()]
    probes = values.unique().sort()
    ranks = probes.to_frame("v").select(sketch.cdf(pl.lit(stored), pl.col("v"))).to_series()
    true_ranks = values.sort().search_sorted(probes, side="right") / len(values)
    assert (ranks - true_ranks).abs().max() <= 2.446 / k**0.9433  # DataSketches' bound on all ranks at once.


def _affirmative_sample(stored, values, k):
    counter = Counter(values)
    sample = {item["value"]: item["count"] for item in ask(sketch.items, stored, pl.Int64)}
    by_hash = sorted(counter, key=lambda value: mmh3.hash64(value.to_bytes(8, "little"), 9001, signed=False))
    assert len(sample) >= min(k, len(counter))
    assert sample == {value: counter[value] for value in by_hash[: len(sample)]}
    assert ask(sketch.estimate, stored) == pytest.approx(len(counter), rel=4 / math.sqrt(len(sample)))


def _frequent_directions(stored, values, rank):
    assert_within_bound(stored, values.to_numpy(), rank)


def _stats(stored, values):
    numbers = values.to_list()  # `statistics` computes with exact fractions.
    assert ask(sketch.n_rows, stored) == len(numbers)
    assert ask(sketch.mean, stored) == statistics.mean(numbers)
    assert ask(sketch.var, stored, 0) == pytest.approx(statistics.pvariance(numbers), rel=1e-13)


_CHECKS = {
    "frequent_items": _frequent_items,
    "kll": _kll,
    "affirmative_sample": _affirmative_sample,
    "frequent_directions": _frequent_directions,
    "stats": _stats,
}


def assert_guarantee_holds(case, stored, values, **options):
    """`stored` was built from the Series `values` by `case.expr` with these options."""
    _CHECKS[case.name](stored, values.drop_nulls(), **{**case.small, **options})
