"""A small table from hashes to counts, for the kinds that know a value only by its hash."""

import numpy as np

from polars_sketch.core.jit import IntRows, IntRowsOut, inline, u64
from polars_sketch.core.memory import scale_to

KEY, COUNT = 0, 1
# A quarter full at most: most lookups are for hashes that it lacks.
_SLOTS_PER_KEY = 4
_ODD = u64(0x9E3779B97F4A7C15)


def table_for(keys: int) -> IntRowsOut:
    return np.empty((_SLOTS_PER_KEY * int(keys) + 1, 2), np.int64)


@inline
def clear(table: IntRowsOut, keys: int) -> int:
    """Empty as much of the table as this many keys need. Returns that size."""
    size = _SLOTS_PER_KEY * keys + 1
    for slot in range(size):
        table[slot, KEY] = table[slot, COUNT] = 0
    return size


@inline
def slot_of(table: IntRows, size: int, key: int) -> int:
    """The slot with this key, or the free one, with key 0, where it belongs."""
    slot = scale_to(u64(key) * _ODD, size)
    while table[u64(slot), KEY] != key and table[u64(slot), KEY]:
        slot = slot + 1 if slot + 1 < size else 0
    return u64(slot)
