"""Columns, fields and lists without values, whose dtype is open or a reader's guess."""

from typing import Any

import polars as pl

from polars_sketch.columns.buffers import flatten, unnamed


def is_all_null(series: pl.Series) -> bool:
    """Whether it has no value. A reader then has to guess the dtype, as String for an empty CSV column."""
    return series.null_count() == len(series)


def fill_null_dtypes(dtype: Any, other: Any) -> Any:
    """The dtype with each Null in it replaced by what `other` has there. Empty lists leave such Nulls."""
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
    """The dtype with `replacement` in place of each Null in it."""
    if isinstance(dtype, pl.List):
        return pl.List(replace_null_dtypes(dtype.inner, replacement))
    if isinstance(dtype, pl.Struct):
        return pl.Struct({field.name: replace_null_dtypes(field.dtype, replacement) for field in dtype.fields})
    return replacement if dtype == pl.Null else dtype


def is_incomplete(dtype: Any) -> bool:
    """Whether it is nested, with a Null inside."""
    return bool(dtype.is_nested() and replace_null_dtypes(dtype, pl.Boolean()) != dtype)


def dtype_of_values(series: pl.Series) -> Any:
    """Its dtype, with Null for each part that has no value: the whole, a field, or the elements of lists."""
    dtype = series.dtype
    if is_all_null(series):
        return pl.Null()
    if isinstance(dtype, pl.List):
        return pl.List(dtype_of_values(flatten(series)[0]))
    if isinstance(dtype, pl.Struct):
        return pl.Struct({field.name: dtype_of_values(field) for field in unnamed(series).struct.unnest()})
    return dtype
