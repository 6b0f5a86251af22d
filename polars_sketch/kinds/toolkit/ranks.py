"""Rank sort for a few values. It takes quadratic time, but has no branch to mispredict."""

from polars_sketch.core.jit import INT_MAX, IntsOut, inline, u64
from polars_sketch.core.vectors import count_less_in_8_words

LANES = 8  # The number of values that one vector instruction compares.


@inline
def sort_by_rank(values: IntsOut, count: int, out: IntsOut, gap: int) -> None:
    """Write each of the first `count` values to `out` at its rank, which is the number of smaller values.

    Equal values land in one position, and the unused positions after it are set to `gap`. Both arrays need `LANES`
    extra elements, which are overwritten.
    """
    for i in range(LANES):
        values[u64(count + i)] = INT_MAX
    for first in range(0, count, LANES):
        for i in range(LANES):
            out[u64(first + i)] = gap
    for i in range(count):
        value, rank, first = values[i], 0, 0
        while first < count:
            rank += count_less_in_8_words(values, first, value)
            first += LANES
        out[u64(rank)] = value
