"""Sort waiting rows into their groups, keeping their order, with all threads.

A piece's rows go into bins as they come: one for each group. Writing to very many places at once overflows the
cache, so with more groups there are 256 bins of successive groups, and a fold sorts a few of those again.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import BytesOut, IntRows, Ints, IntsOut, UInt32s, UInt32sOut, kernel
from polars_sketch.core.memory import (
    CACHE_LINE,
    address_of,
    bytes_at,
    prefetch,
    read_i64,
    read_u32,
    view_u32,
    write_i64,
    write_u32,
)
from polars_sketch.core.spans import Spans, group_of_each, offsets_of
from polars_sketch.core.threads import TASK_ROWS, run_all, weighted_slices
from polars_sketch.stream.states.strategies import bin_shift

R = TypeVar("R")

_NO_NUMBERS = np.empty(0, np.uint32)
_NUMBERS, _ROWS, _LENGTH = range(3)  # A source for `_sort`: the addresses of its numbers and rows, and how many it has.
# A fold is cut into about so many tasks, as far as the limits on the work of one allow. Work is counted in rows.
_WANTED_TASKS = 8
_LEAST_TASK_WORK, _MOST_TASK_WORK = TASK_ROWS // 4, 2 * TASK_ROWS
_JOINED_ROWS = 2 * TASK_ROWS  # Small chunks are joined into ones of about this length.


@dataclass(frozen=True)
class RowBuffer:
    """Rows of fixed width, with the number of each one's group. With `offsets`, they are in bins.

    Where each bin is one group, the numbers are left out.
    """

    numbers: UInt32s
    rows: NDArray[Any]
    offsets: Ints | None = None
    shift: int = 0  # A group's bin is its number, shifted right by this.

    def __len__(self) -> int:
        return len(self.rows)

    def binned(self, count: int) -> "RowBuffer":
        """The same rows, sorted into the bins for `count` groups."""
        shift = bin_shift(count)
        if count == 1:
            return RowBuffer(_NO_NUMBERS, self.rows, np.array([0, len(self)]))
        source = np.array([[self.numbers.ctypes.data, self.rows.ctypes.data, len(self)]])
        numbers = np.empty(len(self), np.uint32) if shift else _NO_NUMBERS
        offsets = np.zeros(_bin_count(count) + 1, np.int64)
        rows = np.empty(self.rows.shape, self.rows.dtype)
        _sort(source, _width_of(rows), 0, shift, offsets, numbers, _raw(rows))
        return RowBuffer(numbers, rows, offsets, shift)


def fold_groups(
    chunks: Sequence[RowBuffer],
    count: int,
    cost_before: Callable[[Ints], Ints],
    fold: Callable[[slice, NDArray[Any], Ints], R],
) -> list[R]:
    """Call `fold(groups, rows, offsets)` for successive runs of all groups.

    `cost_before` gives the work that all groups before a number take, apart from their rows.
    """
    shift = bin_shift(count)
    like = chunks[0].rows
    width = _width_of(like)
    chunks = _all_binned(chunks, count)
    edges = np.minimum(np.arange(_bin_count(count) + 1) << shift, count)
    # For each chunk, the row at which each bin starts. Its own bins are as fine as these, or finer.
    starts = np.array([_offsets_at(chunk, edges) for chunk in chunks])
    numbers_at, rows_at = np.array([(chunk.numbers.ctypes.data, chunk.rows.ctypes.data) for chunk in chunks]).T
    before = starts.sum(axis=0)

    def fold_bins(bins: slice) -> R:
        groups = slice(int(edges[bins.start]), int(edges[bins.stop]))
        first = starts[:, bins.start]
        if shift:
            sources = np.column_stack([numbers_at + 4 * first, rows_at + width * first, starts[:, bins.stop] - first])
            rows = np.empty((before[bins.stop] - before[bins.start], *like.shape[1:]), like.dtype)
            offsets = np.zeros(groups.stop - groups.start + 1, np.int64)
            _sort(sources, width, groups.start, 0, offsets, _NO_NUMBERS, _raw(rows))
            return fold(groups, rows, offsets)
        # Each bin is one group, so its parts only have to be laid end to end.
        own = starts[:, bins.start : bins.stop + 1].T * width
        offsets = before[bins.start : bins.stop + 1] - before[bins.start]
        data, _ = Spans((own[:-1] + rows_at).ravel(), np.diff(own, axis=0).ravel()).packed()
        return fold(groups, data.view(like.dtype).reshape(offsets[-1], *like.shape[1:]), offsets)

    work = before + cost_before(edges)
    task_work = max(min(work[-1] // _WANTED_TASKS, _MOST_TASK_WORK), _LEAST_TASK_WORK)
    return run_all(fold_bins, weighted_slices(work, task_work))


def _bin_count(groups: int) -> int:
    return ((groups - 1) >> bin_shift(groups)) + 1


def _offsets_at(chunk: RowBuffer, edges: Ints) -> Ints:
    """The rows of a binned chunk at which the bins start that begin with the groups in `edges`."""
    assert chunk.offsets is not None
    return chunk.offsets.take(-(-edges >> chunk.shift), mode="clip")


def _all_binned(chunks: Sequence[RowBuffer], count: int) -> list[RowBuffer]:
    """Small chunks wait as they came. Here they are joined, and put in bins."""
    runs: list[Sequence[RowBuffer]] = []
    for is_binned, alike in itertools.groupby(chunks, lambda chunk: chunk.offsets is not None):
        own = list(alike)
        slices = weighted_slices(offsets_of([len(chunk) for chunk in own]), _JOINED_ROWS)
        runs += [[chunk] for chunk in own] if is_binned else [own[some] for some in slices]

    def join(run: Sequence[RowBuffer]) -> RowBuffer:
        first = run[0]
        if first.offsets is not None and bin_shift(count) and not first.shift:
            # It was binned when each group had a bin. Now that groups share bins, the fold needs its numbers.
            return replace(first, numbers=group_of_each(first.offsets).astype(np.uint32))
        if first.offsets is not None:
            return first
        numbers, rows = np.concatenate([one.numbers for one in run]), np.concatenate([one.rows for one in run])
        return RowBuffer(numbers, rows).binned(count)

    return run_all(join, runs)


def _width_of(rows: NDArray[Any]) -> int:
    return rows.itemsize * math.prod(rows.shape[1:])


def _raw(rows: NDArray[Any]) -> BytesOut:
    return rows.reshape(-1).view(np.uint8)


@kernel
def _sort(
    sources: IntRows, width: int, first: int, shift: int, offsets: IntsOut, out_numbers: UInt32sOut, out: BytesOut
) -> None:
    """Copy the rows of all `sources` to `out`, sorted into bins and otherwise in their order: a counting sort.

    A row's bin is `(number - first) >> shift`. Its `width` is 4 bytes or a multiple of 8. `offsets` must be zeros, one
    more than there are bins, and ends up with the row at which each bin starts and the last ends. Unless `out_numbers`
    is empty, it gets the numbers in the new order.
    """
    cursors = offsets[1:]
    for source in range(len(sources)):
        count = sources[source, _LENGTH]
        numbers = view_u32(bytes_at(sources[source, _NUMBERS], 4 * count), 0, count)
        for row in range(count):
            cursors[numbers[row] - first >> shift] += 1
    total = 0
    for at in range(len(cursors)):
        total, cursors[at] = total + cursors[at], total
    for source in range(len(sources)):
        count = sources[source, _LENGTH]
        numbers = view_u32(bytes_at(sources[source, _NUMBERS], 4 * count), 0, count)
        rows = bytes_at(sources[source, _ROWS], width * count)
        for row in range(count):
            where = numbers[row] - first >> shift
            place = cursors[where]
            cursors[where] = place + 1
            prefetch(address_of(out) + place * width + CACHE_LINE)  # The line that this bin will write to next.
            if len(out_numbers):
                prefetch(address_of(out_numbers) + 4 * place + CACHE_LINE)
                out_numbers[place] = numbers[row]
            if width == 4:
                write_u32(out, 4 * place, read_u32(rows, 4 * row))
            else:
                at = 0
                while at < width:
                    write_i64(out, place * width + at, read_i64(rows, row * width + at))
                    at += 8
