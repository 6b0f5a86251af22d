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
_SPREAD = u64(0x9E3779B97F4A7C15)
_PROBE_STEP = 25_033  # Odd and long, so that a key gets out of a run of successive integers.
_MOST_PROBES = 16  # The hash has no secret, so chosen keys could make a search long. They go to the table instead.
_ENTRIES_A_KEY = 8  # Then few keys lie beyond their first entry, where a branch is mispredicted.
_LEAST_ENTRIES, _MOST_ENTRIES = 1 << 11, 1 << 16  # Beyond that, it misses the cache as often as the table does.
_ROWS_A_KEY = 8  # If keys come back less often, entering them costs more than finding them saves.
_ROWS_TO_SIT_OUT = 1 << 22  # After the shortcut has not paid. Trying again then costs a few percent at most.

# A shortcut's `facts`. The first three count from when it was last cleared.
_KEYS = 0  # How many entries are taken.
_ROWS = 1  # How many rows have tried it.
_HAS_LONG_STRINGS = 2
_SITTING_OUT = 3  # How many more rows go straight to the table.
_WANTED_ENTRIES = 4  # The size that it asks of the pool, having filled up too soon.
_FACTS = 5


class KeyCache(NamedTuple):
    entries: IntsOut
    size: int  # How many entries there are: a power of two.
    facts: IntsOut


class KeyCachePool:
    """Lends each shortcut to one thread at a time."""

    def __init__(self, key_words: int) -> None:
        self._stride = key_words + 1
        self._idle: list[tuple[tuple[int, int], KeyCache]] = []

    def take(self, turn: tuple[int, int]) -> KeyCache:
        """A shortcut for a piece, whose `turn` is its round and its position in that.

        It gets an empty one in place of one that is too small, or that a later piece has used: a row that is found here
        makes no claim, and this piece must still claim the keys that the later one has met.
        """
        try:
            last_turn, shortcut = self._idle.pop()
        except IndexError:
            return self._new(_LEAST_ENTRIES)
        facts = shortcut.facts
        wanted = min(max(facts[_WANTED_ENTRIES], _ENTRIES_A_KEY * facts[_KEYS], shortcut.size), _MOST_ENTRIES)
        return shortcut if wanted == shortcut.size and last_turn <= turn else self._new(int(wanted))

    def give_back(self, shortcut: KeyCache, turn: tuple[int, int]) -> None:
        self._idle.append((turn, shortcut))

    def _new(self, entries: int) -> KeyCache:
        size = 1 << (entries - 1).bit_length()
        return KeyCache(np.full(size * self._stride, _FREE), size, np.zeros(_FACTS, np.int64))


@inline
def is_open(shortcut: KeyCache, rows: int, is_new_chunk: bool) -> bool:
    """Tell whether a block of rows should try the shortcut.

    First it is cleared if more than half of its entries are taken, or if its long strings lay in an earlier chunk. If
    it has served too few rows by then, it sits out for a while.
    """
    facts = shortcut.facts
    is_full = 2 * facts[_KEYS] > shortcut.size
    # In another chunk, the same view may stand for another long string.
    if is_full or (is_new_chunk and facts[_HAS_LONG_STRINGS]):
        if max(_ROWS_A_KEY * facts[_KEYS], shortcut.size) > facts[_ROWS]:
            facts[_SITTING_OUT] = _ROWS_TO_SIT_OUT
            facts[_WANTED_ENTRIES] = _ENTRIES_A_KEY * shortcut.size if is_full else 0
        facts[_KEYS] = facts[_ROWS] = facts[_HAS_LONG_STRINGS] = 0
        for at in range(len(shortcut.entries)):
            shortcut.entries[at] = _FREE
    if facts[_SITTING_OUT] > 0:
        facts[_SITTING_OUT] -= rows
        return False
    facts[_ROWS] += rows
    return True


@inline
def _cell(block: IntRowsOut, row: int, at: int) -> int:
    """`block[row, at]`. With the length of a row as a constant, all rows together take one register."""
    return word_at(address_of(block) + 8 * (row * BLOCK_ROWS + at))


