"""Converts Series to NumPy arrays and spans without copying, and converts those back to Series."""

import io
import itertools
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_sketch.columns.chunk_reading import is_valid_at, locate_row, values_at
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.string_views import VIEW_SIZE, size_in, string_address, write_long_view, write_short_view
from polars_sketch.columns.view_array import WINDOW_BITS, ViewArray
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import BytesOut, Flags, Ints, IntsOut, UInt32s, kernel
from polars_sketch.core.memory import bytes_at, word_at, write_bytes
from polars_sketch.core.spans import INLINE_SIZE, MAX_SIZE, NULL, SpanArrays, Spans, group_id_of_each_row, offsets_of
from polars_sketch.core.threads import TASK_BYTES, even_slices, run_all

_MIN_SLICE_ROWS, _MAX_SLICE_ROWS = 256, 1 << 16
_TARGET_SLICE_COUNT = 8  # Even a few strings are split into this many slices, as they may be long.
_SAMPLE_ROWS = 64  # The sizes of this many strings decide whether to use several threads.
_IN_ORDER = np.empty(0, np.uint32)  # To the kernels, an empty `order` means all strings in their own order.


def unnamed(series: pl.Series) -> pl.Series:
    """Drop the name. Many Series methods select the column by name, and would treat a name such as "*" as a pattern."""
    return series.alias("")


def storage_of(series: pl.Series) -> pl.Series:
    """Return the storage of a Series of an extension type. Any other Series is returned unchanged."""
    return series.ext.storage() if isinstance(series.dtype, pl.BaseExtension) else series


def storage_dtype(dtype: Any) -> Any:
    return dtype.ext_storage() if isinstance(dtype, pl.BaseExtension) else dtype


def validity(series: pl.Series) -> Flags | None:
    """Return which rows are not null, or None if there are no nulls."""
    return unnamed(series).is_not_null().to_numpy() if series.has_nulls() else None


def fixed_width(series: pl.Series, dtype: Any) -> NDArray[Any]:
    """Return the value buffer of a fixed-width Series. The elements at null rows are arbitrary."""
    if not series.has_nulls() and np.dtype(dtype).shape == ():
        return series.to_numpy().view(dtype)
    array = series.rechunk().to_arrow()
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * np.dtype(dtype).itemsize)


def spans_of(series: pl.Series) -> Spans:
    """Return the spans of a String or Binary Series, without copying the strings."""
    if not len(series):
        return Spans.nulls(0)
    column = ColumnView(series)
    addresses, sizes = np.empty((2, len(series)), np.int64)
    chunk, _ = column.position()
    run_all(lambda rows: _resolve_views(chunk, rows.start, addresses[rows], sizes[rows]), even_slices(len(series)))
    return Spans(addresses, sizes, column)


