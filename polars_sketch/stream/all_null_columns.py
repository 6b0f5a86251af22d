"""Helpers for all-null columns, all-null struct fields and empty lists, whose dtype is Null or a reader's guess."""

from typing import Any

import polars as pl

from polars_sketch.columns.buffers import flatten, unnamed
from polars_sketch.stream.sources.lazy import project_columns


def is_all_null(series: pl.Series) -> bool:
    """Return whether the Series has no value. A reader has to guess the dtype of such a column, as String for CSV."""
    return series.null_count() == len(series)


def all_null_columns(frame: pl.LazyFrame, names: set[str]) -> set[str]:
    """Return those of the named columns that have no value in the frame. This scans them."""
    schema = frame.collect_schema()
    counts = project_columns(frame.lazy(), schema, [], names.intersection(schema)).count().collect(engine="streaming")
    return {column.name for column in counts if not column.item()}


def fill_null_dtypes(dtype: Any, other: Any) -> Any:
    """Return `dtype` with each Null in it replaced by the dtype that `other` has at the same position.

    For example, a column of empty lists has the dtype List(Null), and `other` may be List(Int64).
    """
    if dtype == pl.Null:
        return other
    if isinstance(dtype, pl.List) and isinstance(other, pl.List):
        return pl.List(fill_null_dtypes(dtype.inner, other.inner))
    if isinstance(dtype, pl.Struct) and isinstance(other, pl.Struct):
        other_fields = other.to_schema()
        return pl.Struct(
            {
                field.name: fill_null_dtypes(field.dtype, other_fields.get(field.name, field.dtype))
                for field in dtype.fields
            }
        )
    return dtype


def replace_null_dtypes(dtype: Any, replacement: Any) -> Any:
    """Return `dtype` with each Null in it, at any depth, replaced by `replacement`."""
    if isinstance(dtype, pl.List):
        return pl.List(replace_null_dtypes(dtype.inner, replacement))
    if isinstance(dtype, pl.Struct):
        return pl.Struct({field.name: replace_null_dtypes(field.dtype, replacement) for field in dtype.fields})
    return replacement if dtype == pl.Null else dtype


def is_incomplete(dtype: Any) -> bool:
    """Return whether the dtype is nested and has a Null inside it, as List(Null) does."""
    return bool(dtype.is_nested() and replace_null_dtypes(dtype, pl.Boolean()) != dtype)


def dtype_of_values(series: pl.Series) -> Any:
    """Return the Series' dtype, with Null wherever there is no value: for the column, a field, or list elements."""
    dtype = series.dtype
    if is_all_null(series):
        return pl.Null()
    if isinstance(dtype, pl.List):
        return pl.List(dtype_of_values(flatten(series)[0]))
    if isinstance(dtype, pl.Struct):
        return pl.Struct({field.name: dtype_of_values(field) for field in unnamed(series).struct.unnest()})
    return dtype
