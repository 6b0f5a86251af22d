"""Picking the entries with the highest counts."""

import numpy as np

from polars_sketch.core.jit import IntRows, Ints, IntsOut, kernel
from polars_sketch.core.spans import offsets_of
from polars_sketch.kinds.interfaces import COUNT
from polars_sketch.kinds.toolkit.heaps import push, push_and_pop


def most_frequent(entries: IntRows, groups: Ints, limit: int) -> tuple[Ints, Ints]:
    """The rows of at most `limit` entries of each group, in stored order, and the groups' offsets among them."""
    kept_groups = offsets_of(np.minimum(np.diff(groups), limit))
    rows = np.empty(kept_groups[-1], np.int64)
    _most_frequent(entries, groups, np.empty(limit, np.int64), rows)
    return rows, kept_groups


@kernel
def _most_frequent(entries: IntRows, groups: Ints, heap: IntsOut, rows: IntsOut) -> None:
    """List, in order, as many rows of each group as `heap` has room for: those with the highest counts."""
    listed = 0
    for group in range(len(groups) - 1):
        # The counts are negated, so that the least of those that are kept is on top.
        own, size = range(groups[group], groups[group + 1]), 0
        for row in own:
            if size < len(heap):
                size = push(heap, size, -entries[row, COUNT])
            else:
                push_and_pop(heap, size, -entries[row, COUNT])
        least, ties = -heap[0], 0
        for at in range(size):
            ties += heap[at] == -least
        for row in own:
            count = entries[row, COUNT]
            if count > least or (count == least and ties > 0):
                rows[listed] = row
                listed, ties = listed + 1, ties - (count == least)
