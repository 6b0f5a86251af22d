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
from polars_sketch.search.checking import SPENT, WASTED, Checker, checker_for
from polars_sketch.search.rare_tokens import with_rare_tokens
from polars_sketch.search.set_summaries import SetSummaries
from polars_sketch.search.tasks import Watch

_STEP_WORK = 1 << 21  # For each thread: some 20 ms.
# Rare tokens take over once the work in vain is so many times the tokens of the rows in buckets. Indexing those costs
# about as much. A crowd of true pairs wastes nothing, and so never pays for that index.
_PATIENCE = 2

NO_ROW = -1


class Walk(NamedTuple):
    """What the threads share."""

    candidates: Candidates
    rows: Ints  # Those with candidates, by rank.
    taken: IntsOut  # One number: how many of them some thread has taken.
    step_work: int
    links: UInt32sOut  # A number for each member, from 0, for the search's own use.


def walk_all(
    survey: SetSummaries, candidates: Candidates, step: Callable[[Walk, Checker], object], watch: Watch
) -> None:
    """Call `step` on all threads until it has taken every row, which it does with `next_row`.

    `candidates` are those by bands. Keep no other reference to them, so that they are freed if rare tokens take over.
    """
    walk = _walk_of(candidates, survey.ranked)
    is_member = np.zeros(len(survey.sets), np.bool_)
    is_member[walk.candidates.members] = True
    suspects = survey.ranked[is_member[survey.ranked]]
    checkers = [checker_for(survey) for _ in range(min(thread_pool_size(), len(walk.rows)))]
    patience = _PATIENCE * survey.summary_arrays.sizes[suspects].sum()
    while walk.taken[0] < len(walk.rows):
        watch()
        if sum(checker.tally[WASTED] for checker in checkers) > patience:
            remaining, patience = walk.rows[walk.taken[0] :], np.inf
            candidates = with_rare_tokens(survey, candidates, suspects, watch)
            walk = _walk_of(candidates, remaining)
        for checker in checkers:
            checker.tally[SPENT] = 0
        run_all(partial(step, walk), checkers)


def _walk_of(candidates: Candidates, rows: Ints) -> Walk:
    busy = rows[candidates.offsets[rows + 1] > candidates.offsets[rows]]
    return Walk(candidates, busy, np.zeros(1, np.int64), _STEP_WORK, np.zeros(len(candidates.members), np.uint32))


@inline
def next_row(walk: Walk, checker: Checker) -> int:
    """A row that no other thread gets, or `NO_ROW` once the step or the walk is over."""
    while checker.tally[SPENT] < walk.step_work:
        taken = load_shared(walk.taken, 0)
        if taken == len(walk.rows):
            break
        if swap_if(walk.taken, 0, taken, taken + 1):
            return walk.rows[taken]
    return NO_ROW
