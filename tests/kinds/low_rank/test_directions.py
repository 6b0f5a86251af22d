"""Frequent Directions against NumPy's SVD."""

import numpy as np
import polars as pl
import pytest
from support import EXHAUSTIVE, ask, assert_within_bound, build, merged

import polars_sketch as sketch


def matrix(rows, dimensions, decay=0.8):
    random = np.random.default_rng(0)
    mixing = np.linalg.qr(random.normal(size=(dimensions, dimensions)))[0]
    return random.normal(size=(rows, dimensions)) * decay ** np.arange(dimensions) @ mixing


@pytest.mark.parametrize(
    ("rows", "dimensions"),
    [(3, 5), (9, 40), (500, 3), pytest.param(20_000, 30, marks=EXHAUSTIVE), pytest.param(1500, 300, marks=EXHAUSTIVE)],
)
@pytest.mark.parametrize("rank", [1, 8])
@pytest.mark.parametrize("decay", [0.5, 1.0])
def test_the_bound_holds_in_one_pass_merged_and_streamed(rows, dimensions, rank, decay):
    data = matrix(rows, dimensions, decay)
    assert_within_bound(build(sketch.frequent_directions, data, rank=rank), data, rank)
    parts = [pl.Series("v", part) for part in np.array_split(data, min(rows, 30))]
    assert_within_bound(merged([build(sketch.frequent_directions, part, rank=rank) for part in parts]), data, rank)
    accumulator = sketch.Accumulator(sketch.frequent_directions("v", rank=rank))
    for part in parts:
        accumulator.update(part.to_frame())
        stored = accumulator.result().item()
    assert_within_bound(stored, data, rank)


def test_groups_of_many_sizes():
    data, groups = matrix(6000, 12), np.minimum(np.random.default_rng(0).geometric(0.3, 6000), 25)
    for group, stored in (
        pl.DataFrame({"g": groups, "v": data}).group_by("g").agg(sketch.frequent_directions("v", rank=4)).rows()
    ):
        assert_within_bound(stored, data[groups == group], 4)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e90])
def test_data_of_low_rank_is_recovered(scale):
    data = matrix(900, 3) @ np.random.default_rng(1).normal(size=(3, 20))
    stored = build(sketch.frequent_directions, data * scale, rank=5)
    _, values, basis = np.linalg.svd(data, full_matrices=False)
    assert np.allclose(np.array(ask(sketch.singular_values, stored))[:3] / scale, values[:3])
    assert np.allclose(np.abs(np.array(ask(sketch.components, stored))[:3] @ basis[:3].T), np.eye(3), atol=1e-6)


def test_integers_and_zeros():
    stored = build(sketch.frequent_directions, np.zeros((50, 4), np.int8), rank=2)
    assert ask(sketch.singular_values, stored) == [0, 0]


@pytest.mark.parametrize(("bad", "named"), [(np.nan, "NaN"), (np.inf, "inf"), (-1e200, "-1e.200"), (None, "null")])
def test_values_that_are_not_finite(bad, named):
    with pytest.raises(sketch.SketchError, match=f"finite numbers.*got {named}"):
        build(sketch.frequent_directions, [[1.0, 2.0], [3.0, bad]], pl.Array(pl.Float64, 2))


@pytest.mark.parametrize("values", [[1.0], [[1.0, 2.0]]])
def test_only_arrays_are_taken(values):
    with pytest.raises(sketch.SketchError, match=r"expected an Array column.*to_array"):
        build(sketch.frequent_directions, values)


def test_dimensions_do_not_mix():
    narrow, wide = (pl.DataFrame({"v": np.ones((4, width))}) for width in (2, 3))
    with pytest.raises(sketch.SketchError, match=r"dimensions=2.*dimensions=3"):
        merged([build(sketch.frequent_directions, side["v"]) for side in (narrow, wide)])
    accumulator = sketch.Accumulator(sketch.frequent_directions("v"))
    accumulator.update(narrow)
    with pytest.raises(sketch.SketchError, match=r"dimensions=2.*dimensions=3"):
        accumulator.update(wide)
    assert accumulator.result().equals(narrow.select(sketch.frequent_directions("v")))
