"""Summing the entries of serialized bodies by value, without unpacking them first.

When many sketches are merged, most entries repeat a value, and few values may be kept. So values are looked up by a
cheap hash here, and only the values that are kept need their real hash afterwards. The sums are entries with three more
columns, which hold up to 24 bytes of the value. A short value is therefore compared without reading its first
occurrence again, which would be a cache miss.
"""

from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import Bytes, IntRowsOut, IntsOut, helper, i64, inline, u64
from polars_sketch.core.memory import (
    CACHE_LINE,
    address_of,
    bytes_at,
    prefetch,
    read_i64,
    read_u8,
    scale_to,
    stack_ints,
    view_i64,
)
from polars_sketch.core.murmur import short_tail
from polars_sketch.core.spans import same_bytes
from polars_sketch.core.tokens import ADDRESS, HASH, SHAPE, shape_of, value_size
from polars_sketch.kinds.frequency.value_counts.entries import INDEX_BITS, fill_table, slot_word, table_for
from polars_sketch.kinds.interfaces import COUNT, ITEM_COLUMNS, SLACK
from polars_sketch.kinds.toolkit.varints import read_varint

# The columns that follow those of an entry: the value's first, second and last 8 bytes. They may overlap.
_FIRST, _SECOND, _LAST, _COLUMNS = range(ITEM_COLUMNS, ITEM_COLUMNS + 4)
_BYTES_IN_COLUMNS = 24
_RUN = 64  # The number of entries whose slots and sums are prefetched together.
_BYTES_AHEAD = 1024  # How far ahead of the current entry a body is prefetched.
_MAX_PRESIZED_ENTRIES = 1 << 16  # A larger table would not fit a core's cache, and many entries may repeat values.
# Arbitrary odd numbers with about half of their bits set.
_SALT_1, _SALT_2, _SALT_3 = 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D, 0x369DEA0F31A53F85


class Tally(NamedTuple):
    """The sums of one group, and a hash table that indexes them: see `entries.py`."""

    sums: IntRowsOut
    table: IntsOut

    @staticmethod
    def allocate(max_entries: int) -> "Tally":
        """Allocate room for `max_entries` values and a spare one. Each sum is aligned to fill one cache line."""
        words = np.empty((max_entries + 2) * _COLUMNS, np.int64)
        first = -words.ctypes.data % CACHE_LINE // 8
        sums = words[first : first + (max_entries + 1) * _COLUMNS].reshape(-1, _COLUMNS)
        return Tally(sums, table_for(max_entries))


@inline
def _row(sums: IntRowsOut, index: int) -> IntsOut:
    """Return `sums[index]`. The constant width makes this faster than indexing."""
    return view_i64(bytes_at(address_of(sums), CACHE_LINE * len(sums)), CACHE_LINE * index, _COLUMNS)


@inline
def _mix(left: int, right: int) -> int:
    """Multiply two words, and fold the upper half of the product onto the lower half."""
    return i64(u64(left) * u64(right)) ^ scale_to(u64(left), right)


@inline
def _describe(value: Bytes, row: IntsOut) -> None:
    """Set the columns of `row` that hold the value's bytes, and its cheap hash. `row[SHAPE]` must be set."""
    size = len(value)
    if size >= 8:
        first, second, last = read_i64(value, 0), read_i64(value, min(8, size - 8)), read_i64(value, size - 8)
    else:
        first = second = last = i64(short_tail(value)[0])
    state, at = _mix(first ^ _SALT_1, second ^ _SALT_2) ^ row[SHAPE], 16
    while at < size - 8:
        state, at = _mix(state ^ read_i64(value, at), _SALT_3), at + 8
    row[_FIRST], row[_SECOND], row[_LAST] = first, second, last
    row[HASH] = i64(u64(_mix(state ^ last, _SALT_3)) >> u64(1))


@inline
def _add(tally: Tally, size: int, end: int, row: IntsOut) -> int:
    """Add an entry to its value's sum, and return the new number of sums.

    A branch on whether the value is new would often be mispredicted. So the value is always written as a sum of zero
    after the last one, and a free slot leads there.
    """
    sums, table = tally
    spare = _row(sums, end)
    for column in range(_COLUMNS):
        spare[column] = row[column]
    spare[COUNT] = spare[SLACK] = 0
    slot, length = row[HASH] & (size - 1), value_size(row[SHAPE])
    while True:
        if table[slot] ^ row[HASH] <= INDEX_BITS:  # The slot is free, or its bits of the hash match.
            entry = min(table[slot] & INDEX_BITS, end)
            total = _row(sums, entry)
            difference = total[SHAPE] ^ row[SHAPE] | total[_FIRST] ^ row[_FIRST]
            difference |= total[_SECOND] ^ row[_SECOND] | total[_LAST] ^ row[_LAST]
            if not difference and (
                length <= _BYTES_IN_COLUMNS
                or same_bytes(bytes_at(total[ADDRESS], length), bytes_at(row[ADDRESS], length))
            ):
                table[slot] = slot_word(row[HASH], entry)
                total[COUNT] += row[COUNT]
                total[SLACK] += row[SLACK]
                return end + (entry == end)
        slot = (slot + 1) & (size - 1)


@inline
def clear(tally: Tally, entry_count: int) -> int:
    """Empty the table for a group with this many entries, and return its size."""
    return fill_table(tally.table, tally.sums, 0, 0, min(entry_count, _MAX_PRESIZED_ENTRIES))


@helper
def add_entries(tally: Tally, size: int, end: int, serialized: Bytes, level: int) -> tuple[int, int]:
    """Add the serialized entries of a valid body to the first `end` sums, with `level` subtracted from each slack.

    `size` is the table's size, from `clear`. Returns the new size, and the new number of sums.
    """
    sums, table = tally
    run, at = stack_ints(_RUN * _COLUMNS), 0
    while at < len(serialized):
        length = 0
        while length < _RUN and at < len(serialized):
            row, tag = run[length * _COLUMNS :], read_u8(serialized, at)
            value_bytes, start = read_varint(serialized, at + 1)
            row[COUNT], at = read_varint(serialized, start + value_bytes)
            slack, at = read_varint(serialized, at)
            row[ADDRESS], row[SHAPE], row[SLACK] = (
                address_of(serialized) + start,
                shape_of(value_bytes, tag),
                slack - level,
            )
            _describe(bytes_at(row[ADDRESS], value_bytes), row)
            prefetch(address_of(serialized) + at + _BYTES_AHEAD)
            prefetch(address_of(table) + 8 * (row[HASH] & (size - 1)))
            length += 1
        for i in range(length):
            entry = table[run[i * _COLUMNS + HASH] & (size - 1)] & INDEX_BITS
            # A free slot gives -1 here, without a branch. It does no harm to prefetch that.
            prefetch(address_of(sums) + CACHE_LINE * ((entry + 1 & INDEX_BITS) - 1))
        for i in range(length):
            end = _add(tally, size, end, run[i * _COLUMNS :])
            if 2 * end > size:
                size = fill_table(table, sums, 0, end, 2 * (end - 1))
    return size, end
