"""Kernels that reduce rows into slots. A slot is the two to four 64-bit words that hold one group's partial result.

A slot of zeros has seen no row. A rule says how one slot is merged into another. A row is treated as a slot that has
seen only that row, so the same code reduces rows and merges partial results.
"""

from typing import NamedTuple

from polars_sketch.columns.chunk_reading import load_pairs, load_validity, load_words, locate_row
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

# The rules, each with the words of its slot.
SUM = 0  # A total that wraps around, and the number of times that it has: overflows minus underflows.
FLOAT_SUM = 1  # The two floats of a compensated total; see `core/moments.py`.
MAX = 2  # A sort key, compared as an unsigned number, and `HAS_VALUE`. With inverted keys, this serves `min` too.
WIDE_SUM = 3  # Like SUM, with a total of two words. The low word comes first, here and below.
WIDE_MAX = 4  # Like MAX, with a key of two words.
FIRST = 5  # Two words for the value, and `HAS_VALUE` or `HAS_NULL`.
LAST = 6  # Like FIRST.
MOMENTS = 7  # The four floats of a `Spread`; see `core/moments.py`.

HAS_VALUE, HAS_NULL = 1, 2
RUN_ROWS = 256  # Rows are loaded and reduced in runs of this length.
_PREFETCH_DISTANCE = 16  # A slot is prefetched this many rows ahead.


class Source(NamedTuple):
    """A position in a column, and how to read it. If `chunk` is 0, there is no column, and each row counts as 1."""

    chunk: int
    row: int
    form: int
    low_flip: int  # For `min` and `max`, the bits to invert in a value's low and high word to make its sort key.
    high_flip: int
    keeps_nulls: bool


@inline
def width_of(rule: int) -> int:
    """Return the number of words in a slot of this rule."""
    return 2 if rule < WIDE_SUM else 4 if rule == MOMENTS else 3


@inline
def _add_and_count_wraps(slots: IntsOut, word: int, value: int) -> None:
    """Add `value` to `slots[word]`. If the sum wraps around, add 1 or -1 to the next word."""
    old = slots[word]
    new = slots[word] = i64(u64(old) + u64(value))
    if (old ^ new) & (value ^ new) < 0:
        slots[word + 1] += 1 if value > 0 else -1


@inline
def _merge_spread(slots: IntsOut, word: int, later: Spread) -> None:
    """Merge a non-empty spread into the `MOMENTS` slot that starts at `word`."""
    origin, offset, squares, count = add_spreads(_spread_in(slots, word), later)
    slots[word], slots[word + 1] = bits_of(origin), bits_of(offset)
    slots[word + 2], slots[word + 3] = bits_of(squares), bits_of(count)


@inline
def _spread_in(slots: Ints, word: int) -> Spread:
    return float_of(slots[word]), float_of(slots[word + 1]), float_of(slots[word + 2]), float_of(slots[word + 3])


@inline
def _merge_slot(rule: int, slots: IntsOut, word: int, first: int, second: int, third: int) -> None:
    """Merge a later slot, whose words are `first`, `second` and `third`, into the slot that starts at `word`.

    This handles every rule except `MOMENTS`.
    """
    if rule == SUM:
        _add_and_count_wraps(slots, word, first)
        slots[word + 1] += second
    elif rule == FLOAT_SUM:
        total, error = add_totals(
            (float_of(slots[word]), float_of(slots[word + 1])), (float_of(first), float_of(second))
        )
        slots[word], slots[word + 1] = bits_of(total), bits_of(error)
    elif rule == MAX:
        slots[word], slots[word + 1] = i64(max(u64(slots[word]), u64(first))), second or slots[word + 1]
    elif rule == WIDE_SUM:
        low = u64(slots[word]) + u64(first)
        slots[word] = i64(low)
        _add_and_count_wraps(slots, word + 1, second)
        _add_and_count_wraps(slots, word + 1, i64(low < u64(first)))
        slots[word + 2] += third
    elif third:
        if rule == WIDE_MAX:
            old_low, old_high = u64(slots[word]), u64(slots[word + 1])
            replaces = (u64(second) > old_high) | (u64(second) == old_high) & (u64(first) >= old_low)
        else:
            replaces = rule == LAST or not slots[word + 2]
        if replaces:
            slots[word], slots[word + 1], slots[word + 2] = first, second, third


@helper
def load_run(rule: int, source: Source, chunk: int, row: int, count: int, lows: IntsOut, highs: IntsOut) -> None:
    """Load a run of rows into `lows`, and the high words of 128-bit values into `highs`.

    For `min` and `max`, also turn the values into sort keys.
    """
    if source.form == INT128:
        load_pairs(chunk, row, count, lows, highs)
    else:
        load_words(chunk, row, count, source.form, lows)
    if rule == MAX and source.form == FLOAT64:
        for i in range(count):
            # NaN gets the smallest key. So, as in Polars, it is the result only for a group that has no other value.
            key = lows[i] ^ lows[i] >> 63 & INT_MAX ^ source.low_flip
            lows[i] = 0 if lows[i] & INT_MAX > INFINITY_BITS else key
    elif source.low_flip or source.high_flip:
        for i in range(count):
            lows[i] ^= source.low_flip
        if source.form == INT128:
            for i in range(count):
                highs[i] ^= source.high_flip


