"""Merging overlapping groups, such as the windows of `rolling`, at a cost that does not grow with their length.

Polars passes each window as a separate list, but the lists point to the same bytes. So the column that they were cut
from can be reconstructed. The column is split into blocks, and each block is merged once. A window then consists of a
few sketches at each end and a run of blocks between them.

The runs of blocks are windows too, but fewer and shorter, so the step is applied recursively. Each level needs less
than half the merges of the level before it. The sketches keep their order throughout.
"""

from typing import NamedTuple

import numpy as np

from polars_sketch.batch import merging
from polars_sketch.batch.reading import read
from polars_sketch.core.jit import Ints, IntsOut, inline, kernel
from polars_sketch.core.spans import INLINE_SIZE, SpanArrays, Spans, offsets_of, same_bytes, span_at
from polars_sketch.kinds.contract import Sketches

_BLOCK_SIZE = 5  # Longer blocks leave more sketches at a window's ends, and shorter blocks need more levels.
_MIN_WINDOW_FOR_BLOCKS = 2 * _BLOCK_SIZE  # A shorter window would lie mostly outside whole blocks.
_MIN_REUSE = 2  # Sharing merges pays only if the average sketch is in more windows than this.
# Without a limit, runs of equal sketches could make the search for overlaps take quadratic time.
_MAX_COMPARISONS_PER_SKETCH = 8


class _Windows(NamedTuple):
    """Ranges of a column's rows. Both `starts` and `stops` are non-decreasing."""

    starts: IntsOut
    stops: IntsOut


def merge(spans: Spans, group_offsets: Ints, lg_k: int | None = None) -> Spans:
    """Merge each group of sketches like `merging.merge`, but share the work between groups that overlap."""
    windows, rows = _Windows(*np.empty((2, len(group_offsets) - 1), np.int64)), np.empty(len(spans), np.int64)
    length = _reconstruct_column(spans.arrays, group_offsets, rows, windows) if len(group_offsets) > 2 else len(spans)
    if _MIN_REUSE * length >= len(spans):
        return merging.merge(spans, group_offsets, lg_k)
    distinct_merges, merge_indices = _merge_windows(read(spans[rows[:length]]), windows, lg_k)
    return distinct_merges[merge_indices]


def _merge_windows(column: Sketches, windows: _Windows, lg_k: int | None) -> tuple[Spans, Ints]:
    """Merge each distinct window. Return the merges, and for each window the index of its merge."""
    is_new = (np.diff(windows.starts, prepend=-1) != 0) | (np.diff(windows.stops, prepend=-1) != 0)
    starts, stops = windows.starts[is_new], windows.stops[is_new]
    # A window consists of three runs of rows: its head, the merge of its blocks, and its tail. A short window has only
    # a head.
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
    """Merge each run of blocks, and return the result as `_merge_windows` does.

    A block that lies in no window is skipped, because its sketches may be incompatible.
    """
    used_blocks, _ = _expand_runs(np.maximum(runs.starts, np.append(0, runs.stops[:-1])), runs.stops)
    blocks = merging.merge_selected(
        column, *_expand_runs(_BLOCK_SIZE * used_blocks, _BLOCK_SIZE * (used_blocks + 1)), lg_k
    )
    return _merge_windows(read(blocks), _Windows(*np.searchsorted(used_blocks, runs)), lg_k)


def _expand_runs(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """Return the row numbers of all these runs, concatenated, and the offsets of the runs among them."""
    offsets = offsets_of(stops - starts)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], stops - starts), offsets


@inline
def _is_same_sketch(spans: SpanArrays, row: int, other_row: int) -> bool:
    """Return whether two rows hold the same sketch, judging by its address.

    A value that is short enough to be inlined in its view has a new address in every list, so its bytes are compared.
    """
    size = spans.sizes[row]
    if size != spans.sizes[other_row] or size <= 0:
        return size == spans.sizes[other_row]
    if size <= INLINE_SIZE:
        return same_bytes(span_at(spans, row), span_at(spans, other_row))
    return spans.addresses[row] == spans.addresses[other_row]


@inline
def _overlap_length(spans: SpanArrays, previous_length: int, start: int, stop: int) -> int:
    """Return the length of the longest suffix of the previous group that is a prefix of the rows `start` to `stop`.

    The previous group has `previous_length` rows, and ends at `start`. Returns 0 if the search takes too many
    comparisons.
    """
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
    """List in `rows` a column of which every group is a window, and fill in `windows`. Return the column's length."""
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
