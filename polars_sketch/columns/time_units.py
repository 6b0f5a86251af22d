"""How long each unit of time is. Polars counts in "ms", "us" and "ns", and a Date in "D"; the others are NumPy's."""

import math
from fractions import Fraction
from typing import Any

import polars as pl

NANOSECONDS_IN: dict[str, Any] = {
    "as": Fraction(1, 10**9),
    "fs": Fraction(1, 10**6),
    "ps": Fraction(1, 10**3),
    "ns": 1,
    "us": 10**3,
    "ms": 10**6,
    "s": 10**9,
    "m": 60 * 10**9,
    "h": 3600 * 10**9,
    "D": 86_400 * 10**9,
    "W": 604_800 * 10**9,
}


def unit_of(dtype: Any) -> str:
    """What the physical values of a Date, Datetime or Duration count."""
    return getattr(dtype, "time_unit", "D")


def ticks_in(longer: str, unit: str) -> int:
    """How many ticks of `unit` make one of `longer`."""
    return NANOSECONDS_IN[longer] // NANOSECONDS_IN[unit]


def in_unit(ticks: pl.Series, unit: str, new_unit: str) -> pl.Series:
    """Ticks of `unit` as ticks of `new_unit`, rounded down, as Int128."""
    old, new = (pl.Series([NANOSECONDS_IN[name]], dtype=pl.Int128) for name in (unit, new_unit))
    return ticks.cast(pl.Int128) * old // new


def decimal_places(unit: str, counted_in: str) -> int:
    """A tick of `unit` is 10^-places of `counted_in`. So a nanosecond has 9 places in seconds."""
    return round(math.log10(NANOSECONDS_IN[counted_in] / NANOSECONDS_IN[unit]))