def binary_series(spans: Spans, order: UInt32s | None = None, *, is_text: bool = False) -> pl.Series:
    """Copy the strings, or those that `order` selects, into a Series. With `is_text` they must be valid UTF-8."""
    count, picks = (len(spans), _IN_ORDER) if order is None else (len(order), order)
    # A slice fills whole bytes of the bitmap, so that no two threads share one.
    slice_rows = min(max(count // _TARGET_SLICE_COUNT & ~7, _MIN_SLICE_ROWS), _MAX_SLICE_ROWS)
    slices = even_slices(count, slice_rows)
    is_large = count > _MAX_SLICE_ROWS or spans.sizes[:_SAMPLE_ROWS].sum() * count > _SAMPLE_ROWS * TASK_BYTES
    run = partial(run_all, parallel=is_large)
    totals, longest, nulls = zip(
        *run(lambda rows: _measure(spans.arrays, picks, rows.start, rows.stop), slices), strict=True
    )
    if max(longest) > MAX_SIZE:
        raise SketchError(f"a sketch may take {MAX_SIZE} bytes at most, and one needs {max(longest)}")
    starts = [0, *itertools.accumulate(totals)]
    array = ViewArray(count, starts[-1], max(longest), is_text=is_text)
    out = array.bitmap, array.views, array.data
    run(
        lambda at: _write_views(spans.arrays, picks, slices[at].start, slices[at].stop, starts[at], *out),
        range(len(slices)),
    )
    return array.into_series(sum(nulls))


def deep_copy(frame: pl.DataFrame) -> pl.DataFrame:
    """Return a copy that shares no memory with the frame, at any depth. Polars' own copies share what they can."""
    extension_types = {name: dtype for name, dtype in frame.schema.items() if isinstance(dtype, pl.BaseExtension)}
    if not extension_types:
        return pl.DataFrame.deserialize(io.BytesIO(frame.serialize()))
    # Polars 1 does not deserialize an extension type that is not registered, so only the storage is copied.
    copied = deep_copy(frame_of(storage_of(unnamed(column)).alias(column.name) for column in frame))
    return frame_of(
        unnamed(column).ext.to(extension_types[column.name]).alias(column.name)
        if column.name in extension_types
        else column
        for column in copied
    )


def set_nulls(series: pl.Series, rows: NDArray[Any] | pl.Series) -> pl.Series:
    """Set these rows to null, in place.

    Polars 1.44 refuses a plain None for a Decimal, so this passes a null Series.
    """
    return series.scatter(rows, series.clear(1))


def masked_series(values: NDArray[Any], valid: Flags | None) -> pl.Series:
    """Return the values as a Series that is null where `valid` is False."""
    if valid is None or valid.all():
        return pl.Series(values)
    return set_nulls(pl.Series(values), np.flatnonzero(~valid))


def frame_of(columns: Iterable[pl.Series]) -> pl.DataFrame:
    """Make a DataFrame of the columns. If it were given a list, Polars would rename a column whose name is empty."""
    return pl.DataFrame({column.name: column for column in columns})


def scatter_rows(frame: pl.DataFrame, filled: Flags) -> pl.DataFrame:
    """Return a row for each element of `filled`: the frame's next row where it is True, and nulls elsewhere."""
    return pl.concat([frame.clear(1), frame])[np.cumsum(filled) * filled]


def struct_series(fields: dict[str, pl.Series], valid: Flags | None) -> pl.Series:
    """Return a Struct Series of these fields that is null where `valid` is False."""
    structs = pl.DataFrame(fields).to_struct()
    return structs if valid is None else structs.gather(masked_series(np.arange(len(valid)), valid))


def flatten(lists: pl.Series) -> tuple[pl.Series, Ints]:
    """Return the elements of a List Series, and each list's offsets among them. A null list has no elements."""
    lists = unnamed(lists)
    lengths = lists.list.len()
    if lengths.has_nulls():
        lengths = lengths.fill_null(0)
    return lists.explode(empty_as_null=False, keep_nulls=False), offsets_of(lengths.to_numpy())


def list_series(elements: pl.Series, offsets: Ints, valid: Flags | None = None) -> pl.Series:
    """Return the List Series with these elements and offsets. This is the inverse of `flatten`."""
    # This uses Polars and not Arrow, because Arrow cannot represent all Polars dtypes.
    rows = pl.DataFrame({"list": group_id_of_each_row(offsets), "element": elements}).set_sorted("list")
    is_non_empty = offsets[1:] > offsets[:-1]
    lists = pl.concat(
        [elements.clear().implode(), rows.group_by("list", maintain_order=True).agg("element")["element"]]
    )
    return lists.gather(masked_series(np.cumsum(is_non_empty) * is_non_empty, valid))


@kernel
def _resolve_views(chunk: int, row: int, addresses: IntsOut, sizes: IntsOut) -> None:
    """Write the address and size of each string of a column of string views, starting at `chunk, row`.

    The column must have `len(sizes)` rows from there on. A null gets the size `NULL`. Nothing is copied, so the
    addresses are valid only while the column is alive.
    """
    for at in range(len(sizes)):
        chunk, row, _ = locate_row(chunk, row)
        view = values_at(chunk, row, VIEW_SIZE)
        size = sizes[at] = size_in(word_at(view)) if is_valid_at(chunk, row) else NULL
        addresses[at] = string_address(chunk, view, size)
        row += 1


@kernel
def _measure(spans: SpanArrays, order: UInt32s, start: int, stop: int) -> tuple[int, int, int]:
    """Measure the strings of the rows `start` to `stop` of a new column. A non-empty `order` selects each row's string.

    Returns the total size of the strings that do not fit in their views, the largest size, and the number of nulls.
    """
    total = longest = nulls = 0
    row = start
    while row < stop:
        size = spans.sizes[order[row] if len(order) else row]
        total += size if size > INLINE_SIZE else 0
        longest = max(longest, size)
        nulls += size == NULL
        row += 1
    return total, longest, nulls


@kernel
def _write_views(
    spans: SpanArrays, order: UInt32s, start: int, stop: int, at: int, bitmap: BytesOut, views: BytesOut, data: BytesOut
) -> None:
    """Write the rows `start` to `stop` of a `ViewArray`: their validity bits, their views, and their long strings.

    The long strings go into `data`, starting at byte `at`, and need the space that `_measure` returned. `start` must be
    a multiple of 8, because the first row of each byte of the bitmap clears that byte.
    """
    for row in range(start, stop):
        source = order[row] if len(order) else row
        size = max(spans.sizes[source], 0)
        bitmap[row >> 3] = (bitmap[row >> 3] if row & 7 else 0) | (spans.sizes[source] != NULL) << (row & 7)
        string = bytes_at(spans.addresses[source], size)
        if size > INLINE_SIZE:
            write_long_view(views, row, string, at >> WINDOW_BITS, at & (1 << WINDOW_BITS) - 1)
            write_bytes(data, at, string)
            at += size
        else:
            write_short_view(views, row, string)