@inline
def _first_place(shortcut: KeyCache, key_words: int, block: IntRowsOut, at: int) -> int:
    """The number of the entry at which the search for a row's key starts."""
    bits = u64(trailing_zeros(u64(shortcut.size)))
    if key_words == 1:  # Successive integers, such as dates or the codes of a Categorical, share cache lines this way.
        key = u64(_cell(block, WORDS, at))
        return i64(key + ((key >> bits) * _SPREAD >> u64(64) - bits)) & shortcut.size - 1
    mixed = u64(0)
    for word in range(key_words):
        mixed = (mixed + u64(_cell(block, WORDS + word, at))) * _SPREAD
    return i64(mixed >> u64(64) - bits)


@inline
def _holds(entries: IntsOut, entry: int, key_words: int, block: IntRowsOut, at: int) -> bool:
    """Whether the entry that starts at this word has the row's null mask and raw words."""
    difference = entries[entry] >> 32 ^ _cell(block, NULL_MASK, at)
    for word in range(key_words):
        difference |= entries[entry + 1 + word] ^ _cell(block, WORDS + word, at)
    return difference == 0


@inline
def _find(shortcut: KeyCache, key_words: int, block: IntRowsOut, numbers: UInt32sOut) -> int:
    """See `take_shortcut`. One pass tries each row's first entry, and another searches on for the rows left over."""
    entries = shortcut.entries
    stride = key_words + 1
    listed = missed = 0
    for at in range(len(numbers)):
        entry = stride * _first_place(shortcut, key_words, block, at)
        numbers[at] = entries[entry]
        if not _holds(entries, entry, key_words, block, at):
            block[MISSED, listed] = at
            listed += 1
    for at in block[MISSED][:listed]:
        first = _first_place(shortcut, key_words, block, at)
        for probe in range(_MOST_PROBES):
            entry = stride * (first + probe * _PROBE_STEP & shortcut.size - 1)
            if entries[entry] == _FREE or _holds(entries, entry, key_words, block, at):
                break
        if _holds(entries, entry, key_words, block, at):
            numbers[at] = entries[entry]
            continue
        # The entry stays free until `enter` writes its head. If two rows take it, the later one wins both times.
        entries[entry] = _FREE
        mask = block[NULL_MASK, at]
        block[MISSED, missed] = at
        block[ENTRY, missed] = entry
        block[NULL_MASK, missed] = mask
        for word in range(key_words):
            entries[entry + 1 + word] = block[WORDS + word, missed] = block[WORDS + word, at]
        missed += 1
    return missed


@inline
def take_shortcut(shortcut: KeyCache, key_words: int, block: IntRowsOut, numbers: UInt32sOut) -> int:
    """Number the rows of a freshly loaded block whose keys are known. Returns how many others there are.

    Their keys move to the block's front, for the table to look up. `enter` must follow with what that finds.
    """
    # With a constant, the compiler unrolls the loops over the words.
    if key_words == 1:
        return _find(shortcut, 1, block, numbers)
    if key_words == 2:
        return _find(shortcut, 2, block, numbers)
    if key_words == 3:
        return _find(shortcut, 3, block, numbers)
    if key_words == 4:
        return _find(shortcut, 4, block, numbers)
    return _find(shortcut, key_words, block, numbers)


@inline
def enter(shortcut: KeyCache, block: IntRowsOut, found: UInt32s, any_long: bool, numbers: UInt32sOut) -> None:
    """Write the numbers that the table has `found` for the missed rows into their entries, and into `numbers`."""
    shortcut.facts[_HAS_LONG_STRINGS] |= any_long
    for at in range(len(found)):
        shortcut.facts[_KEYS] += shortcut.entries[block[ENTRY, at]] == _FREE
        shortcut.entries[block[ENTRY, at]] = block[NULL_MASK, at] << 32 | found[at]
        numbers[block[MISSED, at]] = found[at]
