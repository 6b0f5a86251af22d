"""The thread-local sketches of `hll` and `compact_count`, which one thread updates in place.

While a group has few coupons, its memory is a hash table of them. After that, the same memory holds a cell for each
slot: a one-byte register, or a two-byte bitmap of the 16 lowest levels. A coupon's level is its rank. A coupon above
those levels does not fit in a bitmap, and is returned to the caller.
"""

from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import Bytes, BytesOut, Ints, IntsOut, UInt32s, i64, inline, kernel, u8, u16, u32, u64
from polars_sketch.core.memory import (
    read_u32,
    stack_ints,
    stack_words,
    trailing_zeros,
    view_u8,
    view_u16,
    view_u32,
    write_bytes,
    zeroed,
)
from polars_sketch.core.spans import bytes_of
from polars_sketch.core.tokens import Tokens
from polars_sketch.core.vectors import mask_at_least
from polars_sketch.kinds.distinct.hll import serialization
from polars_sketch.kinds.toolkit.sparse_or_dense import DENSE

HEADER_SPACE = 64  # Bytes reserved before each body: enough for any header, and a whole cache line.
BITMAP_LEVELS = 16
_LG_MIN_BODY_SIZE = 7  # This size keeps the hash table of the smallest sketches at most a quarter full.
_BLOCK_SIZE = 1024  # `_add` processes rows in blocks of this size, with its scratch space on the stack.
_FLOOR_INTERVAL = 16  # The floor is recomputed after this many rows for each slot.
_MIN_USEFUL_FLOOR = 2  # With this floor or a higher one, at least three coupons in four can be skipped.


@inline
def stride_of(lg_k: int, as_bitmaps: bool) -> int:
    """Return the bytes that one group takes in the table, including the space for a header."""
    return HEADER_SPACE + (1 << max(lg_k + as_bitmaps, _LG_MIN_BODY_SIZE))


class ThreadLocalCoupons:
    """A table of thread-local sketches, with `stride` bytes for each group. It grows as groups appear.

    A group's count is 0 while it is unused, its number of coupons while it is sparse, and DENSE after that.
    """

    def __init__(self, lg_k: int, group_count: int, *, as_bitmaps: bool) -> None:
        self.lg_k, self.stride = lg_k, stride_of(lg_k, as_bitmaps)
        # A group's memory is cleared when its first value arrives.
        self.table, self._counts = np.empty(0, np.uint8), np.zeros(group_count, np.int64)
        self._scratch, self._add = np.empty(self.stride, np.uint8), _add_to_bitmaps if as_bitmaps else _add_to_registers

    def add(self, group_ids: UInt32s, tokens: Tokens, group_count: int) -> Ints:
        """Add tokens to their groups, whose ids are all below `group_count`. Return the rows that were not added."""
        rejected_rows, counts = np.empty(len(tokens), np.int64), self._counts[:group_count]
        if len(counts) * self.stride > len(self.table):
            old_table = self.table
            self.table = np.empty(min(2 * len(counts), len(self._counts)) * self.stride, np.uint8)
            self.table[: len(old_table)] = old_table
        table = _Table(self.table, counts, self.lg_k, group_count == 1, self._scratch)
        return rejected_rows[: self._add(table, group_ids, tokens.rows, rejected_rows)]

    def counts(self) -> Ints:
        """Return the groups' counts, up to the last group that received a value."""
        return self._counts[: np.flatnonzero(self._counts).max(initial=-1) + 1]


class _Table(NamedTuple):
    """The state of a `ThreadLocalCoupons`, in the form that a kernel takes."""

    cells: BytesOut
    counts: IntsOut
    lg_k: int
    has_one_group: bool
    scratch: BytesOut


@inline
def _update_cell(cells: BytesOut, offset: int, coupon: int, as_bitmaps: bool) -> None:
    """Add a coupon to the bitmap or register at byte `offset`."""
    if as_bitmaps:
        view_u16(cells, offset, 1)[0] |= 1 << (coupon >> serialization.SLOT_BITS) >> 1
    else:
        cells[offset] = max(cells[offset], u8(coupon >> serialization.SLOT_BITS))


@inline
def _add_to_sparse(table: _Table, body: BytesOut, count: int, coupon: int, as_bitmaps: bool) -> int:
    """Add a coupon to a sparse sketch, and convert it to dense above the limit. Return its new count, or DENSE."""
    if count == 0:
        zeroed(body, 0, len(body))
    cells, mask = view_u32(body, 0, len(body) >> 2), (1 << table.lg_k) - 1
    cell = (coupon & mask) << as_bitmaps >> 2  # Start at its dense cell, which was just read and is in cache.
    while cells[cell] != coupon and cells[cell]:
        cell = (cell + 1) & (len(cells) - 1)
    count += cells[cell] == 0
    cells[cell] = coupon
    if count <= serialization.sparse_limit(table.lg_k):
        return count
    write_bytes(table.scratch, 0, body)
    zeroed(body, 0, len(body))
    for old_coupon in view_u32(table.scratch, 0, len(cells)):
        _update_cell(body, (old_coupon & mask) << as_bitmaps, i64(old_coupon), as_bitmaps)
    return DENSE


