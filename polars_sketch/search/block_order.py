"""Sorts rows so that each block of `blocks.py` has similar rows. Any order gives the same result, at another speed."""

import numpy as np

from polars_sketch.core.jit import Ints, IntsOut, i64, kernel
from polars_sketch.search.candidates import Candidates
from polars_sketch.search.set_summaries import SetSummaries, SummaryArrays, count_differing_slots

_MIN_CLUSTER_ROWS = 16  # A smaller cluster does not fill a block.
_NO_CLUSTER = -1


def count_large_clusters(roots: Ints) -> int:
    """Return how many clusters fill a block, given the root of each row."""
    return int(np.count_nonzero(np.bincount(roots) >= _MIN_CLUSTER_ROWS))


def sorted_by_cluster(summaries: SetSummaries, candidates: Candidates, roots: Ints) -> Ints:
    """Return the rows sorted by group and side, then by cluster, and then by rank.

    `roots` has the clusters that are known so far. Many rows that are still outside the large clusters will join one
    later. They follow the cluster that they are nearest to, because blocks that mixed them would rule out nothing.
    """
    rows, summary_arrays = summaries.rows_by_rank, summaries.summary_arrays
    is_outside = np.bincount(roots[rows], minlength=len(roots))[roots] < _MIN_CLUSTER_ROWS
    clusters = np.where(is_outside, _NO_CLUSTER, roots)
    _assign_nearest(summary_arrays, candidates, rows[is_outside[rows]], clusters)
    return rows[np.lexsort((is_outside[rows], clusters[rows], summary_arrays.groups_and_sides[rows]))]


@kernel
def _assign_nearest(summary_arrays: SummaryArrays, candidates: Candidates, rows: Ints, clusters: IntsOut) -> None:
    """Give each row the cluster of its most similar candidate that has one, trying the last member of each range."""
    for row in rows:
        min_difference = summary_arrays.slot_bytes_per_row
        for at in range(candidates.offsets[row], candidates.offsets[row + 1]):
            other = i64(candidates.members[candidates.starts[at] + candidates.lengths[at] - 1])
            if clusters[other] != _NO_CLUSTER:
                difference = count_differing_slots(summary_arrays, row, other)
                if difference < min_difference:
                    min_difference, clusters[row] = difference, clusters[other]
