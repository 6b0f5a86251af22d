"""Canonical bytes: one encoding for each value, which is the same whatever the value's dtype. See docs/formats.md."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns import nested, numbers
from polars_sketch.columns.buffers import fixed_width, flatten, spans_of, unnamed, validity
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import INT_MAX, Bytes, Flags, IntRows, Ints
from polars_sketch.core.spans import MAX_SIZE, Rows, Spans
from polars_sketch.core.tokens import ADDRESS, SHAPE, value_size, value_tag
from polars_sketch.core.value_types import BYTES, INTEGER, LIST, NANOSECONDS, NULL_TAG, STRUCT

MAX_DEPTH = 32

_FIT_INT64 = (pl.Int64, pl.Int32, pl.Int16, pl.Int8, pl.UInt32, pl.UInt16, pl.UInt8, pl.Boolean, pl.Date)
TEXT = (pl.String, pl.Categorical, pl.Enum)
TIME_DTYPES = (pl.Datetime, pl.Duration, pl.Time)


@dataclass(frozen=True)
class Values:
    """A column of canonical bytes, with each value's type tag."""

    spans: Spans
    tags: Bytes

    def __len__(self) -> int:
        return len(self.tags)

    def __getitem__(self, rows: Rows) -> "Values":
        return Values(self.spans[rows], self.tags[rows])

    @staticmethod
    def of_entries(entries: IntRows, owners: Any) -> "Values":
        """Read the values of rows that begin like VALUE tokens. `owners` keeps their bytes alive."""
        spans = Spans(entries[:, ADDRESS].copy(), value_size(entries[:, SHAPE]), owners)
        return Values(spans, value_tag(entries[:, SHAPE]).astype(np.uint8))


def is_map(dtype: Any) -> bool:
    return isinstance(dtype, getattr(pl, "Map", ()))  # Polars 1 has no Map.


def physical_structure(dtype: Any) -> Any:
    """Replace an extension type by its storage, and a Map by the list of its entries."""
    if isinstance(dtype, pl.BaseExtension):
        return physical_structure(dtype.ext_storage())
    return pl.List(pl.Struct({"key": dtype.key, "value": dtype.value})) if is_map(dtype) else dtype


def label_of(dtype: Any, depth: int = 0) -> str:
    """Return a dtype's label: a name shared by all dtypes that hold the same values. Raises if it cannot be hashed."""
    if depth > MAX_DEPTH:
        raise SketchError(f"values may nest {MAX_DEPTH} levels deep at most")
    dtype = physical_structure(dtype)
    if isinstance(dtype, pl.List | pl.Array):
        return f"List({label_of(dtype.inner, depth + 1)})"
    if isinstance(dtype, pl.Struct):
        return f"Struct({', '.join(label_of(field.dtype, depth + 1) for field in dtype.fields)})"
    if dtype.is_numeric():
        return "number"
    if isinstance(dtype, TEXT):
        return "String"
    if dtype.is_temporal() or dtype in (pl.Boolean, pl.Binary, pl.Null):
        return dtype.base_type().__name__
    raise SketchError(
        f"cannot sketch values of dtype {dtype}: convert them to numbers, strings, binary, dates and times, "
        "or structs or lists of those, for example with map_elements(str, return_dtype=pl.String)"
    )


