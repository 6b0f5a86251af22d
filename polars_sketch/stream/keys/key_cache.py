"""A small cache, used by one thread at a time, from the raw words of recent keys to their group ids.

Keys with equal raw words are equal. So a row that hits the cache skips all of the key table's work: making the words
canonical, loading the record, claiming the group, and comparing long strings. Long strings can hit too, because all
rows that come from one entry of a Parquet dictionary have the same view. Rows that miss are looked up in the table,
which alone assigns ids.

An entry is a head word, followed by the key's raw words. The high half of the head is the null mask, and the low half
is the group id.
"""

from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import IntRowsOut, IntsOut, UInt32s, UInt32sOut, i64, inline, u64
from polars_sketch.core.memory import address_of, trailing_zeros, word_at
from polars_sketch.stream.keys.block import BLOCK_ROWS, ENTRY, MISSED, NULL_MASK, WORDS

_FREE = -1  # The head of a free entry. No key has every bit of its null mask set.
_HASH_MULTIPLIER = u64(0x9E3779B97F4A7C15)
_PROBE_STEP = 25_033  # Odd, and large so that probing escapes from a run of successive integer keys.
# The hash is not seeded, so crafted keys could make probing long. After this many probes, the row goes to the table.
_MAX_PROBES = 16
_ENTRIES_PER_KEY = 8  # At this load, few keys need a second probe, which costs a mispredicted branch.
_MIN_ENTRIES, _MAX_ENTRIES = 1 << 11, 1 << 16  # A larger key cache would miss the CPU cache as often as the table does.
_MIN_ROWS_PER_KEY = 8  # If keys repeat less often than this, inserting them costs more than the hits save.
# After the cache has not paid off, this many rows bypass it. Trying again then costs a few percent at most.
_BYPASS_ROWS = 1 << 22

# The elements of `KeyCache.counters`. The first three are reset whenever the cache is cleared.
_KEYS = 0  # The number of entries in use.
_ROWS = 1  # The number of rows that have been looked up.
_HAS_LONG_STRINGS = 2
_BYPASS_ROWS_LEFT = 3  # The number of further rows that go straight to the table.
_REQUESTED_ENTRIES = 4  # The size that the cache asks the pool for, after it filled up too soon.
_COUNTER_COUNT = 5


class KeyCache(NamedTuple):
    entries: IntsOut
    size: int  # The number of entries, which is a power of two.
    counters: IntsOut


class KeyCachePool:
    """Lends each key cache to one thread at a time."""

    def __init__(self, key_words: int) -> None:
        self._stride = key_words + 1
        self._idle: list[tuple[tuple[int, int], KeyCache]] = []

    def take(self, sequence: tuple[int, int]) -> KeyCache:
        """Return a cache for one morsel. `sequence` is the morsel's round and its index within that round.

        An idle cache is replaced by an empty one if it is too small, or if a later morsel has used it. A row that hits
        the cache makes no claim, and this morsel must still claim the keys that it shares with the later morsel.
        """
        try:
            last_sequence, cache = self._idle.pop()
        except IndexError:
            return self._new(_MIN_ENTRIES)
        counters = cache.counters
        new_size = min(max(counters[_REQUESTED_ENTRIES], _ENTRIES_PER_KEY * counters[_KEYS], cache.size), _MAX_ENTRIES)
        return cache if new_size == cache.size and last_sequence <= sequence else self._new(int(new_size))

    def give_back(self, cache: KeyCache, sequence: tuple[int, int]) -> None:
        self._idle.append((sequence, cache))

    def _new(self, entries: int) -> KeyCache:
        size = 1 << (entries - 1).bit_length()
        return KeyCache(np.full(size * self._stride, _FREE), size, np.zeros(_COUNTER_COUNT, np.int64))


@inline
def should_use_cache(cache: KeyCache, rows: int, is_new_chunk: bool) -> bool:
    """Return whether the next block of rows should be looked up in the cache.

    The cache is cleared first if it is more than half full, or if it holds long strings from an earlier chunk. If it
    has served too few rows by then, it is bypassed for a while.
    """
    counters = cache.counters
    is_full = 2 * counters[_KEYS] > cache.size
    # In another chunk, the same view may stand for another long string.
    if is_full or (is_new_chunk and counters[_HAS_LONG_STRINGS]):
        if max(_MIN_ROWS_PER_KEY * counters[_KEYS], cache.size) > counters[_ROWS]:
            counters[_BYPASS_ROWS_LEFT] = _BYPASS_ROWS
            counters[_REQUESTED_ENTRIES] = _ENTRIES_PER_KEY * cache.size if is_full else 0
        counters[_KEYS] = counters[_ROWS] = counters[_HAS_LONG_STRINGS] = 0
        for i in range(len(cache.entries)):
            cache.entries[i] = _FREE
    if counters[_BYPASS_ROWS_LEFT] > 0:
        counters[_BYPASS_ROWS_LEFT] -= rows
        return False
    counters[_ROWS] += rows
    return True


