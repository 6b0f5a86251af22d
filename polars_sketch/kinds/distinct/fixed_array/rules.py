"""The operations on each type of cell: adding hashes, merging, validating, and computing the estimators' statistics."""

from typing import Any

from polars_sketch.core.jit import INT_MAX, Bytes, BytesOut, Ints, helper, inline, u8, u64
from polars_sketch.core.memory import count_set_bits, leading_zeros, scale_to, trailing_zeros, view_i64, view_u32
from polars_sketch.core.murmur import remix

# The types of cell: a 32-bit bitmap of ranks (PCSA); a byte with the highest rank plus one (LogLog); the smallest hash,
# or 0 if there is none (MinCount); a single bit.
RANK_BITMAPS, HIGHEST_RANKS, MINIMA, BITS = range(4)

# The low bits of a hash select the cell, and the rank uses only the other bits. So a sketch can be reduced to any
# smaller `lg_k`.
MIN_LG_K, MAX_LG_K = 4, 21
_MAX_RANK = 63 - MAX_LG_K


@inline
def _rank(value: int) -> int:
    """Return the number of leading zeros in a 63-bit hash, at most `_MAX_RANK`."""
    return leading_zeros(u64(value) << u64(1) | u64(1 << MAX_LG_K))


@inline
def _min_nonzero(cell: int, value: int) -> int:
    """Return the smaller of two hashes, where 0 means that there is no hash."""
    return value if u64(value - 1) < u64(cell - 1) else cell  # 0 wraps around to the largest value.


@helper
def count_bits(cells: Bytes) -> int:
    total = 0
    for i in range(len(cells)):
        total += count_set_bits(u64(cells[i]))
    return total


@inline
def _add_bits(cells: BytesOut, bits: int, bits_per_draw: int, hashes: Ints) -> None:
    """Set one bit in each run of `bits_per_draw` bits for each hash. A given bit has probability 1 / bits_per_draw."""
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
    """Add the hashes to the cells. A hash of 0 is a null, and is skipped."""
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
    """Merge `input_cells` into `cells`.

    Except for MINIMA, the input may be a multiple of the size, and is downsized.
    """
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
    """Return whether every cell holds a possible value."""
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
    """Return the sum over the cells that the classic estimator uses."""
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
    """Return how many cells have the same minimum on both sides, and how many have a minimum on either side."""
    left, right = view_i64(left_cells, 0, len(left_cells) >> 3), view_i64(right_cells, 0, len(left_cells) >> 3)
    agreeing = filled = 0
    for i in range(len(left)):
        agreeing += left[i] != 0 and left[i] == right[i]
        filled += left[i] != 0 or right[i] != 0
    return agreeing, filled
