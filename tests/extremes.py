"""For every dtype, its least and greatest values and some that lie one finest unit apart, in Python's own numbers."""

import datetime as dt
import math
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

NANOS = {"ms": 10**6, "us": 1000, "ns": 1}
FLOATS = {pl.Float16: np.float16, pl.Float32: np.float32, pl.Float64: np.float64}


@dataclass
class Extremes:
    """Distinct values, ascending if they have an order."""

    series: pl.Series
    spellings: list[list[Any]]  # For each value, the ways in which a user may write it.
    numbers: list[Any] | None = None  # Exact; times count microseconds and dates days.

    @property
    def dtype(self):
        return self.series.dtype

    def __len__(self):
        return len(self.series)


def units_of(dtype):
    """The least and the greatest physical value, and what one of them is worth."""
    if dtype.is_decimal():
        return 1 - 10**dtype.precision, 10**dtype.precision - 1, Fraction(1, 10**dtype.scale)
    if dtype == pl.Time:
        return 0, 86_400 * 10**9 - 1, Fraction(1, 1000)
    if dtype.is_temporal():
        bits = 32 if dtype == pl.Date else 64
        return -(2 ** (bits - 1)), 2 ** (bits - 1) - 1, Fraction(NANOS[getattr(dtype, "time_unit", "us")], 1000)
    bits = int(str(dtype).split("Int")[1])
    lowest = 0 if dtype.is_unsigned_integer() else -(2 ** (bits - 1))
    return lowest, lowest + 2**bits - 1, Fraction(1)


def of_units(units, dtype):
    if dtype.is_decimal():
        return pl.Series([Decimal(f"{unit_count}e-{dtype.scale}") for unit_count in units], dtype=dtype)
    return pl.Series(units, dtype=pl.Int64).cast(dtype) if dtype.is_temporal() else pl.Series(units, dtype=dtype)


def spellings_of(units, dtype):
    if dtype.is_decimal():
        return [Decimal(f"{units}e-{dtype.scale}"), Decimal(f"{units}000e-{dtype.scale + 3}")]
    if dtype.is_integer():
        return [units, Decimal(units), *([np.array(units)[()]] if -(2**63) <= units < 2**64 else [])]
    if dtype == pl.Date:
        return [np.datetime64(units, "D"), *([dt.date(1970, 1, 1) + dt.timedelta(units)] if abs(units) < 9 else [])]
    if dtype == pl.Time:
        return [] if units % 1000 else [(dt.datetime.min + dt.timedelta(microseconds=units // 1000)).time()]
    if units == -(2**63):  # NumPy and pandas take that for their missing value.
        return []
    if dtype == pl.Duration:
        return [np.timedelta64(units, dtype.time_unit), pd.Timedelta(np.timedelta64(units, dtype.time_unit))]
    stamp = pd.Timestamp(np.datetime64(units, dtype.time_unit))
    zoned = [stamp.tz_localize("UTC").tz_convert("America/Lima")] if abs(units) < 2000 else []
    return [np.datetime64(units, dtype.time_unit), stamp, *zoned]


def counted(dtype):
    lowest, highest, worth = units_of(dtype)
    # Beside the ends: where floats, 64-bit words and microseconds in those give out.
    inner = [0, 1, 1000, 2**53 + 1, 2**63 // 1000, 2**63 // 1000 + 1, 2**63, 2**64, 2**127]
    chosen = {lowest, lowest + 1, highest - 1, highest, *inner, *(-value for value in inner)}
    units = sorted(unit_count for unit_count in chosen if lowest <= unit_count <= highest)
    return Extremes(
        of_units(units, dtype),
        [spellings_of(unit_count, dtype) for unit_count in units],
        [unit_count * worth for unit_count in units],
    )


def floating(dtype):
    kind = FLOATS[dtype]
    limits = np.finfo(kind)
    # 1 is left out: it has the bits of the least Float64, and so the same hash.
    sizes = [limits.smallest_subnormal, limits.smallest_normal, 2, 2 + 2 * limits.eps, limits.max, math.inf]
    sizes += [np.nextafter(limits.max, kind(0)), *(2.0**n for n in (63, 64, 127, 128) if n < limits.maxexp)]
    values = sorted({0.0, *(sign * float(size) for size in sizes for sign in (1, -1))})
    return Extremes(pl.Series(values).cast(dtype), [[value, kind(value)] for value in values], values)


def listed(values, dtype, numbers=None):
    return Extremes(pl.Series(values, dtype=dtype), [[value] for value in values], numbers)


def nested(inner):
    """In a list, an array, a struct, and a list of structs."""
    element = pl.col("v")
    shapes = [
        (pl.concat_list(element, element.first()).list.head(1), lambda value: [value]),
        (pl.concat_arr(element, element), lambda value: (value, value)),
        (pl.struct(element, n=pl.lit(None, pl.Int8)), lambda value: {"v": value, "n": None}),
        (pl.concat_list(pl.struct(element), pl.struct(element)), lambda value: [{"v": value}, {"v": value}]),
    ]
    return [
        Extremes(
            inner.series.to_frame("v").select(expr).to_series(),
            [list(map(wrap, spellings)) for spellings in inner.spellings],
        )
        for expr, wrap in shapes
    ]


INTEGERS = [getattr(pl, f"{sign}Int{bits}")() for sign in ("", "U") for bits in (8, 16, 32, 64, 128)]
DECIMALS = [
    pl.Decimal(*precision_and_scale)
    for precision_and_scale in [(1, 0), (2, 1), (9, 9), (15, 2), (18, 2), (19, 0), (38, 0), (38, 18), (38, 38)]
]
DURATIONS = [pl.Duration(unit) for unit in NANOS]
INSTANTS = [pl.Date(), pl.Time(), *(pl.Datetime(unit, zone) for unit in NANOS for zone in (None, "Asia/Kathmandu"))]
TEXTS = ["", "\0", "\0\0", "a", "a" * 12, "a" * 13, "\U0010ffff"]

ORDERED = [
    *map(counted, INTEGERS + DECIMALS + DURATIONS + INSTANTS),
    *map(floating, FLOATS),
    listed([False, True], pl.Boolean, [0, 1]),
]
FLAT = [
    *ORDERED,
    *(listed(TEXTS, dtype) for dtype in (pl.String, pl.Categorical, pl.Enum(TEXTS))),
    listed([b"", b"\0", b"\0\0", b"\xff" * 12, b"\xff" * 13], pl.Binary),
]
_INNER = [pl.UInt64, pl.UInt128, pl.Float32, pl.Decimal(38, 18), pl.Duration("ns"), pl.Datetime("ms", None), pl.String]
EVERY = [*FLAT, *(nested_case for inner in FLAT if inner.dtype in _INNER for nested_case in nested(inner))]
