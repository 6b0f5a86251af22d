"""Sorting and selection for positive, roughly uniform integers: hashes and coupons."""

from typing import Any

import numpy as np

from polars_sketch.core.jit import INT_MAX, IntRowsOut, Ints, IntsOut, helper, inline, u64
from polars_sketch.core.memory import leading_zeros, view_i64
from polars_sketch.core.spans import span_at
from polars_sketch.kinds.toolkit.heaps import heap_sort
from polars_sketch.kinds.toolkit.ranks import LANES, place_by_rank

# A ceiling that no hash reaches: nothing has been left out yet.
NO_CEILING = INT_MAX

_FEW = 64  # Up to here, sorting by rank is the fastest way.
_MOVES_A_VALUE = 32  # Uniform values need about one. With more than this, insertion gives way to a heap sort.


@inline
def pool_size(work: IntRowsOut, keep: int) -> int:
    """How many values the pool takes before it is sorted. With twice what is kept, a value costs constant time."""
    return min(2 * keep + _FEW, work.shape[1] - LANES)


def workspace(keep: int, available: int) -> IntRowsOut:
    """Room to find the `keep` smallest among `available` values. Row 0 is the pool that holds them."""
    return np.empty((3, min(2 * int(keep) + _FEW, int(available) + 1) + LANES), np.int64)


@inline
def hashes_at(spans: Any, row: int) -> Ints:
    return view_i64(span_at(spans, row), 0, spans.sizes[row] >> 3)


@inline
def _sort_few(pool: IntsOut, count: int, spare: IntsOut) -> int:
    """`sort_distinct` for a few values. No value is 0, so that marks the gaps that repeats leave."""
    place_by_rank(pool, count, spare, 0)
    kept = 0
    for at in range(count):
        pool[u64(kept)] = spare[at]
        kept += spare[at] != 0
    return kept


@inline
def _spread(pool: IntsOut, count: int, spare: IntsOut, starts: IntsOut) -> None:
    """Copy to `spare` in the order of the top bits, which leaves uniform values almost sorted."""
    lowest, highest = INT_MAX, 0
    for at in range(count):
        lowest, highest = min(lowest, pool[at]), max(highest, pool[at])
    shift = 64 - leading_zeros(u64((highest - lowest) // count))
    buckets = ((highest - lowest) >> shift) + 1
    for bucket in range(buckets):
        starts[bucket] = 0
    for at in range(count):
        starts[u64((pool[at] - lowest) >> shift)] += 1
    total = 0
    for bucket in range(buckets):
        total, starts[bucket] = total + starts[bucket], total
    for at in range(count):
        place = u64((pool[at] - lowest) >> shift)
        spare[u64(starts[place])] = pool[at]
        starts[place] += 1


@helper
def sort_distinct(work: IntRowsOut, count: int) -> int:
    """Sort the first `count` values of the pool and drop repeats. Returns how many remain."""
    pool, spare = work[0], work[1]
    if count <= _FEW:
        return _sort_few(pool, count, spare)
    _spread(pool, count, spare, work[2])
    # Insertion finishes the job, unless the values cluster, as forged ones may.
    patience, kept, at = _MOVES_A_VALUE * count, 0, 0
    while at < count:
        value, place = spare[u64(at)], kept
        while place > 0 and pool[u64(place - 1)] > value:
            place -= 1
        patience -= kept - place
        if place == 0 or pool[u64(place - 1)] != value:
            for moved in range(place, kept):
                value, pool[u64(moved)] = pool[u64(moved)], value
            pool[u64(kept)] = value
            kept += 1
        at += 1
        if patience < 0:
            heap_sort(spare, count)
            patience, kept, at = INT_MAX, 0, 0
    return kept


@helper
def trim(work: IntRowsOut, count: int, keep: int, ceiling: int) -> tuple[int, int]:
    """Sort the pool and keep its `keep` smallest. The first value left out is the new ceiling."""
    count = sort_distinct(work, count)
    return (keep, work[0, keep]) if count > keep else (count, ceiling)


@helper
def offer(work: IntRowsOut, count: int, keep: int, ceiling: int, values: Ints) -> tuple[int, int]:
    """Add to the pool the values between 0 and the ceiling, trimming it whenever it fills."""
    room = pool_size(work, keep)
    for at in range(len(values)):
        value = values[at]
        work[0, u64(count)] = value
        count += u64(value - 1) < u64(ceiling - 1)
        if count == room:
            count, ceiling = trim(work, count, keep, ceiling)
    return count, ceiling


@inline
def count_below(ascending: Ints, ceiling: int) -> int:
    """How many values are below `ceiling`."""
    start, span = 0, len(ascending)
    while span > 1:
        half = span >> 1
        start += half * (ascending[u64(start + half - 1)] < ceiling)
        span -= half
    return start + (span == 1 and ascending[u64(start)] < ceiling)


@helper
def ascends(values: Ints, ceiling: int) -> bool:
    """Whether the values rise strictly, from above 0 to below `ceiling`."""
    descents = 0
    for at in range(len(values) - 1):
        descents += values[at] >= values[u64(at + 1)]
    return len(values) == 0 or (descents == 0 and values[0] > 0 and values[len(values) - 1] < ceiling)


@helper
def count_shared(left: Ints, right: Ints) -> int:
    """How many values two ascending arrays have in common."""
    shared = i = j = 0
    while i < len(left) and j < len(right):
        a, b = left[u64(i)], right[u64(j)]
        shared += a == b
        i += a <= b
        j += b <= a
    return shared
