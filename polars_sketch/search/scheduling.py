"""Going through all rows' candidates on all threads, in short steps."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from polars import thread_pool_size

from polars_sketch.core.jit import Ints, IntsOut, UInt32sOut, inline
from polars_sketch.core.memory import load_shared, swap_if
from polars_sketch.core.threads import run_all
from polars_sketch.search.candidates import Candidates
from polars_sketch.search.checking import WORK_DONE, WORK_WASTED, Checker, checker_for
from polars_sketch.search.rare_tokens import with_rare_tokens
from polars_sketch.search.set_summaries import SetSummaries
from polars_sketch.search.tasks import CancelCheck

_STEP_WORK = 1 << 21  # For each thread: some 20 ms.
# Rare tokens take over once the work in vain is so many times the tokens of the rows in buckets. Indexing those costs
# about as much. A crowd of true pairs wastes nothing, and so never pays for that index.
_MAX_WASTE_RATIO = 2

NO_ROW = -1


class WorkQueue(NamedTuple):
    """What the threads share."""

    candidates: Candidates
    rows: Ints  # Those with candidates, by rank.
    next_index: IntsOut  # One number: how many of them some thread has taken.
    step_work: int
    skip_counts: UInt32sOut  # A number for each member, from 0, for the search's own use.


def process_all_rows(
    summaries: SetSummaries,
    candidates: Candidates,
    step: Callable[[WorkQueue, Checker], object],
    check_cancelled: CancelCheck,
) -> None:
    """Call `step` on all threads until it has taken every row, which it does with `next_row`.

    `candidates` are those by bands. Keep no other reference to them, so that they are freed if rare tokens take over.
    """
    work_queue = _new_work_queue(candidates, summaries.rows_by_rank)
    is_member = np.zeros(len(summaries.sets), np.bool_)
    is_member[work_queue.candidates.members] = True
    bucketed_rows = summaries.rows_by_rank[is_member[summaries.rows_by_rank]]
    checkers = [checker_for(summaries) for _ in range(min(thread_pool_size(), len(work_queue.rows)))]
    max_wasted_work = _MAX_WASTE_RATIO * summaries.summary_arrays.sizes[bucketed_rows].sum()
    while work_queue.next_index[0] < len(work_queue.rows):
        check_cancelled()
        if sum(checker.counters[WORK_WASTED] for checker in checkers) > max_wasted_work:
            remaining, max_wasted_work = work_queue.rows[work_queue.next_index[0] :], np.inf
            candidates = with_rare_tokens(summaries, candidates, bucketed_rows, check_cancelled)
            work_queue = _new_work_queue(candidates, remaining)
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
    """A row that no other thread gets, or `NO_ROW` once the step or the walk is over."""
    while checker.counters[WORK_DONE] < work_queue.step_work:
        next_index = load_shared(work_queue.next_index, 0)
        if next_index == len(work_queue.rows):
            break
        if swap_if(work_queue.next_index, 0, next_index, next_index + 1):
            return work_queue.rows[next_index]
    return NO_ROW
