"""The hashes of a text's shingles, without making the shingles. Stored signatures depend on all of it.

`shingle` says what a shingle is: so many words if it is positive, and so many characters if it is negative. Each word
or character is hashed once, and a shingle's hash is a polynomial in those of its parts.

`splits_unspaced` is as for `find_words`. A signature cannot record it, so it is never set for one.
"""

from typing import Any

from polars_sketch.columns.words import find_words
from polars_sketch.core.jit import Bytes, IntsOut, helper, i64, inline, u64
from polars_sketch.core.memory import read_i64, read_u8, view_u8, view_u32
from polars_sketch.core.murmur import remix, short_tail, to_hash
from polars_sketch.core.spans import bytes_of

# Much longer shingles of two words in a Thue-Morse order would collide in any polynomial modulo 2^64.
LONGEST_SHINGLE = 256
_BASE = u64(0x9E3779B97F4A7C15)


@inline
def most_shingles(size: Any, shingle: int) -> Any:
    """The room that `hash_shingles` needs for a text of so many bytes: a number in a kernel, or an array outside."""
    return (size + 1) >> 1 if shingle > 0 else size


@inline
def _hash_word(text: Bytes, start: int, stop: int, key: int) -> int:
    """Eight bytes at a time. Most words have no more, and so take a third of MurmurHash3's steps."""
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
    # The two edges of a word lie where its hash then goes.
    count = find_words(text, splits_unspaced, view_u32(bytes_of(out), 0, 2 * len(out)))
    for word in range(count):
        out[word] = i64(_hash_word(text, out[word] & 0xFFFFFFFF, out[word] >> 32 & 0xFFFFFFFF, key))
    return count


@inline
def _hash_characters(text: Bytes, key: int, out: IntsOut) -> int:
    count = character = 0
    for at in range(len(text)):
        # In UTF-8 every byte begins a character, but for those that look like 10xxxxxx.
        begins = (read_u8(text, at) & 0xC0 != 0x80) | (at == 0)
        count += begins
        character = (0 if begins else character << 8) | read_u8(text, at)
        out[u64(count - 1)] = character
    for at in range(count):
        out[at] = i64(remix(key ^ u64(out[at]), 0))
    return count


@inline
def _finish_hash(polynomial: int) -> int:
    """The slots only multiply a hash. Without this step, "a b" and "c d" would draw the same sum as "a d" and "c b"."""
    return to_hash(polynomial ^ polynomial >> u64(32))


@helper
def hash_shingles(text: Bytes, shingle: int, splits_unspaced: bool, seed: int, out: IntsOut) -> int:
    """Write the hash of each shingle in turn, and return their number. A text shorter than a shingle is one."""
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
