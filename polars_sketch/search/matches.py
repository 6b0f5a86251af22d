"""Finds the left rows of a join that have a match, without listing the pairs.

This is the search for clusters, with all right rows in one cluster from the start. Each pair has one row from each
side, so a left row ends up in that cluster exactly if it has a match. Rows that are already connected are not checked.
So a left row is not checked again after its first match, whether its own rank or that of the right row is the higher.
"""

import numpy as np

from polars_sketch.core.jit import Flags
from polars_sketch.search.clusters import connect_similar_rows
from polars_sketch.search.set_summaries import SetSummaries
from polars_sketch.search.tasks import CancelCheck


def has_match(summaries: SetSummaries, left_count: int, check_cancelled: CancelCheck) -> Flags:
    """Return whether each left row is a pair with any right row. The first `left_count` rows are the left side."""
    if left_count == len(summaries.sets):
        return np.zeros(left_count, np.bool_)
    parents = summaries.first_equal_rows.copy()
    parents[left_count:] = left_count
    connect_similar_rows(summaries, parents, check_cancelled)
    return np.equal(parents[:left_count], parents[left_count])
