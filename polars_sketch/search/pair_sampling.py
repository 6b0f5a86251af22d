"""Estimates how many pairs a search will find, from a random sample of its candidates.

Candidates are drawn with replacement. A candidate's weight is the number of result rows that it stands for, once
duplicate rows are counted. A draw scores 0 if it is not a pair. Two rows that share b bands are candidates b times, so
a pair scores 1 / b. The mean score times the total weight is then an unbiased estimate.

Whether the pairs exceed a limit is decided by a sequential test by betting (Waudby-Smith and Ramdas, 2024). Divide each
draw's estimate by the limit, to get a ratio r. The wealth is the running product of 1 + s (r - 1), for a stake s from 0
to 1. If the pairs are within the limit, the wealth is a nonnegative supermartingale. By Ville's inequality, the chance
that it ever reaches x is then at most 1 / x, whatever the data.
"""

import math
from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import Floats, FloatsOut, Ints, i64, inline, kernel
from polars_sketch.kinds.toolkit.sorting import count_below
from polars_sketch.search.candidates import Candidates
from polars_sketch.search.checking import Checker, checker_for, recheck_similarity
from polars_sketch.search.set_summaries import SetSummaries
from polars_sketch.search.tasks import CancelCheck

_FALSE_ALARM_CHANCE = 1e-30  # Far below the chance that two hashes collide.
# High stakes suit scores that vary little, and low ones suit candidates of which few are pairs.
_STAKES = 0.9 / 3.0 ** np.arange(12)
_LOG_WEALTH_TO_REJECT = math.log(len(_STAKES) / _FALSE_ALARM_CHANCE)

_DRAWS_PER_BATCH = 1 << 10
# A few seconds of work, which is enough to decide a join that is 0.1% over the limit. A larger search may draw one more
# time for each of its rows.
_MAX_DRAWS = 1 << 22
# An estimate below this share of the limit is treated as within the limit. A wrong guess only costs memory and time,
# because the pairs are also counted exactly.
_NEAR_LIMIT = 0.8
# Such a low estimate is trusted after so many draws that a join exactly at the limit would have reached this total
# score.
_ENOUGH_SCORE = 100


class Estimate(NamedTuple):
    pairs: float
    may_exceed_limit: bool
    surely_exceeds_limit: bool


def estimate_pairs(
    summaries: SetSummaries, candidates: Candidates, copies: Ints, limit: int, check_cancelled: CancelCheck
) -> Estimate | None:
    """Estimate the number of pairs among the candidates.

    Returns None if the candidates themselves are within the limit.
    """
    member_weights, row_weights = np.zeros(len(candidates.members) + 1, np.int64), np.empty(len(copies))
    np.cumsum(copies[candidates.members], out=member_weights[1:])
    _weigh_rows(candidates, member_weights, copies, row_weights)
    running_weights = np.cumsum(row_weights)
    if not len(copies) or running_weights[-1] <= limit:
        return None
    # Adding half a pair avoids dividing by a limit of 0. Every count that is over the limit is still over it.
    weight, score_at_limit = running_weights[-1], (limit + 0.5) / running_weights[-1]
    # The second term is a lower bound on the distinct candidates, so sampling never costs more than checking them all.
    max_draws = min(_MAX_DRAWS + len(copies), int(candidates.lengths.sum()) // len(summaries.summary_arrays.keys))
    random, checker, scores = np.random.default_rng(0), checker_for(summaries), np.empty(_DRAWS_PER_BATCH)
    draws, total_score, log_wealth = 0, 0.0, np.zeros(len(_STAKES))
    while True:
        check_cancelled()
        rows = np.searchsorted(running_weights, weight * (1 - random.random(_DRAWS_PER_BATCH)))
        _score_draws(candidates, member_weights, checker, rows, random.random(_DRAWS_PER_BATCH), scores)
        draws, total_score = draws + _DRAWS_PER_BATCH, total_score + scores.sum()
        log_wealth += np.log1p(np.outer(_STAKES, scores / score_at_limit - 1)).sum(axis=1)
        is_near = total_score / draws >= _NEAR_LIMIT * score_at_limit
        is_over = log_wealth.max() >= _LOG_WEALTH_TO_REJECT
        if is_over or draws >= max_draws or (not is_near and draws * score_at_limit >= _ENOUGH_SCORE):
            return Estimate(weight * total_score / draws, is_near or is_over, is_over)


@inline
def _weight_of_range(candidates: Candidates, member_weights: Ints, at: int) -> int:
    """Return the total weight of a range's members. `member_weights` has the members' cumulative weights."""
    return member_weights[candidates.starts[at] + candidates.lengths[at]] - member_weights[candidates.starts[at]]


@inline
def _weight_of_candidates(candidates: Candidates, member_weights: Ints, row: int) -> int:
    weight = 0
    for at in range(candidates.offsets[row], candidates.offsets[row + 1]):
        weight += _weight_of_range(candidates, member_weights, at)
    return weight


@kernel
def _weigh_rows(candidates: Candidates, member_weights: Ints, copies: Ints, row_weights: FloatsOut) -> None:
    """Write how many pairs each row's candidates stand for."""
    for row in range(len(copies)):
        row_weights[row] = float(copies[row]) * _weight_of_candidates(candidates, member_weights, row)


@kernel
def _score_draws(
    candidates: Candidates, member_weights: Ints, checker: Checker, rows: Ints, fractions: Floats, scores: FloatsOut
) -> None:
    """Score one candidate for each of `rows`. Each of those rows must have candidates.

    `fractions` picks the candidate, as a position from 0 to 1 in the cumulative weight of the row's candidates.
    """
    keys = checker.summary_arrays.keys
    for draw in range(len(rows)):
        row = rows[draw]
        weight = _weight_of_candidates(candidates, member_weights, row)
        position, at = min(i64(fractions[draw] * weight), weight - 1), candidates.offsets[row]
        while position >= _weight_of_range(candidates, member_weights, at):
            position -= _weight_of_range(candidates, member_weights, at)
            at += 1
        member = count_below(member_weights, member_weights[candidates.starts[at]] + position + 1) - 1
        other, scores[draw] = i64(candidates.members[member]), 0.0
        if recheck_similarity(checker, row, other):
            shared_bands = 0
            for band in range(len(keys)):
                shared_bands += keys[band, row] >> 1 == keys[band, other] >> 1
            scores[draw] = 1 / shared_bands
