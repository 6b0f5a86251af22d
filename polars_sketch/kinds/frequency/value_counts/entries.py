"""Entries, which are values with counts, and a hash table that indexes them.

An entry is a row with the columns of an item (see `interfaces.py`). It begins like a VALUE token, so it points to the
value's bytes, which are not copied until a body is written.
"""

from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import FloatsOut, IntRows, IntRowsOut, Ints, IntsOut, helper, inline, kernel, u64
from polars_sketch.core.memory import CACHE_LINE, address_of, bytes_at, prefetch, read_u8
from polars_sketch.core.spans import same_bytes
from polars_sketch.core.tokens import ADDRESS, HASH, SHAPE, value_size
from polars_sketch.kinds.interfaces import COUNT, SLACK
from polars_sketch.kinds.toolkit.sorting import count_below

MIN_TABLE_SIZE = 16
# A table is presized for the stored entries, but only up to this limit, because many sketches may repeat values.
_MAX_PRESIZED_ENTRIES = 1 << 20
# A slot of a table has an entry's index in these bits, and the top bits of its hash above them. A free slot is -1.
INDEX_BITS = (1 << 40) - 1
_PREFETCH_DISTANCE = 24  # A value is prefetched this many rows before it is compared.


class InputArrays(NamedTuple):
    """The entries of the input sketches and the tokens, each with group offsets, in the form that a kernel takes."""

    stored: IntRows
    stored_offsets: Ints
    tokens: IntRows
    group_offsets: Ints


def table_for(max_entries: int) -> IntsOut:
    """Allocate a hash table that can grow to `max_entries` entries."""
    # A table grows to be at most half full with twice its entries, and its size is rounded up to a power of two.
    return np.empty(max(8 * int(max_entries), MIN_TABLE_SIZE), np.int64)


@inline
def compare(left: IntRows, i: int, right: IntRows, j: int) -> int:
    """Return a negative number, 0 or a positive number, by the *stored order*: hash, size, tag and then bytes."""
    if left[i, HASH] != right[j, HASH]:
        return left[i, HASH] - right[j, HASH]
    if left[i, SHAPE] != right[j, SHAPE]:
        return left[i, SHAPE] - right[j, SHAPE]
    return compare_bytes(left[i, ADDRESS], right[j, ADDRESS], value_size(left[i, SHAPE]))


@inline
def compare_bytes(left_address: int, right_address: int, size: int) -> int:
    """Like `compare`, for the bytes of two values of the same size."""
    left, right = bytes_at(left_address, size), bytes_at(right_address, size)
    for at in range(size):
        if left[at] != right[at]:
            return read_u8(left, at) - read_u8(right, at)
    return 0


@inline
def prefetch_value(tokens: IntRows, row: int) -> None:
    """Prefetch the value of a later row, because a group's values are scattered over the input."""
    if row + _PREFETCH_DISTANCE < len(tokens):
        address, shape = tokens[u64(row + _PREFETCH_DISTANCE), ADDRESS], tokens[u64(row + _PREFETCH_DISTANCE), SHAPE]
        prefetch(address)
        prefetch(address + min(value_size(shape), CACHE_LINE))  # The value may extend into the next cache line.


@inline
def slot_word(value_hash: int, entry: int) -> int:
    """Return what a slot holds for the entry with this hash and index."""
    return value_hash & ~INDEX_BITS | entry


@inline
def find(table: Ints, size: int, entries: IntRows, rows: IntRows, row: int) -> tuple[int, int]:
    """Return the index and the slot of the entry with this row's value, or else -1 and the free slot for it."""
    value_hash, shape = rows[row, HASH], rows[row, SHAPE]
    slot, length = value_hash & (size - 1), value_size(shape)
    while table[slot] >= 0:
        entry = table[slot] & INDEX_BITS
        if (
            table[slot] == slot_word(value_hash, entry)
            and entries[entry, SHAPE] == shape
            and same_bytes(bytes_at(entries[entry, ADDRESS], length), bytes_at(rows[row, ADDRESS], length))
        ):
            return entry, slot
        slot = (slot + 1) & (size - 1)
    return -1, slot