def as_words(series: pl.Series) -> Ints | None:
    """Return the canonical values as 64-bit integers, or None unless all are such integers. Null rows are arbitrary."""
    dtype = series.dtype
    if dtype in _FIT_INT64:
        return physical_words(series)
    if dtype == pl.UInt64:
        words = fixed_width(series, np.int64)
        return words if words.min(initial=0) >= 0 else None
    if dtype not in TIME_DTYPES:
        return None
    ticks, unit = physical_words(series), getattr(dtype, "time_unit", "ns")
    if unit == "us":
        return ticks
    if unit == "ms":
        fits = ticks.min(initial=0) >= -(INT_MAX // 1000) and ticks.max(initial=0) <= INT_MAX // 1000
        return ticks * 1000 if fits else None
    micros = ticks // 1000
    return micros if np.array_equal(micros * 1000, ticks) else None


def as_strings(series: pl.Series) -> pl.Series | None:
    """Return the Series as String or Binary if its canonical bytes are its own bytes, and None otherwise."""
    if series.dtype in (pl.String, pl.Binary):
        return series
    return series.cast(pl.String) if isinstance(series.dtype, TEXT) else None


def canonical(series: pl.Series) -> Values:
    """Return the canonical values of a Series whose dtype `label_of` accepts."""
    series, dtype = unnamed(series), series.dtype
    if isinstance(dtype, pl.BaseExtension):
        return canonical(series.ext.storage())
    if is_map(dtype):
        return canonical(series.map.entries())
    if dtype == pl.Null:
        return _with_tag(Spans.nulls(len(series)), NULL_TAG)
    if (strings := as_strings(series)) is not None:
        return _with_tag(spans_of(strings), BYTES)
    valid = validity(series)
    if isinstance(dtype, pl.Struct):
        return record([canonical(field) for field in series.struct.unnest()], len(series), valid)
    if isinstance(dtype, pl.List | pl.Array):
        elements, offsets = flatten(series.arr.to_list() if isinstance(dtype, pl.Array) else series)
        return _join_elements(LIST, canonical(elements), offsets, valid)
    values = _canonical_numbers(series)
    return Values(values.spans.null_unless(valid), values.tags)


def record(fields: Sequence[Values], count: int, valid: Flags | None = None) -> Values:
    """Return the canonical values of structs with these fields."""
    addresses, sizes = np.empty((2, count, len(fields)), np.int64)
    tags = np.empty((count, len(fields)), np.uint8)
    for index, field in enumerate(fields):
        addresses[:, index], sizes[:, index], tags[:, index] = (field.spans.addresses, field.spans.sizes, field.tags)
    elements = Values(Spans(addresses.ravel(), sizes.ravel(), fields), tags.ravel())
    return _join_elements(STRUCT, elements, np.arange(count + 1) * len(fields), valid)


def _join_elements(tag: int, elements: Values, offsets: Ints, valid: Flags | None) -> Values:
    spans, count = elements.spans, len(offsets) - 1
    capacity = count + nested.ELEMENT_HEADER * len(spans) + spans.total_size()
    joined = Spans.written_by(nested.join, count, capacity, tag, spans.arrays, elements.tags, offsets)
    if capacity > MAX_SIZE and joined.sizes.max() > MAX_SIZE:
        raise SketchError(f"a list or struct may take {MAX_SIZE} bytes at most, got {joined.sizes.max()}")
    return _with_tag(joined.null_unless(valid), tag)


def _with_tag(spans: Spans, tag: int) -> Values:
    return Values(spans, np.full(len(spans), tag, np.uint8))


def physical_words(series: pl.Series) -> Ints:
    return fixed_width(series if series.dtype == pl.Int64 else unnamed(series).to_physical().cast(pl.Int64), np.int64)


def _canonical_numbers(series: pl.Series) -> Values:
    count, dtype = len(series), series.dtype
    if (words := as_words(series)) is not None:
        start = words.ctypes.data
        return _with_tag(Spans(np.arange(start, start + 8 * count, 8), np.full(count, 8), words), INTEGER)
    cells = np.empty((count, numbers.CELL_WORDS), np.int64)
    sizes, tags = np.empty(count, np.int64), np.empty(count, np.uint8)
    if dtype.is_float():
        numbers.reduce_floats(fixed_width(series.cast(pl.Float64), np.float64), cells, sizes, tags)
    elif dtype in TIME_DTYPES and getattr(dtype, "time_unit", "ns") == "ns":
        cells[:, 0], cells[:, 1] = np.divmod(physical_words(series), 1000)
        leftover = cells[:, 1] != 0
        sizes[:], tags[:] = np.where(leftover, 10, 8), np.where(leftover, NANOSECONDS, INTEGER)
    else:
        cells[:, :2] = _halves(series)
        numbers.reduce_wide(cells, getattr(dtype, "scale", 0), dtype.is_unsigned_integer(), sizes, tags)
    return Values(Spans(cells.ctypes.data + np.arange(count) * cells.strides[0], sizes, cells), tags)


def _halves(series: pl.Series) -> IntRows:
    """Return the low and high words of 128-bit numbers."""
    if series.dtype == pl.Decimal:
        return fixed_width(series, (np.int64, 2))
    if series.dtype == pl.UInt64:
        return np.column_stack([fixed_width(series, np.int64), np.zeros(len(series), np.int64)])
    if series.dtype in TIME_DTYPES:
        series = series.to_physical().cast(pl.Int128) * pl.Series([1000], dtype=pl.Int128)
    # Arrow has no 128-bit integers.
    halves = series, series // pl.Series([2**64], dtype=series.dtype)
    return np.column_stack([fixed_width(half.cast(pl.Int64, wrap_numerical=True), np.int64) for half in halves])
