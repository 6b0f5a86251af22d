"""Kernels over arrays with a slot of two to four words for each group. A slot of zeros has met no row.

A rule says how a slot takes in another. A row counts as a slot that has met only that row, so one piece of code serves
both for rows and for partial results.
"""

from typing import NamedTuple

from polars_sketch.columns.chunk_reading import load_pairs, load_validity, load_words, settled
from polars_sketch.columns.chunks import FLOAT64, INT128
from polars_sketch.core.jit import (
    INFINITY_BITS,
    INT_MAX,
    Ints,
    IntsOut,
    UInt32s,
    UInt32sOut,
    helper,
    i64,
    inline,
    kernel,
    u32,
    u64,
)
from polars_sketch.core.memory import address_of, bits_of, float_of, prefetch, stack_ints, view_u32
from polars_sketch.core.moments import Spread, add_spreads, add_totals, spread_of
from polars_sketch.core.spans import bytes_of

# The rules, and the words of their slots.
SUM = 0  # A total that wraps around, and how many times it has, upwards less downwards.
FLOAT_SUM = 1  # The two floats of a total, as `core/moments.py` keeps it.
GREATEST = 2  # A key that sorts as an unsigned number, and `HAS_VALUE`.
WIDE_SUM = 3  # As SUM, with a total of two words. The low word comes first, here and below.
WIDE_GREATEST = 4  # As GREATEST, with a key of two words.
FIRST = 5  # Two words for the value, and `HAS_VALUE` or `HAS_NULL`.
LAST = 6  # The same.
MOMENTS = 7  # The four floats of a spread, as `core/moments.py` keeps it.

HAS_VALUE, HAS_NULL = 1, 2
_RUN = 256  # Rows that are loaded together.
_LOOK_AHEAD = 16  # A slot is prefetched so many rows before its turn.


class Source(NamedTuple):
    """Rows of a column. With `chunk` 0 there is none, and each row counts 1."""

    chunk: int
    row: int
    form: int
    low_flip: int  # For an extreme: the bits to invert in a value's words, to make its key.
    high_flip: int
    keeps_nulls: bool


@inline
def width_of(rule: int) -> int:
    """How many words a slot has."""
    return 2 if rule < WIDE_SUM else 4 if rule == MOMENTS else 3


@inline
def _add_and_count_wraps(slots: IntsOut, at: int, value: int) -> None:
    """Add to the word at `at`. If that wraps around, the next word goes up or down by one."""
    old = slots[at]
    new = slots[at] = i64(u64(old) + u64(value))
    if (old ^ new) & (value ^ new) < 0:
        slots[at + 1] += 1 if value > 0 else -1


@inline
def _take_in_spread(slots: IntsOut, at: int, later: Spread) -> None:
    """Let the `MOMENTS` slot that starts at the word `at` take in a spread that has values."""
    origin, offset, squares, count = add_spreads(_spread_in(slots, at), later)
    slots[at], slots[at + 1] = bits_of(origin), bits_of(offset)
    slots[at + 2], slots[at + 3] = bits_of(squares), bits_of(count)


@inline
def _spread_in(slots: Ints, at: int) -> Spread:
    return float_of(slots[at]), float_of(slots[at + 1]), float_of(slots[at + 2]), float_of(slots[at + 3])


@inline
def _take_in(rule: int, slots: IntsOut, at: int, first: int, second: int, third: int) -> None:
    """Let the slot that starts at the word `at` take in a later one, whose words are `first`, `second` and `third`.

    This serves every rule but `MOMENTS`.
    """
    if rule == SUM:
        _add_and_count_wraps(slots, at, first)
        slots[at + 1] += second
    elif rule == FLOAT_SUM:
        total, error = add_totals((float_of(slots[at]), float_of(slots[at + 1])), (float_of(first), float_of(second)))
        slots[at], slots[at + 1] = bits_of(total), bits_of(error)
    elif rule == GREATEST:
        slots[at], slots[at + 1] = i64(max(u64(slots[at]), u64(first))), second or slots[at + 1]
    elif rule == WIDE_SUM:
        low = u64(slots[at]) + u64(first)
        slots[at] = i64(low)
        _add_and_count_wraps(slots, at + 1, second)
        _add_and_count_wraps(slots, at + 1, i64(low < u64(first)))
        slots[at + 2] += third
    elif third:
        if rule == WIDE_GREATEST:
            old_low, old_high = u64(slots[at]), u64(slots[at + 1])
            wins = (u64(second) > old_high) | (u64(second) == old_high) & (u64(first) >= old_low)
        else:
            wins = rule == LAST or not slots[at + 2]
        if wins:
            slots[at], slots[at + 1], slots[at + 2] = first, second, third


