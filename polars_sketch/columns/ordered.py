"""Converts numbers, dates and times to and from the 64-bit items that quantile sketches sort."""

from typing import Any, cast

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import fixed_width, unnamed, validity
from polars_sketch.columns.digits import nearest_floats, shortest_decimals
from polars_sketch.columns.time_units import in_unit
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import INT_MAX, Flags, Ints
from polars_sketch.core.tokens import Tokens
from polars_sketch.core.value_types import (
    DATE,
    DATETIME,
    DATETIME_NANOS,
    DURATION,
    DURATION_NANOS,
    MEASURED,
    NARROW,
    REAL,
    TIME_NANOS,
    TYPE_NAMES,
    WHOLE,
)

_FAMILIES: dict[int, Any] = {
    DATE: pl.Date,
    **dict.fromkeys([DATETIME, DATETIME_NANOS], pl.Datetime),
    **dict.fromkeys([DURATION, DURATION_NANOS, MEASURED], pl.Duration),
    TIME_NANOS: pl.Time,
}


def item_type_of(dtype: Any) -> int:
    """Return the item type for a dtype, or 0 for Null. Raises unless the dtype is numeric, Boolean or temporal."""
    in_nanos = getattr(dtype, "time_unit", None) == "ns"
    if dtype.is_integer() or dtype == pl.Boolean:
        return WHOLE
    if dtype.is_numeric():
        return REAL | NARROW if dtype in (pl.Float32, pl.Float16) else REAL
    types: dict[Any, int] = {
        pl.Null: 0,
        pl.Date: DATE,
        pl.Time: TIME_NANOS,
        pl.Datetime: DATETIME + in_nanos,
        pl.Duration: DURATION + in_nanos,
    }
    if type(dtype) not in types:
        raise SketchError(
            f"quantiles need numbers or durations, or for sketch.kll also dates and times, got dtype {dtype}; "
            "cast the column to one of those"
        )
    return types[type(dtype)]


def check_measure(dtype: Any) -> None:
    if item_type_of(dtype) in (DATE, DATETIME, DATETIME_NANOS, TIME_NANOS):
        raise SketchError(
            f"exp_histogram, approx_quantile and approx_median cannot take dtype {dtype}, as an error relative to the "
            "value means nothing for it; use sketch.kll, or cast to a number or a Duration"
        )


def measures(series: pl.Series) -> Tokens:
    """Return the MEASURE tokens of a Series, for `exp_histogram`."""
    check_measure(series.dtype)
    return _drop_missing(nearest_floats(series).view(np.int64), 0, None, is_real=True)


def ordinals(series: pl.Series) -> Tokens:
    """Return the ORDINAL tokens of a Series, for `kll`."""
    item_type = item_type_of(series.dtype)
    if item_type & ~NARROW in (0, REAL):
        return _drop_missing(nearest_floats(series).view(np.int64), item_type, None, is_real=True)
    ticks = unnamed(series).to_physical() if series.dtype.is_temporal() else series
    factor = 1000 if getattr(series.dtype, "time_unit", None) == "ms" else 1
    if factor > 1 or ticks.dtype in (pl.UInt64, pl.Int128, pl.UInt128):
        for extreme in (ticks.min(), ticks.max()):
            if not -(2**63) <= cast(int, extreme or 0) * factor <= INT_MAX:
                raise SketchError(f"kll keeps whole values in 64 bits, and {extreme!r} does not fit; cast to Float64")
    words = fixed_width(ticks.cast(pl.Int64), np.int64)
    return _drop_missing(words * factor if factor > 1 else words, item_type, validity(series), is_real=False)


def _drop_missing(words: Ints, item_type: int, present: Flags | None, *, is_real: bool) -> Tokens:
    if is_real and np.isnan(words.view(np.float64).min(initial=0)):
        present = ~np.isnan(words.view(np.float64))
    return Tokens(words if present is None else words[present], item_type=item_type, present=present, is_borrowed=True)


def limits(series: pl.Series, item_type: int) -> tuple[Ints, Flags]:
    """Return, for each value, the greatest item of this type that is at most the value, and whether one exists."""
    dtype = series.dtype
    value_type, item_type = item_type_of(dtype), item_type & ~NARROW
    if (
        value_type
        and _FAMILIES.get(value_type) != _FAMILIES.get(item_type)
        and not (item_type == MEASURED and value_type not in _FAMILIES)
    ):
        raise SketchError(
            f"cannot compare a value of dtype {dtype} with {_describe_items(item_type)}; cast it to their dtype"
        )
    if item_type in (REAL, MEASURED) or not value_type:
        return (nearest_floats(series) + 0.0).view(np.int64), np.ones(len(series), np.bool_)
    whole = _floors(unnamed(series))
    if unit := getattr(dtype, "time_unit", None):
        whole = in_unit(whole, unit, _unit_of(item_type))
    return whole.clip(-(2**63), INT_MAX).cast(pl.Int64).to_numpy(), (whole >= -(2**63)).to_numpy()


def _floors(values: pl.Series) -> pl.Series:
    """Round numbers or time units down to Int128.

    A value beyond 64 bits stays beyond 64 bits. Null rows are arbitrary.
    """
    dtype: Any = values.dtype
    if dtype.is_float():
        values = values.cast(pl.Float64).fill_nan(0).clip(-(2.0**64), 2.0**64).floor()
    whole = values.to_physical().cast(pl.Int128, strict=False).fill_null(2**64)
    # A Decimal's own dtype may lack the digit for its floor.
    return whole // pl.Series([10**dtype.scale], dtype=pl.Int128) if dtype.is_decimal() else whole


def _unit_of(item_type: int) -> str:
    return "ns" if item_type in (DATETIME_NANOS, DURATION_NANOS) else "us"


def as_dtype(words: Ints, item_type: int, dtype: Any) -> pl.Series:
    """Convert items to the dtype that the user asks for. `item_type` may have the NARROW flag."""
    is_narrow, item_type = bool(item_type & NARROW), item_type & ~NARROW
    if dtype.is_temporal() and type(dtype) is not _FAMILIES.get(item_type):
        raise SketchError(f"cannot give {_describe_items(item_type)} as {dtype}; pass the dtype that the values had")
    items: Any = words.view(np.float64) if item_type in (REAL, MEASURED) else words
    if dtype.is_float():
        converted = pl.Series(items).cast(dtype)
        does_not_fit = np.isinf(converted.to_numpy()) & np.isfinite(items)
    elif item_type in (REAL, MEASURED):
        converted = shortest_decimals(items.astype(np.float32) if is_narrow and dtype.is_decimal() else items, dtype)
        # A histogram returns the middle of a bucket, which may be rounded. A fraction from a kll really was in the
        # data.
        does_not_fit = (items != np.floor(items)) & (item_type == REAL and dtype.is_integer())
    else:
        whole = pl.Series(words)
        if unit := getattr(dtype, "time_unit", None):
            whole = in_unit(whole, _unit_of(item_type), unit).cast(pl.Int64, strict=False)
        converted, does_not_fit = whole.cast(dtype, strict=False), np.zeros(len(words), np.bool_)
    if converted.has_nulls() or does_not_fit.any():
        first = items[does_not_fit | converted.is_null().to_numpy()][0]
        raise SketchError(
            f"the quantile {first} does not fit the dtype {dtype}; ask for Float64, or the dtype that the values had"
        )
    return converted


def _describe_items(item_type: int) -> str:
    return "the numbers of an exp_histogram" if item_type == MEASURED else f"{TYPE_NAMES[item_type]} items"
