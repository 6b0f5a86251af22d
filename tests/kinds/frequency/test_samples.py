"""Samples of distinct values: who gets in, with which count, and how many."""

import datetime as dt
import math
from collections import Counter
from decimal import Decimal

import mmh3
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_series_equal
from support import ask, build, column, count, merged, over_seeds, trials, zipf

import polars_sketch as sketch

SAMPLES = {
    "distinct": (sketch.distinct_sample, {"k": 64}),
    "adaptive": (sketch.adaptive_sample, {"k": 64}),
    "affirmative": (sketch.affirmative_sample, {"k": 20}),
    "affirmative with alpha": (sketch.affirmative_sample, {"k": 20, "alpha": 0.4}),
}
samples = pytest.mark.parametrize(("builder", "options"), SAMPLES.values(), ids=list(SAMPLES))


def counts_in(stored):
    return {item["value"]: item["count"] for item in ask(sketch.items, stored, pl.Int64)}


def sizes(stored):
    return stored.select(sketch.items("s", pl.Int64).list.len()).to_series().to_numpy()


@pytest.mark.slow
@pytest.mark.newest_polars
@samples
def test_a_value_seen_once_is_as_likely_as_one_seen_a_million_times(builder, options):
    values = np.random.default_rng(0).permutation(np.append(np.arange(1, 200), np.zeros(10**6, np.int64)))
    kept = over_seeds(builder, values, 144, **options).select(sketch.items("s", pl.Int64)).to_series()
    chosen = Counter(item["value"] for sample in kept.to_list() for item in sample)
    share = sum(chosen.values()) / 200 / 144
    for value in (0, 1):
        assert chosen[value] / 144 == pytest.approx(share, abs=4 * math.sqrt(share * (1 - share) / 144))


@samples
def test_counts_are_exact_after_merging_too(builder, options):
    values = zipf(50_000)
    counter = Counter(values.tolist())
    parts = [build(builder, part, **options) for part in np.split(values, [10, 500, 30_000])]
    for stored in (build(builder, values, **options), merged(parts)):
        found = counts_in(stored)
        assert len(found) >= 20
        assert found == {value: counter[value] for value in found}
        assert list(found.values()) == sorted(found.values(), reverse=True)
        by_hash = sorted(counter, key=lambda value: mmh3.hash64(value.to_bytes(8, "little"), 9001, signed=False))
        assert set(found) == set(by_hash[: len(found)])


@pytest.mark.parametrize("alpha", [None, 0.3, 0.8])
def test_affirmative_sampling_takes_the_steps_of_the_paper(alpha):
    values, k, sample, threshold = zipf(4000, exponent=1.1).tolist(), 10, [], math.inf
    for value in values:
        hashed = mmh3.hash64(value.to_bytes(8, "little"), 9001, signed=False)[0]
        if hashed not in sample and hashed < threshold:
            best = k if alpha is None else math.ceil(alpha * len(sample))
            grows = len(sample) < k or hashed < sample[best - 1]
            sample = sorted([*sample, hashed])[: len(sample) + grows]
            threshold = threshold if grows else sample[-1]
    stored = build(sketch.affirmative_sample, values, k=k, alpha=alpha)
    assert len(counts_in(stored)) == len(sample)
    assert count(stored) == pytest.approx((len(sample) - 1) / (sample[-1] / 2**64))
    assert ask(sketch.info, stored)["alpha"] == alpha


