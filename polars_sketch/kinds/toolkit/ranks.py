"""Sorting a few values by counting the lesser ones. It takes quadratic time, but has no branch to mispredict."""

from polars_sketch.core.jit import INT_MAX, IntsOut, inline, u64
from polars_sketch.core.vectors import count_less_of_8

LANES = 8  # The values that one instruction compares.


@inline
def sort_by_rank(values: IntsOut, count: int, out: IntsOut, gap: int) -> None:
    """Put each of the first `count` values into `out`, at the place that the number of lesser ones gives.

    Equal values land in one place, and the places that this leaves after it get `gap`. Both arrays need room for
    `LANES` more values, which are overwritten.
    """
    for i in range(LANES):
        values[u64(count + i)] = INT_MAX
    for first in range(0, count, LANES):
        for i in range(LANES):
            out[u64(first + i)] = gap
    for i in range(count):
        value, rank, first = values[i], 0, 0
        while first < count:
            rank += count_less_of_8(values, first, value)
            first += LANES
        out[u64(rank)] = value
