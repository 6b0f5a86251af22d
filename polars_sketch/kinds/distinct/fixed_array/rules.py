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
def _min_nonzero(cell: int, value: int) -> int:
    return value if u64(value - 1) < u64(cell - 1) else cell  # 0, for none, wraps to the largest.


@helper
def count_bits(cells: Bytes) -> int:
    total = 0
    for i in range(len(cells)):
        total += set_bits(u64(cells[i]))
    return total


@inline
def _add_bits(cells: BytesOut, bits: int, bits_per_draw: int, hashes: Ints) -> None:
    """Each run of `bits_per_draw` bits is one draw, so that a value sets any one bit with probability 1 / choices."""
    unset = bits - count_bits(cells) if bits_per_draw < bits else bits
    for value in hashes:
        word, run_start = u64(value) << u64(1), 0
        while value and run_start < bits and unset:
            bit = run_start + scale_to(word, bits_per_draw)
            if bit < bits:
                unset -= ~cells[u64(bit >> 3)] >> (bit & 7) & 1
                cells[u64(bit >> 3)] |= 1 << (bit & 7)
            run_start += bits_per_draw
            if run_start < bits:
                word = remix(value, run_start)


@helper
def add_hashes(rule: int, output_header: Any, cells: BytesOut, hashes: Ints) -> None:
    """A hash of 0 is a null, and changes nothing."""
    if rule == BITS:
        _add_bits(cells, output_header.k, output_header.extra if output_header.extra else output_header.k, hashes)
        return
    mask = (1 << output_header.k) - 1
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
            minima[u64(value & mask)] = _min_nonzero(minima[u64(value & mask)], value)


@helper
def add_cells(rule: int, cells: BytesOut, input_cells: Bytes) -> None:
    """`input_cells` may be a multiple of the size, and then folds."""
    if rule == MINIMA:
        minima, input_minima = view_i64(cells, 0, len(cells) >> 3), view_i64(input_cells, 0, len(cells) >> 3)
        for i in range(len(minima)):
            minima[i] = _min_nonzero(minima[i], input_minima[i])
        return
    for first in range(0, len(input_cells), len(cells)):
        input_slice = input_cells[first : first + len(cells)]
        for i in range(len(cells)):
            cells[i] = max(cells[i], input_slice[i]) if rule == HIGHEST_RANKS else u8(cells[i] | input_slice[i])


@helper
def are_valid(rule: int, header: Any, cells: Bytes) -> bool:
    invalid_count = 0
    if rule == HIGHEST_RANKS:
        for i in range(len(cells)):
            invalid_count += cells[i] > _MAX_RANK + 1
    elif rule == MINIMA:
        minima = view_i64(cells, 0, len(cells) >> 3)
        for i in range(len(minima)):
            invalid_count += minima[i] < 0 or (minima[i] > 0 and minima[i] & (len(minima) - 1) != i)
    elif rule == BITS and header.k & 7:
        invalid_count += cells[len(cells) - 1] >> (header.k & 7) != 0
    return invalid_count == 0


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
        for minimum in view_i64(cells, 0, len(cells) >> 3):
            result += minimum / INT_MAX if minimum else 1.0
    else:
        result += count_bits(cells)
    return result


@helper
def compare_minima(left_cells: Bytes, right_cells: Bytes) -> tuple[int, int]:
    """How many substreams have one minimum on both sides, and how many have any."""
    left, right = view_i64(left_cells, 0, len(left_cells) >> 3), view_i64(right_cells, 0, len(left_cells) >> 3)
    agreeing = filled = 0
    for i in range(len(left)):
        agreeing += left[i] != 0 and left[i] == right[i]
        filled += left[i] != 0 or right[i] != 0
    return agreeing, filled
