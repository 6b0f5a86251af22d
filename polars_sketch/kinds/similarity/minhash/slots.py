"""Fast Similarity Sketching: Dahlgaard, Knudsen and Thorup (2017), arXiv 1704.04370.

In round i, each hash draws a slot and a fraction u with one multiplication. A slot keeps the smallest i + u that was
drawn for it. From round k on, the slot is always i - k, so 2k rounds fill all slots. Two sets agree in a slot with a
probability equal to their Jaccard index. Later rounds cannot change a filled slot, so n hashes cost about n + k ln k
draws, where classic MinHash needs n k.

A slot holds the bits of i + u as a float32, truncated rather than rounded. These bits sort in the same order as the
numbers. With fixed-point numbers, sets of a billion values would agree in slots by chance.
"""

from polars_sketch.core.jit import Ints, UInt32s, UInt32sOut, helper, i64, inline, u32, u64
from polars_sketch.core.memory import bits_of, float_of, leading_zeros, stack_words, view_u32
from polars_sketch.core.murmur import remix
from polars_sketch.core.spans import bytes_of

_FRACTION_BITS = 48  # The fraction is the low bits of a draw. The slot comes from its top bits.
_MANTISSA_BITS, _BIAS = 23, 127  # Of a float32.
_WIDE_MANTISSA_BITS, _WIDE_BIAS = 52, 1023  # Of a float64.
_BLOCK_SIZE = 256  # The number of draws that are computed at a time.
_MAX_HASHES_FOR_PLAIN_LOOP = 6  # Up to this many hashes, a plain loop over the rounds is faster (4x for one hash).
_UNFILLED = 0xFFFFFFFF
_MIN_VALUE = (_BIAS - _FRACTION_BITS) << _MANTISSA_BITS


@inline
def _exponent(number: int) -> int:
    return 63 - leading_zeros(u64(number))


@inline
def _round_bits(round_number: int) -> int:
    """Return the float32 bits of a positive round number. All values from earlier rounds are smaller."""
    exponent = _exponent(round_number)
    return ((_BIAS - 1 + exponent) << _MANTISSA_BITS) + (round_number << (_MANTISSA_BITS - exponent))


@inline
def clear(slots: UInt32sOut) -> None:
    for slot in range(len(slots)):
        slots[slot] = _UNFILLED


@inline
def add_slots(slots: UInt32sOut, input_slots: UInt32s) -> None:
    """Merge another signature's slots into `slots`."""
    for slot in range(len(slots)):
        slots[slot] = min(slots[slot], input_slots[slot])


@inline
def _slot_value(draw: int, round_number: int) -> int:
    """Return the float32 bits of i + u. The fraction's lowest bit is set, so that it is never 0."""
    fraction = draw & u64((1 << _FRACTION_BITS) - 1) | u64(1)
    if round_number == 0:
        # The last bit of 16.0 is worth 2^-48, so this is u exactly. AVX2 has no instruction to convert an int64.
        wide = bits_of(float_of(bits_of(16.0) | i64(fraction)) - 16.0)
        return i64(u64(wide) >> u64(_WIDE_MANTISSA_BITS - _MANTISSA_BITS)) - ((_WIDE_BIAS - _BIAS) << _MANTISSA_BITS)
    # All values of a later round have one exponent, so the fraction only needs a shift.
    return _round_bits(round_number) + i64(fraction >> u64(_FRACTION_BITS - _MANTISSA_BITS + _exponent(round_number)))


@inline
def _draw(value: int, k: int, round_number: int) -> tuple[int, int]:
    """Return the slot and the value that a hash draws in this round. A hash of 0 is a null, and changes no slot."""
    draw = u64(value) * (remix(0, round_number) | u64(1))
    choices, first_choice = (k, 0) if round_number < k else (0, round_number - k)
    slot = first_choice + i64((draw >> u64(32)) * u64(u32(choices)) >> u64(32))
    return slot, _slot_value(draw, round_number) if value else _UNFILLED


@helper
def add_round(slots: UInt32sOut, hashes: Ints, round_number: int) -> None:
    """Run one round: lower each slot to the smallest value that the hashes draw for it."""
    scratch = bytes_of(stack_words(_BLOCK_SIZE))
    slot_indices, values = view_u32(scratch, 0, _BLOCK_SIZE), view_u32(scratch, 4 * _BLOCK_SIZE, _BLOCK_SIZE)
    # The draws are computed in a separate loop, so that it vectorises.
    for start in range(0, len(hashes), _BLOCK_SIZE):
        block = hashes[start : start + _BLOCK_SIZE]
        for i in range(len(block)):
            slot_indices[i], values[i] = _draw(block[i], len(slots), round_number)
        for i in range(len(block)):
            slots[slot_indices[i]] = min(slots[slot_indices[i]], values[i])


@inline
def first_unsettled(slots: UInt32s, slot: int, round_number: int) -> int:
    """Return the first slot from `slot` on that this round could still change, or k if there is none."""
    start = _round_bits(round_number)
    while slot < len(slots) and slots[u64(slot)] < start:
        slot += 1
    return slot


@helper
def fill(slots: UInt32sOut, hashes: Ints) -> None:
    """Compute the slots of a non-empty set of hashes."""
    clear(slots)
    k = len(slots)
    if len(hashes) <= _MAX_HASHES_FOR_PLAIN_LOOP:
        # A few hashes need about k rounds, and setting up and testing each round would cost more than running it.
        for round_number in range(k):
            for value in hashes:
                slot, slot_value = _draw(value, k, round_number)
                slots[u64(slot)] = min(slots[u64(slot)], u32(slot_value))
        round_number = k
    else:
        add_round(slots, hashes, 0)
        round_number = 1
    slot = first_unsettled(slots, 0, round_number)
    while slot < k:
        if round_number >= k:
            round_number = k + slot  # Skip the rounds whose slots are already filled.
        add_round(slots, hashes, round_number)
        round_number += 1
        slot = first_unsettled(slots, slot, round_number)


@inline
def count_from_first_round(slots: UInt32s) -> int:
    """Return how many slots round 0 filled. A hash fills at most one, so the set has at least this many values."""
    count = 0
    for slot in range(len(slots)):
        count += slots[slot] < _round_bits(1)
    return count


@inline
def count_equal(left: UInt32s, right: UInt32s) -> int:
    """Return how many slots are equal in both signatures."""
    count = 0
    for slot in range(len(left)):
        count += left[slot] == right[slot]
    return count


@inline
def are_valid(slots: UInt32s) -> bool:
    """Return whether some round could have drawn each value. If so, `first_unsettled` finds no slot after 2k rounds."""
    end, invalid_count = _round_bits(2 * len(slots)), 0
    for slot in range(len(slots)):
        invalid_count += (slots[slot] < _MIN_VALUE) | (slots[slot] >= end)
    return invalid_count == 0
