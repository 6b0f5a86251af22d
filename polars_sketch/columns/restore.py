"""Converts canonical bytes back to a Series."""

from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns import nested, numbers
from polars_sketch.columns.buffers import binary_series, list_series, masked_series, set_nulls
from polars_sketch.columns.canonical import TEXT, TIME_DTYPES, Values, is_map, physical_structure
from polars_sketch.core.jit import IntRows, Ints
from polars_sketch.core.spans import NULL, Spans
from polars_sketch.core.value_types import FLOAT


def restore(values: Values, dtype: Any) -> pl.Series:
    """Return the values as `dtype`. A value that the dtype cannot hold comes out wrong, or makes Polars raise."""
    if isinstance(dtype, pl.BaseExtension):
        return restore(values, dtype.ext_storage()).ext.to(dtype)
    if is_map(dtype):
        return restore(values, physical_structure(dtype)).cast(dtype)
    valid = values.spans.sizes != NULL
    if dtype == pl.Null or not valid.any():
        return pl.Series(dtype=dtype).clear(len(values))
    if not valid.all():
        return restore(values[valid], dtype).gather(masked_series(np.cumsum(valid) - 1, valid))
    if dtype == pl.Binary:
        return binary_series(values.spans)
    if isinstance(dtype, TEXT):
        return binary_series(values.spans).cast(pl.String).cast(dtype)
    if isinstance(dtype, pl.List | pl.Array):
        elements, offsets = elements_of(values)
        return list_series(restore(elements, dtype.inner), offsets).cast(dtype)
    if isinstance(dtype, pl.Struct):
        return _restore_structs(values, dtype)
    return _restore_numbers(values, dtype)


def from_words(words: Ints, dtype: Any) -> pl.Series:
    """Return the Series of `dtype` that has these physical values."""
    if dtype.is_float():
        return pl.Series(words.view(np.float64)).cast(dtype)
    if isinstance(dtype, pl.Categorical):
        return dtype.categories.to_series().gather(words).cast(dtype)
    if isinstance(dtype, pl.Enum):
        return dtype.categories.gather(words).cast(dtype)
    return pl.Series(words.view(np.uint64) if dtype == pl.UInt64 else words).cast(dtype)


def from_wide_words(cells: IntRows, dtype: Any) -> pl.Series:
    """Like `from_words`, for a 128-bit dtype, from low and high words. A Decimal with too many digits becomes null."""
    if isinstance(dtype, pl.Decimal):
        import pyarrow as pa

        buffers = [None, pa.py_buffer(cells[:, :2].copy())]
        decimals = pl.Series(pa.Array.from_buffers(pa.decimal128(38, dtype.scale), len(cells), buffers))
        # 128 bits can hold some numbers of 39 digits, and neither Arrow nor Polars checks for them.
        units, limit = decimals.to_physical(), 10**dtype.precision
        return set_nulls(decimals, ((units <= -limit) | (units >= limit)).arg_true()).cast(dtype)
    low, high = cells[:, 0].astype(np.uint64), cells[:, 1].astype(np.uint64 if dtype == pl.UInt128 else np.int64)
    return pl.Series(high).cast(dtype) * pl.Series([2**64], dtype=dtype) + pl.Series(low).cast(dtype)


def elements_of(values: Values) -> tuple[Values, Ints]:
    """Return the elements of lists or structs, and each value's offsets among them."""
    spans = values.spans
    capacity = spans.total_size() // nested.ELEMENT_HEADER
    addresses, sizes = np.empty((2, capacity), np.int64)
    tags, offsets = np.empty(capacity, np.uint8), np.zeros(len(values) + 1, np.int64)
    nested.split(spans.arrays, addresses, sizes, tags, offsets)
    return Values(Spans(addresses, sizes, spans.owners), tags)[: offsets[-1]], offsets


def _restore_structs(values: Values, dtype: pl.Struct) -> pl.Series:
    elements, offsets = elements_of(values)
    if (np.diff(offsets) != len(dtype.fields)).any():
        return pl.Series(dtype=dtype).clear(len(values))
    if not dtype.fields:
        return pl.Series([{}], dtype=dtype).new_from_index(0, len(values))
    fields = {field.name: restore(elements[offsets[:-1] + at], field.dtype) for at, field in enumerate(dtype.fields)}
    return pl.DataFrame(fields).to_struct()


def _restore_numbers(values: Values, dtype: Any) -> pl.Series:
    spans, cells = values.spans, np.empty((len(values), numbers.CELL_WORDS), np.int64)
    numbers.expand(spans.arrays, getattr(dtype, "scale", 0), cells)
    low, high = cells[:, 0].copy(), cells[:, 1].copy()
    if dtype.is_float():
        wide = np.where(spans.sizes == 17, high.view(np.uint64), high) * 2.0**64 + low.view(np.uint64)
        whole = np.where(spans.sizes == 8, low, wide)
        return pl.Series(np.where(values.tags == FLOAT, low.view(np.float64), whole)).cast(dtype)
    unit = getattr(dtype, "time_unit", "ns") if dtype in TIME_DTYPES else "us"
    if unit != "us":
        micros, thousand = from_wide_words(cells, pl.Int128), pl.Series([1000], dtype=pl.Int128)
        ticks = micros // thousand if unit == "ms" else micros * thousand + pl.Series(cells[:, 2]).cast(pl.Int128)
        return ticks.cast(pl.Int64).cast(dtype)
    return from_wide_words(cells, dtype) if dtype in (pl.Int128, pl.UInt128, pl.Decimal) else from_words(low, dtype)
