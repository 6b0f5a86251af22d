"""Decodes the Rice-coded positions of one level into a bitmap.

Most positions lie on levels whose codes have only a few bits. Decoding those one by one is slow, because a code's start
is known only after the previous code has been read. So a state machine decodes them, in chunks of 7 bits. Its state is
the number of low bits that the current code still lacks, or 0 while it reads the unary part. It need not remember any
bits, because each bit by itself skips a known number of slots.
"""

import functools

import numpy as np

from polars_sketch.core.jit import Bytes, Ints, IntsOut, helper, i64, inline, u64
from polars_sketch.core.memory import read_i64, write_i64, zeroed
from polars_sketch.core.spans import bytes_of
from polars_sketch.kinds.distinct.compact_count import bits

# A chunk passes at most 7 * 2^width slots. Up to 56 slots fit in a word, together with 7 that are not yet written.
_CHUNK_BITS, _MAX_TABLE_WIDTH = 7, 3
_CHUNKS_PER_LOAD = 8
SPARE_WORDS = 8  # Corrupt codes may write so far past a bitmap: the slots of one load's chunks, and one more word.

# The table has a row for each width and chunk. The row starts with an entry for each state, which has a byte for the
# number of slots passed, a byte for the number of codes ended, and then the bits of those slots. Then comes a word
# whose byte s is 8 times the state that follows state s. One shift finds the next state in it, so that no load has to
# wait for the previous one.
_STATES, _ROW_WORDS = _MAX_TABLE_WIDTH + 1, 8
_CODES_SHIFT, _BITMAP_SHIFT = 8, 16


@functools.cache
def chunk_table() -> Ints:
    """Run the state machine bit by bit, for every width, chunk and first state. The rows of width 0 are not used."""
    width, chunk, state = np.indices((_MAX_TABLE_WIDTH + 1, 1 << _CHUNK_BITS, _STATES))
    state = np.minimum(state, width)  # Higher states do not occur.
    passed, codes, bitmap = np.zeros((3, *state.shape), np.int64)
    for position in range(_CHUNK_BITS):
        bit, is_unary, ends_code = chunk >> position & 1, state == 0, state == 1
        passed += np.where(is_unary, 1 - bit << width, bit << width - state)
        bitmap |= ends_code << passed
        passed, codes = passed + ends_code, codes + ends_code
        state = np.where(is_unary, bit * width, state - 1)
    table = np.zeros((*state.shape[:2], _ROW_WORDS), np.int64)
    table[..., :_STATES] = passed | codes << _CODES_SHIFT | bitmap << _BITMAP_SHIFT
    table[..., _STATES] = (8 * state << 8 * np.arange(_STATES)).sum(axis=2)
    return table.ravel()


@inline
def _set_slot(bitmap: IntsOut, slot: int) -> None:
    bitmap[u64(slot >> 6)] |= i64(u64(1) << u64(slot & 63))


@inline
def _decode_chunks(
    table: Ints, body: Bytes, position: int, width: int, count: int, bitmap: IntsOut, slots: int
) -> tuple[int, int, int]:
    """Decode all but the last few codes into an empty bitmap.

    Returns the position, the number of codes left, and the slot from which the next gap counts. That position may be
    within the unary part of a code. Only corrupt codes give a slot above `slots`.
    """
    rows, out = bytes_of(table[width * _ROW_WORDS << _CHUNK_BITS :]), bytes_of(bitmap)
    max_codes_per_load = _CHUNK_BITS * _CHUNKS_PER_LOAD // (width + 1) + 1
    chunks_per_write = 1 << _MAX_TABLE_WIDTH - width
    state = at = 0
    pending = u64(0)  # The bits of the slots from byte `at` of the bitmap on.
    totals = u64(0)  # A sum of entries. Its first byte counts the pending bits, and its second the codes of this load.
    while count > max_codes_per_load and at < slots >> 3 and (position >> 3) + 8 <= len(body):
        word = u64(read_i64(body, position >> 3)) >> u64(position & 7)
        for chunk in range(_CHUNKS_PER_LOAD):
            row = 8 * _ROW_WORDS * i64(word >> u64(_CHUNK_BITS * chunk) & u64((1 << _CHUNK_BITS) - 1))
            entry = u64(read_i64(rows, row + state))
            state = read_i64(rows, row + 8 * _STATES) >> state & 63
            pending |= entry >> u64(_BITMAP_SHIFT) << (totals & u64(63))
            totals += entry
            if (chunk + 1) % chunks_per_write == 0:
                write_i64(out, at, pending)
                written_bits = totals & u64(56)  # Whole bytes only.
                at, pending, totals = at + i64(written_bits >> u64(3)), pending >> written_bits, totals - written_bits
        position += _CHUNK_BITS * _CHUNKS_PER_LOAD
        count, totals = count - i64(totals >> u64(_CODES_SHIFT) & u64(255)), totals & u64(7)
    slot, missing_bits = 8 * at + i64(totals), state >> 3
    if missing_bits:
        slot += bits.read_bits(body, position, missing_bits) << width - missing_bits
        _set_slot(bitmap, slot)
        return position + missing_bits, count - 1, slot + 1
    return position, count, slot


@helper
def _decode_codes(body: Bytes, progress: tuple[int, int, int], width: int, bitmap: IntsOut, slots: int) -> int:
    """Go on from a result of `_decode_chunks` without the table, and return the position after the last code."""
    position, count, slot = progress
    for _ in range(count >> 1):
        first_gap, second_gap, position = bits.read_two_rice(body, position, width, width)
        _set_slot(bitmap, slot + first_gap & slots - 1)
        slot += first_gap + second_gap + 2
        _set_slot(bitmap, slot - 1 & slots - 1)
    if count & 1:
        gap, position = bits.read_rice(body, position, width)
        _set_slot(bitmap, slot + gap & slots - 1)
    return position


@helper
def decode(table: Ints, body: Bytes, position: int, width: int, count: int, bitmap: IntsOut, slots: int) -> int:
    """Make `bitmap` the set of `count` positions that are coded from `position` on, and return the position after them.

    `slots` must be a power of two. Corrupt positions wrap around, so they cannot cause an access out of bounds.
    """
    bitmap_bytes, count = max(slots >> 3, 8), max(min(count, 8 * len(body) - position), 0)
    zeroed(bytes_of(bitmap), 0, bitmap_bytes)
    if width <= _MAX_TABLE_WIDTH:
        # With a constant width, the compiler unrolls the chunks of a load into code without branches.
        if width == 1:
            progress = _decode_chunks(table, body, position, 1, count, bitmap, slots)
        elif width == 2:
            progress = _decode_chunks(table, body, position, 2, count, bitmap, slots)
        else:
            progress = _decode_chunks(table, body, position, 3, count, bitmap, slots)
        end = _decode_codes(body, progress, width, bitmap, slots)
        if progress[2] <= slots and end <= 8 * len(body):
            return end
        zeroed(bytes_of(bitmap), 0, bitmap_bytes)  # The codes run past the slots or the body, so start again.
    return _decode_codes(body, (position, count, 0), width, bitmap, slots)
