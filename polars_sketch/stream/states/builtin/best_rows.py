"""Finding the row of each group in which a column has its minimum or maximum.

The kernels keep two words for each group: the best sort key so far, and 1 plus the index of its row. Zeros mean that
the group has had no value. As in `slots.py`, a key is compared as an unsigned number, and is inverted for a minimum.
"""

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import spans_of, unnamed
from polars_sketch.columns.chunk_reading import load_validity, locate_row
from polars_sketch.columns.chunks import FLOAT64, ColumnView
from polars_sketch.core.jit import Bytes, Ints, IntsOut, UInt32s, helper, i64, inline, kernel, u64
from polars_sketch.core.memory import address_of, byte_swapped, prefetch, read_i64, read_u8, stack_ints
from polars_sketch.core.spans import NULL, SpanArrays, span_at
from polars_sketch.stream.states.builtin import slots
from polars_sketch.stream.states.builtin.in_slots import fits_a_slot, is_wide, sort_key_flips, source_of, widened

_CACHED_WORDS = 1 << 16  # More words than this do not stay in a core's cache, so they are prefetched.
_PREFETCH_DISTANCE = 16


def best_rows(
    column: ColumnView, group_ids: UInt32s, groups: range, *, is_min: bool, last_row_wins: bool
) -> tuple[UInt32s, UInt32s]:
    """Return the groups in which the column has a value, and the index of each one's best row.

    `groups` must contain every group id. Nulls are skipped, and NaN wins only in a group that has no other value.
    """
    best = np.zeros(2 * len(groups), np.int64)
    if column.dtype in (pl.String, pl.Binary, pl.Categorical):
        spans = spans_of(column.series().cast(pl.String) if column.dtype == pl.Categorical else column.series())
        _find_best_texts(spans.arrays, group_ids, groups.start, is_min, last_row_wins, best)
    else:
        numbers = widened(_as_numbers(column))
        source = source_of(numbers, sort_key_flips(numbers.dtype, is_min=is_min))
        _find_best_numbers(source, group_ids, groups.start, last_row_wins, best)
    with_value = np.flatnonzero(best[1::2])
    return (with_value + groups.start).astype(np.uint32), (best[1::2][with_value] - 1).astype(np.uint32)


def _as_numbers(column: ColumnView) -> ColumnView:
    """Return values of at most 64 bits that are in the same order as those of the column."""
    if column.dtype == pl.Enum:
        return column.codes()
    if is_wide(column.dtype):
        narrow = unnamed(column.series()).to_physical().cast(pl.Int64, strict=False)
        if narrow.null_count() == column.series().null_count():
            return ColumnView(narrow)
    elif fits_a_slot(column.dtype) or column.dtype == pl.Null:
        return column
    return ColumnView(unnamed(column.series()).rank("dense"))


@inline
def _beats(key: int, best: Ints, word: int, last_row_wins: bool) -> bool:
    """Return whether a later row with this key replaces the best row of the group whose words start at `word`."""
    return u64(key) >= u64(best[word]) and (key != best[word] or last_row_wins or not best[word + 1])


@helper
def _best_in_run(keys: Ints, last_row_wins: bool, best: IntsOut, start: int) -> None:
    """Update the only group from a run of rows without nulls. Unlike a search row by row, a maximum is vectorised."""
    largest = u64(0)
    for i in range(len(keys)):
        largest = max(largest, u64(keys[i]))
    if _beats(i64(largest), best, 0, last_row_wins):
        first, last = len(keys), 0
        for i in range(len(keys)):
            first = min(first, i if u64(keys[i]) == largest else len(keys))
            last = max(last, i if u64(keys[i]) == largest else 0)
        best[0], best[1] = i64(largest), 1 + start + (last if last_row_wins else first)


@kernel
def _find_best_numbers(
    source: slots.Source, group_ids: UInt32s, first_group: int, last_row_wins: bool, best: IntsOut
) -> None:
    """Fill in `best`, which has two zeros for each group from `first_group` on."""
    keys, valid = stack_ints(slots.RUN_ROWS), stack_ints(slots.RUN_ROWS)
    chunk, row = source.chunk, source.row
    start = 0
    while start < len(group_ids):
        chunk, row, rows_in_chunk = locate_row(chunk, row)
        count = min(len(group_ids) - start, slots.RUN_ROWS, rows_in_chunk)
        slots.load_run(slots.MAX, source, chunk, row, count, keys, keys)
        if source.form == FLOAT64:
            for i in range(count):  # Give -0.0 the key of 0.0, so that the two tie.
                keys[i] = source.low_flip if keys[i] == ~source.low_flip else keys[i]
        has_nulls = load_validity(chunk, row, count, valid)
        if len(best) == 2 and not has_nulls:
            _best_in_run(keys[:count], last_row_wins, best, start)
        else:
            run_group_ids = group_ids[start : start + count]
            if len(best) > _CACHED_WORDS:
                for i in range(count):
                    prefetch(address_of(best) + 16 * (i64(run_group_ids[i]) - first_group))
            for i in range(count):
                word = 2 * (i64(run_group_ids[i]) - first_group)
                if _beats(keys[i], best, word, last_row_wins) and (not has_nulls or valid[i]):
                    best[word], best[word + 1] = keys[i], 1 + start + i
        start, row = start + count, row + count


@inline
def _first_eight_bytes(text: Bytes) -> int:
    """Return the start of a text as a big-endian word, padded with zeros."""
    if len(text) >= 8:
        return byte_swapped(read_i64(text, 0))
    word = 0
    for at in range(len(text)):
        word |= read_u8(text, at) << 56 - 8 * at
    return word


@inline
def _compare_texts(left: Bytes, right: Bytes) -> int:
    """Return a negative number, 0 or a positive number, as `left` sorts before, with or after `right`."""
    common_size, at = min(len(left), len(right)), 0
    while at + 8 <= common_size and read_i64(left, at) == read_i64(right, at):
        at += 8
    while at < common_size:
        if left[at] != right[at]:
            return read_u8(left, at) - read_u8(right, at)
        at += 1
    return len(left) - len(right)


@kernel
def _find_best_texts(
    texts: SpanArrays, group_ids: UInt32s, first_group: int, is_min: bool, last_row_wins: bool, best: IntsOut
) -> None:
    """Like `_find_best_numbers`. A text's key is its first eight bytes. Equal keys need a full comparison."""
    for row in range(len(group_ids)):
        later_row = min(row + _PREFETCH_DISTANCE, len(group_ids) - 1)
        prefetch(address_of(best) + 16 * (i64(group_ids[later_row]) - first_group))
        if texts.sizes[row] == NULL:
            continue
        word = 2 * (i64(group_ids[row]) - first_group)
        key = _first_eight_bytes(span_at(texts, row)) ^ (-1 if is_min else 0)
        if u64(key) < u64(best[word]):
            continue
        if key == best[word] and best[word + 1]:
            order = _compare_texts(span_at(texts, row), span_at(texts, best[word + 1] - 1))
            wins = last_row_wins if order == 0 else (order < 0) == is_min
            if not wins:
                continue
        best[word], best[word + 1] = key, 1 + row
