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
from polars_sketch.kinds.toolkit.datasketches import HLL_FAMILY, check_length

MIN_LG_K, MAX_LG_K = 4, 21
MAX_VALUE = 63
SLOT_BITS = 26
SPARSE_HEADER, DENSE_HEADER = 12, 40

# The bytes of the preamble. `_COUNT` holds the coupons of a list, or the least register of a dense image.
_PREAMBLE_INTS, _VERSION, _FAMILY, _LG_K, _LG_ARR, _FLAGS, _COUNT, _MODE = range(8)
# What follows it: in a set its count, and in a dense image the rest of these.
_SET_COUNT, _HIP, _LOW_SUM, _HIGH_SUM, _NUM_AT_CUR_MIN, _AUX_COUNT = 8, 8, 16, 24, 32, 36

_LIST, _SET, _DENSE = 0, 1, 2
_PREAMBLE_INTS_BY_MODE = 2, 3, 10  # Of 4 bytes, for each of those modes.
_LG_LIST_SIZE, _LG_INIT_SET_SIZE = 3, 5
_HLL_4, _HLL_6, _HLL_8 = 0, 1, 2
_EMPTY, _COMPACT, _OUT_OF_ORDER = 0x04, 0x08, 0x10
_LIST_LIMIT = 7
_AUX_TOKEN = 15  # A nibble that sends the reader to the table of coupons after the nibbles.
_LG_INIT_AUX_SIZES = (2, 2, 2, 3, 3, 3, 4, 4, 5, 5, 6, 7, 8, 9, 10, 11, 12, 13)


@inline
def sparse_limit(lg_k: int) -> int:
    """The most coupons that an image holds before it turns to registers."""
    return _LIST_LIMIT if lg_k < 8 else 3 << (lg_k - 5)


@inline
def _coupon_count(serialized: Bytes) -> int:
    return (
        read_u8(serialized, _COUNT)
        if read_u8(serialized, _PREAMBLE_INTS) == _PREAMBLE_INTS_BY_MODE[_LIST]
        else read_u32(serialized, _SET_COUNT)
    )


@inline
def _sparse_cells(serialized: Bytes) -> int:
    """How many cells a sparse image has. Like DataSketches, this works out a table size that was left out."""
    count, lg_cells = _coupon_count(serialized), read_u8(serialized, _LG_ARR)
    if read_u8(serialized, _FLAGS) & _COMPACT:
        return count
    if read_u8(serialized, _PREAMBLE_INTS) == _PREAMBLE_INTS_BY_MODE[_LIST]:
        return max(count, _LIST_LIMIT + 1)
    return 1 << (min(lg_cells, 32) if lg_cells >= _LG_INIT_SET_SIZE else _lg_table_size(count, _LG_INIT_SET_SIZE))


@inline
def coupons_of(serialized: Bytes) -> UInt32s:
    """The coupons of a sparse image, with zeros for the free cells of an updatable one."""
    return view_u32(serialized, 4 * read_u8(serialized, _PREAMBLE_INTS), _sparse_cells(serialized))


@inline
def stored_estimate(serialized: Bytes) -> float:
    """The HIP estimate of a dense image, or 0 if it has no valid one."""
    hip = read_f64(serialized, _HIP)
    return hip if not read_u8(serialized, _FLAGS) & _OUT_OF_ORDER and 0 < hip < math.inf else 0.0


@inline
def _aux_cells(serialized: Bytes) -> int:
    """An unused table counts as padding, since some writers leave it out."""
    count, lg_cells = read_u32(serialized, _AUX_COUNT), read_u8(serialized, _LG_ARR)
    if read_u8(serialized, _FLAGS) & _COMPACT or not count:
        return count
    return 1 << (min(lg_cells, 32) if lg_cells else _LG_INIT_AUX_SIZES[read_u8(serialized, _LG_K) - MIN_LG_K])


@inline
def _aux_of(serialized: Bytes) -> UInt32s:
    return view_u32(serialized, DENSE_HEADER + (1 << read_u8(serialized, _LG_K) >> 1), _aux_cells(serialized))


@inline
def _hll_type(serialized: Bytes) -> int:
    return read_u8(serialized, _MODE) >> 2 & 3


@inline
def _check_sparse(serialized: Bytes, header: Any) -> int:
    start = 4 * read_u8(serialized, _PREAMBLE_INTS)
    if len(serialized) < start:
        return faults.TRUNCATED
    count = _coupon_count(serialized)
    if start == 8 and read_u8(serialized, _FLAGS) & _EMPTY and count:
        return faults.BAD_LAYOUT
    fault = check_length(serialized, start + 4 * _sparse_cells(serialized))
    if fault:
        return fault
    coupons, nonzero_count, valid_count = coupons_of(serialized), 0, 0
    for i in range(len(coupons)):
        nonzero_count += coupons[i] != 0
        valid_count += coupons[i] >> SLOT_BITS != 0
    header.entries, header.empty = count, count == 0
    return faults.SOUND if nonzero_count == count and valid_count == count else faults.BAD_CONTENT


