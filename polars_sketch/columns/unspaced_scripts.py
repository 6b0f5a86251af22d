"""Finding the characters of the scripts that are written without spaces between words, such as Han and Thai.

No stored signature depends on this file.
"""

import numpy as np

from polars_sketch.core.jit import Bytes, helper, inline, u8, u64
from polars_sketch.core.memory import read_u8, trailing_zeros
from polars_sketch.core.vectors import mask_between

# The first and the last code point of each range, in order. The ranges follow Unicode's Script property, and add the
# marks that are used with kana or Han alone. They leave out punctuation and signs that other scripts use too, such as
# the ideographic comma and the baht sign. Hangul is written with spaces.
#
# Every character here takes at least three bytes, which `max_shingles` relies on. That leaves out two tone marks of
# Bopomofo. A new range may also need a change to `_possible_starts`.
UNSPACED_RANGES = (
    (0x0E00, 0x0E3E),  # Thai
    (0x0E40, 0x0FD4),  # Thai, Lao, Tibetan
    (0x0FD9, 0x109F),  # Tibetan, Myanmar
    (0x1780, 0x17FF),  # Khmer
    (0x1950, 0x1AAF),  # Tai Le, New Tai Lue, Khmer symbols, Buginese, Tai Tham
    (0x1B00, 0x1B7F),  # Balinese
    (0x2E80, 0x2FDF),  # Han radicals
    (0x3005, 0x3007),  # Han iteration mark, closing mark and zero
    (0x3021, 0x302D),  # Han numerals and tone marks
    (0x3031, 0x3035),  # Kana repeat marks
    (0x3038, 0x303C),  # Han numerals and marks
    (0x3040, 0x309F),  # Hiragana, with the voicing marks
    (0x30A1, 0x30FA),  # Katakana
    (0x30FC, 0x312F),  # The long vowel mark, Katakana, Bopomofo
    (0x31A0, 0x31BF),  # Bopomofo
    (0x31F0, 0x31FF),  # Katakana for Ainu
    (0x32D0, 0x32FE),  # Circled Katakana
    (0x3300, 0x3357),  # Squared Katakana
    (0x3400, 0x4DBF),  # Han extension A
    (0x4E00, 0xA4CF),  # Han, Yi
    (0xA980, 0xA9CE),  # Javanese
    (0xA9D0, 0xA9FF),  # Javanese, Myanmar
    (0xAA60, 0xAADF),  # Myanmar, Tai Viet
    (0xF900, 0xFAFF),  # Han compatibility forms
    (0xFF66, 0xFF9F),  # Halfwidth Katakana
    (0x116D0, 0x1174F),  # Myanmar, Ahom
    (0x16FE0, 0x18DFF),  # Han marks, Tangut, Khitan
    (0x1AFF0, 0x1B2FF),  # Historic and small kana, Nushu
    (0x1F200, 0x1F200),  # Squared Hiragana
    (0x20000, 0x3FFFF),  # The two planes that are set aside for Han extensions
    (0xE0100, 0xE01EF),  # Variation selectors for Han
)
# A code point lies in a range if it is at or above an odd number of these.
_BOUNDS = np.array([bound for first, last in UNSPACED_RANGES for bound in (first, last + 1)], np.int32)
_LAST_BIT = u64(1 << 63)


@helper
def _is_in_ranges(code: int) -> bool:
    passed = 0
    for bound in _BOUNDS:
        passed ^= code >= bound
    return passed == 1


@inline
def _unspaced_size(text: Bytes, at: int) -> int:
    """Return the size of the character at `at`, whose first byte is at least 0xE0, or 0 if its script uses spaces."""
    first = read_u8(text, at)
    size = 3 if first < 0xF0 else 4
    if at + size > len(text):
        return 0
    code = first & 0x0F
    for offset in range(1, size):
        following = read_u8(text, at + offset)
        if following & 0xC0 != 0x80:
            return 0
        code = code << 6 | following & 0x3F
    # The common Han characters come first, to save the look-up.
    return size if 0x4E00 <= code <= 0x9FFF or _is_in_ranges(code) else 0


@inline
def _starts_with(block: Bytes, first: int, lowest: int, highest: int) -> int:
    """Return a bit mask of the bytes `first` whose next byte is from `lowest` to `highest`, or is in the next block."""
    following = mask_between(block, u8(lowest), u8(highest)) >> u64(1) | _LAST_BIT
    return mask_between(block, u8(first), u8(first)) & following


@inline
def _possible_starts(block: Bytes) -> int:
    """Return a bit mask of the bytes that may begin an unspaced character.

    This saves the lookup for most other scripts.
    """
    if not mask_between(block, u8(0xE0), u8(0xF3)):
        return u64(0)
    return (
        _starts_with(block, 0xE0, 0xB8, 0xBF)  # U+0E00 to U+0FFF
        | _starts_with(block, 0xE1, 0x80, 0x82)  # U+1000 to U+10BF
        | _starts_with(block, 0xE1, 0x9E, 0xAD)  # U+1780 to U+1B7F
        | _starts_with(block, 0xE2, 0xBA, 0xBF)  # U+2E80 to U+2FFF
        | mask_between(block, u8(0xE3), u8(0xE9))  # U+3000 to U+9FFF
        | _starts_with(block, 0xEA, 0x80, 0xAB)  # U+A000 to U+AAFF
        | mask_between(block, u8(0xEF), u8(0xF3))  # From U+F000 on
    )


@inline
def unspaced_in(block: Bytes, text: Bytes, start: int) -> tuple[int, int, int]:
    """Find the unspaced characters in a block of 64 bytes, which holds the text from `start` on.

    Returns three bit masks: each character's first byte, the byte after each character, and that byte if it is in the
    next block.
    """
    firsts = ends = ends_beyond = u64(0)
    possible = _possible_starts(block)
    while possible:
        at = trailing_zeros(possible)
        size = _unspaced_size(text, start + at)
        if size:
            firsts |= u64(1) << u64(at)
            if at + size < 64:
                ends |= u64(1) << u64(at + size)
            else:
                ends_beyond = u64(1) << u64(at + size - 64)
        possible &= possible - u64(1)
    return firsts, ends, ends_beyond
