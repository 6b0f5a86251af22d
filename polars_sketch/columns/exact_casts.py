"""Lossless casts between compatible dtypes. Polars' own casts may round, wrap, or match struct fields by position."""

from typing import Any

import polars as pl

from polars_sketch.columns.buffers import flatten, list_series, storage_of, struct_series, unnamed, validity
from polars_sketch.columns.canonical import TEXT, is_map, physical_structure
from polars_sketch.columns.digits import nearest_floats, shortest_decimals
from polars_sketch.columns.time_units import in_unit, unit_of
from polars_sketch.core.errors import DtypeChangedError


class _DoesNotFitError(Exception):
    pass


def cast_exactly(series: pl.Series, dtype: Any) -> pl.Series:
    """Cast a Series. Raises if that would change a value, as when a large integer becomes a float."""
    try:
        return _cast(unnamed(series), dtype).alias(series.name)
    except _DoesNotFitError:
        raise DtypeChangedError(
            f"column {series.name!r} has come both as {series.dtype} and as {dtype}, which does not hold all of its "
            "values; cast every batch to one dtype"
        ) from None


def _cast(series: pl.Series, dtype: Any) -> pl.Series:
    if series.dtype == dtype:
        return series
    if not series.count():
        return pl.Series(dtype=dtype).clear(len(series))
    if isinstance(series.dtype, pl.BaseExtension):
        return _cast(storage_of(series), dtype)
    if is_map(series.dtype):
        return _cast(series.map.entries(), dtype)
    if isinstance(dtype, pl.Struct):
        return _cast_structs(series, dtype)
    if dtype.is_nested():
        elements, offsets = flatten(series.arr.to_list() if series.dtype == pl.Array else series)
        return list_series(_cast(elements, physical_structure(dtype).inner), offsets, validity(series)).cast(dtype)
    if isinstance(series.dtype, TEXT):
        return series.cast(pl.String).cast(dtype)
    convert = _cast_times if dtype.is_temporal() else _cast_numbers
    converted = convert(series, dtype)
    if not convert(converted, series.dtype).equals(series):
        raise _DoesNotFitError
    return converted


def _cast_structs(series: pl.Series, dtype: pl.Struct) -> pl.Series:
    """Cast structs field by field. A missing field becomes null, and a dropped field must be all null."""
    source_fields, target_schema = series.struct.unnest().to_dict(), dtype.to_schema()
    if any(field.count() for name, field in source_fields.items() if name not in target_schema):
        raise _DoesNotFitError
    missing = pl.Series(dtype=pl.Null).clear(len(series))
    fields = {name: _cast(unnamed(source_fields.get(name, missing)), inner) for name, inner in target_schema.items()}
    return struct_series(fields, validity(series))


def _cast_times(series: pl.Series, dtype: Any) -> pl.Series:
    """Cast dates, times or durations, rounding down to the new unit. A value outside the range becomes null."""
    ticks = in_unit(series.to_physical(), unit_of(series.dtype), unit_of(dtype))
    return ticks.cast(pl.Int32 if dtype == pl.Date else pl.Int64, strict=False).cast(dtype)


def _cast_numbers(series: pl.Series, dtype: Any) -> pl.Series:
    """Cast numbers. A value outside the range becomes null. A float counts as equal to its shortest decimal."""
    if series.dtype.is_decimal() and dtype.is_float():
        return pl.Series(nearest_floats(series), nan_to_null=True).cast(dtype)
    if series.dtype.is_float() and dtype.is_decimal():
        return shortest_decimals(nearest_floats(series), dtype)
    return (series.cast(pl.UInt8) if series.dtype == pl.Boolean else series).cast(dtype, strict=False)