@helper
def _load(rule: int, source: Source, chunk: int, row: int, count: int, lows: IntsOut, highs: IntsOut) -> None:
    """Load a run of rows into `lows`, and for 128-bit values also `highs`. For an extreme, turn them into its keys."""
    if source.form == INT128:
        load_pairs(chunk, row, count, lows, highs)
    else:
        load_words(chunk, row, count, source.form, lows)
    if rule == GREATEST and source.form == FLOAT64:
        for at in range(count):
            # A NaN gets the least key, and so is the extreme only of a group without any number, as in Polars.
            key = lows[at] ^ lows[at] >> 63 & INT_MAX ^ source.low_flip
            lows[at] = 0 if lows[at] & INT_MAX > INFINITY_BITS else key
    elif source.low_flip or source.high_flip:
        for at in range(count):
            lows[at] ^= source.low_flip
        if source.form == INT128:
            for at in range(count):
                highs[at] ^= source.high_flip


@helper
def _drop_nulls(valid: Ints, count: int, places: UInt32sOut, lows: IntsOut, highs: IntsOut) -> int:
    """Move the rows that have a value to the front of the three arrays. Returns how many those are."""
    kept = 0
    for at in range(count):
        places[kept], lows[kept], highs[kept] = places[at], lows[at], highs[at]
        kept -= valid[at]  # It is -1 for a value.
    return kept


@inline
def _take_in_run(rule: int, slots: IntsOut, places: UInt32s, lows: Ints, highs: Ints) -> None:
    """Let the slot at each of the `places` take in that row's value.

    Each rule has a loop of its own, so that the compiler drops what a row does not need.
    """
    if rule == SUM:
        for at in range(len(places)):
            _take_in(SUM, slots, i64(places[at]), lows[at], 0, 0)
    elif rule == FLOAT_SUM:
        for at in range(len(places)):
            _take_in(FLOAT_SUM, slots, i64(places[at]), lows[at], 0, 0)
    elif rule == GREATEST:
        for at in range(len(places)):
            _take_in(GREATEST, slots, i64(places[at]), lows[at], HAS_VALUE, 0)
    elif rule == WIDE_SUM:
        for at in range(len(places)):
            _take_in(WIDE_SUM, slots, i64(places[at]), lows[at], highs[at], 0)
    elif rule == MOMENTS:
        for at in range(len(places)):
            _take_in_spread(slots, i64(places[at]), spread_of(float_of(lows[at]), 1.0))
    else:
        for at in range(len(places)):
            _take_in(rule, slots, i64(places[at]), lows[at], highs[at], HAS_VALUE)


@kernel
def take_in_rows(rule: int, source: Source, numbers: UInt32s, lowest: int, lanes: int, slots: IntsOut) -> None:
    """Reduce the rows of `source`, whose groups are `numbers`, into `slots`, which must start as zeros.

    Each group from `lowest` on has `lanes` successive slots, which its rows use in turn. No number may be less than
    `lowest`. If `lanes` is 0, each row has a slot of its own instead. Nulls are left out, unless the source keeps them.
    """
    width = width_of(rule)
    lows, highs, valid = stack_ints(_RUN), stack_ints(_RUN), stack_ints(_RUN)
    # For each row of a run: the word at which its slot starts, and how far that is from its group's first slot.
    halves = view_u32(bytes_of(stack_ints(_RUN)), 0, 2 * _RUN)
    places, offsets = halves[:_RUN], halves[_RUN:]
    for at in range(_RUN):
        highs[at] = 0
        offsets[at] = width * (at % lanes if lanes else at)
    chunk, row = source.chunk, source.row
    start = 0
    while start < len(numbers):
        count = min(len(numbers) - start, _RUN)
        if chunk:
            chunk, row, left = settled(chunk, row)
            count = min(count, left)
        own = numbers[start : start + count]
        output_headers = slots[0 if lanes else width * start :]
        for at in range(count):
            places[at] = u32(own[at] - lowest) * u32(width * lanes) + offsets[at]
        if not chunk:
            for at in range(count):
                output_headers[places[at]] += 1
        else:
            _load(rule, source, chunk, row, count, lows, highs)
            has_nulls = load_validity(chunk, row, count, valid)
            if has_nulls and source.keeps_nulls:
                for at in range(count):
                    _take_in(
                        rule, output_headers, i64(places[at]), lows[at], highs[at], HAS_VALUE if valid[at] else HAS_NULL
                    )
            else:
                kept = _drop_nulls(valid, count, places, lows, highs) if has_nulls else count
                _take_in_run(rule, output_headers, places[:kept], lows, highs)
        start, row = start + count, row + count


@kernel
def take_in_slots(rule: int, numbers: UInt32s, later: Ints, slots: IntsOut) -> None:
    """Merge partial results into `slots`, which has one slot for every group.

    `later` has a slot for each of `numbers`, which name their groups. They must come in the order of their rows.
    """
    width = width_of(rule)
    for row in range(len(numbers)):
        prefetch(address_of(slots) + 8 * width * numbers[min(row + _LOOK_AHEAD, len(numbers) - 1)])
        at = width * row
        if rule != MOMENTS:
            _take_in(rule, slots, width * numbers[row], later[at], later[at + 1], later[at + width - 1])
        elif later[at + 3]:  # Its count.
            _take_in_spread(slots, width * numbers[row], _spread_in(later, at))
