"""Finds clusters: the connected components of the graph of similar pairs."""

from dataclasses import replace

import numpy as np

from polars_sketch.core.jit import Ints, IntsOut
from polars_sketch.search.block_order import count_large_clusters, sorted_by_cluster
from polars_sketch.search.blocks import index_blocks
from polars_sketch.search.candidates import Candidates, band_candidates
from polars_sketch.search.checking import WORK_WASTED, Checker
from polars_sketch.search.connecting import connect_pairs, connect_pairs_with_blocks
from polars_sketch.search.forest import point_to_roots
from polars_sketch.search.scheduling import Reindex, Step, WorkQueue, process_all_rows
from polars_sketch.search.set_summaries import SetSummaries
from polars_sketch.search.tasks import CancelCheck


def first_rows(summaries: SetSummaries, check_cancelled: CancelCheck) -> Ints:
    """Return, for each row, the first row of its cluster."""
    parents = summaries.first_equal_rows.copy()
    step, reindex = full_search_steps(summaries, parents, check_cancelled)
    process_all_rows(summaries, band_candidates(summaries, check_cancelled), step, check_cancelled, reindex)
    point_to_roots(parents)
    return parents


def full_search_steps(summaries: SetSummaries, parents: IntsOut, check_cancelled: CancelCheck) -> tuple[Step, Reindex]:
    """Return the `step` and the `reindex` with which `process_all_rows` connects all pairs in `parents`."""

    def reindex(rows: Ints) -> Step | None:
        point_to_roots(parents)
        if not summaries.has_two_sides and count_large_clusters(parents[rows]) < 2:
            return None  # The waste so far is not between clusters, so blocks would rule out little.
        # In a join, `parents` says nothing about which rows of one side are similar. So cluster each side by itself.
        forest = np.arange(len(parents)) if summaries.has_two_sides else parents
        within_sides = replace(summaries, rows_by_rank=rows, has_two_sides=False)
        blocks, new_probe = index_blocks(
            summaries, _block_order(within_sides, forest, check_cancelled), check_cancelled
        )
        return lambda work_queue, checker: connect_pairs_with_blocks(work_queue, checker, parents, blocks, new_probe())

    return lambda work_queue, checker: connect_pairs(work_queue, checker, parents, False), reindex


def connect_quickly(
    summaries: SetSummaries, candidates: Candidates, parents: IntsOut, check_cancelled: CancelCheck
) -> None:
    """Connect the pairs that come before the first miss in each range. That finds most of a large cluster."""

    def step(work_queue: WorkQueue, checker: Checker) -> None:
        connect_pairs(work_queue, checker, parents, True)
        checker.counters[WORK_WASTED] = 0  # One miss for each range is too little to need another index.

    process_all_rows(summaries, candidates, step, check_cancelled)


def _block_order(summaries: SetSummaries, parents: IntsOut, check_cancelled: CancelCheck) -> Ints:
    """Find rough clusters in a quick pass, and return the rows sorted by them."""
    candidates = band_candidates(summaries, check_cancelled)
    connect_quickly(summaries, candidates, parents, check_cancelled)
    point_to_roots(parents)
    return sorted_by_cluster(summaries, candidates, parents)
