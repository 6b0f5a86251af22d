"""Checks whether a row and one of its candidates are similar enough to be a pair.

The verdict depends only on the two rows, so the order in which the threads work cannot change it. `set_summaries.py`
describes the slot bytes, the parity bitmaps and the band keys.
"""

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

# A candidate whose slot bytes differ too much is rejected without comparing the sets. That loses at most this share of
# the pairs that lie exactly at the threshold. The bands lose up to 0.5% more, so recall stays above the documented 99%.
_MAX_LOSS_TO_SLOT_FILTER = 0.001
ROUNDING = 1e-9  # An index lowers the threshold by this share, so that rounding cannot tighten its bounds.

# The indices of `Checker.counters`. Work is measured in tokens hashed, and counts as wasted if it finds no pair. For
# the credit, see `connecting.py`. The last two say which row's tokens are in the hash table `scratch.table`, and how
# large that table is.
WORK_DONE, WORK_WASTED, BLOCK_CREDIT, _ROW_IN_TABLE, _TABLE_SIZE = range(5)
_SUMMARY_COST = 4  # The work of comparing the summaries of two rows.


class Checker(NamedTuple):
    """The data and scratch space that one thread needs to check pairs."""

    sets: SetArrays
    summary_arrays: SummaryArrays
    threshold: float
    max_differing_slots: int
    scratch: SetScratch
    last_compared_with: UInt32sOut  # For each row, the last row that had it as a candidate, plus 1.
    counters: IntsOut


def checker_for(summaries: SetSummaries) -> Checker:
    sets, threshold = summaries.sets, summaries.threshold
    scratch, last_compared_with = sets.scratch(summaries.summary_arrays.sizes.max()), np.zeros(len(sets), np.uint32)
    counters = np.array([0, 0, 0, -1, 0], np.int64)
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
    """Return the number of differing slots above which a candidate is rejected.

    For a pair at the threshold, each of the k slots differs with probability 1 - threshold, and the number of differing
    slots varies no more than a binomial count does. So the limit is a high quantile of that binomial distribution.
    """
    if threshold == 1:
        return 0
    counts = np.arange(k)
    log_steps = np.log((k - counts) / (counts + 1) * (1 - threshold) / threshold)
    chances = np.exp(k * np.log(threshold) + np.append(0, np.cumsum(log_steps)))
    return int(np.searchsorted(np.cumsum(chances), 1 - _MAX_LOSS_TO_SLOT_FILTER))


@inline
def similarity_if_pair(checker: Checker, row: int, other: int) -> float:
    """Return the Jaccard index of two rows if they are a pair.

    Returns 0 if they are not a pair, or if `other` has already been checked as a candidate of this row.
    """
    summary_arrays, cost, similarity = checker.summary_arrays, 1, 0.0
    if checker.last_compared_with[other] != row + 1:
        checker.last_compared_with[other] = row + 1
        cost = _SUMMARY_COST
        if (
            _may_pair(checker, row, other)
            and summary_arrays.groups_and_sides[row] >> 1 == summary_arrays.groups_and_sides[other] >> 1
        ):
            cost += summary_arrays.sizes[other]
            similarity = _similarity(checker, row, other)
            if similarity < checker.threshold or not _share_a_band(summary_arrays, row, other):
                similarity = 0.0
        checker.counters[WORK_WASTED] += 0 if similarity else cost
    checker.counters[WORK_DONE] += cost
    return similarity


@inline
def recheck_similarity(checker: Checker, row: int, other: int) -> float:
    """Like `similarity_if_pair`, but check the two rows even if this checker has compared them before."""
    checker.last_compared_with[other], checker.counters[_ROW_IN_TABLE] = 0, -1
    return similarity_if_pair(checker, row, other)


@inline
def _may_pair(checker: Checker, row: int, other: int) -> bool:
    """Return whether the summaries allow the rows to be a pair. This takes a hundredth of the time of hashing a set.

    The parity bitmaps give a lower bound on the number of tokens that only one of the sets has. That bound is tight
    only if those tokens are few. The test on the slot bytes works for sets of any size.
    """
    summary_arrays, k = checker.summary_arrays, len(checker.scratch.slots)
    if checker.sets.dense[row] or checker.sets.dense[other]:
        return (k - count_differing_slots(summary_arrays, row, other)) / k >= checker.threshold
    total_size = summary_arrays.sizes[row] + summary_arrays.sizes[other]
    min_difference = count_differing_parities(summary_arrays, row, other)
    if (total_size - min_difference) / (total_size + min_difference) < checker.threshold:
        return False
    return count_differing_slots(summary_arrays, row, other) <= checker.max_differing_slots


@helper
def _share_a_band(summary_arrays: SummaryArrays, row: int, other: int) -> bool:
    """Return whether the rows share the key of a band.

    The other indexes can also find pairs that share no band. The moment at which such an index takes over depends on
    the threads' timing. Requiring a shared band keeps the result independent of it.
    """
    band = 0
    while (
        band < len(summary_arrays.keys) and summary_arrays.keys[band, row] >> 1 != summary_arrays.keys[band, other] >> 1
    ):
        band += 1
    return band < len(summary_arrays.keys)


@helper
def _similarity(checker: Checker, row: int, other: int) -> float:
    """Return the exact Jaccard index of two sets, or its estimate if either row is a dense signature."""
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
    # The COUNT column records the last candidate that had the token, so a repeated token counts only once.
    table_size, shared = counters[_TABLE_SIZE], 0
    for token in tokens_of(sets, other, scratch):
        slot = hash_counts.slot_of(table, table_size, token)
        shared += (table[slot, KEY] != 0) & (table[slot, COUNT] != other + 1)
        table[slot, COUNT] = other + 1
    return shared / (sizes[row] + sizes[other] - shared)
