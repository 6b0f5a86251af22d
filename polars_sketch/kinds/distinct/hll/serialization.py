"""The DataSketches HLL format. Every variant is read, and compact HLL_4 is written. See docs/formats.md.

A sketch in DataSketches' LIST or SET mode is called sparse here, and a sketch in its HLL mode dense.
"""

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
from polars_sketch.core.spans import prefetch_next_span, span_at
from polars_sketch.core.vectors import raise_64_by_nibbles
from polars_sketch.kinds.contract import Headers, SketchArrays
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.datasketches import HLL_FAMILY, check_length

MIN_LG_K, MAX_LG_K = 4, 21
MAX_VALUE = 63
SLOT_BITS = 26
SPARSE_HEADER, DENSE_HEADER = 12, 40

# Byte offsets in the preamble. `_COUNT` holds a list's coupon count, or a dense sketch's minimum register.
_PREAMBLE_INTS, _VERSION, _FAMILY, _LG_K, _LG_ARR, _FLAGS, _COUNT, _MODE = range(8)
# Offsets of the fields after the first 8 bytes. A set has only the first, and a dense sketch has the others.
_SET_COUNT, _HIP, _LOW_SUM, _HIGH_SUM, _NUM_AT_CUR_MIN, _AUX_COUNT = 8, 8, 16, 24, 32, 36

_LIST, _SET, _DENSE = 0, 1, 2
_PREAMBLE_INTS_BY_MODE = 2, 3, 10  # The size of each mode's preamble, in words of 4 bytes.
_LG_LIST_SIZE, _LG_INIT_SET_SIZE = 3, 5
_HLL_4, _HLL_6, _HLL_8 = 0, 1, 2
_EMPTY, _COMPACT, _OUT_OF_ORDER = 0x04, 0x08, 0x10
_LIST_LIMIT = 7
_AUX_TOKEN = 15  # This nibble means that the register is in the aux table, which follows the nibbles.
_LG_INIT_AUX_SIZES = (2, 2, 2, 3, 3, 3, 4, 4, 5, 5, 6, 7, 8, 9, 10, 11, 12, 13)


@inline
def sparse_limit(lg_k: int) -> int:
    """Return the maximum number of coupons in a sparse sketch."""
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
    """Return the length of a sparse sketch's coupon array. Like DataSketches, compute the size if it was not stored."""
    count, lg_cells = _coupon_count(serialized), read_u8(serialized, _LG_ARR)
    if read_u8(serialized, _FLAGS) & _COMPACT:
        return count
    if read_u8(serialized, _PREAMBLE_INTS) == _PREAMBLE_INTS_BY_MODE[_LIST]:
        return max(count, _LIST_LIMIT + 1)
    return 1 << (min(lg_cells, 32) if lg_cells >= _LG_INIT_SET_SIZE else _lg_table_size(count, _LG_INIT_SET_SIZE))


@inline
def coupons_of(serialized: Bytes) -> UInt32s:
    """Return the coupon array of a sparse sketch. In an updatable sketch, the free cells are zeros."""
    return view_u32(serialized, 4 * read_u8(serialized, _PREAMBLE_INTS), _sparse_cells(serialized))


@inline
def stored_estimate(serialized: Bytes) -> float:
    """Return the HIP estimate of a dense sketch, or 0 if it has no valid one."""
    hip = read_f64(serialized, _HIP)
    return hip if not read_u8(serialized, _FLAGS) & _OUT_OF_ORDER and 0 < hip < math.inf else 0.0


@inline
def _aux_cells(serialized: Bytes) -> int:
    """Return the length of the aux table. An unused table is treated as padding, because some writers omit it."""
    count, lg_cells = read_u32(serialized, _AUX_COUNT), read_u8(serialized, _LG_ARR)
    if read_u8(serialized, _FLAGS) & _COMPACT or not count:
        return count
    return 1 << (min(lg_cells, 32) if lg_cells else _LG_INIT_AUX_SIZES[read_u8(serialized, _LG_K) - MIN_LG_K])


@inline
def _aux_of(serialized: Bytes) -> UInt32s:
    """Return the aux table of an HLL_4 sketch: coupons for the registers that do not fit in a nibble."""
    return view_u32(serialized, DENSE_HEADER + (1 << read_u8(serialized, _LG_K) >> 1), _aux_cells(serialized))


@inline
def _hll_type(serialized: Bytes) -> int:
    """Return `_HLL_4`, `_HLL_6` or `_HLL_8`."""
    return read_u8(serialized, _MODE) >> 2 & 3


