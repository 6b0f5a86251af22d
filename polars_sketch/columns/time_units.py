"""The length of each time unit. Polars uses "ms", "us" and "ns", and "D" for a Date. The other units are NumPy's."""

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
    """Return the time unit of the physical values of a Date, Datetime or Duration."""
    return getattr(dtype, "time_unit", "D")


def ticks_in(longer: str, unit: str) -> int:
    """Return how many of `unit` make one of `longer`."""
    return NANOSECONDS_IN[longer] // NANOSECONDS_IN[unit]


def in_unit(ticks: pl.Series, unit: str, new_unit: str) -> pl.Series:
    """Convert counts of `unit` to counts of `new_unit`, rounding down. The result is Int128."""
    old, new = (pl.Series([NANOSECONDS_IN[name]], dtype=pl.Int128) for name in (unit, new_unit))
    return ticks.cast(pl.Int128) * old // new


def decimal_places(unit: str, counted_in: str) -> int:
    """Return p such that one `unit` is 10^-p of `counted_in`. For example, a nanosecond has 9 places in seconds."""
    return round(math.log10(NANOSECONDS_IN[counted_in] / NANOSECONDS_IN[unit]))
