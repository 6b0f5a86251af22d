"""Whichever way rows take to their sketches, the bytes are those of the plain expression."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_sketch as sketch
from polars_sketch.core import cache_size
from polars_sketch.stream.states import live, routes

ROWS = 1_500_000


def both_ways(frame, agg):
    keys = frame.drop("v").columns
    expected = frame.group_by(keys, maintain_order=True).agg(agg) if keys else frame.select(agg)
    return sketch.group_by(frame, keys).agg(agg), expected


@pytest.fixture
def windows(monkeypatch):
    """The groups of each piece that went live, on a processor with room for some 30 to 60 sketches."""
    seen, add = [], live.LiveWindows.add
    monkeypatch.setattr(routes, "core_cache_bytes", lambda: 1 << 17)
    monkeypatch.setattr(live.LiveWindows, "add", lambda *given: seen.append(given[-1]) or add(*given))
    return seen


@pytest.mark.parametrize("builder", [sketch.hll, sketch.compact_count])
@pytest.mark.parametrize("passes", [1, 3])
def test_live_sketches_follow_the_groups_of_sorted_rows(builder, passes, windows, monkeypatch):
    """The first rows have many small groups, and later passes come back to groups that have sketches."""
    monkeypatch.setattr("polars_sketch.stream.sources.pieces.MOST_PIECE_ROWS", 1 << 15)
    monkeypatch.setattr(routes, "_ROWS_A_PASSING_SKETCH", 512)
    random = np.random.default_rng(passes)
    days = np.tile(np.arange(ROWS // passes) // 5000, passes)
    frame = pl.DataFrame({"k": np.append(-np.arange(5000) // 5, days), "v": random.integers(0, 10**6, ROWS + 5000)})
    assert_frame_equal(*both_ways(frame.with_columns(pl.col("v") % (pl.col("k") ** 3 + 2)), builder("v")))
    later = [window.start for window in windows if window.start > 1000]
    assert max(later) - min(later) > 64


@pytest.mark.parametrize(("groups", "is_live"), [(50, True), (100, False)])
def test_live_sketches_are_for_groups_that_fit_the_cache(groups, is_live, windows):
    frame = pl.DataFrame({"k": np.arange(ROWS) % groups, "v": np.arange(ROWS)})
    assert_frame_equal(*both_ways(frame, sketch.hll("v")))
    assert bool(windows) == is_live


@pytest.mark.parametrize("builder", [sketch.pcsa, sketch.exp_histogram, sketch.kll, sketch.recordinality, sketch.exact])
@pytest.mark.parametrize("later_groups", [1, 3])
def test_long_pieces_of_the_only_group(builder, later_groups):
    rows = np.arange(ROWS)
    values = np.random.default_rng(0).integers(0, 1 + rows // 100)
    frame = pl.DataFrame({"k": (rows > ROWS * 0.9) * (rows % later_groups), "v": values})
    assert_frame_equal(*both_ways(frame, builder("v")))


@pytest.mark.parametrize(
    ("text", "size"), [("512K\n", 1 << 19), ("2M\n", 1 << 21), ("0K", 1 << 18), ("64M", 1 << 22), ("?", 1 << 20)]
)
def test_the_size_of_the_cache_is_read_and_kept_in_reason(text, size, tmp_path, monkeypatch):
    monkeypatch.setattr(cache_size, "_DESCRIPTION", tmp_path / "size")
    assert cache_size.core_cache_bytes.__wrapped__() == 1 << 20
    (tmp_path / "size").write_text(text)
    assert cache_size.core_cache_bytes.__wrapped__() == size
