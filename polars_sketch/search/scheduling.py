"""Hands out the rows of a search to all threads, in short steps between which the search can be cancelled."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from polars import thread_pool_size

from polars_sketch.core.jit import Ints, IntsOut, UInt32sOut, inline
from polars_sketch.core.memory import compare_and_swap, load_acquire
from polars_sketch.core.threads import run_all
from polars_sketch.search.candidates import Candidates
from polars_sketch.search.checking import WORK_DONE, WORK_WASTED, Checker, checker_for
from polars_sketch.search.rare_tokens import with_rare_tokens
from polars_sketch.search.set_summaries import SetSummaries
from polars_sketch.search.tasks import CancelCheck

_STEP_WORK = 1 << 21  # The work of one thread in one step, which takes about 20 ms.
# The index of rare tokens takes over once the wasted work is this many times the number of tokens in the bucketed rows.
# Building that index costs about as much. Rows that really are similar waste no work, so they never cause it to be
# built.
_MAX_WASTE_RATIO = 2
# If the waste goes on, the caller may build an index of its own at this multiple of that limit. It may build it anew
# whenever the waste has grown by the second factor, which keeps the cost of the builds small beside the waste.
_FIRST_REINDEX, _REINDEX_GROWTH = 1.5, 8

NO_ROW = -1


class WorkQueue(NamedTuple):
    """The rows that are left to check, which all threads share."""

    candidates: Candidates
    rows: Ints  # The rows that have candidates, ordered by rank.
    next_index: IntsOut  # A single element: the index in `rows` of the next row to hand out.
    step_work: int
    skip_counts: UInt32sOut  # A number for each member, initially 0. See `connecting.py`.


Step = Callable[[WorkQueue, Checker], object]
Reindex = Callable[[Ints], Step | None]


def process_all_rows(
    summaries: SetSummaries,
    candidates: Candidates,
    step: Step,
    check_cancelled: CancelCheck,
    reindex: Reindex | None = None,
) -> None:
    """Call `step` on all threads until every row has been taken. `step` takes its rows with `next_row`.

    `candidates` are the rows that share a band. The caller should keep no reference to them, so that they are freed if
    the index of rare tokens takes over. If much work is wasted even with that index, `reindex` is called with all
    rows that are in a bucket, and returns the step to go on with. If it returns None, it is asked again once the waste
    has doubled.
    """
    work_queue = _new_work_queue(candidates, summaries.rows_by_rank)
    is_member = np.zeros(len(summaries.sets), np.bool_)
    is_member[work_queue.candidates.members] = True
    bucketed_rows = summaries.rows_by_rank[is_member[summaries.rows_by_rank]]
    checkers = [checker_for(summaries) for _ in range(min(thread_pool_size(), len(work_queue.rows)))]
    max_wasted_work = _MAX_WASTE_RATIO * summaries.summary_arrays.sizes[bucketed_rows].sum()
    reindex_at = _FIRST_REINDEX * max_wasted_work
    while work_queue.next_index[0] < len(work_queue.rows):
        check_cancelled()
        wasted_work = sum(checker.counters[WORK_WASTED] for checker in checkers)
        if wasted_work > max_wasted_work:
            remaining, max_wasted_work = work_queue.rows[work_queue.next_index[0] :], np.inf
            candidates = with_rare_tokens(summaries, candidates, bucketed_rows, check_cancelled)
            work_queue = _new_work_queue(candidates, remaining)
        elif reindex and wasted_work > reindex_at:
            new_step = reindex(bucketed_rows)
            step, reindex_at = (new_step, _REINDEX_GROWTH * wasted_work) if new_step else (step, 2 * wasted_work)
        for checker in checkers:
            checker.counters[WORK_DONE] = 0
        run_all(partial(step, work_queue), checkers)


def _new_work_queue(candidates: Candidates, rows: Ints) -> WorkQueue:
    rows_with_candidates = rows[candidates.offsets[rows + 1] > candidates.offsets[rows]]
    return WorkQueue(
        candidates,
        rows_with_candidates,
        np.zeros(1, np.int64),
        _STEP_WORK,
        np.zeros(len(candidates.members), np.uint32),
    )


@inline
def next_row(work_queue: WorkQueue, checker: Checker) -> int:
    """Take a row that no other thread gets. Returns `NO_ROW` when this step's work is done, or no row is left."""
    while checker.counters[WORK_DONE] < work_queue.step_work:
        next_index = load_acquire(work_queue.next_index, 0)
        if next_index == len(work_queue.rows):
            break
        if compare_and_swap(work_queue.next_index, 0, next_index, next_index + 1):
            return work_queue.rows[next_index]
    return NO_ROW
