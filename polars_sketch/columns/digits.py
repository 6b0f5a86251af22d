"""Between floats and the dtypes that count in decimal units: integers, Decimals and Durations.

A value becomes the nearest float, and a float the shortest decimal that it is nearest to. So every value of up
to 15 significant digits comes back as it was, whatever its dtype.
"""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_sketch.columns.buffers import nulled, unnamed
from polars_sketch.columns.time_units import decimal_places
from polars_sketch.core.jit import Floats, Ints

MOST_DECIMAL_DIGITS = 38
_BITS: dict[Any, int] = {
    **dict.fromkeys([pl.Int8, pl.UInt8], 8),
    **dict.fromkeys([pl.Int16, pl.UInt16], 16),
    **dict.fromkeys([pl.Int32, pl.UInt32], 32),
    **dict.fromkeys([pl.Int64, pl.UInt64, pl.Duration], 64),
    **dict.fromkeys([pl.Int128, pl.UInt128], 128),
}
_EXACT_BELOW = 2.0**53
_EXACT_POWERS_OF_TEN = 22
_TOO_MANY_ZEROS = 39  # For any integer of 128 bits.
# Polars 1 rounds a Decimal's digits to a float, and rounds again when it divides them.
_ROUNDS_DECIMALS_TWICE = pl.__version__.startswith("1.")


class _Units(NamedTuple):
    """A dtype holds from `lowest` to `highest` units of 10^-`places`."""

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
    """Numbers, or durations in microseconds. NaN for a null."""
    dtype: Any = series.dtype
    if dtype == pl.Duration:
        return scaled_floats(unnamed(series).to_physical(), decimal_places(dtype.time_unit, "us"))
    if dtype.is_decimal() and _ROUNDS_DECIMALS_TWICE:
        return scaled_floats(unnamed(series).to_physical(), dtype.scale)
    return series.cast(pl.Float64).to_numpy()


def scaled_floats(units: pl.Series, places: int) -> Floats:
    """The floats nearest to these integers times 10^-`places`."""
    floats = units.cast(pl.Float64).to_numpy()
    if not places:
        return floats
    # This rounds only once where both numbers are exact as floats.
    scaled = floats / float(10**places) if places > 0 else floats * float(10**-places)
    rows = np.flatnonzero(np.abs(floats) >= (_EXACT_BELOW if places <= _EXACT_POWERS_OF_TEN else 1))
    if len(rows) and places == 3 and units.dtype == pl.Int64:  # Months in nanoseconds are common, and text is slow.
        whole, rest = np.divmod(units.gather(rows).to_numpy(), 1000)
        near = whole.astype(np.float64)
        scaled[rows] = near + (whole - near.astype(np.int64) + rest / 1000)
    elif len(rows):
        scaled[rows] = (units.gather(rows).cast(pl.String) + f"e{-places}").cast(pl.Float64).to_numpy()
    return scaled


def shortest_decimals(floats: NDArray[np.floating[Any]], dtype: Any) -> pl.Series:
    """The shortest decimal for each float, rounded to the finest unit of an integer, Decimal or Duration dtype.

    The least or the greatest value of the dtype may have a float that lies beyond it, and that float gives the value.
    Any other that does not fit gives null.
    """
    lowest, highest, places = _Units.of(dtype)
    finite, wide = np.isfinite(floats), pl.UInt128 if dtype == pl.UInt128 else pl.Int128
    digits, exponents = _digits_and_exponents(np.where(finite, floats, 0))
    units = _rounded(digits, exponents + places, wide)
    ends = pl.Series([lowest, highest], dtype=wide)
    fits = (units >= ends[:1]).fill_null(False) & (units <= ends[1:]) & pl.Series(finite)
    is_end = np.isin(floats, [float(f"{end}e{-places}") for end in (lowest, highest)])
    end_values = nulled(ends.gather((floats > 0).astype(np.uint32)), np.flatnonzero(~is_end))
    return from_units(units.zip_with(fits, end_values), dtype)


def from_units(units: pl.Series, dtype: Any) -> pl.Series:
    """The values of an integer, Decimal or Duration dtype whose physical values these integers are."""
    if dtype.is_decimal():
        return (units.cast(pl.String) + f"e-{dtype.scale}").cast(dtype)
    return units.cast(pl.Int64 if dtype == pl.Duration else dtype).cast(dtype)


def _digits_and_exponents(floats: NDArray[np.floating[Any]]) -> tuple[Ints, Ints]:
    """Polars prints a float as its shortest decimal, such as 12.5 or 1.25e-7. That has 17 digits at most."""
    pattern = r"^(?<whole>-?\d+)\.?(?<fraction>\d*)(?:e(?<exponent>.+))?$"
    fields = pl.Series(floats).cast(pl.String).str.extract_groups(pattern).struct.unnest()
    digits = (fields["whole"] + fields["fraction"]).cast(pl.Int64)
    exponents = fields["exponent"].cast(pl.Int64).fill_null(0) - fields["fraction"].str.len_bytes()
    return digits.to_numpy(), exponents.to_numpy()


def _rounded(digits: Ints, exponents: Ints, dtype: Any) -> pl.Series:
    """`digits` times 10^`exponents` as the nearest integer, or the even one of two. Null beyond the dtype."""
    divisors = 10 ** np.clip(-exponents, 0, 18)
    whole, rest = np.divmod(digits, divisors)
    whole += 2 * rest + (whole & 1) > divisors
    zeros = pl.Series(["0" * count for count in range(_TOO_MANY_ZEROS + 1)])
    text = pl.Series(whole).cast(pl.String) + zeros.gather(np.clip(exponents, 0, _TOO_MANY_ZEROS))
    return text.cast(dtype, strict=False)
