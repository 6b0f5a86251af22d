"""Builds and reads the sketches of each column's minimum and maximum."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.batch.building import build
from polars_sketch.columns.buffers import scatter_rows
from polars_sketch.core.jit import Bytes, IntRows, IntRowsOut, Ints, inline, kernel
from polars_sketch.core.memory import bytes_at, read_i64, read_u8
from polars_sketch.core.spans import Spans, group_id_of_each_row
from polars_sketch.core.tokens import ADDRESS, HASH, SHAPE, VALUE_COLUMNS, Tokens, value_size
from polars_sketch.kinds.profile import EXTREMES
from polars_sketch.profiles.values import list_items
from polars_sketch.stream.tokens import build_from_values


def extremes_of(values: pl.Series, group_offsets: Ints) -> Spans:
    """Build an `exact` sketch of each group's minimum and maximum.

    An Enum sorts by its categories. Its alphabetical minimum and maximum are kept too, in case it is later merged with
    a column of other text.
    """
    value = pl.col("value")
    aggregations = [value.min(), value.max()]
    if values.dtype == pl.Enum:
        aggregations = [end.cast(pl.String) for end in aggregations] + [
            value.cast(pl.String).min(),
            value.cast(pl.String).max(),
        ]
    extremes = _by_group(values, group_offsets, aggregations)
    rows = np.arange(extremes.height * extremes.width).reshape(extremes.width, extremes.height).T.ravel()
    return build_from_values(
        EXTREMES, pl.concat(extremes.get_columns()).gather(rows), np.arange(len(group_offsets)) * extremes.width
    )


def text_extremes_of(tokens: Tokens, group_offsets: Ints) -> Spans:
    """Build what `extremes_of` does from the VALUE tokens of text.

    Compared with asking Polars, this saves a tenth to a quarter of the time of a profile of text.
    """
    extremes = np.zeros((2 * (len(group_offsets) - 1), VALUE_COLUMNS), np.int64)
    _find_text_extremes(tokens.rows, group_offsets, extremes)
    return build(EXTREMES, replace(tokens, rows=extremes, weighted=False), 2 * np.arange(len(group_offsets)))


@inline
def _is_before(left: Bytes, right: Bytes) -> bool:
    """Return whether one text sorts before another, byte by byte."""
    at, size = 0, min(len(left), len(right))
    while at + 8 <= size and read_i64(left, at) == read_i64(right, at):
        at += 8
    while at < size and left[at] == right[at]:
        at += 1
    return left[at] < right[at] if at < size else len(left) < len(right)


@inline
def _text_of(tokens: IntRows, row: int) -> Bytes:
    return bytes_at(tokens[row, ADDRESS], value_size(tokens[row, SHAPE]))


@inline
def _first_bytes(text: Bytes) -> int:
    """Return the first three bytes as a number that sorts like the text. A shorter text is padded with zeros."""
    if not len(text):
        return 0
    last = len(text) - 1
    second, third = read_u8(text, min(1, last)) * (last > 0), read_u8(text, min(2, last)) * (last > 1)
    return read_u8(text, 0) << 16 | second << 8 | third


@kernel
def _find_text_extremes(tokens: IntRows, group_offsets: Ints, extremes: IntRowsOut) -> None:
    """Copy the tokens of each group's minimum and maximum to two rows of `extremes`. They stay zero without values."""
    for group in range(len(group_offsets) - 1):
        lowest = highest = lowest_start = highest_start = -1
        for row in range(group_offsets[group], group_offsets[group + 1]):
            if not tokens[row, HASH]:
                continue
            text = _text_of(tokens, row)
            start = _first_bytes(text)  # This settles most comparisons, without a branch that is hard to predict.
            if lowest < 0 or (start <= lowest_start and _is_before(text, _text_of(tokens, lowest))):
                lowest, lowest_start = row, start
            if highest < 0 or (start >= highest_start and _is_before(_text_of(tokens, highest), text)):
                highest, highest_start = row, start
        if lowest >= 0:
            for column in range(VALUE_COLUMNS):
                extremes[2 * group, column] = tokens[lowest, column]
                extremes[2 * group + 1, column] = tokens[highest, column]


def min_and_max(extremes: Spans, dtype: Any) -> list[pl.Series]:
    values, _, group_offsets = list_items(extremes, dtype)
    return _by_group(values, group_offsets, [pl.min("value"), pl.max("value")]).get_columns()


def _by_group(values: pl.Series, group_offsets: Ints, aggs: list[pl.Expr]) -> pl.DataFrame:
    """Aggregate each group, and return a row for each, including empty groups. NaN counts as null."""
    rows = (values.fill_nan(None) if values.dtype.is_float() else values).to_frame("value")
    named = [agg.alias(str(index)) for index, agg in enumerate(aggs)]
    if len(group_offsets) == 2:
        return rows.select(named)
    with_group_ids = rows.with_columns(group=pl.Series(group_id_of_each_row(group_offsets))).set_sorted("group")
    return scatter_rows(
        with_group_ids.group_by("group", maintain_order=True).agg(named).drop("group"), np.diff(group_offsets) > 0
    )
