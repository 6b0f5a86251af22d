"""Selection of the entries with the highest counts."""

import numpy as np

from polars_sketch.core.jit import IntRows, Ints, IntsOut, kernel
from polars_sketch.core.spans import offsets_of
from polars_sketch.kinds.interfaces import COUNT
from polars_sketch.kinds.toolkit.heaps import push, push_and_pop


def most_frequent(entries: IntRows, group_offsets: Ints, limit: int) -> tuple[Ints, Ints]:
    """Select the `limit` most frequent entries of each group. Return their rows in stored order, and group offsets."""
    selected_offsets = offsets_of(np.minimum(np.diff(group_offsets), limit))
    rows = np.empty(selected_offsets[-1], np.int64)
    _most_frequent(entries, group_offsets, np.empty(limit, np.int64), rows)
    return rows, selected_offsets


@kernel
def _most_frequent(entries: IntRows, group_offsets: Ints, heap: IntsOut, rows: IntsOut) -> None:
    """List in `rows`, in stored order, the `len(heap)` entries of each group that have the highest counts."""
    selected_count = 0
    for group in range(len(group_offsets) - 1):
        # The counts are negated, so that the smallest selected count is on top of the max-heap.
        group_rows, size = range(group_offsets[group], group_offsets[group + 1]), 0
        for row in group_rows:
            if size < len(heap):
                size = push(heap, size, -entries[row, COUNT])
            else:
                push_and_pop(heap, size, -entries[row, COUNT])
        min_count, ties = -heap[0], 0
        for i in range(size):
            ties += heap[i] == -min_count
        for row in group_rows:
            count = entries[row, COUNT]
            if count > min_count or (count == min_count and ties > 0):
                rows[selected_count] = row
                selected_count, ties = selected_count + 1, ties - (count == min_count)
