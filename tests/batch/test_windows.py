"""Windows that overlap share their merges. The independent answer is a build from the window's own values."""

from itertools import chain

import numpy as np
import polars as pl
import pytest
from cases import exactly_merging_kinds

import polars_sketch as sketch
from polars_sketch.batch import merging


def daily_values(days, seed=0):
    """Each day's numbers. Some days have none or one, which gives sketches short enough for Polars to copy."""
    random = np.random.default_rng(seed)
    return [random.integers(0, 5000, random.choice([0, 0, 1, 9, 60])).tolist() for _ in range(days)]


def rolled(frame, period, **options):
    return frame.rolling("day", period=f"{period}i").agg(sketch.merge("s", **options))["s"].to_list()


@exactly_merging_kinds
@pytest.mark.parametrize("period", [4, 11, 70])
def test_a_window_has_the_bytes_of_its_own_values(case, period):
    values = daily_values(100)
    daily = pl.DataFrame({"day": range(100), "s": [case.of(row_values) for row_values in values]})
    expected = [case.of([*chain(*values[max(day - period + 1, 0) : day + 1])]) for day in range(100)]
    assert rolled(daily, period) == expected


@pytest.mark.parametrize("seed", range(12))
def test_any_windows_hold_just_their_own_rows(seed):
    """With gaps, several rows a day, nulls, repeats of one sketch, keys, and windows that skip rows."""
    random, rows = np.random.default_rng(seed), 900
    numbers = pl.Series("n", random.integers(0, random.choice([2, 500]), rows))
    single = pl.DataFrame({"n": range(500)}).group_by("n").agg(s=sketch.exact(pl.col("n")))
    frame = pl.DataFrame({"day": np.sort(random.integers(0, 400, rows)), "key": random.integers(0, 2, rows)})
    frame = frame.with_columns(
        numbers.scatter(np.flatnonzero(random.random(rows) < random.choice([0, 0.2, 0.95])), None)
    )
    frame = frame.join(single, on="n", how="left", maintain_order="left")
    options = {"period": f"{random.integers(2, 300)}i", "closed": random.choice(["left", "both"]), "group_by": "key"}
    for windows in frame.rolling("day", **options), frame.group_by_dynamic("day", every="7i", **options):
        found = windows.agg(sketch.merge("s"), expected=sketch.exact("n"), count=pl.count("n"))
        assert found["s"].equals(found.select(pl.when(pl.col("count") > 0).then("expected")).to_series())


def test_sketches_that_share_no_window_need_not_go_together():
    values = pl.DataFrame({"day": range(126), "v": range(126)}).group_by("day", maintain_order=True)
    both = values.agg(sketch.hll("v"), other=sketch.theta("v"))
    frame = both.select("day", key=pl.col("day") < 63, s=pl.when(pl.col("day") < 63).then("v").otherwise("other"))
    found = frame.rolling("day", period="60i", group_by="key").agg(sketch.merge("s").sketch.estimate())
    assert found["s"].round().to_list() == [min(day, 60) for day in range(1, 64)] * 2
    with pytest.raises(sketch.SketchError, match="they must be of one kind"):
        rolled(frame, 60)


def test_damaged_bytes_in_a_window_are_refused():
    sound = pl.select(sketch.hll(pl.int_range(50))).item()
    frame = pl.DataFrame({"day": range(60), "s": [sound] * 30 + [sound[:-3]] + [sound] * 29})
    with pytest.raises(sketch.SketchError, match="not a valid hll sketch"):
        rolled(frame, 20)


def test_a_larger_size_reaches_the_shared_merges():
    """Exact sketches can be merged into a larger size, but not after a merge at their own has dropped values."""
    events = pl.DataFrame({"v": range(1200)}).with_columns(day=pl.col("v") // 20)
    daily = events.group_by("day", maintain_order=True).agg(s=sketch.theta("v", lg_k=5))
    assert rolled(daily, 60, lg_k=11)[-1] == events.select(sketch.theta("v", lg_k=11)).item()


def test_lossy_kinds_keep_their_bounds():
    random = np.random.default_rng(0)
    events = pl.DataFrame({"day": np.arange(60_000) // 300, "v": random.zipf(1.2, 60_000) % 1000, "x": range(60_000)})
    daily = events.group_by("day", maintain_order=True).agg(sketch.frequent_items("v", k=30), sketch.kll("x"))
    found = daily.rolling("day", period="90i").agg(
        sketch.merge("v").sketch.items(pl.Int64), sketch.merge("x").sketch.quantile(0.5)
    )
    for day, items, median in found.rows():
        window_events = events.filter(pl.col("day").is_between(day - 89, day))
        counts = dict(window_events["v"].value_counts().rows())
        assert all(item["lower"] <= counts[item["value"]] <= item["upper"] for item in items)
        assert {value for value, count in counts.items() if count > len(window_events) / 31} <= {
            item["value"] for item in items
        }
        assert (
            abs((window_events["x"] <= median).mean() - 0.5) < 0.0133
        )  # The documented error in rank at the default size.


def test_the_work_does_not_grow_with_the_window(monkeypatch):
    merged, merge_valid = [], merging._merge_valid
    monkeypatch.setattr(
        merging, "_merge_valid", lambda sketches, *rest: merged.append(len(sketches)) or merge_valid(sketches, *rest)
    )
    events = pl.DataFrame({"day": range(1500), "v": [list(range(day, day + day % 4)) for day in range(1500)]})
    daily = events.select("day", s=pl.col("v").list.agg(sketch.hll(pl.element())))
    for period in 7, 90, 700:
        merged.clear()
        rolled(daily, period)
        assert len(daily) < sum(merged) < 10 * len(daily)
