"""The DataSketches HLL image: every variant is read, and compact HLL_4 is written."""

import math
from typing import Any

import numpy as np

from polars_sketch.core.jit import Bytes, BytesOut, Ints, UInt32s, helper, i64, inline, kernel, u8, u32, u64
from polars_sketch.core.memory import (
    read_f64,
    read_u8,
    read_u16,
    read_u32,
    view_u8,
    view_u16,
    view_u32,
    write_f64,
    write_i64,
    write_u32,
)
from polars_sketch.core.spans import span_at
from polars_sketch.core.vectors import raise_64_by_nibbles
from polars_sketch.kinds.contract import Headers, SketchArrays
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.datasketches import HLL_FAMILY, length_fault

MIN_LG_K, MAX_LG_K = 4, 21
MAX_VALUE = 63
SLOT_BITS = 26
SPARSE_HEADER, DENSE_HEADER = 12, 40

# The bytes of the preamble. `_COUNT` holds the coupons of a list, or the least register of a dense image.
_WORDS, _VERSION, _FAMILY, _LG_K, _LG_CELLS, _FLAGS, _COUNT, _MODE = range(8)
# What follows it: in a set its count, and in a dense image the rest of these.
_SET_COUNT, _HIP, _LOW_SUM, _HIGH_SUM, _AT_LEAST, _AUX_COUNT = 8, 8, 16, 24, 32, 36

_LIST, _SET, _DENSE = 0, 1, 2
_HEADER_WORDS = 2, 3, 10  # Of 4 bytes, for each of those modes.
_LG_LIST_CELLS, _LG_FIRST_SET = 3, 5
_HLL_4, _HLL_6, _HLL_8 = 0, 1, 2
_EMPTY, _COMPACT, _OUT_OF_ORDER = 0x04, 0x08, 0x10
_LIST_LIMIT = 7
_IN_AUX = 15  # A nibble that sends the reader to the table of coupons after the nibbles.
_LG_FIRST_AUX_TABLE = (2, 2, 2, 3, 3, 3, 4, 4, 5, 5, 6, 7, 8, 9, 10, 11, 12, 13)


@inline
def sparse_limit(lg_k: int) -> int:
    """The most coupons that an image holds before it turns to registers."""
    return _LIST_LIMIT if lg_k < 8 else 3 << (lg_k - 5)


@inline
def _coupon_count(image: Bytes) -> int:
    return read_u8(image, _COUNT) if read_u8(image, _WORDS) == _HEADER_WORDS[_LIST] else read_u32(image, _SET_COUNT)


@inline
def _sparse_cells(image: Bytes) -> int:
    """How many cells a sparse image has. Like DataSketches, this works out a table size that was left out."""
    count, lg_cells = _coupon_count(image), read_u8(image, _LG_CELLS)
    if read_u8(image, _FLAGS) & _COMPACT:
        return count
    if read_u8(image, _WORDS) == _HEADER_WORDS[_LIST]:
        return max(count, _LIST_LIMIT + 1)
    return 1 << (min(lg_cells, 32) if lg_cells >= _LG_FIRST_SET else _lg_table(count, _LG_FIRST_SET))


@inline
def coupons_of(image: Bytes) -> UInt32s:
    """The coupons of a sparse image, with zeros for the free cells of an updatable one."""
    return view_u32(image, 4 * read_u8(image, _WORDS), _sparse_cells(image))


@inline
def stored_estimate(image: Bytes) -> float:
    """The HIP estimate of a dense image, or 0 if it has no valid one."""
    hip = read_f64(image, _HIP)
    return hip if not read_u8(image, _FLAGS) & _OUT_OF_ORDER and 0 < hip < math.inf else 0.0


@inline
def _aux_cells(image: Bytes) -> int:
    """An unused table counts as padding, since some writers leave it out."""
    count, lg_cells = read_u32(image, _AUX_COUNT), read_u8(image, _LG_CELLS)
    if read_u8(image, _FLAGS) & _COMPACT or not count:
        return count
    return 1 << (min(lg_cells, 32) if lg_cells else _LG_FIRST_AUX_TABLE[read_u8(image, _LG_K) - MIN_LG_K])


@inline
def _aux_of(image: Bytes) -> UInt32s:
    return view_u32(image, DENSE_HEADER + (1 << read_u8(image, _LG_K) >> 1), _aux_cells(image))


@inline
def _packing(image: Bytes) -> int:
    return read_u8(image, _MODE) >> 2 & 3


@inline
def _check_sparse(image: Bytes, header: Any) -> int:
    start = 4 * read_u8(image, _WORDS)
    if len(image) < start:
        return faults.TRUNCATED
    count = _coupon_count(image)
    if start == 8 and read_u8(image, _FLAGS) & _EMPTY and count:
        return faults.BAD_LAYOUT
    fault = length_fault(image, start + 4 * _sparse_cells(image))
    if fault:
        return fault
    coupons, filled, sound = coupons_of(image), 0, 0
    for at in range(len(coupons)):
        filled += coupons[at] != 0
        sound += coupons[at] >> SLOT_BITS != 0
    header.entries, header.empty = count, count == 0
    return faults.SOUND if filled == count and sound == count else faults.BAD_CONTENT


