"""KLL against the `datasketches` package, and its rank error against the published bound."""

import datetime as dt

import datasketches as ds
import numpy as np
import polars as pl
import pytest
from support import EXHAUSTIVE, ask, build, column, merged

import polars_sketch as sketch

SHARES = np.arange(1, 100) / 100
BOUND = 2.296 / 200**0.9723  # It holds 99% of the time.
THEIRS = {pl.Float64: ds.kll_doubles_sketch, pl.Float32: ds.kll_floats_sketch, pl.Int32: ds.kll_ints_sketch}


def their_sketch(dtype, values, k=200):
    theirs = THEIRS[dtype](k)
    theirs.update(pl.Series(values).cast(dtype).to_numpy(writable=True))
    return theirs


def typed(stored, q, dtype):
    return column([stored]).select(sketch.quantile("s", q, dtype=dtype)).item()


@pytest.mark.parametrize("dtype", THEIRS)
@pytest.mark.parametrize("n", [0, 1, 2, 200, 201, 5000, 700_001])
def test_both_ways_with_datasketches(dtype, n):
    values = np.random.default_rng(n).permutation(n) - 3
    theirs = their_sketch(dtype, values)
    marked = ask(sketch.from_kll, theirs.serialize(), dtype)
    ours = merged([marked]) if dtype == pl.Int32 else build(sketch.kll, values, dtype)
    for stored, read in [
        (marked, theirs),
        *((stored, THEIRS[dtype].deserialize(stored)) for stored in (ours, merged([ours, marked]))),
    ]:
        assert ask(sketch.n_rows, stored) == read.n
        if n:
            assert ask(sketch.quantile, stored, [0, 1]) == [read.get_min_value(), read.get_max_value()] == [-3, n - 4]
            shares = np.arange(1, 64) / 64
            assert ask(sketch.quantile, stored, shares) == read.get_quantiles(shares, inclusive=True)
            assert ask(sketch.cdf, stored, n // 3) == read.get_rank(n // 3, inclusive=True)
    theirs.merge(THEIRS[dtype].deserialize(ours))
    assert theirs.n == 2 * n


def rank_errors(stored, n):
    """A row for each sketch of the numbers from 1 to n."""
    return stored.select(sketch.quantile("s", SHARES).list.to_array(len(SHARES))).to_series().to_numpy() / n - SHARES


def assert_within_bound(errors):
    trials = len(errors)
    assert (np.abs(errors) > BOUND).mean() <= 0.01
    assert np.abs(errors.mean(axis=1).mean()) < 4 * errors.mean(axis=1).std() / np.sqrt(trials) + 1e-4


@pytest.mark.parametrize("order", ["sorted", "reversed", "shuffled"])
@pytest.mark.parametrize(
    ("n", "trials"),
    [(5000, 200), pytest.param(100_000, 60, marks=EXHAUSTIVE), pytest.param(3_000_000, 12, marks=EXHAUSTIVE)],
)
def test_rank_error(order, n, trials):
    random, errors = np.random.default_rng(n), []
    for _ in range(trials):
        # Nothing in the sketch is random, so the trials differ in their length and in the last digits of their values.
        row_count = n + random.integers(n // 2)
        values = np.arange(1, row_count + 1) + random.random() / 100
        values = random.permutation(values) if order == "shuffled" else values[:: 1 if order == "sorted" else -1]
        errors.append(rank_errors(column([build(sketch.kll, values.copy())]), row_count)[0])
    assert_within_bound(np.array(errors))


@pytest.mark.parametrize("is_sorted", [False, True])
def test_rank_error_after_500_merges(is_sorted):
    random, errors = np.random.default_rng(0), []
    for _ in range(20):
        values = (np.arange(500_000) if is_sorted else random.permutation(500_000)) + 1 + random.random() / 100
        parts = pl.DataFrame({"g": np.arange(500_000) // 1000, "s": values}).sketch.group_by("g").agg(sketch.kll("s"))
        errors.append(rank_errors(parts.select(sketch.merge("s")), 500_000)[0])
    assert_within_bound(np.array(errors))


def test_rank_error_with_weights():
    random, errors = np.random.default_rng(0), []
    for _ in range(40):
        frame = pl.DataFrame(
            {"v": random.permutation(20_000), "w": random.integers(0, 2 ** random.integers(1, 30), 20_000)}
        )
        ranks = frame.sort("v")["w"].cum_sum().to_numpy() / frame["w"].sum()
        stored = frame.select(sketch.kll("v", weight="w")).item()
        errors.append(ranks[np.array(ask(sketch.quantile, stored, SHARES), int)] - SHARES)
    assert_within_bound(np.array(errors))


@pytest.mark.parametrize("k", [8, 200])
def test_batches_change_no_byte(k):
    random = np.random.default_rng(k)
    frame, stored = (
        pl.DataFrame({"v": random.normal(size=1_200_000)}),
        pl.DataFrame({"v": [build(sketch.kll, [], pl.Int8, k=k)]}),
    )
    for rows in np.split(np.arange(len(frame)), np.sort([*random.integers(0, len(frame), 30), 2**18, 2**19 + 1])):
        accumulator = sketch.Accumulator(sketch.kll("v", k=k))
        accumulator.merge(stored)
        accumulator.update(frame[rows])
        stored = accumulator.result()
    assert stored.item() == frame.select(sketch.kll("v", k=k)).item()


def test_up_to_k_values_give_the_same_bytes_in_any_order():
    values = np.random.default_rng(0).integers(0, 50, 200)
    assert build(sketch.kll, values) == merged([build(sketch.kll, values[70:]), build(sketch.kll, values[:70][::-1])])


def test_whole_values_beyond_2_to_the_53():
    assert typed(build(sketch.kll, [5083102846751276221]), 0.5, pl.Int64) == 5083102846751276221
    stored = build(sketch.kll, [2**53 + at for at in range(4)])
    assert (typed(stored, 0.5, pl.Int64), ask(sketch.cdf, stored, 2**53 + 1)) == (2**53 + 1, 0.5)
    ends = build(sketch.kll, [-(2**63), 2**63 - 1])
    assert [ask(sketch.cdf, ends, value) for value in (-1e30, -(2**63), 2**63 - 2, 2**64 - 1, 1e30)] == [
        0,
        0.5,
        0.5,
        1,
        1,
    ]


@pytest.mark.parametrize(
    "values",
    [
        pl.Series([-9, 0, 20_000]).cast(pl.Date),
        pl.Series([1, 2, 10**13]).cast(pl.Time),
        *(pl.Series([-1001, 7, 10**12]).cast(pl.Datetime(unit, "Asia/Tokyo")) for unit in ("ms", "us", "ns")),
    ],
    ids=lambda values: str(values.dtype),
)
def test_dates_and_times(values):
    stored = build(sketch.kll, values)
    assert typed(stored, [0, 0.5, 1], values.dtype).equals(values)
    assert values.to_frame("v").select(sketch.cdf(pl.lit(stored), pl.col("v"))).to_series().to_list() == [
        1 / 3,
        2 / 3,
        1,
    ]


def unmarked(stored):
    return stored[:7] + b"\0" + stored[8:]


def test_a_sketch_of_another_system_needs_its_type():
    theirs = unmarked(build(sketch.kll, [1, 2, 3]))
    for query in (sketch.merge, sketch.n_rows, lambda name: sketch.quantile(name, 0.5)):
        with pytest.raises(sketch.SketchError, match=r"unmarked.*sketch\.from_kll"):
            ask(query, theirs)
    assert not ask(sketch.is_valid, theirs)
    assert ask(sketch.quantile, ask(sketch.from_kll, theirs, pl.Int64), 0.5) == 2
    times = pl.Series([dt.datetime(2024, 1, 2)], dtype=pl.Datetime("ms"))
    back = ask(sketch.from_kll, unmarked(build(sketch.kll, times)), pl.Datetime("us"))
    assert typed(back, 1, times.dtype) == times.item()
    with pytest.raises(sketch.SketchError, match="counts microseconds, also for"):
        sketch.from_kll("s", times.dtype)
    assert ask(sketch.from_kll, None, pl.Int64) is None
    for stored in (
        unmarked(build(sketch.kll, [1, 2, 3], pl.Float32)),
        build(sketch.kll, [1.0]),
        build(sketch.hll, [1]),
    ):
        with pytest.raises(sketch.SketchError, match="Int64"):
            ask(sketch.from_kll, stored, pl.Int64)


def test_a_wrong_row_count_or_order_is_damage():
    stored = build(sketch.kll, range(1000))
    assert not ask(sketch.is_valid, stored[:8] + (999).to_bytes(8, "little") + stored[16:])
    assert not ask(sketch.is_valid, stored[:-16] + stored[-8:] + stored[-16:-8])


def test_sizes_and_widths_in_a_merge():
    large = build(sketch.kll, range(5000), k=400)
    assert merged([build(sketch.kll, [], pl.Int64, k=8), large]) == large
    assert ask(sketch.info, merged([large, build(sketch.kll, [1], k=50)]))["k"] == 50
    narrow = build(sketch.kll, [0.1], pl.Float32)
    assert ask(sketch.info, merged([narrow, narrow]))["item_type"] == "Float32"
    assert ask(sketch.quantile, merged([narrow, build(sketch.kll, [0.1])]), [0, 1]) == [0.1, float(np.float32(0.1))]