@helper
def _drop_nulls(valid: Ints, count: int, slot_starts: UInt32sOut, lows: IntsOut, highs: IntsOut) -> int:
    """Move the non-null rows to the front of `slot_starts`, `lows` and `highs`. Return the number of those rows."""
    valid_count = 0
    for i in range(count):
        slot_starts[valid_count], lows[valid_count], highs[valid_count] = slot_starts[i], lows[i], highs[i]
        valid_count -= valid[i]  # The mask is -1 for a value and 0 for a null.
    return valid_count


@inline
def _reduce_run(rule: int, slots: IntsOut, slot_starts: UInt32s, lows: Ints, highs: Ints) -> None:
    """Merge each row's value into the slot that starts at its word in `slot_starts`.

    Each common rule has a separate loop, so that the compiler can remove the code for the other rules.
    """
    if rule == SUM:
        for i in range(len(slot_starts)):
            _merge_slot(SUM, slots, i64(slot_starts[i]), lows[i], 0, 0)
    elif rule == FLOAT_SUM:
        for i in range(len(slot_starts)):
            _merge_slot(FLOAT_SUM, slots, i64(slot_starts[i]), lows[i], 0, 0)
    elif rule == MAX:
        for i in range(len(slot_starts)):
            _merge_slot(MAX, slots, i64(slot_starts[i]), lows[i], HAS_VALUE, 0)
    elif rule == WIDE_SUM:
        for i in range(len(slot_starts)):
            _merge_slot(WIDE_SUM, slots, i64(slot_starts[i]), lows[i], highs[i], 0)
    elif rule == MOMENTS:
        for i in range(len(slot_starts)):
            _merge_spread(slots, i64(slot_starts[i]), spread_of(float_of(lows[i]), 1.0))
    else:
        for i in range(len(slot_starts)):
            _merge_slot(rule, slots, i64(slot_starts[i]), lows[i], highs[i], HAS_VALUE)


@kernel
def reduce_rows(rule: int, source: Source, group_ids: UInt32s, first_group: int, lanes: int, slots: IntsOut) -> None:
    """Reduce the rows of `source`, whose groups are `group_ids`, into `slots`, which must be all zeros.

    Each group from `first_group` on has `lanes` successive slots, which its rows use in rotation. No group id may be
    less than `first_group`. If `lanes` is 0, each row gets a separate slot instead. Nulls are skipped, unless
    `source.keeps_nulls` is true.
    """
    width = width_of(rule)
    lows, highs, valid = stack_ints(RUN_ROWS), stack_ints(RUN_ROWS), stack_ints(RUN_ROWS)
    # For each row of a run: the word at which its slot starts, and the distance of that slot from its group's first
    # slot.
    scratch = view_u32(bytes_of(stack_ints(RUN_ROWS)), 0, 2 * RUN_ROWS)
    slot_starts, lane_offsets = scratch[:RUN_ROWS], scratch[RUN_ROWS:]
    for i in range(RUN_ROWS):
        highs[i] = 0
        lane_offsets[i] = width * (i % lanes if lanes else i)
    chunk, row = source.chunk, source.row
    start = 0
    while start < len(group_ids):
        count = min(len(group_ids) - start, RUN_ROWS)
        if chunk:
            chunk, row, rows_in_chunk = locate_row(chunk, row)
            count = min(count, rows_in_chunk)
        run_group_ids = group_ids[start : start + count]
        run_slots = slots[0 if lanes else width * start :]
        for i in range(count):
            slot_starts[i] = u32(run_group_ids[i] - first_group) * u32(width * lanes) + lane_offsets[i]
        if not chunk:
            for i in range(count):
                run_slots[slot_starts[i]] += 1
        else:
            load_run(rule, source, chunk, row, count, lows, highs)
            has_nulls = load_validity(chunk, row, count, valid)
            if has_nulls and source.keeps_nulls:
                for i in range(count):
                    _merge_slot(
                        rule, run_slots, i64(slot_starts[i]), lows[i], highs[i], HAS_VALUE if valid[i] else HAS_NULL
                    )
            else:
                valid_count = _drop_nulls(valid, count, slot_starts, lows, highs) if has_nulls else count
                _reduce_run(rule, run_slots, slot_starts[:valid_count], lows, highs)
        start, row = start + count, row + count


@kernel
def merge_slots(rule: int, group_ids: UInt32s, partials: Ints, slots: IntsOut) -> None:
    """Merge partial results into `slots`, which has one slot for every group.

    `partials` has one slot for each element of `group_ids`. The partial results must be in the order of their rows.
    """
    width = width_of(rule)
    for row in range(len(group_ids)):
        prefetch(address_of(slots) + 8 * width * group_ids[min(row + _PREFETCH_DISTANCE, len(group_ids) - 1)])
        word = width * row
        if rule != MOMENTS:
            _merge_slot(
                rule, slots, width * group_ids[row], partials[word], partials[word + 1], partials[word + width - 1]
            )
        elif partials[word + 3]:  # Skip a spread whose count is 0.
            _merge_spread(slots, width * group_ids[row], _spread_in(partials, word))
