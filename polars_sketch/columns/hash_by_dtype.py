"""Hashes a column with a given hash function, in the cheapest way that the column's dtype allows."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_sketch.columns.buffers import masked_series, validity
from polars_sketch.columns.canonical import TEXT, as_words, canonical, label_of
from polars_sketch.columns.chunks import PHYSICAL_TYPES, WIDENED, ColumnView
from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import SpanArrays
from polars_sketch.core.threads import TASK_ROWS, even_slices, run_all

# Canonical bytes take several times the memory of a hash, so a long column is converted in batches.
_BATCH_ROWS = 1 << 22
# Hashing each category once pays in a long column that repeats its categories.
_MIN_ROWS_BY_CATEGORY, _MIN_ROWS_PER_CATEGORY = 1 << 15, 8
_CANONICAL_NUMBERS = {pl.Int64, pl.Int32, pl.UInt32, pl.Date, pl.Float64}

Hashes = NDArray[Any]


class HashFunction(NamedTuple):
    """A hash function of canonical bytes, with a kernel for each physical form of a column.

    The first kernel that is present and suits the column is used. Each kernel fills its last argument. All except
    `of_words` write 0 for a null.
    """

    # Hashes string views in place, starting at a chunk and a row.
    of_views: Callable[[int, int, Hashes], None] | None = None
    # Hashes numbers in place, starting at a chunk and a row, given their physical type. It returns False if it cannot
    # hash them.
    of_numbers: Callable[[int, int, int, Hashes], bool] | None = None
    of_words: Callable[[Ints, Hashes], None] | None = None
    of_spans: Callable[[SpanArrays, Hashes], None] | None = None
    dtype: Any = np.int64


def hash_column(column: ColumnView, function: HashFunction, *, parallel: bool) -> Hashes:
    """Return a hash for each value, and 0 for a null."""
    out = np.empty(len(column), function.dtype)
    for batch in even_slices(len(column), _BATCH_ROWS):
        slices = even_slices(batch.stop - batch.start, TASK_ROWS if parallel else _BATCH_ROWS)
        _hash_into(out[batch], column[batch], function, slices)
    return out


def is_hashed_in_place(dtype: Any) -> bool:
    return type(dtype) in _CANONICAL_NUMBERS or dtype in (pl.String, pl.Binary)


def _hash_into(out: Hashes, column: ColumnView, function: HashFunction, slices: list[slice]) -> None:
    """Hash the column into `out`. Polars prepares the buffers on this thread, and then all threads hash the slices."""
    of_views, of_numbers, of_words, of_spans, _ = function
    if _hash_by_category(out, column, function):
        return
    if of_views and isinstance(column.dtype, (*TEXT, pl.Binary)):
        strings = column if column.dtype in (pl.String, pl.Binary) else column.cast(pl.String)
        chunk, first = strings.position()
        run_all(lambda rows: of_views(chunk, first + rows.start, out[rows]), slices)
        return
    if of_numbers and (numbers := _as_numbers(column)) is not None:
        form, (chunk, first) = PHYSICAL_TYPES[type(numbers.dtype)], numbers.position()
        if all(run_all(lambda rows: of_numbers(chunk, first + rows.start, form, out[rows]), slices)):
            return
    series = column.series()
    if of_words and (words := as_words(series)) is not None:
        run_all(lambda rows: of_words(words[rows], out[rows]), slices)
        if (valid := validity(series)) is not None:
            out *= valid
        return
    assert of_spans is not None
    label_of(series.dtype)  # This raises for a dtype that cannot be hashed.
    spans = canonical(series).spans
    run_all(lambda rows: of_spans(spans[rows].arrays, out[rows]), slices)


def _hash_by_category(out: Hashes, column: ColumnView, function: HashFunction) -> bool:
    """Hash each category only once, if the column has few categories. Returns whether the column was hashed."""
    if not isinstance(column.dtype, pl.Categorical | pl.Enum) or len(column) < _MIN_ROWS_BY_CATEGORY:
        return False
    codes = column.codes().series()
    category_count = cast(int, codes.max() or 0) + 1
    if codes.null_count() == len(codes) or category_count > len(codes) // _MIN_ROWS_PER_CATEGORY:
        return False
    names = pl.Series(np.arange(category_count)).cast(codes.dtype).cat.to(column.dtype).cast(pl.String)
    category_hashes = np.zeros(category_count + 1, out.dtype)  # The last element is the hash of a null.
    _hash_into(category_hashes[:category_count], ColumnView(names), function, [slice(0, category_count)])
    indices = codes.cast(pl.UInt32).fill_null(category_count) if codes.has_nulls() else codes
    out[:] = pl.Series(category_hashes).gather(indices).to_numpy()
    return True


def _as_numbers(column: ColumnView) -> ColumnView | None:
    """Return the column in a numeric physical type, or None if its canonical values are not such numbers."""
    base = type(column.dtype)
    if base in _CANONICAL_NUMBERS or getattr(column.dtype, "time_unit", None) == "us":
        return column
    if base in WIDENED:
        return column.cast(WIDENED[base])
    series = column.series()
    words = as_words(series)
    return None if words is None else ColumnView(masked_series(words, validity(series)))
