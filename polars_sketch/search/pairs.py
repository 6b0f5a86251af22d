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
from polars_sketch.search.result_size import PairCount, count_duplicates, too_many_pairs
from polars_sketch.search.scheduling import NO_ROW, WorkQueue, next_row, process_all_rows
from polars_sketch.search.set_summaries import SetSummaries
from polars_sketch.search.tasks import CancelCheck

_STEP_PAIRS = 1 << 16  # A thread ends its step after the row that brings its pairs to this number.


class Pairs(NamedTuple):
    rows: UInt32sOut
    others: UInt32sOut
    similarities: FloatsOut

    @staticmethod
    def allocate(count: int) -> "Pairs":
        return Pairs(np.empty(count, np.uint32), np.empty(count, np.uint32), np.empty(count))


def similar_pairs(summaries: SetSummaries, check_cancelled: CancelCheck) -> Pairs:
    """Return each similar pair of distinct sets once, in any order and either way round.

    Raises if the result would exceed `MAX_PAIRS` once the duplicates of those sets are added.
    """
    copies = count_duplicates(summaries)
    count = PairCount(summaries, copies)
    pairs_of_steps: list[Sequence[NDArray[Any]]] = [Pairs.allocate(0)]

    def collect_step(work_queue: WorkQueue, checker: Checker) -> None:
        pairs_of_steps.append([column.copy() for column in _next_pairs(summaries, count, work_queue, checker)])

    process_all_rows(
        summaries, _candidates_unless_too_many(summaries, copies, check_cancelled), collect_step, check_cancelled
    )
    return Pairs(*map(np.concatenate, zip(*pairs_of_steps, strict=True)))


def _candidates_unless_too_many(summaries: SetSummaries, copies: Ints, check_cancelled: CancelCheck) -> Candidates:
    """Return the candidates that share a band, or raise before any pair is stored if there are too many pairs.

    A sample decides that. If the sample is inconclusive, the pairs are counted without being stored.
    """
    candidates, count = band_candidates(summaries, check_cancelled), PairCount(summaries, copies)
    estimate = estimate_pairs(summaries, candidates, copies, count.remaining, check_cancelled)
    if estimate and estimate.surely_exceeds_limit:
        raise too_many_pairs(f"about {float(f'{count.total + estimate.pairs:.3g}'):,.0f} rows")
    if estimate and estimate.may_exceed_limit:
        process_all_rows(summaries, candidates, partial(_next_pairs, summaries, count), check_cancelled)
    return candidates


def _next_pairs(summaries: SetSummaries, count: PairCount, work_queue: WorkQueue, checker: Checker) -> Pairs:
    """Find and count the pairs of one step."""
    buffer = Pairs.allocate(_STEP_PAIRS + len(summaries.rows_by_rank))
    pair_count = _list_pairs(work_queue, checker, buffer)
    pairs = Pairs(buffer.rows[:pair_count], buffer.others[:pair_count], buffer.similarities[:pair_count])
    count.add(pairs.rows, pairs.others)
    return pairs


@kernel
def _list_pairs(work_queue: WorkQueue, checker: Checker, out: Pairs) -> int:
    """Write the pairs of one step, and return their number. `out` must hold `_STEP_PAIRS` plus the pairs of one row."""
    candidates, count = work_queue.candidates, 0
    while count < _STEP_PAIRS:
        row = next_row(work_queue, checker)
        if row == NO_ROW:
            break
        for at in range(candidates.offsets[row], candidates.offsets[row + 1]):
            for other in candidates.members[candidates.starts[at] : candidates.starts[at] + candidates.lengths[at]]:
                similarity = similarity_if_pair(checker, row, i64(other))
                if similarity:
                    out.rows[count], out.others[count], out.similarities[count] = row, other, similarity
                    count += 1
    return count
