"""Sketches of coupons that a thread updates in place, for `hll` and `compact_count`.

A group has a hash table of its coupons while they are few. Then the same memory holds a cell for each slot: a
register of one byte, or a bitmap of the 16 lowest levels in two. A coupon's level is its rank, and those
of a higher level are left to the caller.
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
from polars_sketch.core.vectors import at_least_of_64
from polars_sketch.kinds.distinct.hll import serialization
from polars_sketch.kinds.toolkit.sparse_or_dense import DENSE

HEADER_ROOM = 64  # Enough for any header, and a whole cache line.
BITMAP_LEVELS = 16
_LG_LEAST_BODY = 7  # So many bytes keep the hash table of the smallest sketches a quarter full at most.
_RUN = 1024  # So many rows go through the steps of `_add` together, with their scratch on the stack.
_ROWS_A_SLOT = 16  # After so many, the floor is looked for again.
_USEFUL_FLOOR = 2  # From here on, three coupons in four can be passed over.


@inline
def stride_of(lg_k: int, as_bitmaps: bool) -> int:
    """The bytes for a group. The room in front is for a header."""
    return HEADER_ROOM + (1 << max(lg_k + as_bitmaps, _LG_LEAST_BODY))


class ThreadLocalCoupons:
    def __init__(self, lg_k: int, groups: int, *, as_bitmaps: bool) -> None:
        self.lg_k, self.stride = lg_k, stride_of(lg_k, as_bitmaps)
        # A group's memory is cleared when its first value comes.
        self.table, self._counts = np.empty(0, np.uint8), np.zeros(groups, np.int64)
        self._spare, self._add = np.empty(self.stride, np.uint8), _add_to_bitmaps if as_bitmaps else _add_to_registers

    def add(self, groups: UInt32s, tokens: Tokens, count: int) -> Ints:
        left, counts = np.empty(len(tokens), np.int64), self._counts[:count]
        if len(counts) * self.stride > len(self.table):
            old, self.table = self.table, np.empty(min(2 * len(counts), len(self._counts)) * self.stride, np.uint8)
            self.table[: len(old)] = old
        table = _Table(self.table, counts, self.lg_k, count == 1, self._spare)
        return left[: self._add(table, groups, tokens.rows, left)]

    def counts(self) -> Ints:
        """Up to the last group that got a value."""
        return self._counts[: np.flatnonzero(self._counts).max(initial=-1) + 1]


class _Table(NamedTuple):
    cells: BytesOut
    counts: IntsOut
    lg_k: int
    has_one_group: bool
    spare: BytesOut


@inline
def _raise(cells: BytesOut, place: int, coupon: int, as_bitmaps: bool) -> None:
    if as_bitmaps:
        view_u16(cells, place, 1)[0] |= 1 << (coupon >> serialization.SLOT_BITS) >> 1
    else:
        cells[place] = max(cells[place], u8(coupon >> serialization.SLOT_BITS))


@inline
def _add_coupon(table: _Table, body: BytesOut, count: int, coupon: int, as_bitmaps: bool) -> int:
    """Add to a sparse sketch. Returns its new count."""
    if count == 0:
        zeroed(body, 0, len(body))
    cells, mask = view_u32(body, 0, len(body) >> 2), (1 << table.lg_k) - 1
    cell = (coupon & mask) << as_bitmaps >> 2  # Where its slot would be, which has just been looked at.
    while cells[cell] != coupon and cells[cell]:
        cell = (cell + 1) & (len(cells) - 1)
    count += cells[cell] == 0
    cells[cell] = coupon
    if count <= serialization.sparse_limit(table.lg_k):
        return count
    write_bytes(table.spare, 0, body)
    zeroed(body, 0, len(body))
    for kept in view_u32(table.spare, 0, len(cells)):
        _raise(body, (kept & mask) << as_bitmaps, i64(kept), as_bitmaps)
    return DENSE


@inline
def _floor_of(body: Bytes, as_bitmaps: bool) -> int:
    """A rank up to which no coupon changes any slot."""
    if not as_bitmaps:
        return serialization.least_of(body)
    bitmaps, common = view_u16(body, 0, len(body) >> 1), u16(0xFFFF)
    for slot in range(len(bitmaps)):
        common = u16(common & bitmaps[slot])
    return trailing_zeros(~u64(common))


@inline
def _list_above(floor: int, coupons: UInt32s, others: IntsOut) -> int:
    """In one large group few coupons are above the floor, and vector instructions pick those out."""
    waiting = 0
    for start in range(0, _RUN, 64):
        marks = at_least_of_64(coupons, start, u32(min(floor + 1, serialization.MAX_VALUE) << serialization.SLOT_BITS))
        while marks:
            others[waiting], marks, waiting = start + trailing_zeros(marks), marks & marks - u64(1), waiting + 1
    return waiting


@inline
def _add_where_plain(
    table: _Table, groups: UInt32s, coupons: UInt32s, places: UInt32s, others: IntsOut, as_bitmaps: bool
) -> int:
    """Deal with the rows that have a cell, or repeat a coupon. Lists the others, and returns how many they are."""
    cells, counts, waiting = table.cells, table.counts, 0
    for at in range(len(coupons)):
        count, place, coupon = counts[groups[at]], places[at], coupons[at]
        if count == DENSE and not (as_bitmaps and coupon >> serialization.SLOT_BITS > BITMAP_LEVELS):
            _raise(cells, i64(place), i64(coupon), as_bitmaps)
        elif count <= 0 or read_u32(cells, place & ~3) != coupon:
            others[waiting] = at
            waiting += 1
    return waiting


@inline
def _add(table: _Table, groups: UInt32s, coupons: UInt32s, left: IntsOut, as_bitmaps: bool) -> int:
    """List in `left` the rows that are not taken. Returns how many those are."""
    cells, counts, stride, slots = table.cells, table.counts, stride_of(table.lg_k, as_bitmaps), 1 << table.lg_k
    places, others = view_u32(bytes_of(stack_words(_RUN // 2)), 0, _RUN), stack_ints(_RUN)
    passed = floor = 0
    for start in range(0, len(coupons), _RUN):
        own_groups, own = groups[start : start + _RUN], coupons[start : start + _RUN]
        if table.has_one_group and counts[0] == DENSE and start & (_ROWS_A_SLOT * slots - 1) == 0:
            floor = _floor_of(view_u8(cells, HEADER_ROOM, slots << as_bitmaps), as_bitmaps)
        if floor >= _USEFUL_FLOOR and len(own) == _RUN:
            waiting = _list_above(floor, own, others)
        else:
            for at in range(len(own)):
                first = u32(own_groups[at] * u32(stride))
                places[at] = first + HEADER_ROOM + ((own[at] & slots - 1) << as_bitmaps)
            waiting = _add_where_plain(table, own_groups, own, places, others, as_bitmaps)
        for listed in range(waiting):
            group, coupon = i64(own_groups[others[listed]]), i64(own[others[listed]])
            if as_bitmaps and coupon >> serialization.SLOT_BITS > BITMAP_LEVELS:
                left[passed] = start + others[listed]
                passed += 1
            elif counts[group] == DENSE:
                _raise(cells, group * stride + HEADER_ROOM + ((coupon & slots - 1) << as_bitmaps), coupon, as_bitmaps)
            elif coupon:
                body = view_u8(cells, group * stride + HEADER_ROOM, stride - HEADER_ROOM)
                counts[group] = _add_coupon(table, body, counts[group], coupon, as_bitmaps)
    return passed


@kernel
def _add_to_registers(table: _Table, groups: UInt32s, coupons: UInt32s, left: IntsOut) -> int:
    """`_add` for `hll`. Every group number is below the length of `table.counts`, and has room in `table.cells`."""
    return _add(table, groups, coupons, left, False)


@kernel
def _add_to_bitmaps(table: _Table, groups: UInt32s, coupons: UInt32s, left: IntsOut) -> int:
    """The same for `compact_count`."""
    return _add(table, groups, coupons, left, True)