@inline
def _cell(block: IntRowsOut, field: int, i: int) -> int:
    """Return `block[field, i]`. With `BLOCK_ROWS` as a constant stride, one register can address all fields."""
    return word_at(address_of(block) + 8 * (field * BLOCK_ROWS + i))


@inline
def _home_entry(cache: KeyCache, key_words: int, block: IntRowsOut, i: int) -> int:
    """Return the index of the entry at which probing for the key of row `i` starts."""
    bits = u64(trailing_zeros(u64(cache.size)))
    # This hash keeps successive integers, such as dates or categorical codes, in the same CPU cache lines.
    if key_words == 1:
        key = u64(_cell(block, WORDS, i))
        return i64(key + ((key >> bits) * _HASH_MULTIPLIER >> u64(64) - bits)) & cache.size - 1
    mixed = u64(0)
    for word in range(key_words):
        mixed = (mixed + u64(_cell(block, WORDS + word, i))) * _HASH_MULTIPLIER
    return i64(mixed >> u64(64) - bits)


@inline
def _entry_matches(entries: IntsOut, entry: int, key_words: int, block: IntRowsOut, i: int) -> bool:
    """Return whether the entry that starts at the word `entry` has the null mask and raw words of row `i`."""
    difference = entries[entry] >> 32 ^ _cell(block, NULL_MASK, i)
    for word in range(key_words):
        difference |= entries[entry + 1 + word] ^ _cell(block, WORDS + word, i)
    return difference == 0


@inline
def _find(cache: KeyCache, key_words: int, block: IntRowsOut, group_ids: UInt32sOut) -> int:
    """Do the work of `look_up_cached`. One pass tries each row's first entry, and a second probes on for the rest."""
    entries = cache.entries
    stride = key_words + 1
    retry_count = miss_count = 0
    for i in range(len(group_ids)):
        entry = stride * _home_entry(cache, key_words, block, i)
        group_ids[i] = entries[entry]
        if not _entry_matches(entries, entry, key_words, block, i):
            block[MISSED, retry_count] = i
            retry_count += 1
    for i in block[MISSED][:retry_count]:
        home_entry = _home_entry(cache, key_words, block, i)
        for probe in range(_MAX_PROBES):
            entry = stride * (home_entry + probe * _PROBE_STEP & cache.size - 1)
            if entries[entry] == _FREE or _entry_matches(entries, entry, key_words, block, i):
                break
        if _entry_matches(entries, entry, key_words, block, i):
            group_ids[i] = entries[entry]
            continue
        # The entry stays free until `insert_missed` writes its head. If two rows pick the same entry, the later row
        # overwrites both the words and the head, so they stay consistent.
        entries[entry] = _FREE
        mask = block[NULL_MASK, i]
        block[MISSED, miss_count] = i
        block[ENTRY, miss_count] = entry
        block[NULL_MASK, miss_count] = mask
        for word in range(key_words):
            entries[entry + 1 + word] = block[WORDS + word, miss_count] = block[WORDS + word, i]
        miss_count += 1
    return miss_count


@inline
def look_up_cached(cache: KeyCache, key_words: int, block: IntRowsOut, group_ids: UInt32sOut) -> int:
    """Assign the group id of each row of a freshly loaded block whose key is cached. Return the number of misses.

    The keys of the missed rows are moved to the front of the block, to be looked up in the table. The caller must then
    pass the table's ids to `insert_missed`.
    """
    # With a constant, the compiler unrolls the loops over the words.
    if key_words == 1:
        return _find(cache, 1, block, group_ids)
    if key_words == 2:
        return _find(cache, 2, block, group_ids)
    if key_words == 3:
        return _find(cache, 3, block, group_ids)
    if key_words == 4:
        return _find(cache, 4, block, group_ids)
    return _find(cache, key_words, block, group_ids)


@inline
def insert_missed(
    cache: KeyCache, block: IntRowsOut, table_group_ids: UInt32s, any_long: bool, group_ids: UInt32sOut
) -> None:
    """Write the ids that the table has found for the missed rows to their cache entries, and to `group_ids`."""
    cache.counters[_HAS_LONG_STRINGS] |= any_long
    for i in range(len(table_group_ids)):
        cache.counters[_KEYS] += cache.entries[block[ENTRY, i]] == _FREE
        cache.entries[block[ENTRY, i]] = block[NULL_MASK, i] << 32 | table_group_ids[i]
        group_ids[block[MISSED, i]] = table_group_ids[i]
