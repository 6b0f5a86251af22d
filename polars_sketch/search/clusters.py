"""Finds clusters: the connected components of the graph of similar pairs.

All threads share one union-find forest. A row's parent is an earlier row of its cluster, and a root is its own parent.
A pair that is already connected is not checked. But a bucket of n similar rows would still take n^2 steps to see that
all are connected. So each member has a skip count: the number of members directly before it that are known to be in its
cluster.
"""

from polars_sketch.core.jit import Ints, IntsOut, helper, i64, inline, kernel
from polars_sketch.core.memory import compare_and_swap, load_acquire
from polars_sketch.search.candidates import band_candidates
from polars_sketch.search.checking import WORK_DONE, Checker, similarity_if_pair
from polars_sketch.search.scheduling import NO_ROW, WorkQueue, next_row, process_all_rows
from polars_sketch.search.set_summaries import SetSummaries
from polars_sketch.search.tasks import CancelCheck


def first_rows(summaries: SetSummaries, check_cancelled: CancelCheck) -> Ints:
    """Return, for each row, the first row of its cluster."""
    parents = summaries.first_equal_rows.copy()
    process_all_rows(
        summaries,
        band_candidates(summaries, check_cancelled),
        lambda work_queue, checker: connect_pairs(work_queue, checker, parents, False),
        check_cancelled,
    )
    point_to_roots(parents)
    return parents


@inline
def _root_of(parents: IntsOut, row: int) -> int:
    """Return the root of a row's tree, and halve the path to it.

    Threads may race when they halve a path. That is harmless, because any ancestor is a valid parent.
    """
    parent = load_acquire(parents, row)
    while parent != row:
        grandparent = load_acquire(parents, parent)
        if grandparent != parent:
            parents[row] = grandparent
        row, parent = grandparent, load_acquire(parents, grandparent)
    return row


@helper
def _connect(parents: IntsOut, row: int, other: int) -> None:
    """Make the earlier root the parent of the later root.

    Try again if another thread has just changed the later root.
    """
    while True:
        row, other = _root_of(parents, row), _root_of(parents, other)
        if row == other or compare_and_swap(parents, max(row, other), max(row, other), min(row, other)):
            return


@inline
def _are_connected(parents: IntsOut, row: int, other: int) -> bool:
    """Return whether two rows are in one cluster.

    True is always right. False may be outdated, which costs one check.
    """
    return _root_of(parents, row) == _root_of(parents, other)


@inline
def _skip_same_cluster(
    work_queue: WorkQueue, checker: Checker, parents: IntsOut, row: int, start: int, top: int
) -> int:
    """Return the last member from `start` to `top` that is not in the row's cluster, or an index below `start` if none.

    The skip counts of the members that are passed over are increased. Clusters never split, so a skip count is valid
    whichever thread wrote it last.
    """
    skip_counts, stop = work_queue.skip_counts, top
    while stop >= start and _are_connected(parents, row, i64(work_queue.candidates.members[stop])):
        stop -= 1 + skip_counts[stop]
        checker.counters[WORK_DONE] += 1
    while top > stop:
        skip_count = i64(skip_counts[top])
        if skip_count < top - stop - 1:
            skip_counts[top] = top - stop - 1
        top -= 1 + skip_count
    return stop


@kernel
def connect_pairs(work_queue: WorkQueue, checker: Checker, parents: IntsOut, stops_at_miss: bool) -> None:
    """Run one step: take rows from the queue, and connect each row to all candidates that it is a pair with.

    With `stops_at_miss`, leave each range of candidates at the first one that is not a pair, which may lose pairs.
    """
    candidates, row = work_queue.candidates, next_row(work_queue, checker)
    while row != NO_ROW:
        for at in range(candidates.offsets[row], candidates.offsets[row + 1]):
            start = candidates.starts[at]
            member = _skip_same_cluster(work_queue, checker, parents, row, start, start + candidates.lengths[at] - 1)
            while member >= start:
                other = i64(candidates.members[member])
                if similarity_if_pair(checker, row, other):
                    _connect(parents, row, other)
                elif stops_at_miss:
                    break
                else:
                    member -= 1
                member = _skip_same_cluster(work_queue, checker, parents, row, start, member)
        row = next_row(work_queue, checker)


@kernel
def point_to_roots(parents: IntsOut) -> None:
    """Make each row's parent its root. One pass is enough, because a parent comes before its children."""
    for row in range(len(parents)):
        parents[row] = parents[parents[row]]
