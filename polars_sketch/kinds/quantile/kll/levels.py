"""The levels of one KLL sketch while rows and other sketches are added. An item on level h stands for 2^h rows.

Nothing here is random, and the serialized sketch holds the whole state, so batching does not change any byte. The coin
flip of a compaction is a hash of the level's items.

Above a few hundred thousand rows, the lowest levels act as the paper's sampler. Each of these *sampling levels* holds
at most one item. When two items meet there, a hash of the row count picks the survivor. So only one row of a whole
block has to be read.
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

# Indices into `Levels.scalars`. _HEIGHT is the number of levels in use, and _FREE is how many more items fit before a
# compaction. _MIN_K is the smallest k with which any input was compacted, which determines the error.
_K, _ROWS, _HEIGHT, _SAMPLING_LEVELS, _FREE, _MINIMUM, _MAXIMUM, _MIN_K, _SCALARS = range(9)
_LEVELS = serialization.MAX_LEVELS + 2
# Merging a few items into a long sorted level would cost more than appending them and sorting later.
_MAX_MOVES_PER_ITEM = 32


class Levels(NamedTuple):
    """The state of one sketch. `items` has a row of keys for each level, and `sizes` has the number in use."""

    items: IntRowsOut
    sizes: IntsOut
    is_sorted: IntsOut
    capacities: IntsOut  # Indexed by the depth below the top level.
    scratch: IntsOut
    scalars: IntsOut

    @staticmethod
    def allocate(capacity: int) -> "Levels":
        sizes, is_sorted, capacities = np.zeros((3, _LEVELS), np.int64)
        items, scratch = np.empty((_LEVELS, capacity + 2), np.int64), np.empty(capacity + 2, np.int64)
        return Levels(items, sizes, is_sorted, capacities, scratch, np.zeros(_SCALARS, np.int64))


@inline
def _reset(levels: Levels, k: int) -> None:
    """Empty the levels for a new sketch. Only the levels that the previous sketch used need clearing."""
    scalars = levels.scalars
    used_levels = scalars[_HEIGHT] if scalars[_K] else _LEVELS
    for level in range(used_levels):
        levels.sizes[level], levels.is_sorted[level] = 0, True
    if scalars[_K] != k:
        for depth in range(_LEVELS):
            levels.capacities[depth] = serialization.capacity_at(k, depth)
    scalars[_K], scalars[_ROWS], scalars[_HEIGHT], scalars[_SAMPLING_LEVELS], scalars[_FREE] = k, 0, 1, 0, k
    scalars[_MINIMUM], scalars[_MAXIMUM], scalars[_MIN_K] = INT_MAX, -INT_MAX - 1, k


@inline
def _unsampled_bits(k: int) -> int:
    """Return log2 of the number of rows at which sampling starts.

    The sample then has at least 3k^2 rows, which adds only a few percent to the sketch's variance.
    """
    return 64 - leading_zeros(u64(6 * k * k))


@helper
def _sort(levels: Levels, level: int) -> None:
    if not levels.is_sorted[level]:
        merge_sort.sort(levels.items[level], levels.sizes[level], levels.scratch)
        levels.is_sorted[level] = True


@inline
def _append(levels: Levels, level: int, key: int) -> None:
    levels.items[level, levels.sizes[level]], levels.is_sorted[level] = key, levels.sizes[level] == 0
    levels.sizes[level] += 1


@helper
def _add_from_scratch(levels: Levels, level: int, count: int, is_sorted: bool) -> None:
    """Add the first `count` keys of `levels.scratch` to a level. The level stays sorted if both were sorted."""
    size, stays_sorted = levels.sizes[level], is_sorted and levels.is_sorted[level] != 0
    if stays_sorted:
        merge_sort.merge_in(levels.items[level], size, levels.scratch, count)
    else:  # Merging into an empty array appends the keys.
        merge_sort.merge_in(levels.items[level][size:], 0, levels.scratch, count)
    levels.sizes[level], levels.is_sorted[level] = size + count, stays_sorted
    levels.scalars[_HEIGHT] = max(levels.scalars[_HEIGHT], level + 1)


@inline
def _compact(levels: Levels, level: int) -> None:
    """Sort a level, and promote every second item to the next level. If the count is odd, the smallest item stays."""
    _sort(levels, level)
    items, odd, half = levels.items[level], levels.sizes[level] & 1, levels.sizes[level] >> 1
    coin = i64(remix(remix(items[half], items[0] >> 1), levels.scalars[_ROWS] + level) & u64(1))
    for i in range(half):
        levels.scratch[i] = items[odd + coin + 2 * i]
    levels.sizes[level] = odd
    _add_from_scratch(levels, level + 1, half, True)


@helper
def _compress(levels: Levels) -> None:
    """Compact levels until each sampling level holds at most one item, and the total fits the capacity."""
    scalars, sizes = levels.scalars, levels.sizes
    sampling_levels = scalars[_SAMPLING_LEVELS] = max(
        64 - leading_zeros(u64(scalars[_ROWS])) - _unsampled_bits(scalars[_K]), 0
    )
    while True:
        free_items, lowest_full, must_compact = 0, 0, False
        for level in range(scalars[_HEIGHT] - 1, -1, -1):
            capacity = levels.capacities[scalars[_HEIGHT] - 1 - level]
            free_items += capacity - (sizes[level] if level >= sampling_levels else 1)
            if sizes[level] >= (capacity if level >= sampling_levels else 2):
                lowest_full, must_compact = level, level < sampling_levels
        if free_items >= 0 and not must_compact:
            scalars[_FREE] = free_items
            return
        _compact(levels, lowest_full)


@inline
def _second_survives(level: int, rows: int) -> bool:
    """Return whether the second of two adjacent blocks of 2^level rows provides the surviving item.

    `rows` is the row count at the end of the second block.
    """
    return remix(rows, level) & u64(1) == u64(1)


@inline
def _add_block(levels: Levels, words: Ints, at: int, is_real: bool) -> int:
    """Sample one item from the longest aligned and complete block of rows that starts at `at`. Return its length."""
    scalars, rows = levels.scalars, levels.scalars[_ROWS]
    level = min(min(trailing_zeros(u64(rows)), scalars[_SAMPLING_LEVELS]), 63 - leading_zeros(u64(len(words) - at)))
    length, survivor = 1 << level, 0
    for below in range(level - 1, -1, -1):
        survivor += _second_survives(below, rows + survivor + (2 << below)) << below
    key, scalars[_ROWS] = serialization.key_of(words[at + survivor], is_real), rows + length
    while level < scalars[_SAMPLING_LEVELS] and levels.sizes[level]:
        key = key if _second_survives(level, rows + length) else levels.items[level, 0]
        levels.sizes[level], level = 0, level + 1
    _append(levels, level, key)
    scalars[_FREE] -= level == scalars[_SAMPLING_LEVELS]
    return length


@inline
def _add_rows(levels: Levels, words: Ints, is_real: bool) -> None:
    """Add unweighted rows, compacting as needed."""
    scalars, at = levels.scalars, 0
    while at < len(words):
        if scalars[_SAMPLING_LEVELS]:
            at += _add_block(levels, words, at, is_real)
        else:
            count = min(min(scalars[_FREE] + 1, len(words) - at), (1 << _unsampled_bits(scalars[_K])) - scalars[_ROWS])
            free_space, new_words = levels.items[0][levels.sizes[0] :], words[at:]
            for i in range(count):
                free_space[i] = serialization.key_of(new_words[i], is_real)
            levels.sizes[0], levels.is_sorted[0] = levels.sizes[0] + count, False
            at, scalars[_ROWS], scalars[_FREE] = at + count, scalars[_ROWS] + count, scalars[_FREE] - count
        if scalars[_FREE] < 0 or scalars[_ROWS] & scalars[_ROWS] - 1 == 0:
            _compress(levels)


@inline
def _add_weighted(levels: Levels, key: int, weight: int) -> None:
    """Add a weighted row, as one copy of the key on each level whose bit is set in the weight."""
    bits = u64(weight)
    while bits:
        _append(levels, trailing_zeros(bits), key)
        bits &= bits - u64(1)
    levels.scalars[_HEIGHT] = max(levels.scalars[_HEIGHT], 64 - leading_zeros(u64(weight)))
    levels.scalars[_ROWS] += weight
    _compress(levels)


@helper
def _add_sketch(levels: Levels, serialized: Bytes, header: Any) -> None:
    """Add the items of a serialized sketch to the levels, without compacting."""
    scalars, start, item_type = levels.scalars, serialization.items_at(serialized), serialization.type_of(serialized)
    for level in range(serialization.level_count(serialized)):
        first, end = serialization.level_range(serialized, level, header.entries)
        descents = 0
        for i in range(end - first):
            levels.scratch[i] = serialization.read_key(serialized, start, item_type, first + i)
        if level == 0:  # Level 0 is the only level that other writers may leave unsorted.
            for i in range(1, end - first):
                descents += levels.scratch[i] < levels.scratch[i - 1]
        is_worth_merging = level > 0 or levels.sizes[0] <= _MAX_MOVES_PER_ITEM * (end - first)
        _add_from_scratch(levels, level, end - first, descents == 0 and is_worth_merging)
    minimum, maximum = serialization.extremes_of(serialized)
    scalars[_MINIMUM], scalars[_MAXIMUM] = min(scalars[_MINIMUM], minimum), max(scalars[_MAXIMUM], maximum)
    scalars[_ROWS] += header.weight
    scalars[_MIN_K] = min(scalars[_MIN_K], serialization.min_k(serialized))


@inline
def _write(levels: Levels, item_type: int, out: BytesOut, at: int) -> int:
    """Serialize the levels, and return the end offset."""
    scalars = levels.scalars
    sizes = levels.sizes[: scalars[_HEIGHT]]
    at = serialization.write_header(out, at, scalars[_K], item_type, scalars[_ROWS], scalars[_MIN_K], sizes)
    if scalars[_ROWS] > 1:
        at = serialization.write_keys(out, at, item_type, scalars[_MINIMUM : _MAXIMUM + 1])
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
    group_offsets: Ints,
    levels: Levels,
    out: Output,
) -> None:
    """Write each group's sketch. An output header's `extra` is the item type, and `dense` selects 4-byte items.

    `weights` is empty if each word counts once. `levels` must fit the most items that any group can hold.
    """
    scalars = levels.scalars
    for group in range(len(output_headers)):
        is_real = output_headers[group].extra == REAL
        group_words = words[group_offsets[group] : group_offsets[group + 1]]
        _reset(levels, i64(output_headers[group].k))
        for row in range(input_offsets[group], input_offsets[group + 1]):
            _add_sketch(levels, span_at(input_sketches, row), input_sketches.headers[row])
            _compress(levels)
        minimum, maximum = scalars[_MINIMUM], scalars[_MAXIMUM]
        for i in range(len(group_words)):
            minimum = min(minimum, serialization.key_of(group_words[i], is_real))
            maximum = max(maximum, serialization.key_of(group_words[i], is_real))
        scalars[_MINIMUM], scalars[_MAXIMUM] = minimum, maximum
        if len(weights):
            for i in range(len(group_words)):
                _add_weighted(levels, serialization.key_of(group_words[i], is_real), weights[group_offsets[group] + i])
        else:
            _add_rows(levels, group_words, is_real)
        item_type = output_headers[group].extra | NARROW * output_headers[group].dense
        out.offsets[group + 1] = _write(levels, item_type, out.data, out.offsets[group])


@kernel
def unpack(sketches: SketchArrays, levels: Levels, steps: Steps, extremes: IntRowsOut) -> None:
    """Fill in each sketch's step function, and its minimum and maximum key."""
    for row in range(len(sketches.sizes)):
        _reset(levels, serialization.MIN_K)
        _add_sketch(levels, span_at(sketches, row), sketches.headers[row])
        extremes[row, 0], extremes[row, 1] = levels.scalars[_MINIMUM], levels.scalars[_MAXIMUM]
        keys, totals, count = steps.keys[steps.group_offsets[row] :], steps.totals[steps.group_offsets[row] :], 0
        for level in range(levels.scalars[_HEIGHT]):
            _sort(levels, level)
            left, right = count - 1, levels.sizes[level] - 1
            while right >= 0:
                new_key, old_index = levels.items[level, right], max(left, 0)
                keeps_old = (left >= 0) & (keys[old_index] > new_key)
                keys[left + right + 1] = keys[old_index] if keeps_old else new_key
                totals[left + right + 1] = totals[old_index] if keeps_old else 1 << level
                left, right = left - keeps_old, right - (not keeps_old)
            count += levels.sizes[level]
        for i in range(1, count):
            totals[i] += totals[i - 1]
