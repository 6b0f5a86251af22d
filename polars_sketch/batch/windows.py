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

_BLOCK = 5  # Longer blocks leave more sketches at a window's ends, and shorter ones make more levels.
_SHORTEST_IN_BLOCKS = 2 * _BLOCK  # A shorter window would be mostly ends.
_LEAST_REUSE = 2  # Unless a sketch is in more windows than this on average, there is too little to share.
_COMPARISONS_A_SKETCH = 8  # Without a limit, runs of equal sketches could make the search take quadratic time.


class _Windows(NamedTuple):
    """Runs of a column's rows. Neither end ever moves back."""

    starts: IntsOut
    stops: IntsOut


def merge(spans: Spans, groups: Ints, lg_k: int | None = None) -> Spans:
    """As `merging.merge`."""
    windows, rows = _Windows(*np.empty((2, len(groups) - 1), np.int64)), np.empty(len(spans), np.int64)
    length = _find_column(spans.arrays, groups, rows, windows) if len(groups) > 2 else len(spans)
    if _LEAST_REUSE * length >= len(spans):
        return merging.merge(spans, groups, lg_k)
    merged, which = _merge_windows(read(spans[rows[:length]]), windows, lg_k)
    return merged[which]


def _merge_windows(column: Sketches, windows: _Windows, lg_k: int | None) -> tuple[Spans, Ints]:
    """The merge of each distinct window, and which of those each window is."""
    is_new = (np.diff(windows.starts, prepend=-1) != 0) | (np.diff(windows.stops, prepend=-1) != 0)
    starts, stops = windows.starts[is_new], windows.stops[is_new]
    # A window is three runs of rows: its head, the merge of its blocks, and its tail. A short one is all head.
    firsts, ends = np.column_stack([starts, stops, stops]), np.column_stack([stops, stops, stops])
    if (is_long := stops - starts >= _SHORTEST_IN_BLOCKS).any():
        blocks = _Windows(-(-starts[is_long] // _BLOCK), stops[is_long] // _BLOCK)
        middles, which = _merge_runs_of_blocks(column, blocks, lg_k)
        firsts[is_long, 1:] = np.column_stack([len(column) + which, _BLOCK * blocks.stops])
        ends[is_long, :2] = np.column_stack([_BLOCK * blocks.starts, len(column) + which + 1])
        column = Sketches.concat(column, read(middles))
    picks, offsets = _rows_in(firsts.ravel(), ends.ravel())
    return merging.merge_picked(column, picks, offsets[::3], lg_k), np.cumsum(is_new) - 1


def _merge_runs_of_blocks(column: Sketches, runs: _Windows, lg_k: int | None) -> tuple[Spans, Ints]:
    """A block that lies in no window is left out, since its sketches may not go together."""
    used, _ = _rows_in(np.maximum(runs.starts, np.append(0, runs.stops[:-1])), runs.stops)
    blocks = merging.merge_picked(column, *_rows_in(_BLOCK * used, _BLOCK * (used + 1)), lg_k)
    return _merge_windows(read(blocks), _Windows(*np.searchsorted(used, runs)), lg_k)


def _rows_in(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """The rows of all these runs, and each run's offset among them."""
    offsets = offsets_of(stops - starts)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], stops - starts), offsets


@inline
def _is_same(spans: SpanArrays, one: int, other: int) -> bool:
    """A value that is short enough to lie in its view has a new address in every list."""
    size = spans.sizes[one]
    if size != spans.sizes[other] or size <= 0:
        return size == spans.sizes[other]
    if size <= INLINE_SIZE:
        return same_bytes(span_at(spans, one), span_at(spans, other))
    return spans.addresses[one] == spans.addresses[other]


@inline
def _overlap(spans: SpanArrays, before: int, start: int, stop: int) -> int:
    """With how many of the rows that end at `start`, of `before` at most, the rows from `start` to `stop` begin."""
    allowance = _COMPARISONS_A_SKETCH * (stop - start)
    for length in range(min(before, stop - start), 0, -1):
        matched = 0
        while matched < length and _is_same(spans, start - length + matched, start + matched):
            matched += 1
        if matched == length:
            return length
        allowance -= matched
        if allowance < 0:
            break
    return 0


@kernel
def _find_column(spans: SpanArrays, groups: Ints, rows: IntsOut, windows: _Windows) -> int:
    """List in `rows` a column of which each group is a window. Returns its length."""
    length = before = 0
    for group in range(len(groups) - 1):
        start, stop = groups[group], groups[group + 1]
        shared = _overlap(spans, before, start, stop)
        windows.starts[group] = length - shared
        for row in range(start + shared, stop):
            rows[length] = row
            length += 1
        windows.stops[group], before = length, stop - start
    return length
