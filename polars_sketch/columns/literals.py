"""Converts Python, NumPy and pandas values to a Series without changing them.

Polars may drop nanoseconds, round large integers or panic, and its versions differ in this. So each value is read as an
exact number here, and a dtype is chosen that holds it.
"""

import datetime as dt
import enum
import numbers
import sys
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import list_series, masked_series, struct_series
from polars_sketch.columns.canonical import MAX_DEPTH
from polars_sketch.columns.digits import MAX_DECIMAL_DIGITS, from_units
from polars_sketch.columns.time_units import NANOSECONDS_IN
from polars_sketch.core.errors import SketchError
from polars_sketch.core.spans import offsets_of

_Converter = Callable[[list[Any], int], pl.Series]

_MAX_FLOAT_EXPONENT = 309
_INTEGERS = (pl.Int64, -(2**63), 2**63), (pl.Int128, -(2**127), 2**127), (pl.UInt128, 0, 2**128)
_EPOCH = dt.datetime(1970, 1, 1)


def is_supported_literal(value: Any) -> bool:
    """Return whether this is a single value of a supported type. A Series or an array is a column, not a value."""
    unwrapped = _unwrap(value)
    return unwrapped is None or (
        _converter_for(unwrapped) is not None and not isinstance(unwrapped, pl.Series | np.ndarray)
    )


def exact_series(values: Sequence[Any], depth: int = 0) -> pl.Series:
    """Return a Series with a row for each value. Raises unless one dtype holds all of them unchanged."""
    if depth > MAX_DEPTH:
        raise SketchError(f"values may nest {MAX_DEPTH} levels deep at most")
    unwrapped = [_unwrap(value) for value in values]
    present = [value for value in unwrapped if value is not None]
    converters = {_converter_for(value) or _raise_unsupported for value in present}
    if len(converters) > 1:
        names = sorted({type(value).__name__ for value in present})
        raise SketchError(f"a list holds values of one sort, not {' and '.join(names)}; a struct is a dict")
    if not converters:
        return pl.Series(dtype=pl.Null).clear(len(unwrapped))
    valid = np.array([value is not None for value in unwrapped])
    return converters.pop()(present, depth).gather(masked_series(np.cumsum(valid) - 1, valid))


def _unwrap(value: Any) -> Any:
    """Remove wrappers such as an Enum or a 0-d array, and turn each library's missing value into None."""
    if isinstance(value, enum.Enum):
        return _unwrap(value.value)
    if isinstance(value, np.ndarray) and not value.ndim:
        return _unwrap(value[()])
    if (pandas := sys.modules.get("pandas")) is not None:
        if value is pandas.NaT or value is pandas.NA:
            return None
        if isinstance(value, pandas.Timestamp | pandas.Timedelta):
            return value.to_numpy()
    if isinstance(value, np.datetime64 | np.timedelta64) and np.isnat(value):
        return None
    return dict(zip(value._fields, value, strict=True)) if hasattr(type(value), "_fields") else value


def _converter_for(value: Any) -> _Converter | None:
    if isinstance(value, np.datetime64):
        return _dates if np.datetime_data(value.dtype)[0] in ("Y", "M", "W", "D") else _datetimes
    return next((converter for types, converter in _CONVERTERS if isinstance(value, types)), None)


def _raise_unsupported(values: list[Any], _depth: int) -> pl.Series:
    raise SketchError(f"no dtype holds a value of type {type(values[0]).__name__}")


def _convert_with_polars(values: list[Any], _depth: int) -> pl.Series:
    return pl.Series(values)


def _booleans(values: list[Any], _depth: int) -> pl.Series:
    return pl.Series(list(map(bool, values)))


def _numbers(values: list[Any], _depth: int) -> pl.Series:
    exact = list(map(_number, values))
    if all(isinstance(number, int) for number in exact):
        for dtype, lowest, end in _INTEGERS:
            if lowest <= min(exact) and max(exact) < end:
                return pl.Series(exact, dtype=dtype)
    if not any(isinstance(number, float) for number in exact):
        for scale in range(MAX_DECIMAL_DIGITS + 1):
            units = [number * 10**scale for number in exact]
            if all(unit_count.denominator == 1 and abs(unit_count) < 10**MAX_DECIMAL_DIGITS for unit_count in units):
                return from_units(
                    pl.Series(list(map(int, units)), dtype=pl.Int128), pl.Decimal(MAX_DECIMAL_DIGITS, scale)
                )
    # A Decimal with a fraction does not count as the same value as an equal float.
    if all(isinstance(number, float) or (isinstance(number, int) and float(number) == number) for number in exact):
        return pl.Series(list(map(float, exact)))
    raise SketchError("no dtype holds that many digits: integers have 128 bits, Decimals 38 digits and floats 15")


