"""The few values that `describe` shows, as text that keeps every digit."""

import datetime as dt
from itertools import pairwise
from typing import Any

import polars as pl

from polars_sketch.columns.buffers import flatten, nulled, unnamed
from polars_sketch.columns.canonical import is_map

_TICKS_A_DAY = {"days": 1, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}
_CALENDAR_DAYS = 95_000_000  # Polars panics at a date some 262,000 years away.


def texts(values: pl.Series) -> list[str]:
    if isinstance(values.dtype, pl.BaseExtension):
        return texts(values.ext.storage())
    if values.dtype.is_numeric() or values.dtype == pl.Boolean:
        return values.cast(pl.String).to_list()
    return _written(values) if values.dtype.is_nested() or values.dtype.is_temporal() else list(map(str, values))


def _written(values: pl.Series) -> list[str]:
    """As Python writes them, but for dates and times, since its own have no nanoseconds and few years."""
    values = unnamed(values)
    present = iter(_without_nulls(values.drop_nulls()) if values.null_count() < len(values) else [])
    return ["None" if is_null else next(present) for is_null in values.is_null()]


def _without_nulls(values: pl.Series) -> list[str]:
    dtype: Any = values.dtype
    if isinstance(dtype, pl.BaseExtension):
        return _written(values.ext.storage())
    if is_map(dtype):
        entries, groups = flatten(values.map.entries())
        pairs = list(map(": ".join, zip(*map(_written, entries.struct.unnest()), strict=True)))
        return ["{" + ", ".join(pairs[start:end]) + "}" for start, end in pairwise(groups)]
    if isinstance(dtype, pl.Struct):
        fields = [(field.name, _written(field)) for field in values.struct.unnest()]
        return ["{" + ", ".join(f"{name!r}: {own[at]}" for name, own in fields) + "}" for at in range(len(values))]
    if isinstance(dtype, pl.List | pl.Array):
        elements, groups = flatten(values.arr.to_list() if isinstance(dtype, pl.Array) else values)
        inner = _written(elements)
        return ["[" + ", ".join(inner[start:end]) + "]" for start, end in pairwise(groups)]
    return _times(values) if dtype.is_temporal() else list(map(repr, values.to_list()))


def _times(values: pl.Series) -> list[str]:
    """Beyond the calendar, only ticks can be shown."""
    if values.dtype == pl.Time:
        return values.dt.to_string("%T%.f").to_list()
    ticks, a_day = values.to_physical().to_list(), _TICKS_A_DAY[getattr(values.dtype, "time_unit", "days")]
    if values.dtype == pl.Duration:
        return [_duration(own, a_day) for own in ticks]
    beyond = [at for at, own in enumerate(ticks) if abs(own // a_day) > _CALENDAR_DAYS]
    dates = nulled(values.clone(), pl.Series(beyond)).cast(pl.String) if beyond else values.cast(pl.String)
    return [date or str(own) for date, own in zip(dates, ticks, strict=True)]


def _duration(ticks: int, a_day: int) -> str:
    if abs(ticks // a_day) > dt.timedelta.max.days:
        return str(ticks)
    micros, nanos = divmod(ticks * _TICKS_A_DAY["ns"] // a_day, 1000)
    whole = dt.timedelta(microseconds=micros)
    return f"{whole}{'' if whole.microseconds else '.000000'}{nanos:03}" if nanos else str(whole)
