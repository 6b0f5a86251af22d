"""How a hash enters the cells, how cells merge, and what the estimators need of them."""

from typing import Any

from polars_sketch.core.jit import INT_MAX, Bytes, BytesOut, Ints, helper, inline, u8, u64
from polars_sketch.core.memory import leading_zeros, scale_to, set_bits, trailing_zeros, view_i64, view_u32
from polars_sketch.core.murmur import remix

# Cells are: 32-bit bitmaps of ranks; bytes with the highest rank plus one; the least hashes, or 0; single bits.
RANK_BITMAPS, HIGHEST_RANKS, MINIMA, BITS = range(4)

# The low bits of a hash pick the cell, and a rank uses none of them. So cells fold to any smaller size.
MIN_LG_K, MAX_LG_K = 4, 21
_MAX_RANK = 63 - MAX_LG_K


@inline
def _rank(value: int) -> int:
    return leading_zeros(u64(value) << u64(1) | u64(1 << MAX_LG_K))


@inline
def _least(cell: int, value: int) -> int:
    return value if u64(value - 1) < u64(cell - 1) else cell  # 0, for none, wraps to the largest.


@helper
def count_bits(cells: Bytes) -> int:
    total = 0
    for at in range(len(cells)):
        total += set_bits(u64(cells[at]))
    return total


@inline
def _add_bits(cells: BytesOut, bits: int, choices: int, hashes: Ints) -> None:
    """Each run of `choices` bits is one draw, so that a value sets any one bit with probability 1 / choices."""
    unset = bits - count_bits(cells) if choices < bits else bits
    for value in hashes:
        word, first = u64(value) << u64(1), 0
        while value and first < bits and unset:
            bit = first + scale_to(word, choices)
            if bit < bits:
                unset -= ~cells[u64(bit >> 3)] >> (bit & 7) & 1
                cells[u64(bit >> 3)] |= 1 << (bit & 7)
            first += choices
            if first < bits:
                word = remix(value, first)


@helper
def add_hashes(rule: int, target: Any, cells: BytesOut, hashes: Ints) -> None:
    """A hash of 0 is a null, and changes nothing."""
    if rule == BITS:
        _add_bits(cells, target.k, target.extra if target.extra else target.k, hashes)
        return
    mask = (1 << target.k) - 1
    if rule == RANK_BITMAPS:
        bitmaps = view_u32(cells, 0, mask + 1)
        for value in hashes:
            bitmaps[u64(value & mask)] |= (value != 0) << min(_rank(value), 31)
    elif rule == HIGHEST_RANKS:
        for value in hashes:
            cells[u64(value & mask)] = max(cells[u64(value & mask)], u8(_rank(value) + 1 if value else 0))
    else:
        minima = view_i64(cells, 0, mask + 1)
        for value in hashes:
            minima[u64(value & mask)] = _least(minima[u64(value & mask)], value)


@helper
def add_cells(rule: int, cells: BytesOut, others: Bytes) -> None:
    """`others` may be a multiple of the size, and then folds."""
    if rule == MINIMA:
        minima, more = view_i64(cells, 0, len(cells) >> 3), view_i64(others, 0, len(cells) >> 3)
        for at in range(len(minima)):
            minima[at] = _least(minima[at], more[at])
        return
    for first in range(0, len(others), len(cells)):
        part = others[first : first + len(cells)]
        for at in range(len(cells)):
            cells[at] = max(cells[at], part[at]) if rule == HIGHEST_RANKS else u8(cells[at] | part[at])


@helper
def are_sound(rule: int, header: Any, cells: Bytes) -> bool:
    wrong = 0
    if rule == HIGHEST_RANKS:
        for at in range(len(cells)):
            wrong += cells[at] > _MAX_RANK + 1
    elif rule == MINIMA:
        minima = view_i64(cells, 0, len(cells) >> 3)
        for at in range(len(minima)):
            wrong += minima[at] < 0 or (minima[at] > 0 and minima[at] & (len(minima) - 1) != at)
    elif rule == BITS and header.k & 7:
        wrong += cells[len(cells) - 1] >> (header.k & 7) != 0
    return wrong == 0


@helper
def total(rule: int, cells: Bytes) -> float:
    """The sum over the cells that the classic estimator rests on."""
    result = 0.0
    if rule == RANK_BITMAPS:
        for bitmap in view_u32(cells, 0, len(cells) >> 2):
            result += trailing_zeros(~u64(bitmap))
    elif rule == HIGHEST_RANKS:
        for rank in cells:
            result += rank
    elif rule == MINIMA:
        for least in view_i64(cells, 0, len(cells) >> 3):
            result += least / INT_MAX if least else 1.0
    else:
        result += count_bits(cells)
    return result


@helper
def compare_minima(cells: Bytes, others: Bytes) -> tuple[int, int]:
    """How many substreams have one minimum on both sides, and how many have any."""
    left, right = view_i64(cells, 0, len(cells) >> 3), view_i64(others, 0, len(cells) >> 3)
    agreeing = filled = 0
    for at in range(len(left)):
        agreeing += left[at] != 0 and left[at] == right[at]
        filled += left[at] != 0 or right[at] != 0
    return agreeing, filled
