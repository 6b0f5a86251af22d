"""The levels of one KLL sketch while it takes rows and other sketches. An item on level h stands for 2^h rows.

Nothing here is random, and the image is the whole state, so batches change no byte. The coin of a compaction is
a hash of the level's items. Over some hundred thousand rows, the lowest levels become the paper's sampler: they
hold one item at most, and of two that meet there a hash of the row count picks one. So of a whole block of
rows only the survivor has to be read.
"""

from typing import Any, NamedTuple

import numpy as np

from polars_sketch.core.jit import INT_MAX, Bytes, BytesOut, IntRowsOut, Ints, IntsOut, helper, i64, inline, kernel, u64
from polars_sketch.core.memory import leading_zeros, trailing_zeros
from polars_sketch.core.murmur import remix
from polars_sketch.core.spans import Output, span_at
from polars_sketch.core.value_types import NARROW, REAL
from polars_sketch.kinds.contract import Headers, SketchArrays
from polars_sketch.kinds.quantile.kll import serialization
from polars_sketch.kinds.quantile.steps import Steps
from polars_sketch.kinds.toolkit import merge_sort

_K, _ROWS, _HEIGHT, _SAMPLED, _FREE, _LEAST, _GREATEST, _ERROR_K, _FACTS = range(9)
_LEVELS = serialization.MAX_LEVELS + 2
# Keeping a long level sorted for the sake of a few items would cost more than sorting it later.
_MOST_MOVES_AN_ITEM = 32


class Levels(NamedTuple):
    items: IntRowsOut
    sizes: IntsOut
    is_sorted: IntsOut
    capacities: IntsOut  # By depth below the top.
    spare: IntsOut
    facts: IntsOut  # _SAMPLED is how many levels sample, and _FREE how many items the others may still take.

    @staticmethod
    def of(room: int) -> "Levels":
        sizes, is_sorted, capacities = np.zeros((3, _LEVELS), np.int64)
        items, spare = np.empty((_LEVELS, room + 2), np.int64), np.empty(room + 2, np.int64)
        return Levels(items, sizes, is_sorted, capacities, spare, np.zeros(_FACTS, np.int64))


@inline
def _start(levels: Levels, k: int) -> None:
    """Empty the levels for a new sketch. Only those need it that the one before has used."""
    facts = levels.facts
    used = facts[_HEIGHT] if facts[_K] else _LEVELS
    for level in range(used):
        levels.sizes[level], levels.is_sorted[level] = 0, True
    if facts[_K] != k:
        for depth in range(_LEVELS):
            levels.capacities[depth] = serialization.capacity_at(k, depth)
    facts[_K], facts[_ROWS], facts[_HEIGHT], facts[_SAMPLED], facts[_FREE] = k, 0, 1, 0, k
    facts[_LEAST], facts[_GREATEST], facts[_ERROR_K] = INT_MAX, -INT_MAX - 1, k


@inline
def _unsampled_bits(k: int) -> int:
    """A sample of 3 k^2 rows or more adds a few percent to the sketch's own variance."""
    return 64 - leading_zeros(u64(6 * k * k))


@helper
def _sort(levels: Levels, level: int) -> None:
    if not levels.is_sorted[level]:
        merge_sort.sort(levels.items[level], levels.sizes[level], levels.spare)
        levels.is_sorted[level] = True


@inline
def _append(levels: Levels, level: int, key: int) -> None:
    levels.items[level, levels.sizes[level]], levels.is_sorted[level] = key, levels.sizes[level] == 0
    levels.sizes[level] += 1


@helper
def _add_spare(levels: Levels, level: int, count: int, is_sorted: bool) -> None:
    """Move the first `count` of `spare` to a level."""
    size, stays_sorted = levels.sizes[level], is_sorted and levels.is_sorted[level] != 0
    if stays_sorted:
        merge_sort.merge_in(levels.items[level], size, levels.spare, count)
    else:  # Merging into nothing appends them.
        merge_sort.merge_in(levels.items[level][size:], 0, levels.spare, count)
    levels.sizes[level], levels.is_sorted[level] = size + count, stays_sorted
    levels.facts[_HEIGHT] = max(levels.facts[_HEIGHT], level + 1)


