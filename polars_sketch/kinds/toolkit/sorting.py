"""Sorting and selection for positive, roughly uniform integers: hashes and coupons."""

from typing import Any

import numpy as np

from polars_sketch.core.jit import INT_MAX, IntRowsOut, Ints, IntsOut, helper, inline, u64
from polars_sketch.core.memory import leading_zeros, view_i64
from polars_sketch.core.spans import span_at
from polars_sketch.kinds.toolkit.heaps import heap_sort
from polars_sketch.kinds.toolkit.ranks import LANES, sort_by_rank

# A ceiling that no hash reaches: nothing has been left out yet.
NO_THRESHOLD = INT_MAX

_MAX_RANK_SORT = 64  # Up to here, sorting by rank is the fastest way.
_MAX_MOVES_PER_VALUE = 32  # Uniform values need about one. With more than this, insertion gives way to a heap sort.


@inline
def pool_capacity(buffers: IntRowsOut, keep: int) -> int:
    """How many values the pool takes before it is sorted. With twice what is kept, a value costs constant time."""
    return min(2 * keep + _MAX_RANK_SORT, buffers.shape[1] - LANES)


def sort_buffers_for(keep: int, input_count: int) -> IntRowsOut:
    """Room to find the `keep` smallest among `input_count` values. Row 0 is the pool that holds them."""
    return np.empty((3, min(2 * int(keep) + _MAX_RANK_SORT, int(input_count) + 1) + LANES), np.int64)


@inline
def hashes_at(spans: Any, row: int) -> Ints:
    return view_i64(span_at(spans, row), 0, spans.sizes[row] >> 3)


@inline
def _sort_few(pool: IntsOut, count: int, scratch: IntsOut) -> int:
    """`sort_distinct` for a few values. No value is 0, so that marks the gaps that repeats leave."""
    sort_by_rank(pool, count, scratch, 0)
    distinct_count = 0
    for i in range(count):
        pool[u64(distinct_count)] = scratch[i]
        distinct_count += scratch[i] != 0
    return distinct_count


@inline
def _bucket_sort(pool: IntsOut, count: int, scratch: IntsOut, starts: IntsOut) -> None:
    """Copy to `scratch` in the order of the top bits, which leaves uniform values almost sorted."""
    lowest, highest = INT_MAX, 0
    for i in range(count):
        lowest, highest = min(lowest, pool[i]), max(highest, pool[i])
    shift = 64 - leading_zeros(u64((highest - lowest) // count))
    buckets = ((highest - lowest) >> shift) + 1
    for bucket in range(buckets):
        starts[bucket] = 0
    for i in range(count):
        starts[u64((pool[i] - lowest) >> shift)] += 1
    total = 0
    for bucket in range(buckets):
        total, starts[bucket] = total + starts[bucket], total
    for i in range(count):
        bucket_index = u64((pool[i] - lowest) >> shift)
        scratch[u64(starts[bucket_index])] = pool[i]
        starts[bucket_index] += 1


@helper
def sort_distinct(buffers: IntRowsOut, count: int) -> int:
    """Sort the first `count` values of the pool and drop repeats. Returns how many remain."""
    pool, scratch = buffers[0], buffers[1]
    if count <= _MAX_RANK_SORT:
        return _sort_few(pool, count, scratch)
    _bucket_sort(pool, count, scratch, buffers[2])
    # Insertion finishes the job, unless the values cluster, as forged ones may.
    moves_left, distinct_count, i = _MAX_MOVES_PER_VALUE * count, 0, 0
    while i < count:
        value, position = scratch[u64(i)], distinct_count
        while position > 0 and pool[u64(position - 1)] > value:
            position -= 1
        moves_left -= distinct_count - position
        if position == 0 or pool[u64(position - 1)] != value:
            for j in range(position, distinct_count):
                value, pool[u64(j)] = pool[u64(j)], value
            pool[u64(distinct_count)] = value
            distinct_count += 1
        i += 1
        if moves_left < 0:
            heap_sort(scratch, count)
            moves_left, distinct_count, i = INT_MAX, 0, 0
    return distinct_count


@helper
def trim(buffers: IntRowsOut, count: int, keep: int, threshold: int) -> tuple[int, int]:
    """Sort the pool and keep its `keep` smallest. The first value left out is the new ceiling."""
    count = sort_distinct(buffers, count)
    return (keep, buffers[0, keep]) if count > keep else (count, threshold)


@helper
def offer(buffers: IntRowsOut, count: int, keep: int, threshold: int, values: Ints) -> tuple[int, int]:
    """Add to the pool the values between 0 and the ceiling, trimming it whenever it fills."""
    capacity = pool_capacity(buffers, keep)
    for i in range(len(values)):
        value = values[i]
        buffers[0, u64(count)] = value
        count += u64(value - 1) < u64(threshold - 1)
        if count == capacity:
            count, threshold = trim(buffers, count, keep, threshold)
    return count, threshold


@inline
def count_below(ascending: Ints, threshold: int) -> int:
    """How many values are below `threshold`."""
    start, length = 0, len(ascending)
    while length > 1:
        half = length >> 1
        start += half * (ascending[u64(start + half - 1)] < threshold)
        length -= half
    return start + (length == 1 and ascending[u64(start)] < threshold)


@helper
def ascends(values: Ints, threshold: int) -> bool:
    """Whether the values rise strictly, from above 0 to below `threshold`."""
    descents = 0
    for i in range(len(values) - 1):
        descents += values[i] >= values[u64(i + 1)]
    return len(values) == 0 or (descents == 0 and values[0] > 0 and values[len(values) - 1] < threshold)


@helper
def count_shared(left: Ints, right: Ints) -> int:
    """How many values two ascending arrays have in common."""
    shared_count = i = j = 0
    while i < len(left) and j < len(right):
        a, b = left[u64(i)], right[u64(j)]
        shared_count += a == b
        i += a <= b
        j += b <= a
    return shared_count
