"""Rows of values with counts, and a hash table over them.

An entry begins like a VALUE token, so the value's bytes stay where they are until a body is written.
"""

from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import FloatsOut, IntRows, IntRowsOut, Ints, IntsOut, helper, inline, kernel, u64
from polars_sketch.core.memory import CACHE_LINE, bytes_at, prefetch, read_u8
from polars_sketch.core.spans import same_bytes
from polars_sketch.core.tokens import ADDRESS, HASH, SHAPE, value_size
from polars_sketch.kinds.interfaces import COUNT, SLACK
from polars_sketch.kinds.toolkit.sorting import count_below

FIRST_TABLE = 16
_PRESIZED = 1 << 20  # The stored entries tell how large a table will get, unless they are of many sketches.
_LOOK_AHEAD = 24  # So many rows before a value is compared, it is asked into the cache.


class InputArrays(NamedTuple):
    """For each group to write: entries of stored sketches, and then tokens. Both come with the groups' offsets."""

    stored: IntRows
    stored_groups: Ints
    tokens: IntRows
    groups: Ints


def table_for(entries: int) -> IntsOut:
    """Room for a table that grows to this many entries."""
    # It is made half full at most for twice its entries, and then rounded up to a power of two.
    return np.empty(max(8 * int(entries), FIRST_TABLE), np.int64)


@inline
def compare(left: IntRows, i: int, right: IntRows, j: int) -> int:
    """The sign of the order in which entries are stored: by hash, size, tag and bytes."""
    if left[i, HASH] != right[j, HASH]:
        return left[i, HASH] - right[j, HASH]
    if left[i, SHAPE] != right[j, SHAPE]:
        return left[i, SHAPE] - right[j, SHAPE]
    size = value_size(left[i, SHAPE])
    first, second = bytes_at(left[i, ADDRESS], size), bytes_at(right[j, ADDRESS], size)
    for at in range(size):
        if first[at] != second[at]:
            return read_u8(first, at) - read_u8(second, at)
    return 0


@inline
def look_ahead(tokens: IntRows, row: int) -> None:
    """A group's values lie scattered over the input, so ask for them early."""
    if row + _LOOK_AHEAD < len(tokens):
        address, shape = tokens[u64(row + _LOOK_AHEAD), ADDRESS], tokens[u64(row + _LOOK_AHEAD), SHAPE]
        prefetch(address)
        prefetch(address + min(value_size(shape), CACHE_LINE))  # It may reach into the next line.


@inline
def slot_of(table: Ints, size: int, entries: IntRows, rows: IntRows, row: int) -> int:
    """The slot that names the entry with this row's value, or the free one (-1) where it belongs."""
    value, shape, mask = rows[row, HASH], rows[row, SHAPE], u64(size - 1)
    slot, length = u64(value) & mask, value_size(shape)
    while table[slot] >= 0:
        entry = u64(table[slot])
        if (
            entries[entry, HASH] == value
            and entries[entry, SHAPE] == shape
            and same_bytes(bytes_at(entries[entry, ADDRESS], length), bytes_at(rows[row, ADDRESS], length))
        ):
            break
        slot = (slot + u64(1)) & mask
    return slot


@helper
def fill_table(table: IntsOut, entries: IntRows, start: int, end: int, room: int) -> int:
    """Index these distinct entries in a table that would be at most half full with `room`. Returns its size."""
    size = FIRST_TABLE
    while size < 2 * room:
        size *= 2
    for at in range(size):
        table[at] = -1
    for entry in range(start, end):
        slot = entries[entry, HASH] & (size - 1)
        while table[u64(slot)] >= 0:
            slot = (slot + 1) & (size - 1)
        table[u64(slot)] = entry
    return size


@inline
def set_entry(entries: IntRowsOut, at: int, rows: IntRows, row: int, count: int, slack: int) -> None:
    entries[at, HASH], entries[at, ADDRESS], entries[at, SHAPE] = rows[row, HASH], rows[row, ADDRESS], rows[row, SHAPE]
    entries[at, COUNT], entries[at, SLACK] = count, slack


@kernel
def tally(inputs: InputArrays, ceilings: Ints, table: IntsOut, out: IntRowsOut, out_groups: IntsOut) -> None:
    """Add up each group's entries and tokens by value, for the hashes below its ceiling."""
    stored, stored_groups, tokens, groups = inputs
    for group in range(len(ceilings)):
        start = end = out_groups[group]
        expected = min(stored_groups[group + 1] - stored_groups[group], _PRESIZED)
        size = fill_table(table, out, start, end, expected + expected // 2)
        for rows, offsets in ((stored, stored_groups), (tokens, groups)):
            for row in range(offsets[group], offsets[group + 1]):
                if not 0 < rows[row, HASH] < ceilings[group]:
                    continue
                look_ahead(rows, row)
                count = rows[row, COUNT] if rows.shape[1] > COUNT else 1
                slack = rows[row, SLACK] if rows.shape[1] > SLACK else 0
                slot = slot_of(table, size, out, rows, row)
                if table[slot] >= 0:
                    out[table[slot], COUNT] += count
                    out[table[slot], SLACK] += slack
                    continue
                set_entry(out, end, rows, row, count, slack)
                table[slot] = end
                end += 1
                if 2 * (end - start) > size:
                    size = fill_table(table, out, start, end, 2 * (end - start - 1))
        out_groups[group + 1] = end


@kernel
def count_rows(tokens: IntRows, groups: Ints, counts: IntsOut) -> None:
    """How many rows each group's tokens stand for. A null stands for none."""
    for group in range(len(counts)):
        count = 0
        for row in range(groups[group], groups[group + 1]):
            count += (tokens[row, HASH] != 0) * (tokens[row, COUNT] if tokens.shape[1] > COUNT else 1)
        counts[group] = count


@kernel
def look_up(entries: IntRows, groups: Ints, which: Ints, wanted: IntRows, counts: FloatsOut) -> None:
    """Set the count of each wanted token that the group `which` names has. Each group's entries are in stored order."""
    for row in range(len(which)):
        own = entries[groups[which[row]] : groups[which[row] + 1]]
        for at in range(count_below(own[:, HASH], wanted[row, HASH]), len(own)):
            order = compare(own, at, wanted, row)
            if order >= 0:
                counts[row] = own[at, COUNT] if order == 0 else 0
                break
