"""Formats the few values that a profile shows, as text that keeps every digit."""

import datetime as dt
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import binary_series, flatten, unnamed
from polars_sketch.columns.canonical import Values, is_map, physical_structure
from polars_sketch.columns.restore import elements_of, restore
from polars_sketch.columns.time_units import ticks_in, unit_of
from polars_sketch.core.jit import IntRows
from polars_sketch.core.spans import Spans
from polars_sketch.profiles.column_types import ColumnType
from polars_sketch.profiles.long_values import SUFFIX_SIZE
from polars_sketch.profiles.values import values_of

_CALENDAR_DAYS = 95_000_000  # Polars panics on a date that is about 262,000 years away.


def format_entries(entries: IntRows, owners: Any, column_type: ColumnType) -> pl.Series:
    """Format the values of some entries of `top` sketches. `owners` keeps their bytes alive."""
    values = column_type.from_sketched_dtype(values_of(entries, owners, column_type.sketched_dtype))
    texts, cut_rows = format_values(values), values.is_null().arg_true().to_numpy()
    if not len(cut_rows):
        return texts
    return texts.scatter(cut_rows, _format_cut_nested(Values.of_entries(entries[cut_rows], owners), values.dtype))


def _format_cut_nested(cut: Values, dtype: Any) -> list[str]:
    """Format lists or structs that were cut: the elements or fields that are whole, and then the mark and the hash."""
    addresses, prefix_sizes = cut.spans.addresses, cut.spans.sizes - SUFFIX_SIZE
    suffixes = binary_series(Spans(addresses + prefix_sizes, np.full(len(cut), SUFFIX_SIZE), cut))
    elements, offsets = elements_of(Values(Spans(addresses, prefix_sizes, cut), cut.tags))
    dtype, lengths = physical_structure(dtype), np.diff(offsets)
    if isinstance(dtype, pl.Struct):
        starts = ["{"] * len(cut)
        for index, field in enumerate(dtype.fields[: lengths.max()]):
            rows = np.flatnonzero(lengths > index)
            field_texts = _format_like_python(restore(elements[offsets[rows] + index], field.dtype))
            for row, text in zip(rows, field_texts, strict=True):
                starts[row] += f"{field.name!r}: {text}, "
    else:
        texts = [f"{text}, " for text in _format_like_python(restore(elements, dtype.inner))]
        starts = ["[" + "".join(texts[start:end]) for start, end in pairwise(offsets)]
    return [start + suffix.decode(errors="replace") for start, suffix in zip(starts, suffixes, strict=True)]


def format_values(values: pl.Series) -> pl.Series:
    """Format values as Polars' cast to String does, wherever that loses no digit. A null stays null."""
    dtype = values.dtype
    if dtype.is_temporal():
        return _format_temporal(values)
    if dtype.is_nested() or dtype == pl.Binary:  # Only Python has a notation for these.
        return pl.Series(_format_like_python(values), dtype=pl.String)
    return values.cast(pl.String)


def _format_like_python(values: pl.Series) -> list[str]:
    """Format values like Python's `repr`. Dates and times differ, as Python's have no nanoseconds and a small range."""
    values = unnamed(values)
    present = iter(_format_non_null(values.drop_nulls()) if values.null_count() < len(values) else [])
    return ["None" if is_null else next(present) for is_null in values.is_null()]


def _format_non_null(values: pl.Series) -> list[str]:
    dtype: Any = values.dtype
    if is_map(dtype):
        entries, group_offsets = flatten(values.map.entries())
        pairs = list(map(": ".join, zip(*map(_format_like_python, entries.struct.unnest()), strict=True)))
        return ["{" + ", ".join(pairs[start:end]) + "}" for start, end in pairwise(group_offsets)]
    if isinstance(dtype, pl.Struct):
        fields = [(field.name, _format_like_python(field)) for field in values.struct.unnest()]
        return [
            "{" + ", ".join(f"{name!r}: {field_texts[row]}" for name, field_texts in fields) + "}"
            for row in range(len(values))
        ]
    if isinstance(dtype, pl.List):
        elements, group_offsets = flatten(values)
        inner = _format_like_python(elements)
        return ["[" + ", ".join(inner[start:end]) + "]" for start, end in pairwise(group_offsets)]
    return _format_temporal(values).to_list() if dtype.is_temporal() else list(map(repr, values.to_list()))


def _format_temporal(values: pl.Series) -> pl.Series:
    """Format dates, times and durations.

    A value outside the calendar's range is shown as its raw count of time units.
    """
    if values.dtype == pl.Time:
        return values.dt.to_string("%T%.f")
    ticks, ticks_per_day = values.to_physical().cast(pl.Int64), ticks_in("D", unit_of(values.dtype))
    is_duration = values.dtype == pl.Duration
    is_beyond = ((ticks // ticks_per_day).abs() > (dt.timedelta.max.days if is_duration else _CALENDAR_DAYS)).fill_null(
        False
    )
    formatted = (
        _format_durations(ticks, ticks_per_day)
        if is_duration
        else values.clear(len(values)).zip_with(is_beyond, values)
    )
    return ticks.cast(pl.String).zip_with(is_beyond, formatted.cast(pl.String))


def _format_durations(ticks: pl.Series, ticks_per_day: int) -> pl.Series:
    """Format durations as Python prints a timedelta, plus any nanoseconds. Polars cannot cast them to String."""
    days = pl.col("ticks") // ticks_per_day
    nanos = pl.col("ticks") % ticks_per_day * (ticks_in("D", "ns") // ticks_per_day)
    fraction = (nanos % 10**9).cast(pl.String).str.zfill(9).str.strip_suffix("000")
    components = [
        pl.when(days != 0).then(
            pl.format("{} day{}, ", days, pl.when(days.abs() != 1).then(pl.lit("s")).otherwise(pl.lit("")))
        ),
        nanos.cast(pl.Time).dt.to_string("%-H:%M:%S"),
        pl.when(nanos % 10**9 > 0).then(pl.format(".{}", fraction)),
    ]
    formatted = pl.when(days.is_not_null()).then(pl.concat_str(components, ignore_nulls=True))
    return ticks.to_frame("ticks").select(formatted).to_series()