def test_sizes_follow_the_theory():
    n, k = 20_000, 50
    assert set(sizes(trials(sketch.distinct_sample, n, 50, k=k))) == {k}
    adaptive = sizes(trials(sketch.adaptive_sample, n, 400, k=k))
    assert k / 2 < adaptive.mean() < adaptive.max() <= k
    growing = sizes(trials(sketch.affirmative_sample, n, 400, k=k))
    expected = k * (1 + sum(1 / i for i in range(k + 1, n + 1)))
    assert growing.mean() == pytest.approx(expected, abs=4 * growing.std() / 20)
    for alpha in (0.3, 0.7):
        small, large = (sizes(trials(sketch.affirmative_sample, m, 100, alpha=alpha)).mean() for m in (n // 10, n))
        assert math.log10(large / small) == pytest.approx(alpha, abs=0.02)


def errors(builder, n, **options):
    found = trials(builder, n, 1000, **options).select(sketch.estimate("s"), sketch.bounds("s").struct.unnest())
    assert found.select(pl.lit(n).is_between("lower", "upper").mean()).item() >= 0.93
    assert found.select(pl.col("s").is_between("lower", "upper").all()).item()
    return found["s"].to_numpy() / n - 1


@pytest.mark.slow
@pytest.mark.newest_polars
@pytest.mark.parametrize(
    ("builder", "options", "theory"),
    [
        (sketch.distinct_sample, {"k": 128}, 1 / math.sqrt(127)),
        (sketch.adaptive_sample, {"k": 128}, 1.20 / math.sqrt(128)),
        (sketch.affirmative_sample, {"k": 32}, 1 / math.sqrt(32 * (1 + math.log(11_000 / 32)))),
        (sketch.affirmative_sample, {"k": 32, "alpha": 0.3}, 1 / math.sqrt(32 * (11_000 / 32) ** 0.3)),
    ],
)
def test_errors_follow_the_theory(builder, options, theory):
    # Over one doubling of n, since the error of adaptive sampling swings with it.
    found = np.concatenate([errors(builder, n, **options) for n in (8500, 10_000, 12_000, 14_300)])
    assert abs(found.mean()) < theory / 4
    assert math.sqrt((found**2).mean()) == pytest.approx(theory, rel=0.15)
    # A growing sample starts out as one of k values, with the error of that.
    for n in (1, 32, 33, 34, 40, 128, 129, 130, 300):
        assert math.sqrt((errors(builder, n, **options) ** 2).mean()) <= 1.15 * 1.2 / math.sqrt(options["k"])


def test_merged_affirmative_samples_are_unbiased():
    parts = trials(sketch.affirmative_sample, 2000, 2000, k=20).with_row_index()
    found = parts.group_by(pl.col("index") // 4).agg(sketch.merge("s").sketch.estimate())["s"] / 8000 - 1
    assert abs(found.mean()) < found.std() / 4


@pytest.mark.slow
@pytest.mark.newest_polars
@samples
def test_mice_and_elephants_are_unbiased(builder, options):
    values = np.repeat(np.arange(3000), np.tile([1, 2, 5], 1000))
    stored = over_seeds(builder, values, 400, **options)
    found = stored.select(m=sketch.mice("s", 2), e=sketch.elephants("s", 2), n=sketch.estimate("s"))
    assert found["m"].mean() == pytest.approx(1000, abs=4 * found["m"].std() / 20)
    assert found["e"].mean() == pytest.approx(2000, abs=4 * found["e"].std() / 20)
    assert np.allclose(found["m"] + found["e"], found["n"])


FLAT = [
    *(pl.Series([0, 1, 100]).cast(to) for to in (pl.Int8, pl.UInt16, pl.Int64, pl.Date, pl.Time, pl.Float16)),
    pl.Series([True, False]),
    pl.Series([2**64 - 1, 3], dtype=pl.UInt64),
    pl.Series([-(2**127), 2**100, -1], dtype=pl.Int128),
    pl.Series([2**128 - 1, 1], dtype=pl.UInt128),
    pl.Series([0.1, -2.0, 1e25, -1e300, float("inf"), float("nan")]),
    pl.Series([0.1, 3e38], dtype=pl.Float32),
    pl.Series([Decimal("-1.25"), Decimal("7"), Decimal(10**30)], dtype=pl.Decimal(38, 4)),
    *(pl.Series([-1001, 0, 2**62]).cast(to(unit)) for to in (pl.Datetime, pl.Duration) for unit in ("ms", "us", "ns")),
    pl.Series([dt.datetime(2020, 1, 1)]).dt.replace_time_zone("Asia/Tokyo"),
    *(pl.Series(["", "é", "b" * 200]).cast(to) for to in (pl.String, pl.Categorical, pl.Enum(["é", "b" * 200, ""]))),
    pl.Series([b"\xff\x00", b""]),
    pl.Series([[1, None], []]),
]


@pytest.mark.parametrize("series", FLAT, ids=lambda series: str(series.dtype)[:40])
@pytest.mark.parametrize("builder", [sketch.exact, sketch.distinct_sample, sketch.frequent_items])
def test_values_come_back_as_they_went_in(builder, series):
    with_null = pl.concat([series, series.clear(1)])
    for values in (series, pl.DataFrame({"a": with_null, "b": "x"}).to_struct()):
        # Each value once more than the next, which fixes their order.
        repeated = values.gather(np.repeat(np.arange(len(values)), np.arange(len(values), 0, -1)))
        query = column([None, build(builder, repeated)]).lazy().select(sketch.items("s", values.dtype))
        assert query.collect().schema == query.collect_schema()
        assert_series_equal(query.collect()["s"][1].struct.field("value"), values, check_names=False)


@pytest.mark.parametrize(
    ("values", "dtype", "stored"),
    [
        ([1], pl.String, "Int64"),
        (["1"], pl.Int64, "String"),
        ([0.5], pl.Int64, "Float64"),
        ([0.1], pl.Float32, "Float64"),
        ([300], pl.Int8, "Int64"),
        ([-1], pl.UInt64, "Int64"),
        ([2**60 + 1], pl.Float64, "Int64"),
        ([Decimal("0.25")], pl.Decimal(5, 1), "Decimal"),
        ([dt.date(2020, 1, 1)], pl.Int64, "Date"),
        ([dt.datetime(2020, 1, 1, 0, 0, 0, 1)], pl.Datetime("ms"), "Datetime"),
        ([b"\xff"], pl.String, "Binary"),
        (["z"], pl.Enum(["a"]), "String"),
        ([{"a": 1, "b": "x"}], pl.Struct({"a": pl.Int64}), r"Struct\(number, String\)"),
    ],
)
def test_another_dtype_is_an_error_that_names_the_stored_one(values, dtype, stored):
    with pytest.raises(sketch.SketchError, match=f"holds .*{stored}"):
        ask(sketch.items, build(sketch.exact, values), dtype)


def test_values_of_several_dtypes():
    numbers = merged([build(sketch.exact, [1, 2], pl.Int8), build(sketch.exact, [2.0, 2.5, 2.0])])
    assert ask(sketch.items, numbers, pl.Float64)[0] == {"value": 2.0, "count": 3, "lower": 3, "upper": 3}
    mixed = [build(sketch.exact, [1]), build(sketch.exact, ["a"]), build(sketch.exact, ["b"])]
    assert merged(mixed) == merged(mixed[::-1]) == merged([merged(mixed[:2]), mixed[2]])
    with pytest.raises(sketch.SketchError, match="several dtypes"):
        ask(sketch.items, merged(mixed), pl.Int64)
    with pytest.raises(sketch.SketchError, match="dtype must be"):
        sketch.items("s", "text")