@inline
def _check_nibbles(serialized: Bytes, header: Any) -> int:
    k, cur_min, aux_count = 1 << header.k, read_u8(serialized, _COUNT), read_u32(serialized, _AUX_COUNT)
    fault = check_length(serialized, DENSE_HEADER + k // 2 + 4 * _aux_cells(serialized))
    if fault:
        return fault
    nibbles, highest, aux_token_count = view_u8(serialized, DENSE_HEADER, k // 2), u8(0), u32(0)
    for i in range(len(nibbles)):
        low, high = u8(nibbles[i] & 15), u8(nibbles[i] >> 4)
        highest = max(highest, max(low, high))
        aux_token_count = u32(aux_token_count + u8(low == _AUX_TOKEN) + u8(high == _AUX_TOKEN))
    aux_entries = 0
    for entry in _aux_of(serialized):
        slot = entry & (k - 1)
        aux_entries += entry != 0
        if entry and (
            entry >> SLOT_BITS < cur_min + _AUX_TOKEN or nibbles[slot >> 1] >> 4 * (slot & 1) & 15 != _AUX_TOKEN
        ):
            return faults.BAD_CONTENT
    header.empty = cur_min + highest == 0
    is_valid = aux_entries == aux_count and aux_token_count == aux_count and cur_min + highest <= MAX_VALUE
    return faults.SOUND if is_valid else faults.BAD_CONTENT


@inline
def _check_dense(serialized: Bytes, header: Any) -> int:
    k, hll_type = 1 << header.k, _hll_type(serialized)
    header.entries, header.dense = k, True
    if len(serialized) < DENSE_HEADER:
        return faults.TRUNCATED
    if hll_type == _HLL_4:
        return _check_nibbles(serialized, header)
    size = k if hll_type == _HLL_8 else 3 * k // 4
    fault = check_length(serialized, DENSE_HEADER + size + (hll_type == _HLL_6))
    if fault:
        return fault
    body, bits = view_u8(serialized, DENSE_HEADER, size), u8(0)
    for i in range(size):
        bits = u8(bits | body[i])
    header.empty = bits == 0
    return faults.BAD_CONTENT if hll_type == _HLL_8 and bits > MAX_VALUE else faults.SOUND


@kernel
def check(sketches: SketchArrays) -> None:
    """Set `fault`, and for a sound image `k`, `dense`, `empty` and `entries`. Each has 8 bytes at least."""
    for row in range(len(sketches.sizes)):
        serialized, header = span_at(sketches, row), sketches.headers[row]
        mode = read_u8(serialized, _MODE) & 3
        header.k = read_u8(serialized, _LG_K)
        if read_u8(serialized, _VERSION) != 1:
            header.fault = faults.UNKNOWN_VERSION
        elif not MIN_LG_K <= header.k <= MAX_LG_K:
            header.fault = faults.BAD_SIZE
        elif (
            mode > _DENSE
            or _hll_type(serialized) > _HLL_8
            or read_u8(serialized, _PREAMBLE_INTS) != _PREAMBLE_INTS_BY_MODE[mode]
        ):
            header.fault = faults.BAD_LAYOUT
        elif mode == _DENSE:
            header.fault = _check_dense(serialized, header)
        else:
            header.fault = _check_sparse(serialized, header)


@inline
def add_coupons(registers: BytesOut, coupons: UInt32s) -> None:
    mask = u64(len(registers) - 1)
    for i in range(len(coupons)):
        slot = u64(coupons[i]) & mask
        registers[slot] = max(registers[slot], u8(coupons[i] >> SLOT_BITS))


@helper
def add_registers(registers: BytesOut, serialized: Bytes) -> None:
    """Raise `registers` to those of a dense image, which folds down if it has more."""
    k, hll_type, cur_min = len(registers), _hll_type(serialized), u8(read_u8(serialized, _COUNT))
    for first in range(0, 1 << read_u8(serialized, _LG_K), k):
        if hll_type == _HLL_4:
            nibbles = view_u8(serialized, DENSE_HEADER + first // 2, k // 2)
            for i in range(0, len(nibbles) - 31, 32):
                raise_64_by_nibbles(registers, nibbles, i, cur_min)
            for slot in range(k & 63):
                registers[slot] = max(registers[slot], u8((nibbles[slot >> 1] >> 4 * (slot & 1) & 15) + cur_min))
        elif hll_type == _HLL_8:
            values = view_u8(serialized, DENSE_HEADER + first, k)
            for slot in range(k):
                registers[slot] = max(registers[slot], values[slot])
        else:
            for slot in range(k):
                bit = 6 * (first + slot)
                registers[slot] = max(
                    registers[slot], u8(read_u16(serialized, DENSE_HEADER + bit // 8) >> bit % 8 & 63)
                )
    if hll_type == _HLL_4:
        add_coupons(registers, _aux_of(serialized))


def register_scratch(headers: Headers) -> BytesOut:
    """Scratch space for the registers of the largest of these sketches."""
    return np.empty(1 << int(headers["k"].max()), np.uint8)


@inline
def min_register(registers: Bytes) -> int:
    minimum = u8(MAX_VALUE)
    for slot in range(len(registers)):
        minimum = min(minimum, registers[slot])
    return i64(minimum)


@helper
def count_equal(registers: Bytes, value: int) -> int:
    count, value_byte = u32(0), u8(value)
    for slot in range(len(registers)):
        count = u32(count + u8(registers[slot] == value_byte))
    return i64(count)


@helper
def harmonic_sums(registers: Bytes) -> tuple[float, float]:
    """The sum of 2^-value over the registers below 32, and over the others. Exact, in any order."""
    low, high, any_bits = 0, 0, u8(0)
    for slot in range(len(registers)):
        low += (1 << 31) >> (registers[slot] & 63)
        any_bits = u8(any_bits | registers[slot])
    if any_bits & 32:  # Rare, so the first loop is spared this sum.
        for slot in range(len(registers)):
            value = registers[slot] & 63
            high += 1 << (63 - value) if value >= 32 else 0
    return low / 2.0**31, high / 2.0**63


@inline
def _write_preamble(out: BytesOut, at: int, mode: int, lg_k: int, lg_cells: int, flags: int, count: int) -> None:
    """`mode` may have a packing above its two bits."""
    start = _PREAMBLE_INTS_BY_MODE[mode & 3] | 1 << 8 * _VERSION | HLL_FAMILY << 8 * _FAMILY | lg_k << 8 * _LG_K
    write_i64(out, at, start | lg_cells << 8 * _LG_ARR | flags << 8 * _FLAGS | count << 8 * _COUNT | mode << 8 * _MODE)


@inline
def _lg_table_size(count: int, lg_size: int) -> int:
    """The hash table that DataSketches would have grown for `count` entries."""
    while 4 * count > 3 << lg_size:
        lg_size += 1
    return lg_size


@helper
def write_sparse(out: BytesOut, at: int, lg_k: int, coupons: Ints, count: int) -> int:
    """Write the first `count` of these sorted coupons as an image. Returns where it ends."""
    flags = _COMPACT | (_OUT_OF_ORDER if count else _EMPTY)
    if count <= _LIST_LIMIT:
        _write_preamble(out, at, _LIST, lg_k, _LG_LIST_SIZE, flags, count)
        at += 8
    else:
        _write_preamble(out, at, _SET, lg_k, _lg_table_size(count, _LG_INIT_SET_SIZE), flags, 0)
        write_u32(out, at + _SET_COUNT, count)
        at += SPARSE_HEADER
    cells = view_u32(out, at, count)
    for cell in range(count):
        cells[cell] = coupons[cell]
    return at + 4 * count


@helper
def write_dense(out: BytesOut, at: int, lg_k: int, registers: BytesOut) -> int:
    """Write these registers as an image. Returns where it ends."""
    cur_min, highest = u8(MAX_VALUE), u8(0)
    for slot in range(len(registers)):
        cur_min, highest = min(cur_min, registers[slot]), max(highest, registers[slot])
    pairs = view_u16(registers, 0, len(registers) // 2)
    nibbles = view_u8(out, at + DENSE_HEADER, len(pairs))
    for pair in range(len(pairs)):
        low, high = u8(pairs[pair] - cur_min), u8((pairs[pair] >> 8) - cur_min)
        nibbles[pair] = min(low, u8(_AUX_TOKEN)) | min(high, u8(_AUX_TOKEN)) << 4
    end, aux_count = at + DENSE_HEADER + len(nibbles), 0
    if highest >= cur_min + _AUX_TOKEN:
        for slot in range(len(registers)):
            if registers[slot] >= cur_min + _AUX_TOKEN:
                write_u32(out, end + 4 * aux_count, read_u8(registers, slot) << SLOT_BITS | slot)
                aux_count += 1
    lg_cells = _lg_table_size(aux_count, _LG_INIT_AUX_SIZES[lg_k - MIN_LG_K]) if aux_count else 0
    _write_preamble(out, at, _DENSE, lg_k, lg_cells, _COMPACT | _OUT_OF_ORDER, i64(cur_min))
    below_32, from_32 = harmonic_sums(registers)
    write_f64(out, at + _HIP, 0.0)
    write_f64(out, at + _LOW_SUM, below_32)
    write_f64(out, at + _HIGH_SUM, from_32)
    write_u32(out, at + _NUM_AT_CUR_MIN, count_equal(registers, i64(cur_min)))
    write_u32(out, at + _AUX_COUNT, aux_count)
    return end + 4 * aux_count


@inline
def write_set_header(serialized: BytesOut, lg_k: int, lg_cells: int, count: int) -> None:
    """Write the header of an updatable sparse image, in front of its hash table of coupons."""
    _write_preamble(serialized, 0, _SET, lg_k, lg_cells, _OUT_OF_ORDER, 0)
    write_u32(serialized, _SET_COUNT, count)


@inline
def write_hll_8_header(serialized: BytesOut, lg_k: int) -> None:
    """Write as much of an HLL_8 header, in front of its registers, as `check` and a merge read."""
    _write_preamble(serialized, 0, _DENSE | _HLL_8 << 2, lg_k, 0, _OUT_OF_ORDER, 0)
