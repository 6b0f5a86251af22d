"""Whether a row and one of its candidates are a pair. That depends on those two rows alone."""

from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import IntsOut, UInt32sOut, helper, inline
from polars_sketch.core.spans import span_at
from polars_sketch.kinds.similarity.minhash.kind import similarity_of
from polars_sketch.kinds.toolkit import hash_counts
from polars_sketch.kinds.toolkit.hash_counts import COUNT, KEY
from polars_sketch.search.set_summaries import (
    SetSummaries,
    SummaryArrays,
    count_differing_parities,
    count_differing_slots,
)
from polars_sketch.search.sets import SetArrays, SetScratch, tokens_of

# A candidate with too many differing marks is not checked on its set. Of the pairs that lie right at the threshold,
# that loses this share at most. With what the bands lose, it stays within the promised 1%.
_MAX_LOSS_TO_SLOT_FILTER = 0.001

# The fields of a tally. Work is counted in tokens hashed, and it is wasted if it finds no pair.
WORK_DONE, WORK_WASTED, _ROW_IN_TABLE, _TABLE_SIZE = range(4)
_SUMMARY_COST = 4  # Of comparing the traits of two rows.


class Checker(NamedTuple):
    """All that one thread needs to check pairs."""

    sets: SetArrays
    summary_arrays: SummaryArrays
    threshold: float
    max_differing_slots: int  # Of the marks.
    scratch: SetScratch
    last_compared_with: UInt32sOut  # For each row, 1 more than the last row that had it as a candidate.
    counters: IntsOut


def checker_for(summaries: SetSummaries) -> Checker:
    sets, threshold = summaries.sets, summaries.threshold
    scratch, last_compared_with = sets.scratch(summaries.summary_arrays.sizes.max()), np.zeros(len(sets), np.uint32)
    counters = np.array([0, 0, -1, 0], np.int64)
    return Checker(
        sets.arrays,
        summaries.summary_arrays,
        threshold,
        _max_differing_slots(sets.k, threshold),
        scratch,
        last_compared_with,
        counters,
    )


def _max_differing_slots(k: int, threshold: float) -> int:
    """The slots in which a pair at the threshold differs vary no more than a binomial count. This is its quantile."""
    if threshold == 1:
        return 0
    counts = np.arange(k)
    log_steps = np.log((k - counts) / (counts + 1) * (1 - threshold) / threshold)
    chances = np.exp(k * np.log(threshold) + np.append(0, np.cumsum(log_steps)))
    return int(np.searchsorted(np.cumsum(chances), 1 - _MAX_LOSS_TO_SLOT_FILTER))


@inline
def similarity_if_pair(checker: Checker, row: int, other: int) -> float:
    """The Jaccard index of a pair; 0 for rows that are none, or that this row has met before."""
    summary_arrays, cost, similarity = checker.summary_arrays, 1, 0.0
    if checker.last_compared_with[other] != row + 1:
        checker.last_compared_with[other] = row + 1
        cost = _SUMMARY_COST
        if (
            _may_pair(checker, row, other)
            and summary_arrays.partition_codes[row] >> 1 == summary_arrays.partition_codes[other] >> 1
        ):
            cost += summary_arrays.sizes[other]
            similarity = _similarity(checker, row, other)
            if similarity < checker.threshold or not _share_a_band(summary_arrays, row, other):
                similarity = 0.0
        checker.counters[WORK_WASTED] += 0 if similarity else cost
    checker.counters[WORK_DONE] += cost
    return similarity


@inline
def similarity_ignoring_history(checker: Checker, row: int, other: int) -> float:
    """`similarity_if_pair` for two rows that this checker may have compared before."""
    checker.last_compared_with[other], checker.counters[_ROW_IN_TABLE] = 0, -1
    return similarity_if_pair(checker, row, other)


@inline
def _may_pair(checker: Checker, row: int, other: int) -> bool:
    """What the traits tell, in a hundredth of the time of hashing a set. Parities suit small sets, and marks any."""
    summary_arrays, k = checker.summary_arrays, len(checker.scratch.slots)
    if checker.sets.dense[row] or checker.sets.dense[other]:
        return (k - count_differing_slots(summary_arrays, row, other)) / k >= checker.threshold
    total_size, min_difference = (
        summary_arrays.sizes[row] + summary_arrays.sizes[other],
        count_differing_parities(summary_arrays, row, other),
    )
    if (total_size - min_difference) / (total_size + min_difference) < checker.threshold:
        return False
    return count_differing_slots(summary_arrays, row, other) <= checker.max_differing_slots


@helper
def _share_a_band(summary_arrays: SummaryArrays, row: int, other: int) -> bool:
    """Rare tokens also bring pairs that no band has. When they take over varies, so those must not be in the result."""
    band = 0
    while (
        band < len(summary_arrays.keys) and summary_arrays.keys[band, row] >> 1 != summary_arrays.keys[band, other] >> 1
    ):
        band += 1
    return band < len(summary_arrays.keys)


@helper
def _similarity(checker: Checker, row: int, other: int) -> float:
    sets, scratch, sizes, counters = checker.sets, checker.scratch, checker.summary_arrays.sizes, checker.counters
    if sets.dense[row] or sets.dense[other]:
        return similarity_of(
            span_at(sets, row), sets.dense[row], span_at(sets, other), sets.dense[other], scratch.slots
        )
    table = scratch.table
    if counters[_ROW_IN_TABLE] != row:
        counters[_ROW_IN_TABLE], counters[_TABLE_SIZE] = row, hash_counts.clear(table, sizes[row])
        counters[WORK_DONE] += sizes[row]
        for token in tokens_of(sets, row, scratch):
            hash_counts.add_if_new(table, counters[_TABLE_SIZE], token)
    # In place of a count, each token notes the last candidate that had it. So one that repeats counts once.
    table_size, shared = counters[_TABLE_SIZE], 0
    for token in tokens_of(sets, other, scratch):
        slot = hash_counts.slot_of(table, table_size, token)
        shared += (table[slot, KEY] != 0) & (table[slot, COUNT] != other + 1)
        table[slot, COUNT] = other + 1
    return shared / (sizes[row] + sizes[other] - shared)
