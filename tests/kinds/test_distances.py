"""`distance` and `psi`, against SciPy and exact counts."""

import math

import numpy as np
import polars as pl
import pytest
from distributions import ORDERED, TEXTS, exact_ks, exact_psi, exact_tv, holds
from scipy import stats
from support import ask_pair, build

import polars_sketch as sketch


def samples(make, trials, most_rows):
    """Pairs of many lengths. Every other pair is of one distribution."""
    for seed in range(trials):
        random = np.random.default_rng(seed)
        shift = seed % 2 * random.uniform(0, 1)
        yield [make(random, int(most_rows ** random.uniform(0.5, 1)), mean) for mean in (0, shift)]


def distances(pairs, left_builder, right_builder):
    sides = {"a": left_builder, "b": right_builder}
    lists = pl.DataFrame(dict(zip(sides, map(pl.Series, zip(*pairs, strict=True)), strict=True)))
    sketches = lists.select(pl.col(name).list.agg(builder(pl.element())) for name, builder in sides.items())
    found = sketches.select(sketch.distance("a", "b"), psi=sketch.psi("a", "b"))
    assert found["psi"].is_finite().all()
    assert all(0 <= result["lower"] <= result["value"] <= result["upper"] <= 1 for result in found["a"])
    return found["a"].to_list()


@pytest.mark.slow
@pytest.mark.newest_polars
@pytest.mark.parametrize("shape", ORDERED)
def test_the_bounds_of_kll_hold_99_times_in_100(shape):
    pairs = list(samples(ORDERED[shape], 200, 20_000))
    found = distances(pairs, lambda values: sketch.kll(values, k=64), sketch.kll)
    misses = sum(not holds(result, exact_ks(*pair)) for result, pair in zip(found, pairs, strict=True))
    assert misses <= len(pairs) // 100
    assert max(result["upper"] - result["lower"] for result in found) <= 2 * (0.049 + 0.017)


def test_the_error_of_one_kll_alone_stays_within_its_bound():
    """The hardest case: the same rows on both sides, and no error on one of them to add to the bound."""
    pairs = [[pl.Series(np.random.default_rng(seed).random(5000))] * 2 for seed in range(400)]
    found = distances(pairs, sketch.kll, lambda values: sketch.kll(values, k=5000))
    assert sum(result["lower"] > 0 for result in found) <= len(pairs) // 100
    assert min(result["value"] for result in found) > 0


@pytest.mark.parametrize("shape", ORDERED)
def test_a_kll_that_has_all_of_its_rows_is_exact(shape):
    pairs = list(samples(ORDERED[shape], 30, 200))
    for found, pair in zip(distances(pairs, sketch.kll, sketch.kll), pairs, strict=True):
        assert found["lower"] == found["upper"] == pytest.approx(exact_ks(*pair), abs=1e-15)


@pytest.mark.parametrize("shape", [shape for shape in ORDERED if shape != "dates"])
def test_the_bounds_of_histograms_always_hold(shape):
    pairs = list(samples(ORDERED[shape], 40, 20_000))
    found = distances(pairs, sketch.exp_histogram, lambda values: sketch.exp_histogram(values, scale=4))
    assert all(holds(result, exact_ks(*pair)) for result, pair in zip(found, pairs, strict=True))
    if shape in ("normal", "heavy tail", "sorted"):
        assert np.median([result["upper"] - result["lower"] for result in found]) < 0.02


@pytest.mark.parametrize("builder", [sketch.kll, sketch.exp_histogram])
@pytest.mark.parametrize(
    ("left", "right", "expected"),
    [
        ([5.0] * 9000, [5.0] * 4000, 0),
        ([5.0] * 9000, [5.001] * 4000, 1),
        (np.linspace(100, 100.1, 9000), np.linspace(100.2, 100.3, 9000), 1),
        ([-math.inf, 0, 0, math.inf], [0, math.inf, math.inf, math.inf], 0.5),
        ([-math.inf, 1.0], [-math.inf, -math.inf], 0.5),
    ],
)
def test_what_the_extremes_tell_is_exact(builder, left, right, expected):
    found = ask_pair(sketch.distance, *(build(builder, pl.Series(side, dtype=pl.Float64)) for side in (left, right)))
    assert found == dict.fromkeys(["value", "lower", "upper"], expected)


def test_a_histogram_does_not_take_ids_for_equal_that_share_a_float():
    left, right = (build(sketch.exp_histogram, [2**62 + side]) for side in (0, 1))
    assert holds(ask_pair(sketch.distance, left, right), 1)


@pytest.mark.parametrize("shape", TEXTS)
def test_the_bounds_of_counted_values_always_hold(shape):
    pairs = list(samples(TEXTS[shape], 40, 30_000))
    truths = [exact_tv(*pair) for pair in pairs]
    for other in lambda values: sketch.frequent_items(values, k=20), sketch.exact:
        assert all(map(holds, distances(pairs, lambda values: sketch.frequent_items(values, k=200), other), truths))
    for found, truth in zip(distances(pairs, sketch.exact, sketch.exact), truths, strict=True):
        assert found["lower"] == found["upper"] == pytest.approx(truth)


