"""The kernel that finds where two distributions of numbers or times differ, and which rows lie far outside a range."""

import math
from typing import Any

from polars_sketch.core.jit import Flags, Floats, FloatsOut, IntRowsOut, Ints, helper, inline, kernel
from polars_sketch.core.memory import float_of
from polars_sketch.kinds.quantile.kll.serialization import key_of
from polars_sketch.kinds.quantile.steps import Steps

# The keys of each pair. The kernel finds `WIDEST_GAP`, where the cumulative distributions are farthest apart.
OLD_MIN, OLD_MEDIAN, OLD_MAX, NEW_MIN, NEW_MEDIAN, NEW_MAX, WIDEST_GAP = range(7)
OLD_P1, OLD_P99, NEW_P1, NEW_P99, KEYS = range(7, 12)
# The figures of each pair: shares of the rows, and then lengths in the unit of the items.
OLD_AT_GAP, NEW_AT_GAP, MOVED_BACK, OLD_FAR, NEW_FAR, NEW_FAR_IF_MOVED, OLD_SPAN, NEW_SPAN, STEP, FIGURES = range(10)

# A column that moves forward may have late rows, or cover a longer time. So its rows count as far only beyond a margin
# of this many times the range that it has moved over. For times, that margin is at most a year, or the range itself.
_RANGES_IF_MOVED = 10


@inline
def _position(key: int, origin: int, is_real: bool) -> float:
    """Return a key's value as a float. An integer is measured from `origin`, so that long ids lose no digits."""
    if is_real:
        return float_of(key_of(key, True))
    return float((key >> 32) - (origin >> 32)) * 2.0**32 + float((key & 0xFFFFFFFF) - (origin & 0xFFFFFFFF))


@helper
def _share_outside(steps: Any, sketch: int, origin: int, is_real: bool, low: float, high: float) -> float:
    """Return the share of a sketch's rows whose position is below `low` or above `high`."""
    start, end = steps.group_offsets[sketch], steps.group_offsets[sketch + 1]
    first, last = start, end - 1
    while first < end and _position(steps.keys[first], origin, is_real) < low:
        first += 1
    while last >= first and _position(steps.keys[last], origin, is_real) > high:
        last -= 1
    inside = steps.totals[last] - (steps.totals[first - 1] if first > start else 0) if last >= first else 0
    return 1 - inside / steps.totals[end - 1]


@kernel
def compare_ranges(
    old: Steps, old_sketches: Ints, new: Steps, are_real: Flags, years: Floats, keys: IntRowsOut, all_figures: FloatsOut
) -> None:
    """Fill in `WIDEST_GAP` of each pair's keys, and its `FIGURES` zeros of `all_figures`. No sketch may be empty.

    A row is far outside if it is farther from the old finite values than their range is wide. `years` has the length
    of a year in each pair's unit, which is infinite unless the items are times.
    """
    for pair in range(len(old_sketches)):
        sketch, is_real, origin = old_sketches[pair], are_real[pair], keys[pair, OLD_MIN]
        figures = all_figures[FIGURES * pair :]
        keys[pair, WIDEST_GAP] = _find_gaps(old, sketch, new, pair, figures)
        low, high = _position(origin, origin, is_real), _position(keys[pair, OLD_MAX], origin, is_real)
        if not math.isfinite(high - low):
            low, high = math.inf, -math.inf
            for step in range(old.group_offsets[sketch], old.group_offsets[sketch + 1]):
                position = _position(old.keys[step], origin, is_real)
                if math.isfinite(position):
                    low, high = min(low, position), max(high, position)
        span = high - low if high > low else 1.0
        figures[OLD_FAR] = _share_outside(old, sketch, origin, is_real, low - span, high + span)
        figures[NEW_FAR] = _share_outside(new, pair, origin, is_real, low - span, high + span)
        moved_high = max(high, _position(keys[pair, NEW_MEDIAN], origin, is_real))
        moved_range = max(moved_high - low, span)
        margin = max(moved_range, min(_RANGES_IF_MOVED * moved_range, years[pair]))
        figures[NEW_FAR_IF_MOVED] = _share_outside(new, pair, origin, is_real, low - margin, moved_high + margin)
        figures[STEP] = moved_high - high
        for figure, first, last in (OLD_SPAN, OLD_P1, OLD_P99), (NEW_SPAN, NEW_P1, NEW_P99):
            figures[figure] = _position(keys[pair, last], origin, is_real) - _position(
                keys[pair, first], origin, is_real
            )


@helper
def _find_gaps(old: Any, sketch: int, new: Any, pair: int, figures: FloatsOut) -> int:
    """Return the key with the widest gap, and write its two shares. Also write how far the new side is ever ahead."""
    i, old_end = old.group_offsets[sketch], old.group_offsets[sketch + 1]
    j, new_end = new.group_offsets[pair], new.group_offsets[pair + 1]
    old_scale, new_scale = 1 / old.totals[old_end - 1], 1 / new.totals[new_end - 1]
    old_share = new_share = 0.0
    widest_key = old.keys[i]
    while i < old_end and j < new_end:
        key = min(old.keys[i], new.keys[j])
        while i < old_end and old.keys[i] == key:
            old_share, i = old.totals[i] * old_scale, i + 1
        while j < new_end and new.keys[j] == key:
            new_share, j = new.totals[j] * new_scale, j + 1
        figures[MOVED_BACK] = max(figures[MOVED_BACK], new_share - old_share)
        if abs(new_share - old_share) > abs(figures[NEW_AT_GAP] - figures[OLD_AT_GAP]):
            widest_key, figures[OLD_AT_GAP], figures[NEW_AT_GAP] = key, old_share, new_share
    return widest_key
