"""A column's dtype may change between batches, as long as no value does."""

from typing import Any

import polars as pl

from polars_sketch.columns.canonical import label_of
from polars_sketch.core.errors import SketchError


def common_dtype(name: str, old: Any, new: Any) -> Any:
    """The dtype that holds both, as Polars would choose it."""
    if new in (old, pl.Null):
        return old
    if old == pl.Null:
        return new
    if label_of(old) == label_of(new):
        try:
            both = [pl.LazyFrame(schema={name: dtype}) for dtype in (old, new)]
            return pl.concat(both, how="vertical_relaxed").collect_schema()[name]
        except pl.exceptions.PolarsError:
            pass
    raise SketchError(_changed(name, old, new))


def cast_exactly(series: pl.Series, dtype: Any) -> pl.Series:
    """Cast, unless that would change a value, as from a large integer to a float."""
    if series.dtype == dtype:
        return series
    cast = series.cast(dtype, strict=False)
    if series.dtype != pl.Null and not cast.cast(series.dtype, strict=False).equals(series):
        raise SketchError(_changed(series.name, series.dtype, dtype))
    return cast


def _changed(name: str, old: Any, new: Any) -> str:
    return f"column {name!r} has come both as {old} and as {new}; cast every batch to one dtype"
