"""Conversions between floats and the dtypes that count decimal units: integers, Decimals and Durations.

A value becomes the nearest float. A float becomes the shortest decimal that rounds to it. So every value with up to 15
significant digits survives a round trip, whatever its dtype.
"""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_sketch.columns.buffers import set_nulls, unnamed
from polars_sketch.columns.time_units import decimal_places
from polars_sketch.core.jit import Floats, Ints

MAX_DECIMAL_DIGITS = 38
_BITS: dict[Any, int] = {
    **dict.fromkeys([pl.Int8, pl.UInt8], 8),
    **dict.fromkeys([pl.Int16, pl.UInt16], 16),
    **dict.fromkeys([pl.Int32, pl.UInt32], 32),
    **dict.fromkeys([pl.Int64, pl.UInt64, pl.Duration], 64),
    **dict.fromkeys([pl.Int128, pl.UInt128], 128),
}
_EXACT_BELOW = 2.0**53
_EXACT_POWERS_OF_TEN = 22
_TOO_MANY_ZEROS = 39  # A number with this many trailing zeros does not fit 128 bits.
# Polars 1 rounds a Decimal's digits to a float, and rounds again when it divides them.
_ROUNDS_DECIMALS_TWICE = pl.__version__.startswith("1.")


class _Units(NamedTuple):
    """The range of a dtype: it holds from `lowest` to `highest` units of 10^-`places`."""

    lowest: int
    highest: int
    places: int

    @staticmethod
    def of(dtype: Any) -> "_Units":
        if dtype.is_decimal():
            return _Units(1 - 10**dtype.precision, 10**dtype.precision - 1, dtype.scale)
        count = 2 ** _BITS[type(dtype)]
        lowest = 0 if dtype.is_unsigned_integer() else -count // 2
        return _Units(lowest, lowest + count - 1, decimal_places(getattr(dtype, "time_unit", "us"), "us"))


def nearest_floats(series: pl.Series) -> Floats:
    """Return the float nearest to each number, or to each duration in microseconds. A null becomes NaN."""
    dtype: Any = series.dtype
    if dtype == pl.Duration:
        return scaled_floats(unnamed(series).to_physical(), decimal_places(dtype.time_unit, "us"))
    if dtype.is_decimal() and _ROUNDS_DECIMALS_TWICE:
        return scaled_floats(unnamed(series).to_physical(), dtype.scale)
    return series.cast(pl.Float64).to_numpy()


def scaled_floats(units: pl.Series, places: int) -> Floats:
    """Return the float nearest to each integer times 10^-`places`."""
    floats = units.cast(pl.Float64).to_numpy()
    if not places:
        return floats
    # This rounds only once where both numbers are exact as floats.
    scaled = floats / float(10**places) if places > 0 else floats * float(10**-places)
    rows = np.flatnonzero(np.abs(floats) >= (_EXACT_BELOW if places <= _EXACT_POWERS_OF_TEN else 1))
    # Durations of months in nanoseconds are common, and the general path through text is slow.
    if len(rows) and places == 3 and units.dtype == pl.Int64:
        whole, rest = np.divmod(units.gather(rows).to_numpy(), 1000)
        near = whole.astype(np.float64)
        scaled[rows] = near + (whole - near.astype(np.int64) + rest / 1000)
    elif len(rows):
        scaled[rows] = (units.gather(rows).cast(pl.String) + f"e{-places}").cast(pl.Float64).to_numpy()
    return scaled


def shortest_decimals(floats: NDArray[np.floating[Any]], dtype: Any) -> pl.Series:
    """Return the shortest decimal for each float, rounded to the unit of an integer, Decimal or Duration dtype.

    A float that does not fit gives null. The exception is the float nearest to the dtype's minimum or maximum: it may
    lie just outside the range, and it gives that minimum or maximum.
    """
    lowest, highest, places = _Units.of(dtype)
    finite, wide = np.isfinite(floats), pl.UInt128 if dtype == pl.UInt128 else pl.Int128
    digits, exponents = _digits_and_exponents(np.where(finite, floats, 0))
    units = _rounded(digits, exponents + places, wide)
    ends = pl.Series([lowest, highest], dtype=wide)
    fits = (units >= ends[:1]).fill_null(False) & (units <= ends[1:]) & pl.Series(finite)
    is_end = np.isin(floats, [float(f"{end}e{-places}") for end in (lowest, highest)])
    end_values = set_nulls(ends.gather((floats > 0).astype(np.uint32)), np.flatnonzero(~is_end))
    return from_units(units.zip_with(fits, end_values), dtype)


def from_units(units: pl.Series, dtype: Any) -> pl.Series:
    """Return the integer, Decimal or Duration Series that has these physical values."""
    if dtype.is_decimal():
        return (units.cast(pl.String) + f"e-{dtype.scale}").cast(dtype)
    return units.cast(pl.Int64 if dtype == pl.Duration else dtype).cast(dtype)


def _digits_and_exponents(floats: NDArray[np.floating[Any]]) -> tuple[Ints, Ints]:
    """Return the digits and the exponent of each float's shortest decimal, which has at most 17 digits.

    They are parsed from Polars' text for the float, such as 12.5 or 1.25e-7.
    """
    pattern = r"^(?<whole>-?\d+)\.?(?<fraction>\d*)(?:e(?<exponent>.+))?$"
    fields = pl.Series(floats).cast(pl.String).str.extract_groups(pattern).struct.unnest()
    digits = (fields["whole"] + fields["fraction"]).cast(pl.Int64)
    exponents = fields["exponent"].cast(pl.Int64).fill_null(0) - fields["fraction"].str.len_bytes()
    return digits.to_numpy(), exponents.to_numpy()


def _rounded(digits: Ints, exponents: Ints, dtype: Any) -> pl.Series:
    """Round `digits` times 10^`exponents` to the nearest integer, with ties to even.

    Null if it does not fit the dtype.
    """
    divisors = 10 ** np.clip(-exponents, 0, 18)
    whole, rest = np.divmod(digits, divisors)
    whole += 2 * rest + (whole & 1) > divisors
    zeros = pl.Series(["0" * count for count in range(_TOO_MANY_ZEROS + 1)])
    text = pl.Series(whole).cast(pl.String) + zeros.gather(np.clip(exponents, 0, _TOO_MANY_ZEROS))
    return text.cast(dtype, strict=False)
