"""Merging groups that overlap, as the windows of `rolling` do, at a cost that does not grow with their length.

Polars hands each window over as a list of its own, but the lists point to the same bytes. So the column that they were
cut from can be found again. Blocks of its sketches are merged once, and a window is then a few sketches at each end
and a run of blocks between them. Those runs are windows too, but fewer and shorter, so the step repeats. Each level has
less than half the merges of the one before, and the sketches keep their order throughout.
"""

from typing import NamedTuple

import numpy as np

from polars_sketch.batch import merging
from polars_sketch.batch.reading import read
from polars_sketch.core.jit import Ints, IntsOut, inline, kernel
from polars_sketch.core.spans import INLINE_SIZE, SpanArrays, Spans, offsets_of, same_bytes, span_at
from polars_sketch.kinds.contract import Sketches

_BLOCK_SIZE = 5  # Longer blocks leave more sketches at a window's ends, and shorter ones make more levels.
_MIN_WINDOW_FOR_BLOCKS = 2 * _BLOCK_SIZE  # A shorter window would be mostly ends.
_MIN_REUSE = 2  # Unless a sketch is in more windows than this on average, there is too little to share.
_MAX_COMPARISONS_PER_SKETCH = 8  # Without a limit, runs of equal sketches could make the search take quadratic time.


class _Windows(NamedTuple):
    """Runs of a column's rows. Neither end ever moves back."""

    starts: IntsOut
    stops: IntsOut


def merge(spans: Spans, group_offsets: Ints, lg_k: int | None = None) -> Spans:
    """As `merging.merge`."""
    windows, rows = _Windows(*np.empty((2, len(group_offsets) - 1), np.int64)), np.empty(len(spans), np.int64)
    length = _reconstruct_column(spans.arrays, group_offsets, rows, windows) if len(group_offsets) > 2 else len(spans)
    if _MIN_REUSE * length >= len(spans):
        return merging.merge(spans, group_offsets, lg_k)
    distinct_merges, merge_indices = _merge_windows(read(spans[rows[:length]]), windows, lg_k)
    return distinct_merges[merge_indices]


def _merge_windows(column: Sketches, windows: _Windows, lg_k: int | None) -> tuple[Spans, Ints]:
    """The merge of each distinct window, and which of those each window is."""
    is_new = (np.diff(windows.starts, prepend=-1) != 0) | (np.diff(windows.stops, prepend=-1) != 0)
    starts, stops = windows.starts[is_new], windows.stops[is_new]
    # A window is three runs of rows: its head, the merge of its blocks, and its tail. A short one is all head.
    run_starts, run_stops = np.column_stack([starts, stops, stops]), np.column_stack([stops, stops, stops])
    if (is_long := stops - starts >= _MIN_WINDOW_FOR_BLOCKS).any():
        blocks = _Windows(-(-starts[is_long] // _BLOCK_SIZE), stops[is_long] // _BLOCK_SIZE)
        merged_blocks, merge_indices = _merge_runs_of_blocks(column, blocks, lg_k)
        run_starts[is_long, 1:] = np.column_stack([len(column) + merge_indices, _BLOCK_SIZE * blocks.stops])
        run_stops[is_long, :2] = np.column_stack([_BLOCK_SIZE * blocks.starts, len(column) + merge_indices + 1])
        column = Sketches.concat(column, read(merged_blocks))
    rows, offsets = _expand_runs(run_starts.ravel(), run_stops.ravel())
    return merging.merge_selected(column, rows, offsets[::3], lg_k), np.cumsum(is_new) - 1


def _merge_runs_of_blocks(column: Sketches, runs: _Windows, lg_k: int | None) -> tuple[Spans, Ints]:
    """A block that lies in no window is left out, since its sketches may not go together."""
    used_blocks, _ = _expand_runs(np.maximum(runs.starts, np.append(0, runs.stops[:-1])), runs.stops)
    blocks = merging.merge_selected(
        column, *_expand_runs(_BLOCK_SIZE * used_blocks, _BLOCK_SIZE * (used_blocks + 1)), lg_k
    )
    return _merge_windows(read(blocks), _Windows(*np.searchsorted(used_blocks, runs)), lg_k)


def _expand_runs(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """The rows of all these runs, and each run's offset among them."""
    offsets = offsets_of(stops - starts)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], stops - starts), offsets


@inline
def _is_same_sketch(spans: SpanArrays, row: int, other_row: int) -> bool:
    """A value that is short enough to lie in its view has a new address in every list."""
    size = spans.sizes[row]
    if size != spans.sizes[other_row] or size <= 0:
        return size == spans.sizes[other_row]
    if size <= INLINE_SIZE:
        return same_bytes(span_at(spans, row), span_at(spans, other_row))
    return spans.addresses[row] == spans.addresses[other_row]


@inline
def _overlap_length(spans: SpanArrays, previous_length: int, start: int, stop: int) -> int:
    """With how many of the rows that end at `start`, of `previous_length` at most, the rows from `start` to `stop` begin."""
    comparisons_left = _MAX_COMPARISONS_PER_SKETCH * (stop - start)
    for length in range(min(previous_length, stop - start), 0, -1):
        matched = 0
        while matched < length and _is_same_sketch(spans, start - length + matched, start + matched):
            matched += 1
        if matched == length:
            return length
        comparisons_left -= matched
        if comparisons_left < 0:
            break
    return 0


@kernel
def _reconstruct_column(spans: SpanArrays, group_offsets: Ints, rows: IntsOut, windows: _Windows) -> int:
    """List in `rows` a column of which each group is a window. Returns its length."""
    length = previous_length = 0
    for group in range(len(group_offsets) - 1):
        start, stop = group_offsets[group], group_offsets[group + 1]
        overlap = _overlap_length(spans, previous_length, start, stop)
        windows.starts[group] = length - overlap
        for row in range(start + overlap, stop):
            rows[length] = row
            length += 1
        windows.stops[group], previous_length = length, stop - start
    return length