@inline
def _compact(levels: Levels, level: int) -> None:
    """Move every other item up. Of an odd number, the least stays."""
    _sort(levels, level)
    own, odd, half = levels.items[level], levels.sizes[level] & 1, levels.sizes[level] >> 1
    coin = i64(remix(remix(own[half], own[0] >> 1), levels.facts[_ROWS] + level) & u64(1))
    for at in range(half):
        levels.spare[at] = own[odd + coin + 2 * at]
    levels.sizes[level] = odd
    _add_spare(levels, level + 1, half, True)


@helper
def _settle(levels: Levels) -> None:
    """Compact until the sampling levels hold one item at most, and all fit."""
    facts, sizes = levels.facts, levels.sizes
    sampled = facts[_SAMPLED] = max(64 - leading_zeros(u64(facts[_ROWS])) - _unsampled_bits(facts[_K]), 0)
    while True:
        free, lowest_full, must = 0, 0, False
        for level in range(facts[_HEIGHT] - 1, -1, -1):
            capacity = levels.capacities[facts[_HEIGHT] - 1 - level]
            free += capacity - (sizes[level] if level >= sampled else 1)
            if sizes[level] >= (capacity if level >= sampled else 2):
                lowest_full, must = level, level < sampled
        if free >= 0 and not must:
            facts[_FREE] = free
            return
        _compact(levels, lowest_full)


@inline
def _takes_later(level: int, rows: int) -> bool:
    """Of two blocks of 2^level rows, the second of which ends the first `rows`, whether its item survives."""
    return remix(rows, level) & u64(1) == u64(1)


@inline
def _add_block(levels: Levels, words: Ints, at: int, is_real: bool) -> int:
    """Sample the longest block of rows from `at` on that is aligned and whole. Returns its length."""
    facts, rows = levels.facts, levels.facts[_ROWS]
    level = min(min(trailing_zeros(u64(rows)), facts[_SAMPLED]), 63 - leading_zeros(u64(len(words) - at)))
    length, survivor = 1 << level, 0
    for below in range(level - 1, -1, -1):
        survivor += _takes_later(below, rows + survivor + (2 << below)) << below
    key, facts[_ROWS] = serialization.key_of(words[at + survivor], is_real), rows + length
    while level < facts[_SAMPLED] and levels.sizes[level]:
        key = key if _takes_later(level, rows + length) else levels.items[level, 0]
        levels.sizes[level], level = 0, level + 1
    _append(levels, level, key)
    facts[_FREE] -= level == facts[_SAMPLED]
    return length


@inline
def _add_rows(levels: Levels, words: Ints, is_real: bool) -> None:
    facts, at = levels.facts, 0
    while at < len(words):
        if facts[_SAMPLED]:
            at += _add_block(levels, words, at, is_real)
        else:
            count = min(min(facts[_FREE] + 1, len(words) - at), (1 << _unsampled_bits(facts[_K])) - facts[_ROWS])
            own, more = levels.items[0][levels.sizes[0] :], words[at:]
            for place in range(count):
                own[place] = serialization.key_of(more[place], is_real)
            levels.sizes[0], levels.is_sorted[0] = levels.sizes[0] + count, False
            at, facts[_ROWS], facts[_FREE] = at + count, facts[_ROWS] + count, facts[_FREE] - count
        if facts[_FREE] < 0 or facts[_ROWS] & facts[_ROWS] - 1 == 0:
            _settle(levels)


@inline
def _add_weighted(levels: Levels, key: int, weight: int) -> None:
    """One copy on each level whose bit is set in the weight."""
    bits = u64(weight)
    while bits:
        _append(levels, trailing_zeros(bits), key)
        bits &= bits - u64(1)
    levels.facts[_HEIGHT] = max(levels.facts[_HEIGHT], 64 - leading_zeros(u64(weight)))
    levels.facts[_ROWS] += weight
    _settle(levels)


