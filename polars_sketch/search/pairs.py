"""The search for all similar pairs."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import FloatsOut, Ints, UInt32sOut, i64, kernel
from polars_sketch.search.candidates import Candidates, band_candidates
from polars_sketch.search.checking import Checker, similarity_if_pair
from polars_sketch.search.pair_sampling import estimate_pairs
from polars_sketch.search.result_size import PairCount, copies_of, too_many_pairs
from polars_sketch.search.scheduling import NO_ROW, Walk, next_row, walk_all
from polars_sketch.search.set_summaries import SetSummaries
from polars_sketch.search.tasks import Watch

_STEP_PAIRS = 1 << 16  # A thread ends its step with the row that brings it to so many.


class Pairs(NamedTuple):
    rows: UInt32sOut
    others: UInt32sOut
    similarities: FloatsOut

    @staticmethod
    def room_for(count: int) -> "Pairs":
        return Pairs(np.empty(count, np.uint32), np.empty(count, np.uint32), np.empty(count))


def similar_pairs(survey: SetSummaries, watch: Watch) -> Pairs:
    """Each pair among the survey's `ranked` rows once, in any order and either way round.

    Raises if they make more than `MAX_PAIRS` together with the rows that equal them.
    """
    copies = copies_of(survey)
    count = PairCount(survey, copies)
    parts: list[Sequence[NDArray[Any]]] = [Pairs.room_for(0)]

    def keep_some(walk: Walk, checker: Checker) -> None:
        parts.append([column.copy() for column in _next_pairs(survey, count, walk, checker)])

    walk_all(survey, _candidates_unless_too_many(survey, copies, watch), keep_some, watch)
    return Pairs(*map(np.concatenate, zip(*parts, strict=True)))


def _candidates_unless_too_many(survey: SetSummaries, copies: Ints, watch: Watch) -> Candidates:
    """The candidates by bands. Raises before any pair is stored if a sample shows that they hold too many pairs.

    If the sample leaves that open, the pairs are first counted without being stored.
    """
    candidates, count = band_candidates(survey, watch), PairCount(survey, copies)
    estimate = estimate_pairs(survey, candidates, copies, count.remaining, watch)
    if estimate and estimate.surely_exceeds_limit:
        raise too_many_pairs(f"about {float(f'{count.total + estimate.pairs:.3g}'):,.0f} rows")
    if estimate and estimate.may_exceed_limit:
        walk_all(survey, candidates, partial(_next_pairs, survey, count), watch)
    return candidates


def _next_pairs(survey: SetSummaries, count: PairCount, walk: Walk, checker: Checker) -> Pairs:
    """Find and count the pairs of one step."""
    room = Pairs.room_for(_STEP_PAIRS + len(survey.ranked))
    found = _list_pairs(walk, checker, room)
    pairs = Pairs(room.rows[:found], room.others[:found], room.similarities[:found])
    count.add(pairs.rows, pairs.others)
    return pairs


@kernel
def _list_pairs(walk: Walk, checker: Checker, out: Pairs) -> int:
    """Write the pairs of one step, and return their number. `out` has room for one row's beyond `_STEP_PAIRS`."""
    candidates, count = walk.candidates, 0
    while count < _STEP_PAIRS:
        row = next_row(walk, checker)
        if row == NO_ROW:
            break
        for at in range(candidates.offsets[row], candidates.offsets[row + 1]):
            for other in candidates.members[candidates.starts[at] : candidates.starts[at] + candidates.lengths[at]]:
                similarity = similarity_if_pair(checker, row, i64(other))
                if similarity:
                    out.rows[count], out.others[count], out.similarities[count] = row, other, similarity
                    count += 1
    return count
