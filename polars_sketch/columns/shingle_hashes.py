"""Hashes a text's shingles without building them. Stored signatures depend on every detail here.

A positive `shingle` is the number of words in a shingle. A negative one is minus the number of characters. Each word or
character is hashed once, and a shingle's hash is a rolling polynomial of those hashes.

`splits_unspaced` has the same meaning as in `find_words`. A signature cannot record it, so it is always false for
signatures.
"""

from typing import Any

from polars_sketch.columns.words import find_words
from polars_sketch.core.jit import Bytes, IntsOut, helper, i64, inline, u64
from polars_sketch.core.memory import read_i64, read_u8, view_u8, view_u32
from polars_sketch.core.murmur import remix, short_tail, to_hash
from polars_sketch.core.spans import bytes_of

# The limit is needed because much longer shingles, made of two words in Thue-Morse order, collide in every polynomial
# modulo 2^64.
MAX_SHINGLE_LENGTH = 256
_BASE = u64(0x9E3779B97F4A7C15)


@inline
def max_shingles(size: Any, shingle: int) -> Any:
    """Return the output size that `hash_shingles` needs for a text of `size` bytes.

    Outside kernels this takes arrays too.
    """
    return (size + 1) >> 1 if shingle > 0 else size


@inline
def _hash_word(text: Bytes, start: int, stop: int, key: int) -> int:
    """Hash a word eight bytes at a time.

    Most words are no longer than that, and take a third of MurmurHash3's steps.
    """
    hashed, size = key, stop - start
    while stop - start > 8:
        hashed = remix(hashed ^ u64(read_i64(text, start)), size)
        start += 8
    if start + 8 <= len(text):
        last = u64(read_i64(text, start)) & ~u64(0) >> u64(64 - 8 * (stop - start))
    else:
        last = short_tail(view_u8(text, start, stop - start))[0]
    return remix(hashed ^ last, size)


@inline
def _hash_words(text: Bytes, splits_unspaced: bool, key: int, out: IntsOut) -> int:
    # Each word's start and end are stored in the element that then receives its hash.
    count = find_words(text, splits_unspaced, view_u32(bytes_of(out), 0, 2 * len(out)))
    for word in range(count):
        out[word] = i64(_hash_word(text, out[word] & 0xFFFFFFFF, out[word] >> 32 & 0xFFFFFFFF, key))
    return count


@inline
def _hash_characters(text: Bytes, key: int, out: IntsOut) -> int:
    count = character = 0
    for at in range(len(text)):
        # In UTF-8, every byte except those of the form 10xxxxxx begins a character.
        begins = (read_u8(text, at) & 0xC0 != 0x80) | (at == 0)
        count += begins
        character = (0 if begins else character << 8) | read_u8(text, at)
        out[u64(count - 1)] = character
    for at in range(count):
        out[at] = i64(remix(key ^ u64(out[at]), 0))
    return count


@inline
def _finish_hash(polynomial: int) -> int:
    """Break the polynomial's linearity, which the MinHash slots would keep because they only multiply a hash.

    Without this, the hashes of "a b" and "c d" would have the same sum as those of "a d" and "c b".
    """
    return to_hash(polynomial ^ polynomial >> u64(32))


@helper
def hash_shingles(text: Bytes, shingle: int, splits_unspaced: bool, seed: int, out: IntsOut) -> int:
    """Write the hash of each shingle, and return their number. A text shorter than a shingle counts as one shingle."""
    key = remix(seed, 0)
    unit_count = _hash_words(text, splits_unspaced, key, out) if shingle > 0 else _hash_characters(text, key, out)
    if unit_count == 0:
        return 0
    length = min(abs(shingle), unit_count)
    rolling, leaving_weight = u64(0), u64(1)
    for at in range(length):
        rolling, leaving_weight = rolling * _BASE + u64(out[at]), leaving_weight * _BASE
    for at in range(unit_count - length):
        change = u64(out[u64(at + length)]) - u64(out[at]) * leaving_weight
        out[at] = _finish_hash(rolling)
        rolling = rolling * _BASE + change
    out[unit_count - length] = _finish_hash(rolling)
    return unit_count - length + 1
