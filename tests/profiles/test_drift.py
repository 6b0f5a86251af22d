"""`drift`, against SciPy and exact counts."""

import math
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from distributions import ORDERED, TEXTS, exact_ks, exact_tv, holds

import polars_sketch as sketch

SHAPES = {
    **ORDERED,
    **TEXTS,
    "unsigned ids": lambda *options: ORDERED["ids"](*options).cast(pl.UInt64) * 3,
    "long ids": lambda *options: ORDERED["ids"](*options).cast(pl.Int128) * pl.Series([4]),
}
K = 1024  # The size of the `kll` and of the `frequent_items` in a profile.
NAMES = ["column", "change", "distance", "lower", "upper", "psi", "null_change", "n_unique_ratio", "drifted"]
NAMES += ["reason", "rows_ratio"]


def sample(random, rows, shift):
    return pl.DataFrame({name: make(random, rows, shift) for name, make in SHAPES.items()})


def drift(before, after, **options):
    return sketch.drift(*(sketch.profile(pl.DataFrame(side)) for side in (before, after)), **options)


def uncounted_share(values):
    """The greatest share of the rows that `frequent_items` may count for no value. It nears 1 if all values are rare.

    For any j, no count is short by more than the rows outside the j most frequent values, over k + 1 - j.
    Each time that the counters are lowered, k + 1 values lose a row, and at most j of those are among the top j.
    """
    counts = np.sort(values.unique_counts().to_numpy())[::-1]
    tails = len(values) - np.append(0, counts[:K].cumsum())
    shortfall = (tails // (K + 1 - np.arange(len(tails)))).min()
    return np.minimum(counts, shortfall).sum() / len(values)


def rank_error(values):
    """DataSketches' bound on all ranks of a `kll` at once. One that has all of its rows is exact."""
    return 2.446 / K**0.9433 if len(values) > K else 0


def widest_bounds(name, samples):
    """How far apart theory lets the bounds of the distance lie."""
    if name in TEXTS:
        return sum(map(uncounted_share, samples))
    width = 0 if name == "constant" else 2 * sum(map(rank_error, samples))
    if name == "long ids":  # They are kept as floats, and the order of the ids that share a float is lost.
        width += max(side.cast(pl.Float64).unique_counts().max() / len(side) + rank_error(side) for side in samples)
    return width


@pytest.mark.slow
def test_the_bounds_hold_the_exact_distance():
    random, trials = np.random.default_rng(0), 25
    tables = [
        [sample(random, int(random.integers(500, 16_000)), shift) for shift in (0, trial % 2 * random.random())]
        for trial in range(trials)
    ]
    before, after = (
        pl.concat(pair[side].with_columns(trial=trial) for trial, pair in enumerate(tables)) for side in (0, 1)
    )
    # The reference is merged from parts.
    reference = sketch.profile(before.with_columns(part=pl.int_range(pl.len()) % 5), by=["trial", "part"])
    found = sketch.drift(reference, sketch.profile(after, by="trial"))
    assert (found.columns, found.height) == (["trial", *NAMES], trials * len(SHAPES))
    misses = 0
    for row in found.iter_rows(named=True):
        name = row["column"]
        samples = [table[name] for table in tables[row["trial"]]]
        truth = (exact_tv if name in TEXTS else exact_ks)(*samples)
        misses += not holds(row, truth)
        assert truth > 0.1 or not row["drifted"] or "far outside" in row["reason"]
        assert math.isfinite(row["psi"])
        assert row["upper"] - row["lower"] <= widest_bounds(name, samples) + 1e-12, name
    assert misses <= found.height // 100


def test_two_samples_of_one_distribution_do_not_drift():
    random = np.random.default_rng(1)
    found = drift(sample(random, 600_000, 0), sample(random, 50_000, 0))
    unclear = found.filter(pl.col("drifted").ne_missing(False))
    assert unclear.select("column", "drifted").rows() == [("long ids", None)]
    assert found["psi"].max() < 0.01


def test_the_threshold_must_be_passed():
    before, after = {"v": [*range(10)] * 100}, {"v": [*range(1, 11)] * 100}
    assert [drift(before, after, threshold=threshold)["drifted"].item() for threshold in (0, 0.099, 0.1, 1)] == [
        True,
        True,
        False,
        False,
    ]
    many = {"v": np.arange(50_000.0)}, {"v": np.arange(50_000.0) + 5000}
    assert drift(*many)["drifted"].item() is None
    for wrong in -0.1, 1.5, math.nan, True, "0.1":
        with pytest.raises(sketch.SketchError, match="threshold must be"):
            drift(before, after, threshold=wrong)
        with pytest.raises(sketch.SketchError, match="threshold of 'v' must be"):
            drift(before, after, threshold={"v": wrong})


def test_single_columns_get_a_threshold_or_are_ignored():
    before, after = ({name: [*range(start, start + 10)] * 100 for name in ("a", "b", "*")} for start in (0, 2))
    assert drift(before, after, threshold={"a": 0.2, "*": 0.3})["drifted"].to_list() == [False, True, False]
    assert drift(before, after | {"new": 1}, ignore=["b", "new"])["column"].to_list() == ["a", "*"]
    assert drift(before, after, ignore="*")["column"].to_list() == ["a", "b"]
    assert drift(before, after, ignore=iter(before)).columns == NAMES
    for options, cause in [
        ({"ignore": ["aa"]}, "ignore names 'aa', but no such column was found; did you mean 'a'"),
        ({"threshold": {"z": 0.5}}, "threshold names 'z'"),
        ({"ignore": 1}, "ignore must be"),
    ]:
        with pytest.raises(sketch.SketchError, match=cause):
            drift(before, after, **options)


def test_an_ignored_column_need_not_merge():
    days = pl.concat(sketch.profile(pl.DataFrame({"v": 1, "odd": [odd]})) for odd in (1, "a"))
    assert sketch.drift(days, days, ignore="odd")["column"].to_list() == ["v"]


def test_rows_ratio_counts_nulls():
    before, after = {"v": [1, 2, None, None], "gone": 1}, {"v": [1, None, None]}
    assert drift(before, after)["rows_ratio"].to_list() == [0.75, None]


@pytest.mark.parametrize(("old_rows", "new_rows"), [(30_000, 30_000), (60_000, 3000)])
@pytest.mark.parametrize("shape", ["skewed texts", "rare texts"])
def test_the_sample_narrows_the_bounds_of_rare_values(shape, old_rows, new_rows):
    """A sample of 1,024 values has a standard error of at most 1/64 for a share of them."""
    random = np.random.default_rng(0)
    old, new = TEXTS[shape](random, old_rows, 0), TEXTS[shape](random, new_rows, 0.5)
    result = drift({"v": old}, {"v": new}).row(0, named=True)
    assert holds(result, exact_tv(old, new))
    assert result["distance"] == pytest.approx(exact_tv(old, new), abs=3 / 64)
    assert result["upper"] - result["lower"] < 0.15


@pytest.mark.slow
@pytest.mark.newest_polars
def test_the_bounds_from_a_sample_hold_99_times_in_100():
    """Half of the rows have values that are too rare to be listed, and too few to be sampled often."""
    random, trials, pairs = np.random.default_rng(0), 200, []
    for trial in range(trials):
        sizes = random.integers(3000, 20_000, 2)
        some = [random.integers(shift, shift + 1000, rows // 2) for rows, shift in zip(sizes, (0, trial), strict=True)]
        numbers = [np.append(values, random.integers(0, 2**40, len(values))) for values in some]
        pairs.append([f"{trial}:" + pl.Series(values).cast(pl.String) for values in numbers])
    tables = (pl.concat(pl.DataFrame({"trial": n, "v": pair[side]}) for n, pair in enumerate(pairs)) for side in (0, 1))
    results = sketch.drift(*(sketch.profile(table, by="trial") for table in tables)).iter_rows(named=True)
    assert sum(not holds(result, exact_tv(*pair)) for result, pair in zip(results, pairs, strict=True)) <= trials // 100


def test_nulls_and_nan():
    whole, gaps = {"v": [1.0, 2, 1, 2] * 50}, {"v": [1.0, 2, None, math.nan] * 50}
    measures = "distance", "null_change", "n_unique_ratio", "drifted"
    assert drift(whole, gaps).select(measures).row(0) == (0, 0.5, 1.5, True)
    assert drift(gaps, whole)["null_change", "drifted"].row(0) == (-0.5, True)
    all_null = {"v": pl.Series([None] * 50, dtype=pl.String)}
    assert drift(whole, all_null).select("change", *measures).row(0) == (None, None, 1, 0, True)
    assert drift(all_null, all_null).select(measures).row(0) == (None, 0, None, None)


def test_columns_that_came_went_or_changed():
    before = {"gone": [1], "id": [1], "price": [Decimal("0.1")], "flag": [True], "things": pl.Series([object()])}
    after = {"new": [1], "id": ["1"], "price": [0.1], "flag": [1], "things": pl.Series([object()])}
    assert drift(before, after).select("column", "change", "distance", "drifted").rows() == [
        ("new", "added", None, True),
        ("id", "dtype", None, True),
        ("price", None, 0, False),
        ("flag", None, 0, False),
        ("things", None, None, None),
        ("gone", "missing", None, True),
    ]


@pytest.mark.parametrize("dtype", [pl.Decimal(38, 18), pl.Int128])
def test_few_long_numbers_are_compared_exactly(dtype):
    start = 10**19 if dtype == pl.Int128 else 10
    before, after = (
        {"v": pl.Series([start + n for n in steps] * 900, dtype=dtype)} for steps in ([0, 1, 1, 2], [0, 0, 0, 2])
    )
    assert drift(before, after).select("lower", "upper").row(0) == (0.5, 0.5)
    assert drift(before, before).select("upper", "psi", "drifted").row(0) == (0, 0, False)


def test_floats_are_compared_at_the_shorter_precision():
    values = pl.Series("v", [0.1, 0.2, 0.3])
    for other in values, values.cast(pl.Decimal(3, 1)):
        assert drift(values.cast(pl.Float32), other)["distance"].item() == 0
    assert drift(values, values + 1e-12)["distance"].item() == pytest.approx(1 / 3)


def test_keys_of_other_units_and_zones_pair():
    rows = pl.DataFrame({"at": pl.Series([0, 86_400_000]).cast(pl.Datetime("ms", "UTC")), "v": [1, 2]})
    for old, new in (rows.dtypes[0], pl.Datetime("ns", "Asia/Tokyo")), (pl.Date, pl.Datetime("us")):
        found = sketch.drift(*(sketch.profile(rows.cast({"at": side}), by="at") for side in (old, new)))
        assert found["distance"].to_list() == [0, 0]


@pytest.mark.parametrize("name", ["", "*", "^a.*$"])
def test_names_that_polars_treats_specially(name):
    rows = pl.DataFrame({name: [1, 2], "column_0": [3, 4]})
    for frame in rows, rows.lazy():
        assert sketch.describe(frame)["column"].to_list() == rows.columns
        keyed = sketch.profile(frame, by=pl.nth(0))
        for reference in keyed, sketch.profile(frame):
            assert sketch.drift(reference, keyed).columns == [name, *NAMES]


def test_shared_keys_pair_their_rows():
    before = pl.DataFrame({"land": ["no", "no", None, "dk"], "year": [1, 2, 1, 1], "v": [1, 2, 7, 9], "w": 0})
    after = pl.DataFrame({"day": [1, 2, 1, 1], "land": ["no", "no", None, "se"], "v": [1, 3, 7, 9]})
    reference = sketch.profile(before.cast({"land": pl.Categorical}), by=["land", "year"])
    found = sketch.drift(reference.lazy(), sketch.profile(after, by=["day", "land"]))
    assert found.columns == ["day", "land", *NAMES]
    assert found.select("day", "land", "column", "change", "distance").rows() == [
        *[(1, "no", "v", None, 0.5), (1, "no", "w", "missing", None)],
        *[(2, "no", "v", None, 1), (2, "no", "w", "missing", None)],
        *[(1, None, "v", None, 0), (1, None, "w", "missing", None)],
        (1, "se", "v", "added", None),
        *[(None, "dk", "v", "missing", None), (None, "dk", "w", "missing", None)],
    ]


def test_a_key_of_one_side_is_no_new_or_missing_column():
    rows = pl.DataFrame({"day": [1, 2], "v": 5})
    whole, daily = sketch.profile(rows), sketch.profile(rows, by="day")
    assert sketch.drift(whole, daily).select("day", "column", "drifted").rows() == [(1, "v", False), (2, "v", False)]
    assert sketch.drift(daily, whole).select("column", "drifted").rows() == [("v", False)]


def test_stacked_rows_of_one_group_are_merged():
    halves = pl.concat(sketch.profile(pl.DataFrame({"v": [n]})) for n in (1, 2))
    assert sketch.drift(sketch.profile(pl.DataFrame({"v": [1, 2]})), halves)["distance"].to_list() == [0]


@pytest.mark.parametrize("by", [None, "day"])
def test_an_empty_table_is_never_no_drift(by):
    rows = pl.DataFrame({"day": [1], "v": [1], "word": ["a"]})
    full, empty = (sketch.profile(side, by=by) for side in (rows, rows.clear()))
    for reference, current in (full, empty), (empty, full), (sketch.merge_profiles(full), empty):
        found = sketch.drift(reference, current)
        assert found["drifted"].to_list() == ([True] * 2 if by else [None] * 3)


def test_keys_that_do_not_fit():
    first, other = (sketch.profile(pl.DataFrame({"day": [day], "v": 1}), by="day") for day in (1, "1"))
    with pytest.raises(sketch.SketchError, match="'day' has come both as String and as Int64"):
        sketch.drift(first, other)
    with pytest.raises(sketch.SketchError, match="the key 'psi' has the name of a column of the drift"):
        sketch.drift(first, first.rename({"day": "psi"}))
