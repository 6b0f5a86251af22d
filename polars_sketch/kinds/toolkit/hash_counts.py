"""An open-addressing hash table from hashes to counts, for kinds that identify a value by its hash alone.

The table has one row for each slot, with a KEY and a COUNT. A key of 0 marks a free slot.
"""

import secrets

import numpy as np

from polars_sketch.core.jit import IntRows, IntRowsOut, Ints, helper, inline, u64
from polars_sketch.core.memory import scale_to

KEY, COUNT = 0, 1
# The table is at most a quarter full, because most lookups are for keys that it does not contain.
_SLOTS_PER_KEY = 4
_INITIAL_KEYS = 16


def table_for(max_keys: int) -> IntRowsOut:
    """Allocate a table for up to `max_keys` keys. Call `clear` before using it.

    The last row holds a random multiplier, so that crafted hashes cannot be made to collide. No output depends on it.
    """
    table = np.empty((_SLOTS_PER_KEY * int(max_keys) + 2, 2), np.int64)
    table[-1, KEY] = secrets.randbits(63) | 1
    return table


@inline
def clear(table: IntRowsOut, max_keys: int) -> int:
    """Clear as many slots as `max_keys` keys need.

    Return that number of slots, which the other functions take as `size`.
    """
    size = _SLOTS_PER_KEY * max_keys + 1
    for slot in range(size):
        table[slot, KEY] = table[slot, COUNT] = 0
    return size


@inline
def slot_of(table: IntRows, size: int, key: int) -> int:
    """Return the slot that holds `key`, or else the free slot where it belongs."""
    mixed = u64(key) * u64(table[u64(len(table) - 1), KEY])
    slot = scale_to((mixed ^ mixed >> u64(32)) * u64(0x9E3779B97F4A7C15), size)
    while table[u64(slot), KEY] != key and table[u64(slot), KEY]:
        slot = slot + 1 if slot + 1 < size else 0
    return u64(slot)


@inline
def add_if_new(table: IntRowsOut, size: int, key: int) -> bool:
    """Insert `key`, using the table as a set. Return whether the key was new."""
    slot = slot_of(table, size, key)
    is_new = table[slot, KEY] == 0
    table[slot, KEY] = key
    return is_new


@helper
def rebuild(table: IntRowsOut, keys: Ints) -> tuple[int, int]:
    """Rebuild the table as a set of only these keys. Return its size, and how many more keys it can take.

    The new capacity is about twice the number of keys, if the table is large enough. Rebuilding whenever the set is
    full therefore takes amortised constant time for each key. It both grows the set and drops keys that are no longer
    needed.
    """
    capacity = min(2 * len(keys) + _INITIAL_KEYS, (len(table) - 2) // _SLOTS_PER_KEY)
    size = clear(table, capacity)
    for key in keys:
        add_if_new(table, size, key)
    return size, capacity - len(keys)
