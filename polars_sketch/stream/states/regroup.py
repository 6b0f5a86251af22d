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

_NO_GROUP_IDS = np.empty(0, np.uint32)
_GROUP_IDS, _ROWS, _LENGTH = range(
    3
)  # A source for `_counting_sort`: the addresses of its numbers and rows, and how many it has.
# A fold is cut into about so many tasks, as far as the limits on the work of one allow. Work is counted in rows.
_TASKS_PER_FLUSH = 8
_MIN_TASK_WORK, _MAX_TASK_WORK = TASK_ROWS // 4, 2 * TASK_ROWS
_JOINED_ROWS = 2 * TASK_ROWS  # Small chunks are joined into ones of about this length.


@dataclass(frozen=True)
class RowBuffer:
    """Rows of fixed width, with the number of each one's group. With `offsets`, they are in bins.

    Where each bin is one group, the numbers are left out.
    """

    group_ids: UInt32s
    rows: NDArray[Any]
    offsets: Ints | None = None
    shift: int = 0  # A group's bin is its number, shifted right by this.

    def __len__(self) -> int:
        return len(self.rows)

    def binned(self, group_count: int) -> "RowBuffer":
        """The same rows, sorted into the bins for `group_count` groups."""
        shift = bin_shift(group_count)
        if group_count == 1:
            return RowBuffer(_NO_GROUP_IDS, self.rows, np.array([0, len(self)]))
        source = np.array([[self.group_ids.ctypes.data, self.rows.ctypes.data, len(self)]])
        group_ids = np.empty(len(self), np.uint32) if shift else _NO_GROUP_IDS
        offsets = np.zeros(_bin_count(group_count) + 1, np.int64)
        rows = np.empty(self.rows.shape, self.rows.dtype)
        _counting_sort(source, _width_of(rows), 0, shift, offsets, group_ids, _as_bytes(rows))
        return RowBuffer(group_ids, rows, offsets, shift)


