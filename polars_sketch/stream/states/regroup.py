"""Sorting buffered rows by group on all threads, keeping the order of the rows within each group.

Rows are first sorted into bins, normally one bin for each group. Writing to very many bins at once overflows the CPU
cache. So with very many groups there are at most 256 bins, each for a range of groups, and each task of a flush sorts a
few of those bins again by group.

The bins cover only the range of groups that the rows belong to. In data that is sorted by time, that range is short.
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
from polars_sketch.core.spans import Spans, group_id_of_each_row, offsets_of
from polars_sketch.core.threads import TASK_ROWS, run_all, weighted_slices
from polars_sketch.stream.states.strategies import bin_shift

R = TypeVar("R")

_NO_GROUP_IDS = np.empty(0, np.uint32)
# The columns of `sources` in `_counting_sort`: the address of the group ids, the address of the rows, and their number.
_GROUP_IDS, _ROWS, _LENGTH = range(3)
# A flush is split into about this many tasks, within the limits on one task's work. Work is measured in rows.
_TASKS_PER_FLUSH = 8
_MIN_TASK_WORK, _MAX_TASK_WORK = TASK_ROWS // 4, 2 * TASK_ROWS
_JOINED_ROWS = 2 * TASK_ROWS  # Small buffers are concatenated up to about this length.


@dataclass(frozen=True)
class RowBuffer:
    """Rows of a fixed width, with the group id of each row.

    If `offsets` is not None, the rows are sorted into bins, and `offsets` has the row at which each bin starts and the
    last bin ends. The first bin is that of the first of `groups`. If each bin is a single group, `group_ids` is empty.
    """

    groups: range  # Contains the group id of every row.
    group_ids: UInt32s
    rows: NDArray[Any]
    offsets: Ints | None = None
    shift: int = 0  # A group's bin is its id, shifted right by this many bits.

    def __len__(self) -> int:
        return len(self.rows)

    def binned(self, shift: int) -> "RowBuffer":
        """Return the same rows, sorted into bins of `2**shift` groups."""
        if len(self.groups) == 1 and not shift:
            return RowBuffer(self.groups, _NO_GROUP_IDS, self.rows, np.array([0, len(self)]))
        bins = _bins_of(self.groups, shift)
        source = np.array([[self.group_ids.ctypes.data, self.rows.ctypes.data, len(self)]])
        group_ids = np.empty(len(self), np.uint32) if shift else _NO_GROUP_IDS
        offsets = np.zeros(len(bins) + 1, np.int64)
        rows = np.empty(self.rows.shape, self.rows.dtype)
        _counting_sort(source, _width_of(rows), bins.start << shift, shift, offsets, group_ids, _as_bytes(rows))
        return RowBuffer(self.groups, group_ids, rows, offsets, shift)


def covering_range(ranges: Sequence[range]) -> range:
    """Return the shortest range that contains all of these ranges."""
    filled = list(filter(None, ranges)) or [range(0)]
    return range(min(groups.start for groups in filled), max(groups.stop for groups in filled))


def flush_by_group(
    buffers: Sequence[RowBuffer],
    all_groups: range,
    cost_before: Callable[[Ints], Ints],
    flush: Callable[[slice, NDArray[Any], Ints], R],
) -> list[R]:
    """Sort the buffers' rows by group, and call `flush(groups, rows, group_offsets)` for ranges of groups in parallel.

    The ranges cover `all_groups`, which must contain the groups of every buffer, and the results are returned in their
    order. `cost_before` gives, for each group id, the work that all earlier groups take apart from their rows. It is
    used to balance the ranges.
    """
    shift = bin_shift(len(all_groups))
    sample_rows = buffers[0].rows
    width = _width_of(sample_rows)
    buffers = _bin_all(buffers, shift)
    all_bins = _bins_of(all_groups, shift)
    aligned_edges = np.arange(all_bins.start, all_bins.stop + 1) << shift
    edges = aligned_edges.clip(all_groups.start, all_groups.stop)
    # For each buffer, the row at which each bin starts. A buffer that was binned earlier may have finer bins than
    # these.
    starts = np.array([_offsets_at(buffer, aligned_edges) for buffer in buffers])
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
        # Each bin is one group, so its slices from all buffers only have to be concatenated.
        byte_offsets = starts[:, bins.start : bins.stop + 1].T * width
        offsets = rows_before[bins.start : bins.stop + 1] - rows_before[bins.start]
        data, _ = Spans((byte_offsets[:-1] + row_addresses).ravel(), np.diff(byte_offsets, axis=0).ravel()).packed()
        return flush(groups, data.view(sample_rows.dtype).reshape(offsets[-1], *sample_rows.shape[1:]), offsets)

    work = rows_before + cost_before(edges)
    work -= work[0]
    task_work = max(min(work[-1] // _TASKS_PER_FLUSH, _MAX_TASK_WORK), _MIN_TASK_WORK)
    return run_all(flush_bins, weighted_slices(work, task_work))


def _bins_of(groups: range, shift: int) -> range:
    return range(groups.start >> shift, ((groups.stop - 1) >> shift) + 1)


def _offsets_at(buffer: RowBuffer, edges: Ints) -> Ints:
    """Return the row of a binned buffer at which each bin starts. `edges` has the first group id of each bin."""
    assert buffer.offsets is not None
    return buffer.offsets.take((edges >> buffer.shift) - (buffer.groups.start >> buffer.shift), mode="clip")


def _bin_all(buffers: Sequence[RowBuffer], shift: int) -> list[RowBuffer]:
    """Return the buffers with all of them binned. Adjacent buffers that are not binned yet are concatenated first."""
    runs: list[Sequence[RowBuffer]] = []
    for is_binned, adjacent in itertools.groupby(buffers, lambda buffer: buffer.offsets is not None):
        similar = list(adjacent)
        slices = weighted_slices(offsets_of([len(buffer) for buffer in similar]), _JOINED_ROWS)
        runs += [[buffer] for buffer in similar] if is_binned else [similar[indices] for indices in slices]

    def join(run: Sequence[RowBuffer]) -> RowBuffer:
        first = run[0]
        if first.offsets is not None and shift and not first.shift:
            # This buffer was binned when each group had its own bin. Now that groups share bins, the flush needs its
            # group ids again.
            return replace(
                first, group_ids=(first.groups.start + group_id_of_each_row(first.offsets)).astype(np.uint32)
            )
        if first.offsets is not None:
            return first
        group_ids = np.concatenate([buffer.group_ids for buffer in run])
        rows = np.concatenate([buffer.rows for buffer in run])
        return RowBuffer(covering_range([buffer.groups for buffer in run]), group_ids, rows).binned(shift)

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
    """Copy the rows of all `sources` to `out`, sorted by bin. The sort is stable.

    A row's bin is `(group_id - first_group) >> shift`. A row's `width` is 4 bytes or a multiple of 8. `offsets` must be
    all zeros, with one more element than there are bins, and receives the bins' offsets. Unless `out_group_ids` is
    empty, it receives the group ids in the new order.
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
            # The cache line that this bin will write to next.
            prefetch(address_of(out) + position * width + CACHE_LINE)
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
