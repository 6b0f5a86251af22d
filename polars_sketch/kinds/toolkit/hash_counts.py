"""A small table from hashes to counts, for the kinds that know a value only by its hash."""

import secrets

import numpy as np

from polars_sketch.core.jit import IntRows, IntRowsOut, Ints, helper, inline, u64
from polars_sketch.core.memory import scale_to

KEY, COUNT = 0, 1
# A quarter full at most: most lookups are for hashes that it lacks.
_SLOTS_PER_KEY = 4
_INITIAL_KEYS = 16


def table_for(max_keys: int) -> IntRowsOut:
    """Its last row holds a random multiplier, so that forged hashes cannot pile up. No output depends on it."""
    table = np.empty((_SLOTS_PER_KEY * int(max_keys) + 2, 2), np.int64)
    table[-1, KEY] = secrets.randbits(63) | 1
    return table


@inline
def clear(table: IntRowsOut, max_keys: int) -> int:
    """Empty as much of the table as this many keys need. Returns that size."""
    size = _SLOTS_PER_KEY * max_keys + 1
    for slot in range(size):
        table[slot, KEY] = table[slot, COUNT] = 0
    return size


@inline
def slot_of(table: IntRows, size: int, key: int) -> int:
    """The slot with this key, or the free one, with key 0, where it belongs."""
    mixed = u64(key) * u64(table[u64(len(table) - 1), KEY])
    slot = scale_to((mixed ^ mixed >> u64(32)) * u64(0x9E3779B97F4A7C15), size)
    while table[u64(slot), KEY] != key and table[u64(slot), KEY]:
        slot = slot + 1 if slot + 1 < size else 0
    return u64(slot)


@inline
def add_if_new(table: IntRowsOut, size: int, key: int) -> bool:
    """Use the table as a set. Tells whether it lacked the key."""
    slot = slot_of(table, size, key)
    is_new = table[slot, KEY] == 0
    table[slot, KEY] = key
    return is_new


@helper
def rebuild(table: IntRowsOut, keys: Ints) -> tuple[int, int]:
    """Make the table a set of just these keys. Returns its size, and how many more keys it takes.

    That is about as many again, as far as the table has room, so that starting over whenever it is full costs
    a constant time for each key. This way a set grows, and sheds the keys that no longer matter.
    """
    capacity = min(2 * len(keys) + _INITIAL_KEYS, (len(table) - 2) // _SLOTS_PER_KEY)
    size = clear(table, capacity)
    for key in keys:
        add_if_new(table, size, key)
    return size, capacity - len(keys)