def fold_groups(
    buffers: Sequence[RowBuffer],
    group_count: int,
    cost_before: Callable[[Ints], Ints],
    flush: Callable[[slice, NDArray[Any], Ints], R],
) -> list[R]:
    """Call `fold(groups, rows, offsets)` for successive runs of all groups.

    `cost_before` gives the work that all groups before a number take, apart from their rows.
    """
    shift = bin_shift(group_count)
    sample_rows = buffers[0].rows
    width = _width_of(sample_rows)
    buffers = _bin_all(buffers, group_count)
    edges = np.minimum(np.arange(_bin_count(group_count) + 1) << shift, group_count)
    # For each chunk, the row at which each bin starts. Its own bins are as fine as these, or finer.
    starts = np.array([_offsets_at(buffer, edges) for buffer in buffers])
    id_addresses, row_addresses = np.array(
        [(buffer.group_ids.ctypes.data, buffer.rows.ctypes.data) for buffer in buffers]
    ).T
    rows_before = starts.sum(axis=0)

    def flush_bins(bins: slice) -> R:
        groups = slice(int(edges[bins.start]), int(edges[bins.stop]))
        first_rows = starts[:, bins.start]
        if shift:
            sources = np.column_stack(
                [id_addresses + 4 * first_rows, row_addresses + width * first_rows, starts[:, bins.stop] - first_rows]
            )
            rows = np.empty(
                (rows_before[bins.stop] - rows_before[bins.start], *sample_rows.shape[1:]), sample_rows.dtype
            )
            offsets = np.zeros(groups.stop - groups.start + 1, np.int64)
            _counting_sort(sources, width, groups.start, 0, offsets, _NO_GROUP_IDS, _as_bytes(rows))
            return flush(groups, rows, offsets)
        # Each bin is one group, so its parts only have to be laid end to end.
        byte_offsets = starts[:, bins.start : bins.stop + 1].T * width
        offsets = rows_before[bins.start : bins.stop + 1] - rows_before[bins.start]
        data, _ = Spans((byte_offsets[:-1] + row_addresses).ravel(), np.diff(byte_offsets, axis=0).ravel()).packed()
        return flush(groups, data.view(sample_rows.dtype).reshape(offsets[-1], *sample_rows.shape[1:]), offsets)

    work = rows_before + cost_before(edges)
    task_work = max(min(work[-1] // _TASKS_PER_FLUSH, _MAX_TASK_WORK), _MIN_TASK_WORK)
    return run_all(flush_bins, weighted_slices(work, task_work))


def _bin_count(group_count: int) -> int:
    return ((group_count - 1) >> bin_shift(group_count)) + 1


def _offsets_at(buffer: RowBuffer, edges: Ints) -> Ints:
    """The rows of a binned chunk at which the bins start that begin with the groups in `edges`."""
    assert buffer.offsets is not None
    return buffer.offsets.take(-(-edges >> buffer.shift), mode="clip")


def _bin_all(buffers: Sequence[RowBuffer], group_count: int) -> list[RowBuffer]:
    """Small chunks wait as they came. Here they are joined, and put in bins."""
    runs: list[Sequence[RowBuffer]] = []
    for is_binned, adjacent in itertools.groupby(buffers, lambda buffer: buffer.offsets is not None):
        similar = list(adjacent)
        slices = weighted_slices(offsets_of([len(buffer) for buffer in similar]), _JOINED_ROWS)
        runs += [[buffer] for buffer in similar] if is_binned else [similar[indices] for indices in slices]

    def join(run: Sequence[RowBuffer]) -> RowBuffer:
        first = run[0]
        if first.offsets is not None and bin_shift(group_count) and not first.shift:
            # It was binned when each group had a bin. Now that groups share bins, the fold needs its numbers.
            return replace(first, group_ids=group_of_each(first.offsets).astype(np.uint32))
        if first.offsets is not None:
            return first
        group_ids, rows = (
            np.concatenate([buffer.group_ids for buffer in run]),
            np.concatenate([buffer.rows for buffer in run]),
        )
        return RowBuffer(group_ids, rows).binned(group_count)

    return run_all(join, runs)


def _width_of(rows: NDArray[Any]) -> int:
    return rows.itemsize * math.prod(rows.shape[1:])


def _as_bytes(rows: NDArray[Any]) -> BytesOut:
    return rows.reshape(-1).view(np.uint8)


@kernel
def _counting_sort(
    sources: IntRows,
    width: int,
    first_group: int,
    shift: int,
    offsets: IntsOut,
    out_group_ids: UInt32sOut,
    out: BytesOut,
) -> None:
    """Copy the rows of all `sources` to `out`, sorted into bins and otherwise in their order: a counting sort.

    A row's bin is `(number - first) >> shift`. Its `width` is 4 bytes or a multiple of 8. `offsets` must be zeros, one
    more than there are bins, and ends up with the row at which each bin starts and the last ends. Unless `out_group_ids`
    is empty, it gets the numbers in the new order.
    """
    cursors = offsets[1:]
    for source in range(len(sources)):
        count = sources[source, _LENGTH]
        group_ids = view_u32(bytes_at(sources[source, _GROUP_IDS], 4 * count), 0, count)
        for row in range(count):
            cursors[group_ids[row] - first_group >> shift] += 1
    total = 0
    for i in range(len(cursors)):
        total, cursors[i] = total + cursors[i], total
    for source in range(len(sources)):
        count = sources[source, _LENGTH]
        group_ids = view_u32(bytes_at(sources[source, _GROUP_IDS], 4 * count), 0, count)
        rows = bytes_at(sources[source, _ROWS], width * count)
        for row in range(count):
            bin_index = group_ids[row] - first_group >> shift
            position = cursors[bin_index]
            cursors[bin_index] = position + 1
            prefetch(address_of(out) + position * width + CACHE_LINE)  # The line that this bin will write to next.
            if len(out_group_ids):
                prefetch(address_of(out_group_ids) + 4 * position + CACHE_LINE)
                out_group_ids[position] = group_ids[row]
            if width == 4:
                write_u32(out, 4 * position, read_u32(rows, 4 * row))
            else:
                byte = 0
                while byte < width:
                    write_i64(out, position * width + byte, read_i64(rows, row * width + byte))
                    byte += 8