def _number(value: Any) -> Any:
    """Return an int for a whole number, a Fraction for any other finite Decimal, and otherwise the nearest float."""
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, Decimal) and value and abs(value.adjusted()) > _MAX_FLOAT_EXPONENT:
        raise SketchError("no dtype holds a number of that size")  # Its exact fraction could fill the memory.
    try:
        ratio = Fraction(*value.as_integer_ratio())
    except (ValueError, OverflowError):  # It is NaN or infinite.
        return float(value)
    return int(ratio) if ratio.denominator == 1 else ratio if isinstance(value, Decimal) else float(value)


def _dates(values: list[Any], _depth: int) -> pl.Series:
    return pl.Series([int(np.datetime64(value, "D").astype(np.int64)) for value in values]).cast(pl.Date)


def _datetimes(values: list[Any], _depth: int) -> pl.Series:
    """Convert datetimes to UTC, because only the instant matters."""
    return _time_series(list(map(_nanos, values)), pl.Datetime)


def _durations(values: list[Any], _depth: int) -> pl.Series:
    return _time_series(list(map(_nanos, values)), pl.Duration)


def _nanos(value: Any) -> Fraction:
    if isinstance(value, dt.datetime):
        return _nanos(value.replace(tzinfo=None) - _EPOCH - (value.utcoffset() or dt.timedelta()))
    if isinstance(value, dt.timedelta):
        return Fraction(1000 * (value // dt.timedelta(microseconds=1)))
    unit, step = np.datetime_data(value.dtype)
    if unit not in NANOSECONDS_IN:
        raise SketchError(f"the unit {unit!r} has no fixed length")
    return Fraction(int(value.astype(np.int64)) * step * NANOSECONDS_IN[unit])


def _time_series(nanos: list[Fraction], family: Any) -> pl.Series:
    for unit in ("us", "ns", "ms"):
        ticks = [count / NANOSECONDS_IN[unit] for count in nanos]
        if all(count.denominator == 1 and -(2**63) <= count < 2**63 for count in ticks):
            return pl.Series(list(map(int, ticks)), dtype=pl.Int64).cast(family(unit))
    raise SketchError(f"no {family.__name__} holds that in 64 bits of whole milliseconds, microseconds or nanoseconds")


def _structs(values: list[Any], depth: int) -> pl.Series:
    names = dict.fromkeys(name for value in values for name in value)
    if not all(isinstance(name, str) for name in names):
        raise SketchError("a dict stands for a struct, so its keys must be strings")
    if not names:
        return pl.Series([{}], dtype=pl.Struct({})).new_from_index(0, len(values))
    # Only the order of the fields matters. They are renamed, because Polars treats some names as patterns.
    fields = [exact_series([value.get(name) for value in values], depth + 1) for name in names]
    return struct_series({str(at): field for at, field in enumerate(fields)}, None)


def _lists(values: list[Any], depth: int) -> pl.Series:
    if all(isinstance(value, pl.Series) for value in values):
        elements = pl.concat(values)
    else:
        elements = exact_series([element for value in values for element in value], depth + 1)
    return list_series(elements, offsets_of(np.array(list(map(len, values)))))


# The first match is used, and the order matters. In Python a bool is an integer and a datetime is a date. In NumPy a
# duration is an integer.
_CONVERTERS: list[tuple[Any, _Converter]] = [
    ((bool, np.bool_), _booleans),
    ((dt.timedelta, np.timedelta64), _durations),
    ((numbers.Real, Decimal), _numbers),
    (dt.datetime, _datetimes),
    (dt.date, _dates),
    (Mapping, _structs),
    ((list, tuple, range, np.ndarray, pl.Series), _lists),
    ((str, bytes, dt.time), _convert_with_polars),
]