def test_rare_values_do_not_hide_a_change_in_the_frequent_ones():
    rare = [f"id{n}" for n in range(30_000)]
    left, right = (build(sketch.frequent_items, [top] * 70_000 + rare) for top in "ab")
    found = ask_pair(sketch.distance, left, right)
    assert (found["lower"], found["upper"]) == pytest.approx((0.7, 1), abs=0.01)


@pytest.mark.parametrize("bins", [2, 10, 33])
@pytest.mark.parametrize("shape", ["normal", "ties", "constant", "ids"])
def test_psi_of_quantile_bins(shape, bins):
    for pair in samples(ORDERED[shape], 6, 1000):
        left = pair[0].sort()
        edges = [left[-(-len(left) * at // bins) - 1] for at in range(1, bins)]
        frequent = [value for value, count in left.value_counts().iter_rows() if count * bins > len(left)]
        # Each edge starts a bin above it, and each frequent value starts one at itself.
        bin_numbers = (
            np.searchsorted(edges, side.to_numpy()) + np.searchsorted(sorted(frequent), side.to_numpy(), "right")
            for side in pair
        )
        expected = exact_psi(*bin_numbers, 2 * bins)
        found = ask_pair(
            lambda *names: sketch.psi(*names, bins=bins), *(build(sketch.kll, side, k=1000) for side in pair)
        )
        assert found == pytest.approx(expected)


@pytest.mark.parametrize("builder", [sketch.kll, sketch.exp_histogram])
@pytest.mark.parametrize("bins", [2, 10])
def test_psi_sees_rows_that_leave_a_frequent_value_in_either_direction(builder, bins):
    mostly_ones, mostly_zeros = build(builder, [1] * 99 + [0]), build(builder, [0] * 99 + [1])
    for pair in (mostly_ones, mostly_zeros), (mostly_zeros, mostly_ones):
        assert ask_pair(lambda *names: sketch.psi(*names, bins=bins), *pair) == pytest.approx(2 * 0.98 * math.log(99))


@pytest.mark.parametrize(("builder", "options"), [(sketch.kll, {"k": 1024}), (sketch.exp_histogram, {"scale": 3})])
def test_psi_of_a_shifted_normal_is_that_of_theory(builder, options):
    random, edges = np.random.default_rng(0), stats.norm.ppf(np.linspace(0, 1, 11))
    shares = np.diff(stats.norm.cdf(edges - 0.5))
    left, right = (
        build(builder, random.normal(0, 1, 300_000), **options),
        build(builder, random.normal(0.5, 1, 300_000)),
    )
    assert ask_pair(sketch.psi, left, right) == pytest.approx(((shares - 0.1) * np.log(shares / 0.1)).sum(), rel=0.05)


@pytest.mark.parametrize(("bins", "places"), [(2, "a"), (3, "ab"), (10, "abcd")])
def test_psi_of_top_values(bins, places):
    left, right = "a" * 9 + "b" * 5 + "ccd", "a" + "c" * 7 + "ee"
    expected = exact_psi(*([places.find(letter) + 1 for letter in side] for side in (left, right)), bins)
    sketches = build(sketch.frequent_items, list(left)), build(sketch.exact, list(right))
    assert ask_pair(lambda *names: sketch.psi(*names, bins=bins), *sketches) == pytest.approx(expected)


@pytest.mark.parametrize("query", [sketch.distance, sketch.psi])
def test_nulls_empty_sketches_and_several_kinds_in_one_column(query):
    builders = sketch.kll, sketch.exp_histogram, sketch.exact
    full, empty = ([build(builder, values, pl.Float64) for builder in builders] for values in ([1], []))
    frame = pl.DataFrame({"a": [*full, *empty, *full, None], "b": [*full, *full, *empty, full[0]]})
    assert frame.select(query("a", "b"))["a"].is_null().to_list() == [False] * 3 + [True] * 7
    assert frame.clear().select(query("a", "b")).height == 0


@pytest.mark.parametrize("query", [sketch.distance, sketch.psi])
def test_sketches_that_do_not_compare(query):
    numbers = build(sketch.kll, [1])
    for left, right, cause in [
        (numbers, build(sketch.exp_histogram, [1]), "kll.* with exp_histogram.*one kind"),
        (numbers, build(sketch.exact, [1]), "kll.* with exact"),
        (numbers, build(sketch.kll, [1.5]), "Int64.*Float64.*cast"),
        (build(sketch.exact, [1]), build(sketch.exact, [1], seed=2), "seeds"),
        (numbers, build(sketch.hll, [1]), "hll sketches cannot answer"),
    ]:
        with pytest.raises(sketch.SketchError, match=cause):
            ask_pair(query, left, right)


@pytest.mark.parametrize("bins", [1, 1001, 2.0])
def test_bins_are_checked(bins):
    with pytest.raises(sketch.SketchError, match="bins must be"):
        sketch.psi("a", "b", bins=bins)
