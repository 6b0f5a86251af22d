"""Finds the words of a text: the runs of characters between Unicode white space. A search may split those further."""

from polars_sketch.columns.unspaced_scripts import unspaced_in
from polars_sketch.core.jit import Bytes, BytesOut, UInt32sOut, helper, inline, u8, u64
from polars_sketch.core.memory import read_u8, stack_words, trailing_zeros, view_u8, write_bytes
from polars_sketch.core.spans import bytes_of
from polars_sketch.core.vectors import mask_between

_BLOCK = 64  # This many bytes are examined together, with one bit of a mask for each.
_BLOCK_WORDS = _BLOCK // 8


@inline
def _wide_space_size(text: Bytes, at: int) -> int:
    """Return the size of the non-ASCII white space that starts at `at`, or 0. Stored signatures depend on this list."""
    first, left = read_u8(text, at), len(text) - at
    if first == 0xC2:
        return 2 if left >= 2 and read_u8(text, at + 1) in (0x85, 0xA0) else 0
    if left < 3:
        return 0
    code = (first & 0x0F) << 12 | (read_u8(text, at + 1) & 0x3F) << 6 | read_u8(text, at + 2) & 0x3F
    return 3 if 0x2000 <= code <= 0x200A or code in (0x1680, 0x2028, 0x2029, 0x202F, 0x205F, 0x3000) else 0


@inline
def _spaces_in(block: Bytes, text: Bytes, start: int) -> tuple[int, int]:
    """Return a bit mask of the white space in a block, which holds the text from `start` on.

    The second result is the mask for the rest of a white space character that continues in the next block.
    """
    spaces = mask_between(block, u8(0x09), u8(0x0D)) | mask_between(block, u8(0x20), u8(0x20))
    possible_starts = mask_between(block, u8(0xC2), u8(0xC2)) | mask_between(block, u8(0xE1), u8(0xE3))
    beyond = u64(0)
    while possible_starts:
        at = trailing_zeros(possible_starts)
        bits = u64((1 << _wide_space_size(text, start + at)) - 1)
        spaces |= bits << u64(at)
        beyond |= bits >> u64(1) >> u64(_BLOCK - 1 - at)  # In two shifts, as one by 64 is undefined.
        possible_starts &= possible_starts - u64(1)
    return spaces, beyond


@inline
def _block_at(text: Bytes, start: int, last_block: BytesOut) -> Bytes:
    """Return the block at `start`. The last block is a copy, padded with spaces that end the last word."""
    if start + _BLOCK <= len(text):
        return view_u8(text, start, _BLOCK)
    for at in range(_BLOCK):
        last_block[at] = 0x20
    write_bytes(last_block, 0, view_u8(text, start, len(text) - start))
    return last_block


@helper
def find_words(text: Bytes, splits_unspaced: bool, edges: UInt32sOut) -> int:
    """Write the start and the end of each word into `edges`, and return the number of words.

    With `splits_unspaced`, each character of a script without spaces is a word of its own. So is the text between two
    such characters, or between such a character and white space.
    """
    last_block = bytes_of(stack_words(_BLOCK_WORDS))
    count, carried, follows_space, carried_end = 0, u64(0), u64(1), u64(0)
    for start in range(0, len(text) + 1, _BLOCK):
        block = _block_at(text, start, last_block)
        spaces, beyond = _spaces_in(block, text, start)
        spaces |= carried
        after_spaces = spaces << u64(1) | follows_space
        changes = spaces ^ after_spaces
        carried, follows_space = beyond, spaces >> u64(_BLOCK - 1)
        if splits_unspaced:
            firsts, ends, end_beyond = unspaced_in(block, text, start)
            # At a cut one word stops and the next starts, so it is written twice.
            cuts, carried_end = (firsts | ends | carried_end) & ~(spaces | after_spaces), end_beyond
            while cuts:
                at = trailing_zeros(changes | cuts)
                bit = u64(1) << u64(at)
                edges[u64(count)] = edges[u64(count + (cuts & bit != 0))] = start + at
                count += 1 + (cuts & bit != 0)
                changes, cuts = changes & ~bit, cuts & ~bit
        while changes:
            edges[u64(count)] = start + trailing_zeros(changes)
            count += 1
            changes &= changes - u64(1)
    return count >> 1


@helper
def has_unspaced_word(text: Bytes, min_characters: int) -> bool:
    """Return whether a run between white space has at least `min_characters` characters of scripts without spaces."""
    last_block = bytes_of(stack_words(_BLOCK_WORDS))
    count = 0  # In the present run.
    for start in range(0, len(text), _BLOCK):
        block = _block_at(text, start, last_block)
        firsts = unspaced_in(block, text, start)[0]
        if not firsts and not count:
            continue
        remaining = firsts | _spaces_in(block, text, start)[0]
        while remaining:
            count = count + 1 if firsts >> u64(trailing_zeros(remaining)) & u64(1) else 0
            if count >= min_characters:
                return True
            remaining &= remaining - u64(1)
    return False