@inline
def _check_nibbles(image: Bytes, header: Any) -> int:
    k, base, aux_count = 1 << header.k, read_u8(image, _COUNT), read_u32(image, _AUX_COUNT)
    fault = length_fault(image, DENSE_HEADER + k // 2 + 4 * _aux_cells(image))
    if fault:
        return fault
    nibbles, highest, marked = view_u8(image, DENSE_HEADER, k // 2), u8(0), u32(0)
    for at in range(len(nibbles)):
        low, high = u8(nibbles[at] & 15), u8(nibbles[at] >> 4)
        highest = max(highest, max(low, high))
        marked = u32(marked + u8(low == _IN_AUX) + u8(high == _IN_AUX))
    found = 0
    for entry in _aux_of(image):
        slot = entry & (k - 1)
        found += entry != 0
        if entry and (entry >> SLOT_BITS < base + _IN_AUX or nibbles[slot >> 1] >> 4 * (slot & 1) & 15 != _IN_AUX):
            return faults.BAD_CONTENT
    header.empty = base + highest == 0
    sound = found == aux_count and marked == aux_count and base + highest <= MAX_VALUE
    return faults.SOUND if sound else faults.BAD_CONTENT


@inline
def _check_dense(image: Bytes, header: Any) -> int:
    k, packing = 1 << header.k, _packing(image)
    header.entries, header.dense = k, True
    if len(image) < DENSE_HEADER:
        return faults.TRUNCATED
    if packing == _HLL_4:
        return _check_nibbles(image, header)
    size = k if packing == _HLL_8 else 3 * k // 4
    fault = length_fault(image, DENSE_HEADER + size + (packing == _HLL_6))
    if fault:
        return fault
    body, bits = view_u8(image, DENSE_HEADER, size), u8(0)
    for at in range(size):
        bits = u8(bits | body[at])
    header.empty = bits == 0
    return faults.BAD_CONTENT if packing == _HLL_8 and bits > MAX_VALUE else faults.SOUND


@kernel
def check(sketches: SketchArrays) -> None:
    """Set `fault`, and for a sound image `k`, `dense`, `empty` and `entries`. Each has 8 bytes at least."""
    for row in range(len(sketches.sizes)):
        image, header = span_at(sketches, row), sketches.headers[row]
        mode = read_u8(image, _MODE) & 3
        header.k = read_u8(image, _LG_K)
        if read_u8(image, _VERSION) != 1:
            header.fault = faults.UNKNOWN_VERSION
        elif not MIN_LG_K <= header.k <= MAX_LG_K:
            header.fault = faults.BAD_SIZE
        elif mode > _DENSE or _packing(image) > _HLL_8 or read_u8(image, _WORDS) != _HEADER_WORDS[mode]:
            header.fault = faults.BAD_LAYOUT
        elif mode == _DENSE:
            header.fault = _check_dense(image, header)
        else:
            header.fault = _check_sparse(image, header)


@inline
def add_coupons(registers: BytesOut, coupons: UInt32s) -> None:
    mask = u64(len(registers) - 1)
    for at in range(len(coupons)):
        slot = u64(coupons[at]) & mask
        registers[slot] = max(registers[slot], u8(coupons[at] >> SLOT_BITS))


@helper
def add_registers(registers: BytesOut, image: Bytes) -> None:
    """Raise `registers` to those of a dense image, which folds down if it has more."""
    k, packing, base = len(registers), _packing(image), u8(read_u8(image, _COUNT))
    for first in range(0, 1 << read_u8(image, _LG_K), k):
        if packing == _HLL_4:
            nibbles = view_u8(image, DENSE_HEADER + first // 2, k // 2)
            for at in range(0, len(nibbles) - 31, 32):
                raise_64_by_nibbles(registers, nibbles, at, base)
            for slot in range(k & 63):
                registers[slot] = max(registers[slot], u8((nibbles[slot >> 1] >> 4 * (slot & 1) & 15) + base))
        elif packing == _HLL_8:
            values = view_u8(image, DENSE_HEADER + first, k)
            for slot in range(k):
                registers[slot] = max(registers[slot], values[slot])
        else:
            for slot in range(k):
                bit = 6 * (first + slot)
                registers[slot] = max(registers[slot], u8(read_u16(image, DENSE_HEADER + bit // 8) >> bit % 8 & 63))
    if packing == _HLL_4:
        add_coupons(registers, _aux_of(image))


def register_room(headers: Headers) -> BytesOut:
    """Scratch space for the registers of the largest of these sketches."""
    return np.empty(1 << int(headers["k"].max()), np.uint8)


@inline
def least_of(registers: Bytes) -> int:
    least = u8(MAX_VALUE)
    for slot in range(len(registers)):
        least = min(least, registers[slot])
    return i64(least)


@helper
def count_equal(registers: Bytes, value: int) -> int:
    count, wanted = u32(0), u8(value)
    for slot in range(len(registers)):
        count = u32(count + u8(registers[slot] == wanted))
    return i64(count)


@helper
def harmonic_sums(registers: Bytes) -> tuple[float, float]:
    """The sum of 2^-value over the registers below 32, and over the others. Exact, in any order."""
    low, high, seen = 0, 0, u8(0)
    for slot in range(len(registers)):
        low += (1 << 31) >> (registers[slot] & 63)
        seen = u8(seen | registers[slot])
    if seen & 32:  # Rare, so the first loop is spared this sum.
        for slot in range(len(registers)):
            value = registers[slot] & 63
            high += 1 << (63 - value) if value >= 32 else 0
    return low / 2.0**31, high / 2.0**63


@inline
def _write_preamble(out: BytesOut, at: int, mode: int, lg_k: int, lg_cells: int, flags: int, count: int) -> None:
    """`mode` may have a packing above its two bits."""
    start = _HEADER_WORDS[mode & 3] | 1 << 8 * _VERSION | HLL_FAMILY << 8 * _FAMILY | lg_k << 8 * _LG_K
    write_i64(
        out, at, start | lg_cells << 8 * _LG_CELLS | flags << 8 * _FLAGS | count << 8 * _COUNT | mode << 8 * _MODE
    )


@inline
def _lg_table(count: int, lg_first: int) -> int:
    """The hash table that DataSketches would have grown for `count` entries."""
    while 4 * count > 3 << lg_first:
        lg_first += 1
    return lg_first


@helper
def write_sparse(out: BytesOut, at: int, lg_k: int, coupons: Ints, count: int) -> int:
    """Write the first `count` of these sorted coupons as an image. Returns where it ends."""
    flags = _COMPACT | (_OUT_OF_ORDER if count else _EMPTY)
    if count <= _LIST_LIMIT:
        _write_preamble(out, at, _LIST, lg_k, _LG_LIST_CELLS, flags, count)
        at += 8
    else:
        _write_preamble(out, at, _SET, lg_k, _lg_table(count, _LG_FIRST_SET), flags, 0)
        write_u32(out, at + _SET_COUNT, count)
        at += SPARSE_HEADER
    cells = view_u32(out, at, count)
    for cell in range(count):
        cells[cell] = coupons[cell]
    return at + 4 * count


@helper
def write_dense(out: BytesOut, at: int, lg_k: int, registers: BytesOut) -> int:
    """Write these registers as an image. Returns where it ends."""
    base, highest = u8(MAX_VALUE), u8(0)
    for slot in range(len(registers)):
        base, highest = min(base, registers[slot]), max(highest, registers[slot])
    pairs = view_u16(registers, 0, len(registers) // 2)
    nibbles = view_u8(out, at + DENSE_HEADER, len(pairs))
    for pair in range(len(pairs)):
        low, high = u8(pairs[pair] - base), u8((pairs[pair] >> 8) - base)
        nibbles[pair] = min(low, u8(_IN_AUX)) | min(high, u8(_IN_AUX)) << 4
    end, aux_count = at + DENSE_HEADER + len(nibbles), 0
    if highest >= base + _IN_AUX:
        for slot in range(len(registers)):
            if registers[slot] >= base + _IN_AUX:
                write_u32(out, end + 4 * aux_count, read_u8(registers, slot) << SLOT_BITS | slot)
                aux_count += 1
    lg_cells = _lg_table(aux_count, _LG_FIRST_AUX_TABLE[lg_k - MIN_LG_K]) if aux_count else 0
    _write_preamble(out, at, _DENSE, lg_k, lg_cells, _COMPACT | _OUT_OF_ORDER, i64(base))
    below_32, from_32 = harmonic_sums(registers)
    write_f64(out, at + _HIP, 0.0)
    write_f64(out, at + _LOW_SUM, below_32)
    write_f64(out, at + _HIGH_SUM, from_32)
    write_u32(out, at + _AT_LEAST, count_equal(registers, i64(base)))
    write_u32(out, at + _AUX_COUNT, aux_count)
    return end + 4 * aux_count


@inline
def describe_table(image: BytesOut, lg_k: int, lg_cells: int, count: int) -> None:
    """Write the header of an updatable sparse image, in front of its hash table of coupons."""
    _write_preamble(image, 0, _SET, lg_k, lg_cells, _OUT_OF_ORDER, 0)
    write_u32(image, _SET_COUNT, count)


@inline
def describe_registers(image: BytesOut, lg_k: int) -> None:
    """Write as much of an HLL_8 header, in front of its registers, as `check` and a merge read."""
    _write_preamble(image, 0, _DENSE | _HLL_8 << 2, lg_k, 0, _OUT_OF_ORDER, 0)
