"""Sorting and selection for positive, roughly uniform integers, such as hashes and coupons.

The functions work on `buffers`, an array of three rows from `sort_buffers_for`. Row 0 is the *pool*, which collects the
values and holds the sorted result. The other two rows are scratch space.
"""

from typing import Any

import numpy as np

from polars_sketch.core.jit import INT_MAX, IntRowsOut, Ints, IntsOut, helper, inline, u64
from polars_sketch.core.memory import leading_zeros, view_i64
from polars_sketch.core.spans import span_at
from polars_sketch.kinds.toolkit.heaps import heap_sort
from polars_sketch.kinds.toolkit.ranks import LANES, sort_by_rank

# A hash threshold that no hash reaches. It means that no value has been dropped yet.
NO_THRESHOLD = INT_MAX

_MAX_RANK_SORT = 64  # Rank sort is the fastest method for up to this many values.
# Insertion sort needs about one move for each uniform value. Above this limit, heap sort takes over.
_MAX_MOVES_PER_VALUE = 32


@inline
def pool_capacity(buffers: IntRowsOut, keep: int) -> int:
    """Return how many values the pool collects before it is sorted.

    With about twice `keep`, sorting takes amortised constant time for each value.
    """
    return min(2 * keep + _MAX_RANK_SORT, buffers.shape[1] - LANES)


def sort_buffers_for(keep: int, input_count: int) -> IntRowsOut:
    """Allocate the buffers for finding the `keep` smallest among `input_count` values."""
    return np.empty((3, min(2 * int(keep) + _MAX_RANK_SORT, int(input_count) + 1) + LANES), np.int64)


@inline
def hashes_at(spans: Any, row: int) -> Ints:
    """Return the span in this row as an array of int64."""
    return view_i64(span_at(spans, row), 0, spans.sizes[row] >> 3)


@inline
def _sort_few(pool: IntsOut, count: int, scratch: IntsOut) -> int:
    """Do the work of `sort_distinct` for a few values. No value is 0, so 0 marks the gaps that duplicates leave."""
    sort_by_rank(pool, count, scratch, 0)
    distinct_count = 0
    for i in range(count):
        pool[u64(distinct_count)] = scratch[i]
        distinct_count += scratch[i] != 0
    return distinct_count


@inline
def _bucket_sort(pool: IntsOut, count: int, scratch: IntsOut, starts: IntsOut) -> None:
    """Copy the pool to `scratch`, ordered by the values' top bits. Uniform values are then almost sorted."""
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


@inline
def _sort_neighbours(values: IntsOut, count: int) -> None:
    """Move each value forward past up to three larger ones, without a branch. `count` must be at least 3."""
    low, middle, high = min(values[0], values[1]), max(values[0], values[1]), values[2]
    middle, high = min(middle, high), max(middle, high)
    low, middle = min(low, middle), max(low, middle)
    for i in range(3, count):
        value = values[i]
        values[i - 3] = min(low, value)
        low, middle, high = min(middle, max(low, value)), min(high, max(middle, value)), max(high, value)
    values[count - 3], values[count - 2], values[count - 1] = low, middle, high


@helper
def sort_distinct(buffers: IntRowsOut, count: int) -> int:
    """Sort the first `count` values of the pool, and drop duplicates. Return how many values remain."""
    pool, scratch = buffers[0], buffers[1]
    if count <= _MAX_RANK_SORT:
        return _sort_few(pool, count, scratch)
    _bucket_sort(pool, count, scratch, buffers[2])
    _sort_neighbours(scratch, count)
    # Insertion sort finishes the job. If the values cluster, as crafted ones may, fall back to heap sort.
    moves_left, distinct_count, highest, i = _MAX_MOVES_PER_VALUE * count, 0, 0, 0
    while i < count:
        value, position = scratch[u64(i)], distinct_count
        i += 1
        if value >= highest:
            pool[u64(distinct_count)] = value
            distinct_count, highest = distinct_count + (value > highest), value
            continue
        while position > 0 and pool[u64(position - 1)] > value:
            position -= 1
        moves_left -= distinct_count - position
        if position == 0 or pool[u64(position - 1)] != value:
            for j in range(position, distinct_count):
                value, pool[u64(j)] = pool[u64(j)], value
            pool[u64(distinct_count)] = value
            distinct_count += 1
        if moves_left < 0:
            heap_sort(scratch, count)
            moves_left, distinct_count, highest, i = INT_MAX, 0, 0, 0
    return distinct_count


@helper
def trim(buffers: IntRowsOut, count: int, keep: int, threshold: int) -> tuple[int, int]:
    """Sort the pool, and keep its `keep` smallest distinct values. Return the new count and threshold.

    If any value is dropped, the smallest dropped value becomes the threshold.
    """
    count = sort_distinct(buffers, count)
    return (keep, buffers[0, keep]) if count > keep else (count, threshold)


@helper
def offer(buffers: IntRowsOut, count: int, keep: int, threshold: int, values: Ints) -> tuple[int, int]:
    """Add the values strictly between 0 and `threshold` to the pool, and trim the pool whenever it fills.

    Returns the new count and threshold.
    """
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
    """Return how many of the sorted values are below `threshold`, by binary search."""
    start, length = 0, len(ascending)
    while length > 1:
        half = length >> 1
        start += half * (ascending[u64(start + half - 1)] < threshold)
        length -= half
    return start + (length == 1 and ascending[u64(start)] < threshold)


@helper
def ascends(values: Ints, threshold: int) -> bool:
    """Return whether the values are strictly increasing, above 0 and below `threshold`."""
    descents = 0
    for i in range(len(values) - 1):
        descents += values[i] >= values[u64(i + 1)]
    return len(values) == 0 or (descents == 0 and values[0] > 0 and values[len(values) - 1] < threshold)


@helper
def count_shared(left: Ints, right: Ints) -> int:
    """Return how many values two strictly increasing arrays have in common."""
    shared_count = i = j = 0
    while i < len(left) and j < len(right):
        a, b = left[u64(i)], right[u64(j)]
        shared_count += a == b
        i += a <= b
        j += b <= a
    return shared_count