@helper
def _add_image(levels: Levels, stored: Bytes, header: Any) -> None:
    facts, start, item_type = levels.facts, serialization.items_at(stored), serialization.type_of(stored)
    for level in range(serialization.level_count(stored)):
        first, end = serialization.level_of(stored, level, header.entries)
        descents = 0
        for at in range(end - first):
            levels.spare[at] = serialization.read_key(stored, start, item_type, first + at)
        if level == 0:  # Other writers leave only this level unsorted.
            for at in range(1, end - first):
                descents += levels.spare[at] < levels.spare[at - 1]
        is_worth_merging = level > 0 or levels.sizes[0] <= _MOST_MOVES_AN_ITEM * (end - first)
        _add_spare(levels, level, end - first, descents == 0 and is_worth_merging)
    least, greatest = serialization.extremes_of(stored)
    facts[_LEAST], facts[_GREATEST] = min(facts[_LEAST], least), max(facts[_GREATEST], greatest)
    facts[_ROWS], facts[_ERROR_K] = facts[_ROWS] + header.weight, min(facts[_ERROR_K], serialization.least_k(stored))


@inline
def _write(levels: Levels, item_type: int, out: BytesOut, at: int) -> int:
    facts = levels.facts
    sizes = levels.sizes[: facts[_HEIGHT]]
    at = serialization.write_header(out, at, facts[_K], item_type, facts[_ROWS], facts[_ERROR_K], sizes)
    if facts[_ROWS] > 1:
        at = serialization.write_keys(out, at, item_type, facts[_LEAST : _GREATEST + 1])
    for level in range(len(sizes)):
        _sort(levels, level)
        at = serialization.write_keys(out, at, item_type, levels.items[level][: sizes[level]])
    return at


@kernel
def extend(
    output_headers: Headers,
    input_sketches: SketchArrays,
    input_offsets: Ints,
    words: Ints,
    weights: Ints,
    groups: Ints,
    levels: Levels,
    out: Output,
) -> None:
    """Write each group's image. A target's `extra` is its item type, and `dense` says that items are to take 4 bytes.

    `weights` is empty if each word counts once. `levels` has room for the most items that any group can hold.
    """
    facts = levels.facts
    for group in range(len(output_headers)):
        is_real, own = output_headers[group].extra == REAL, words[groups[group] : groups[group + 1]]
        _start(levels, i64(output_headers[group].k))
        for row in range(input_offsets[group], input_offsets[group + 1]):
            _add_image(levels, span_at(input_sketches, row), input_sketches.headers[row])
            _settle(levels)
        least, greatest = facts[_LEAST], facts[_GREATEST]
        for at in range(len(own)):
            least, greatest = (
                min(least, serialization.key_of(own[at], is_real)),
                max(greatest, serialization.key_of(own[at], is_real)),
            )
        facts[_LEAST], facts[_GREATEST] = least, greatest
        if len(weights):
            for at in range(len(own)):
                _add_weighted(levels, serialization.key_of(own[at], is_real), weights[groups[group] + at])
        else:
            _add_rows(levels, own, is_real)
        item_type = output_headers[group].extra | NARROW * output_headers[group].dense
        out.offsets[group + 1] = _write(levels, item_type, out.data, out.offsets[group])


@kernel
def unpack(sketches: SketchArrays, levels: Levels, steps: Steps, extremes: IntRowsOut) -> None:
    """The staircases, and each sketch's least and greatest key."""
    for row in range(len(sketches.sizes)):
        _start(levels, serialization.MIN_K)
        _add_image(levels, span_at(sketches, row), sketches.headers[row])
        extremes[row, 0], extremes[row, 1] = levels.facts[_LEAST], levels.facts[_GREATEST]
        keys, totals, count = steps.keys[steps.groups[row] :], steps.totals[steps.groups[row] :], 0
        for level in range(levels.facts[_HEIGHT]):
            _sort(levels, level)
            left, right = count - 1, levels.sizes[level] - 1
            while right >= 0:
                new, old = levels.items[level, right], max(left, 0)
                keeps_old = (left >= 0) & (keys[old] > new)
                keys[left + right + 1] = keys[old] if keeps_old else new
                totals[left + right + 1] = totals[old] if keeps_old else 1 << level
                left, right = left - keeps_old, right - (not keeps_old)
            count += levels.sizes[level]
        for at in range(1, count):
            totals[at] += totals[at - 1]
