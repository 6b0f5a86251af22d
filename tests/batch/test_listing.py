"""`items` with a limit, against Polars' own counts."""

import numpy as np
import polars as pl
import pytest

import polars_sketch as sketch


@pytest.mark.parametrize("limit", [0, 1, 7, 60, 10**12])
def test_a_limit_gives_the_first_items_even_among_ties(limit, monkeypatch):
    monkeypatch.setattr("polars_sketch.batch.reading.TASK_BYTES", 2000)
    random = np.random.default_rng(0)
    keys = random.zipf(1.3, 20_000) % 100
    events = pl.DataFrame({"k": keys, "v": random.integers(0, 300, len(keys))})
    counts = events.group_by("k", "v").len().group_by("k").agg(pl.col("len").sort(descending=True)).sort("k")
    stored = events.group_by("k").agg(sketch.exact("v")).sort("k").select(pl.when(pl.col("k") != 5).then("v"))
    whole, first = (
        stored.select(sketch.items("v", pl.Int64, limit=item_limit))["v"].to_list() for item_limit in (None, limit)
    )
    assert first == [group_items and group_items[:limit] for group_items in whole]
    expected = [None if key == 5 else group_counts for key, group_counts in counts.rows()]
    assert [group_items and [item["count"] for item in group_items] for group_items in whole] == expected
