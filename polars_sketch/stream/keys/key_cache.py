"""The keys that one thread has met lately, as they lie in memory, with their groups' numbers.

Equal bits are equal keys. So a row that is found here needs none of the key table's work: no canonical form, no second
load, no claim, and no look at a long string, whose view is the same in all rows that came from one entry of a Parquet
dictionary. Other rows go on to the table, which stays the authority.

An entry is a head and then the key's raw words. The head is the null mask above the group's number.
"""

from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import IntRowsOut, IntsOut, UInt32s, UInt32sOut, i64, inline, u64
from polars_sketch.core.memory import address_of, trailing_zeros, word_at
from polars_sketch.stream.keys.block import BLOCK_ROWS, ENTRY, MISSED, NULL_MASK, WORDS

_FREE = -1  # No key has every bit of the mask.
_HASH_MULTIPLIER = u64(0x9E3779B97F4A7C15)
_PROBE_STEP = 25_033  # Odd and long, so that a key gets out of a run of successive integers.
_MAX_PROBES = 16  # The hash has no secret, so chosen keys could make a search long. They go to the table instead.
_ENTRIES_PER_KEY = 8  # Then few keys lie beyond their first entry, where a branch is mispredicted.
_MIN_ENTRIES, _MAX_ENTRIES = 1 << 11, 1 << 16  # Beyond that, it misses the cache as often as the table does.
_MIN_ROWS_PER_KEY = 8  # If keys come back less often, entering them costs more than finding them saves.
_BYPASS_ROWS = 1 << 22  # After the shortcut has not paid. Trying again then costs a few percent at most.

# A shortcut's `counters`. The first three count from when it was last cleared.
_KEYS = 0  # How many entries are taken.
_ROWS = 1  # How many rows have tried it.
_HAS_LONG_STRINGS = 2
_BYPASS_ROWS_LEFT = 3  # How many more rows go straight to the table.
_REQUESTED_ENTRIES = 4  # The size that it asks of the pool, having filled up too soon.
_COUNTER_COUNT = 5


class KeyCache(NamedTuple):
    entries: IntsOut
    size: int  # How many entries there are: a power of two.
    counters: IntsOut


class KeyCachePool:
    """Lends each shortcut to one thread at a time."""

    def __init__(self, key_words: int) -> None:
        self._stride = key_words + 1
        self._idle: list[tuple[tuple[int, int], KeyCache]] = []

    def take(self, sequence: tuple[int, int]) -> KeyCache:
        """A shortcut for a piece, whose `sequence` is its round and its position in that.

        It gets an empty one in place of one that is too small, or that a later piece has used: a row that is found here
        makes no claim, and this piece must still claim the keys that the later one has met.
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
    """Tell whether a block of rows should try the shortcut.

    First it is cleared if more than half of its entries are taken, or if its long strings lay in an earlier chunk. If
    it has served too few rows by then, it sits out for a while.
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
    """`block[row, at]`. With the length of a row as a constant, all rows together take one register."""
    return word_at(address_of(block) + 8 * (field * BLOCK_ROWS + i))


@inline
def _home_entry(cache: KeyCache, key_words: int, block: IntRowsOut, i: int) -> int:
    """The number of the entry at which the search for a row's key starts."""
    bits = u64(trailing_zeros(u64(cache.size)))
    if key_words == 1:  # Successive integers, such as dates or the codes of a Categorical, share cache lines this way.
        key = u64(_cell(block, WORDS, i))
        return i64(key + ((key >> bits) * _HASH_MULTIPLIER >> u64(64) - bits)) & cache.size - 1
    mixed = u64(0)
    for word in range(key_words):
        mixed = (mixed + u64(_cell(block, WORDS + word, i))) * _HASH_MULTIPLIER
    return i64(mixed >> u64(64) - bits)


@inline
def _entry_matches(entries: IntsOut, entry: int, key_words: int, block: IntRowsOut, i: int) -> bool:
    """Whether the entry that starts at this word has the row's null mask and raw words."""
    difference = entries[entry] >> 32 ^ _cell(block, NULL_MASK, i)
    for word in range(key_words):
        difference |= entries[entry + 1 + word] ^ _cell(block, WORDS + word, i)
    return difference == 0


@inline
def _find(cache: KeyCache, key_words: int, block: IntRowsOut, group_ids: UInt32sOut) -> int:
    """See `look_up_cached`. One pass tries each row's first entry, and another searches on for the rows left over."""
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
        # The entry stays free until `insert_missed` writes its head. If two rows take it, the later one wins both times.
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
    """Number the rows of a freshly loaded block whose keys are known. Returns how many others there are.

    Their keys move to the block's front, for the table to look up. `insert_missed` must follow with what that finds.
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
    """Write the numbers that the table has `table_group_ids` for the missed rows into their entries, and into `group_ids`."""
    cache.counters[_HAS_LONG_STRINGS] |= any_long
    for i in range(len(table_group_ids)):
        cache.counters[_KEYS] += cache.entries[block[ENTRY, i]] == _FREE
        cache.entries[block[ENTRY, i]] = block[NULL_MASK, i] << 32 | table_group_ids[i]
        group_ids[block[MISSED, i]] = table_group_ids[i]
