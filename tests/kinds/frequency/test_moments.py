"""Frequency moments and join sizes."""

import math
import struct
from collections import Counter

import numpy as np
import polars as pl
import pytest
from support import ask, ask_pair, build, merged, over_seeds, resealed, zipf

import polars_sketch as sketch

STREAM = list("abcbdacdabdcaab")


def true_moment(values, k):
    return sum(count**k for count in Counter(np.asarray(values).tolist()).values())


@pytest.mark.parametrize("builder", [sketch.ams, sketch.exact])
def test_the_worked_example_with_every_position(builder):
    assert [ask(sketch.moment, build(builder, STREAM), k) for k in (1, 2, 5)] == [15, 59, 4635]


def test_the_worked_example_with_three_positions():
    every = build(sketch.ams, STREAM, variables=15)
    chosen = b"".join(every[40 + 16 * (position - 1) :][:16] for position in (3, 8, 13))
    stored = resealed(every[:16] + struct.pack("<I", 3) + every[20:40] + chosen)
    assert [ask(sketch.moment, stored, k) for k in (2, 5)] == [55, 1365]


@pytest.mark.slow
@pytest.mark.newest_polars
@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize("variables", [16, 256])
def test_ams_is_unbiased_with_the_error_of_its_variables(k, variables):
    values = zipf(20_000)
    each = np.concatenate([np.diff(np.arange(count + 1.0) ** k) for count in Counter(values.tolist()).values()])
    theory = len(values) * each.std() * math.sqrt((1 - variables / len(values)) / variables)
    found = over_seeds(sketch.ams, values, 500, variables=variables).select(sketch.moment("s", k))["s"]
    assert abs(found.mean() - true_moment(values, k)) < theory / 4
    assert found.std() == pytest.approx(theory, rel=0.15)


@pytest.mark.parametrize("builder", [sketch.ams, sketch.exact])
def test_high_moments_do_not_overflow(builder):
    stored = build(builder, [1] * 900 + [2] * 100)
    assert ask(sketch.moment, stored, 100) == pytest.approx(900**100 + 100**100, rel=1e-11)
    assert ask(sketch.moment, stored, 1000) == math.inf
    assert ask(sketch.moment, build(builder, range(9)), 10**18) == 9


def test_ams_sketches_do_not_merge():
    stored = build(sketch.ams, STREAM)
    with pytest.raises(sketch.SketchError, match=r"does not know the other's counts.*count_sketch"):
        merged([stored, stored])
    accumulator = sketch.Accumulator(sketch.ams("v"))
    accumulator.update(pl.DataFrame({"v": STREAM}))
    with pytest.raises(sketch.SketchError, match="cannot merge ams"):
        accumulator.merge(accumulator.result())
    assert accumulator.result().item() == stored


@pytest.mark.slow
@pytest.mark.newest_polars
@pytest.mark.parametrize("width", [64, 512])
def test_count_sketch_is_unbiased_with_the_error_of_its_width(width):
    left, right = zipf(30_000, exponent=1.05), zipf(30_000, seed=1, exponent=1.05)
    second, fourth = true_moment(left, 2), true_moment(left, 4)
    single, median = (
        over_seeds(sketch.count_sketch, left, 2000 if depth == 1 else 400, width=width, depth=depth) for depth in (1, 5)
    )
    theory = math.sqrt(2 * (second**2 - fourth) / width)
    found = single.select(sketch.moment("s", 2))["s"]
    assert abs(found.mean() - second) < theory / 4
    assert found.std() == pytest.approx(theory, rel=0.15)

    counts = Counter(right.tolist())
    pairs = median.with_columns(other=over_seeds(sketch.count_sketch, right, 400, width=width)["s"])
    for query, truth, error in [
        (sketch.moment("s", 2), second, theory),
        (sketch.join_size("s", "other"), sum(counts[value] for value in left.tolist()), theory),
        (sketch.frequency("s", 3), (left == 3).sum(), math.sqrt(second / width)),
    ]:
        found = pairs.select(query)["s"]
        assert abs(found.mean() - truth) < error / 4
        assert 0 < found.std() < error


@pytest.mark.parametrize("builder", [sketch.count_sketch, sketch.exact])
def test_small_joins_are_exact(builder):
    left, right = pl.DataFrame({"v": zipf(500)}), pl.DataFrame({"v": zipf(400, seed=1)})
    first, second, empty = (build(builder, side["v"]) for side in (left, right, left.clear()))
    assert ask_pair(sketch.join_size, first, second) == left.join(right, on="v").height
    assert [ask_pair(sketch.join_size, first, other) for other in (empty, None)] == [0, None]


def test_a_small_count_sketch_joins_a_large_one():
    values = zipf(50_000)
    large, small = build(sketch.count_sketch, values), build(sketch.count_sketch, [1, 1])
    assert ask_pair(sketch.join_size, small, large) == 2 * ask(sketch.frequency, large, 1)
    with pytest.raises(sketch.SketchError, match=r"only moment\(2\).*exact, ams"):
        ask(sketch.moment, large, 3)