@helper
def fill_table(table: IntsOut, entries: IntRows, start: int, end: int, capacity: int) -> int:
    """Rebuild the table over the distinct entries from `start` to `end`, and return its size.

    The table is sized to be at most half full with `capacity` entries.
    """
    size = MIN_TABLE_SIZE
    while size < 2 * capacity:
        size *= 2
    for i in range(size):
        table[i] = -1
    for entry in range(start, end):
        slot = entries[entry, HASH] & (size - 1)
        while table[u64(slot)] >= 0:
            slot = (slot + 1) & (size - 1)
        table[u64(slot)] = slot_word(entries[entry, HASH], entry)
    return size


@inline
def set_entry(entries: IntRowsOut, at: int, rows: IntRows, row: int, count: int, slack: int) -> None:
    """Set `entries[at]` to the value in `rows[row]`, with this count and slack."""
    entries[at, HASH], entries[at, ADDRESS], entries[at, SHAPE] = rows[row, HASH], rows[row, ADDRESS], rows[row, SHAPE]
    entries[at, COUNT], entries[at, SLACK] = count, slack


@kernel
def tally(inputs: InputArrays, thresholds: Ints, table: IntsOut, out: IntRowsOut, out_offsets: IntsOut) -> None:
    """Sum each group's stored entries and tokens by value, for the hashes below the group's threshold."""
    stored, stored_offsets, tokens, group_offsets = inputs
    for group in range(len(thresholds)):
        start = end = out_offsets[group]
        expected_entries = min(stored_offsets[group + 1] - stored_offsets[group], _MAX_PRESIZED_ENTRIES)
        size = fill_table(table, out, start, end, expected_entries + expected_entries // 2)
        for rows, offsets in ((stored, stored_offsets), (tokens, group_offsets)):
            for row in range(offsets[group], offsets[group + 1]):
                if not 0 < rows[row, HASH] < thresholds[group]:
                    continue
                prefetch_value(rows, row)
                later_hash = rows[min(row + _PREFETCH_DISTANCE, len(rows) - 1), HASH]
                prefetch(address_of(table) + 8 * (later_hash & (size - 1)))
                count = rows[row, COUNT] if rows.shape[1] > COUNT else 1
                slack = rows[row, SLACK] if rows.shape[1] > SLACK else 0
                entry, slot = find(table, size, out, rows, row)
                if entry >= 0:
                    out[entry, COUNT] += count
                    out[entry, SLACK] += slack
                    continue
                set_entry(out, end, rows, row, count, slack)
                table[slot] = slot_word(rows[row, HASH], end)
                end += 1
                if 2 * (end - start) > size:
                    size = fill_table(table, out, start, end, 2 * (end - start - 1))
        out_offsets[group + 1] = end


@kernel
def count_rows(tokens: IntRows, group_offsets: Ints, counts: IntsOut) -> None:
    """Write the total weight of each group's tokens. A null has no weight."""
    for group in range(len(counts)):
        count = 0
        for row in range(group_offsets[group], group_offsets[group + 1]):
            count += (tokens[row, HASH] != 0) * (tokens[row, COUNT] if tokens.shape[1] > COUNT else 1)
        counts[group] = count


@kernel
def look_up(entries: IntRows, group_offsets: Ints, sketch_indices: Ints, tokens: IntRows, counts: FloatsOut) -> None:
    """Write the count of each token that its sketch lists. `counts` must be zeroed, and entries in stored order."""
    for row in range(len(sketch_indices)):
        sketch_entries = entries[group_offsets[sketch_indices[row]] : group_offsets[sketch_indices[row] + 1]]
        for i in range(count_below(sketch_entries[:, HASH], tokens[row, HASH]), len(sketch_entries)):
            order = compare(sketch_entries, i, tokens, row)
            if order >= 0:
                counts[row] = sketch_entries[i, COUNT] if order == 0 else 0
                break