@inline
def _floor_of(body: Bytes, as_bitmaps: bool) -> int:
    """Return the *floor* of a dense sketch: a rank such that no coupon of that rank or lower can change any slot."""
    if not as_bitmaps:
        return serialization.min_register(body)
    bitmaps, common_bits = view_u16(body, 0, len(body) >> 1), u16(0xFFFF)
    for slot in range(len(bitmaps)):
        common_bits = u16(common_bits & bitmaps[slot])
    return trailing_zeros(~u64(common_bits))


@inline
def _list_rows_above(floor: int, coupons: UInt32s, slow_rows: IntsOut) -> int:
    """List in `slow_rows` the rows of a full block whose rank is above the floor, and return their number.

    In a single large group there are few such rows, and vector instructions find them.
    """
    slow_count = 0
    for start in range(0, _BLOCK_SIZE, 64):
        above_floor = mask_at_least(
            coupons, start, u32(min(floor + 1, serialization.MAX_VALUE) << serialization.SLOT_BITS)
        )
        while above_floor:
            slow_rows[slow_count] = start + trailing_zeros(above_floor)
            above_floor &= above_floor - u64(1)
            slow_count += 1
    return slow_count


@inline
def _add_fast_rows(
    table: _Table, group_ids: UInt32s, coupons: UInt32s, offsets: UInt32s, slow_rows: IntsOut, as_bitmaps: bool
) -> int:
    """Add the coupons of dense sketches, and skip duplicates that are found at the first probe of a sparse sketch.

    Lists all other rows in `slow_rows`, and returns their number. `offsets` has the byte offset of each row's cell.
    """
    cells, counts, slow_count = table.cells, table.counts, 0
    for i in range(len(coupons)):
        count, offset, coupon = counts[group_ids[i]], offsets[i], coupons[i]
        if count == DENSE and not (as_bitmaps and coupon >> serialization.SLOT_BITS > BITMAP_LEVELS):
            _update_cell(cells, i64(offset), i64(coupon), as_bitmaps)
        elif count <= 0 or read_u32(cells, offset & ~3) != coupon:
            slow_rows[slow_count] = i
            slow_count += 1
    return slow_count


@inline
def _add(table: _Table, group_ids: UInt32s, coupons: UInt32s, rejected_rows: IntsOut, as_bitmaps: bool) -> int:
    """Add each coupon to its group. List the rows that were not added in `rejected_rows`, and return their number."""
    cells, counts, stride, slots = table.cells, table.counts, stride_of(table.lg_k, as_bitmaps), 1 << table.lg_k
    offsets, slow_rows = view_u32(bytes_of(stack_words(_BLOCK_SIZE // 2)), 0, _BLOCK_SIZE), stack_ints(_BLOCK_SIZE)
    rejected_count = floor = 0
    for start in range(0, len(coupons), _BLOCK_SIZE):
        block_group_ids, block = group_ids[start : start + _BLOCK_SIZE], coupons[start : start + _BLOCK_SIZE]
        if table.has_one_group and counts[0] == DENSE and start & (_FLOOR_INTERVAL * slots - 1) == 0:
            floor = _floor_of(view_u8(cells, HEADER_SPACE, slots << as_bitmaps), as_bitmaps)
        if floor >= _MIN_USEFUL_FLOOR and len(block) == _BLOCK_SIZE:
            slow_count = _list_rows_above(floor, block, slow_rows)
        else:
            for i in range(len(block)):
                group_start = u32(block_group_ids[i] * u32(stride))
                offsets[i] = group_start + HEADER_SPACE + ((block[i] & slots - 1) << as_bitmaps)
            slow_count = _add_fast_rows(table, block_group_ids, block, offsets, slow_rows, as_bitmaps)
        for j in range(slow_count):
            group, coupon = i64(block_group_ids[slow_rows[j]]), i64(block[slow_rows[j]])
            if as_bitmaps and coupon >> serialization.SLOT_BITS > BITMAP_LEVELS:
                rejected_rows[rejected_count] = start + slow_rows[j]
                rejected_count += 1
            elif counts[group] == DENSE:
                _update_cell(
                    cells, group * stride + HEADER_SPACE + ((coupon & slots - 1) << as_bitmaps), coupon, as_bitmaps
                )
            elif coupon:
                body = view_u8(cells, group * stride + HEADER_SPACE, stride - HEADER_SPACE)
                counts[group] = _add_to_sparse(table, body, counts[group], coupon, as_bitmaps)
    return rejected_count


@kernel
def _add_to_registers(table: _Table, group_ids: UInt32s, coupons: UInt32s, rejected_rows: IntsOut) -> int:
    """Run `_add` for `hll`. Every group id must be within `table.counts` and `table.cells`."""
    return _add(table, group_ids, coupons, rejected_rows, False)


@kernel
def _add_to_bitmaps(table: _Table, group_ids: UInt32s, coupons: UInt32s, rejected_rows: IntsOut) -> int:
    """Run `_add` for `compact_count`, with the same requirements as `_add_to_registers`."""
    return _add(table, group_ids, coupons, rejected_rows, True)
