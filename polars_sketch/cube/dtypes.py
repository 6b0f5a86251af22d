"""Storing values of any Polars dtype in the few types that Delta Lake has, and getting them back unchanged."""

import base64
import io
from collections.abc import Mapping
from typing import Any

import polars as pl

from polars_sketch.columns.buffers import storage_of, unnamed
from polars_sketch.columns.canonical import TEXT, is_map, physical_structure
from polars_sketch.core.errors import SketchError

_DELTA_DTYPES: dict[Any, Any] = {
    **dict.fromkeys([pl.UInt8, pl.UInt16, pl.UInt32, pl.Duration, pl.Time], pl.Int64()),
    **dict.fromkeys([pl.Int128, pl.UInt128, *TEXT], pl.String()),
    pl.UInt64: pl.Decimal(20, 0),
    pl.Float16: pl.Float32(),
    pl.Null: pl.Boolean(),
}


def delta_dtype(dtype: Any) -> Any:
    """Return the dtype in which a cube stores values of `dtype`. docs/formats.md lists them."""
    dtype = physical_structure(dtype)
    if isinstance(dtype, pl.List | pl.Array):
        return pl.List(delta_dtype(dtype.inner))
    if isinstance(dtype, pl.Struct):
        return pl.Struct({field.name: delta_dtype(field.dtype) for field in dtype.fields})
    if isinstance(dtype, pl.Datetime):
        return pl.Int64() if dtype.time_unit == "ns" else pl.Datetime("us", "UTC")
    return _DELTA_DTYPES.get(dtype.base_type(), dtype)


def to_delta(column: pl.Series) -> pl.Series:
    """Convert a column to its `delta_dtype`. Raise if a value would not come back the same."""
    if (dtype := delta_dtype(column.dtype)) == column.dtype:
        return column
    values = storage_of(unnamed(column))
    stored = (values.map.entries() if is_map(values.dtype) else values).cast(dtype, strict=False)
    if not from_delta(stored, values.dtype).equals(values):
        raise SketchError(f"{column.name!r} has a value of {column.dtype} that a cube cannot store")
    return stored.alias(column.name)


def from_delta(stored: pl.Series, dtype: Any) -> pl.Series:
    if stored.dtype == dtype:
        return stored
    if isinstance(dtype, pl.BaseExtension):
        return from_delta(unnamed(stored), dtype.ext_storage()).ext.to(dtype).alias(stored.name)
    return unnamed(stored).cast(dtype).alias(stored.name)


def schema_as_text(schema: Mapping[str, Any]) -> str:
    """Return a schema as an Arrow stream without rows, in base64. That keeps every detail of a dtype."""
    stream = io.BytesIO()
    pl.DataFrame(schema=schema).write_ipc_stream(stream, compression="uncompressed")
    return base64.b64encode(stream.getvalue()).decode()


def schema_from_text(text: str) -> pl.Schema:
    return pl.read_ipc_stream(io.BytesIO(base64.b64decode(text))).schema