@inline
def _check_sparse(serialized: Bytes, header: Any) -> int:
    """Validate a sketch in LIST or SET mode, fill in its header, and return the error code."""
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
    return faults.VALID if nonzero_count == count and valid_count == count else faults.BAD_CONTENT


@inline
def _check_nibbles(serialized: Bytes, header: Any) -> int:
    """Validate the registers and aux table of an HLL_4 sketch, set `empty`, and return the error code."""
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
    return faults.VALID if is_valid else faults.BAD_CONTENT


@inline
def _check_dense(serialized: Bytes, header: Any) -> int:
    """Validate a sketch in HLL mode, fill in its header, and return the error code."""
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
    return faults.BAD_CONTENT if hll_type == _HLL_8 and bits > MAX_VALUE else faults.VALID


@kernel
def check(sketches: SketchArrays) -> None:
    """Validate each sketch, and set `fault`, `k`, `dense`, `empty` and `entries`. Each must have at least 8 bytes."""
    for row in range(len(sketches.sizes)):
        prefetch_next_span(sketches, row)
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
    """Raise each coupon's register to the coupon's rank."""
    mask = u64(len(registers) - 1)
    for i in range(len(coupons)):
        slot = u64(coupons[i]) & mask
        registers[slot] = max(registers[slot], u8(coupons[i] >> SLOT_BITS))


@helper
def add_registers(registers: BytesOut, serialized: Bytes) -> None:
    """Merge a serialized dense sketch into `registers`, downsizing it if it has more registers."""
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
    """Allocate scratch space for the registers of the largest of these sketches."""
    return np.empty(1 << int(headers["k"].max()), np.uint8)


@inline
def min_register(registers: Bytes) -> int:
    minimum = u8(MAX_VALUE)
    for slot in range(len(registers)):
        minimum = min(minimum, registers[slot])
    return i64(minimum)


@helper
def count_equal(registers: Bytes, value: int) -> int:
    """Return how many registers equal `value`."""
    count, value_byte = u32(0), u8(value)
    for slot in range(len(registers)):
        count = u32(count + u8(registers[slot] == value_byte))
    return i64(count)


@helper
def harmonic_sums(registers: Bytes) -> tuple[float, float]:
    """Return the sums of 2^-register over the registers below 32 and over the rest (DataSketches' kxq0 and kxq1).

    The sums are computed with integers, so they do not depend on the order of the registers.
    """
    low, high, any_bits = 0, 0, u8(0)
    for slot in range(len(registers)):
        low += (1 << 31) >> (registers[slot] & 63)
        any_bits = u8(any_bits | registers[slot])
    if any_bits & 32:  # This is rare, so the second sum has a separate loop.
        for slot in range(len(registers)):
            value = registers[slot] & 63
            high += 1 << (63 - value) if value >= 32 else 0
    return low / 2.0**31, high / 2.0**63


@inline
def _write_preamble(out: BytesOut, at: int, mode: int, lg_k: int, lg_cells: int, flags: int, count: int) -> None:
    """Write the first 8 bytes of a sketch. `mode` is the whole mode byte, with the HLL type above its low two bits."""
    start = _PREAMBLE_INTS_BY_MODE[mode & 3] | 1 << 8 * _VERSION | HLL_FAMILY << 8 * _FAMILY | lg_k << 8 * _LG_K
    write_i64(out, at, start | lg_cells << 8 * _LG_ARR | flags << 8 * _FLAGS | count << 8 * _COUNT | mode << 8 * _MODE)


@inline
def _lg_table_size(count: int, lg_size: int) -> int:
    """Return log2 of the size to which DataSketches would grow a table of 2^`lg_size` cells for `count` entries."""
    while 4 * count > 3 << lg_size:
        lg_size += 1
    return lg_size


@helper
def write_sparse(out: BytesOut, at: int, lg_k: int, coupons: Ints, count: int) -> int:
    """Serialize the first `count` of these sorted coupons, and return the end offset."""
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
    """Serialize the registers as compact HLL_4, and return the end offset."""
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
    """Write the header of an updatable sketch in SET mode, in front of its hash table of coupons."""
    _write_preamble(serialized, 0, _SET, lg_k, lg_cells, _OUT_OF_ORDER, 0)
    write_u32(serialized, _SET_COUNT, count)


@inline
def write_hll_8_header(serialized: BytesOut, lg_k: int) -> None:
    """Write an HLL_8 header in front of the registers. Only the fields that `check` and a merge read are written."""
    _write_preamble(serialized, 0, _DENSE | _HLL_8 << 2, lg_k, 0, _OUT_OF_ORDER, 0)
