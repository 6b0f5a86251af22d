"""The hard bounds of `frequent_items` and `count_min`."""

import math
from collections import Counter

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lossy import assert_bounds_hold
from support import ask, build, merged, over_seeds, zipf

import polars_sketch as sketch

streams = st.lists(st.lists(st.integers(0, 3) | st.integers(0, 40), max_size=60), min_size=1, max_size=7)


def merged_at_random(builder, parts, random, **options):
    sketches = [build(builder, part, pl.Int64, **options) for part in parts]
    while len(sketches) > 1:
        random.shuffle(sketches)
        cut = random.randint(2, len(sketches))
        sketches = [merged(sketches[:cut]), *sketches[cut:]]
    return sketches[0]


@given(streams, st.lists(st.integers(0, 9), max_size=40), st.integers(1, 8), st.randoms())
def test_frequent_items_through_any_merges_and_more_rows(parts, more, k, random):
    stored = merged_at_random(sketch.frequent_items, parts, random, k=k)
    counter = Counter(value for part in parts for value in part)
    assert_bounds_hold(stored, counter, k)
    accumulator = sketch.Accumulator(sketch.frequent_items("v", k=k))
    accumulator.merge(pl.DataFrame({"v": [stored]}))
    accumulator.update(pl.DataFrame({"v": more}, {"v": pl.Int64}))
    assert_bounds_hold(accumulator.result().item(), counter + Counter(more), k)


def test_the_top_of_a_long_stream_is_exact():
    values = zipf(300_000)
    stored, counter = build(sketch.frequent_items, values, k=200), Counter(values.tolist())
    assert_bounds_hold(stored, counter, 200)
    top = [(item["value"], item["lower"], item["upper"]) for item in ask(sketch.items, stored, pl.Int64)[:5]]
    assert top == [(value, count, count) for value, count in counter.most_common(5)]


def test_a_sketch_with_every_counter_evicted_keeps_its_total_and_bounds(tmp_path):
    values = [1, 2, 3] * 5
    pl.DataFrame({"v": values}).select(sketch.frequent_items("v", k=2)).write_parquet(tmp_path / "s.parquet")
    evicted = pl.read_parquet(tmp_path / "s.parquet").item()
    assert ask(sketch.items, evicted, pl.Int64) == []
    assert evicted[32] == 15
    later = merged([evicted, build(sketch.frequent_items, [1], k=2)])
    assert ask(sketch.items, later, pl.Int64) == [{"value": 1, "count": 1, "lower": 1, "upper": 6}]


@given(streams, st.integers(1, 20), st.integers(1, 4), st.randoms())
def test_count_min_is_never_too_low(parts, width, depth, random):
    stored = merged_at_random(sketch.count_min, parts, random, width=width, depth=depth)
    counter = Counter(value for part in parts for value in part)
    found = pl.DataFrame({"v": range(42)}).select(sketch.frequency(pl.lit(stored), pl.col("v"))).to_series()
    assert all(counter[value] <= found[value] <= counter.total() for value in range(42))


@pytest.mark.parametrize("depth", [1, 3])
def test_count_min_is_rarely_far_over(depth):
    values, width = zipf(20_000), 50
    stored = over_seeds(sketch.count_min, values, 400, width=width, depth=depth)
    over = stored.select(sketch.frequency("s", 5))["s"] - int((values == 5).sum())
    assert over.min() >= 0
    assert (over > math.e * len(values) / width).mean() <= math.exp(-depth)
    assert 0 < over.mean() <= len(values) / width + 4 * over.std() / 20


@pytest.mark.parametrize("distinct", [2, 3000])
@pytest.mark.parametrize("builder", [sketch.frequent_items, sketch.count_min, sketch.count_sketch])
def test_counts_pass_32_bits(builder, distinct):
    def top(stored):
        if builder is sketch.frequent_items:
            return ask(sketch.items, stored, pl.Int64)[0]["count"]
        return ask(sketch.frequency, stored, 0)

    stored = build(builder, np.append(np.zeros(50, np.int64), np.arange(distinct)))
    once = top(stored)
    assert once == pytest.approx(51, abs=2)
    for doublings in range(1, 41):
        stored = merged([stored, stored])
        assert top(stored) == once * 2**doublings


def test_each_row_may_have_its_own_sketch_and_value():
    stored = [
        build(sketch.count_min, ["a", "a", "b"], seed=1),
        build(sketch.exact, ["a"], seed=2),
        build(sketch.count_sketch, [], pl.String),
        None,
    ]
    frame = pl.DataFrame({"s": stored}).join(pl.DataFrame({"v": ["a", "b", None]}), how="cross", maintain_order="left")
    found = frame.select(sketch.frequency("s", pl.col("v")))["s"].to_list()
    assert found == [2, 1, None, 1, 0, None, 0, 0, None, None, None, None]
