"""Finds the left rows of a join that have a match, without listing the pairs.

This is the search for clusters, with all right rows in one cluster from the start. Each pair has one row from each
side, so a left row ends up in that cluster exactly if it has a match. Rows that are already connected are not checked.
So a left row is not checked again after its first match, whether its own rank or that of the right row is the higher.

A quick pass comes first, and the left rows that it matches are left out of the full search. Otherwise a crowd of them
would fill the index of rare tokens. That index would then seem no better than the buckets, and each right row would be
compared with every left row in its buckets that just fails to match.
"""

from dataclasses import replace

import numpy as np

from polars_sketch.core.jit import Flags, IntsOut
from polars_sketch.search.candidates import band_candidates
from polars_sketch.search.clusters import connect_quickly, full_search_steps
from polars_sketch.search.forest import point_to_roots
from polars_sketch.search.scheduling import process_all_rows
from polars_sketch.search.set_summaries import SetSummaries
from polars_sketch.search.tasks import CancelCheck


def has_match(summaries: SetSummaries, left_count: int, check_cancelled: CancelCheck) -> Flags:
    """Return whether each left row is a pair with any right row. The first `left_count` rows are the left side."""
    if left_count == len(summaries.sets):
        return np.zeros(left_count, np.bool_)
    parents = summaries.first_equal_rows.copy()
    parents[left_count:] = left_count

    candidates, rows = band_candidates(summaries, check_cancelled), summaries.rows_by_rank
    connect_quickly(summaries, candidates, parents, check_cancelled)
    remaining_rows = rows[(rows >= left_count) | ~_in_cluster_of(parents, left_count)[rows]]
    step, reindex = full_search_steps(summaries, parents, check_cancelled)
    process_all_rows(replace(summaries, rows_by_rank=remaining_rows), candidates, step, check_cancelled, reindex)
    return _in_cluster_of(parents, left_count)[:left_count]


def _in_cluster_of(parents: IntsOut, row: int) -> Flags:
    """Return whether each row is in the same cluster as `row`."""
    point_to_roots(parents)
    return np.equal(parents, parents[row])
