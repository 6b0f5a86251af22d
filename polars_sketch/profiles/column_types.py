"""A column's dtype as a profile stores it, and which dtypes go together."""

import functools
import json
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_sketch.columns.canonical import MAX_DEPTH, TEXT, is_map, label_of
from polars_sketch.core.errors import SketchError
from polars_sketch.stream.dtypes import MOST_DECIMAL_DIGITS, common_dtype

_SIMPLE = {
    name: getattr(pl, name)()
    for name in [
        *(f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64, 128)),
        *("Float16", "Float32", "Float64", "Boolean", "String", "Binary", "Date", "Time", "Null", "Object"),
    ]
}
_UNITS = "ms", "us", "ns"  # From the coarsest to the finest.
_MILLIS_A_DAY = 86_400_000


@dataclass(frozen=True)
class ColumnType:
    """`name` is the dtype as Polars prints it. `stored` has that and as much of the dtype as reading values needs."""

    name: str
    stored: bytes

    @staticmethod
    def of(dtype: Any) -> "ColumnType":
        if dtype != pl.Object:
            label_of(dtype)  # This raises for a dtype that cannot be sketched.
        return ColumnType(str(dtype), json.dumps([str(dtype), _outline(dtype, 0)], separators=(",", ":")).encode())

    @staticmethod
    def read(stored: bytes) -> "ColumnType":
        try:
            name, outline = json.loads(stored)
            pl.Series(dtype=_dtype_of(outline, 0))
            return ColumnType(name.encode().decode(), stored)
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError, pl.exceptions.PolarsError):
            raise SketchError(f"a profile's state is damaged: its dtype {stored[:80]!r} cannot be read") from None

    @functools.cached_property
    def dtype(self) -> Any:
        """One that holds the column's values, and prints them alike: String for a Categorical, List for an Array."""
        return _dtype_of(json.loads(self.stored)[1], 0)

    @property
    def kept(self) -> Any:
        """The dtype in which values are sketched. A Date counts as its midnight, so that it merges with a Datetime."""
        return pl.Datetime("ms") if self.dtype == pl.Date else self.dtype

    @property
    def has_quantiles(self) -> bool:
        return bool(self.dtype.is_numeric() or self.dtype.is_temporal())

    @property
    def has_extremes(self) -> bool:
        return self.has_quantiles or isinstance(self.dtype, (*TEXT, pl.Boolean))

    def as_kept(self, values: pl.Series) -> pl.Series:
        return (values.cast(pl.Int64) * _MILLIS_A_DAY).cast(self.kept) if self.dtype == pl.Date else values

    def from_kept(self, values: pl.Series) -> pl.Series:
        return (values.cast(pl.Int64) // _MILLIS_A_DAY).cast(pl.Date) if self.dtype == pl.Date else values


def merged_type(left: ColumnType, right: ColumnType) -> ColumnType | None:
    """The type that holds the values of both. None if there is none, or if equal values would count as two."""
    if left == right:
        return left
    pair = left.dtype, right.dtype
    if pl.Date in pair and pair[0] != pair[1]:
        pair = left.kept, right.kept
    common = _common(*pair)
    return None if common is None else ColumnType.of(common)


def compared_type(left: ColumnType, right: ColumnType) -> ColumnType | None:
    """The type in which the values of both can be compared. Any numbers and Booleans can, even if they do not merge."""
    are_numbers = all(one.dtype.is_numeric() or one.dtype == pl.Boolean for one in (left, right))
    return merged_type(left, right) or (ColumnType.of(pl.Float64()) if are_numbers else None)


def _common(left: Any, right: Any) -> Any:
    if right in (left, pl.Null):
        return left
    if left == pl.Null:
        return right
    if left.is_numeric() and right.is_numeric():
        return _common_number(left, right)
    if isinstance(left, (*TEXT, pl.Binary)) and isinstance(right, (*TEXT, pl.Binary)):
        return pl.Binary() if pl.Binary in (left, right) else _by_polars(left, right)
    if type(left) is not type(right):
        return None
    if isinstance(left, pl.Duration | pl.Datetime):
        return _common_time(left, right)
    if isinstance(left, pl.List):
        inner = _common(left.inner, right.inner)
        return None if inner is None else pl.List(inner)
    if is_map(left):
        key, value = _common(left.key, right.key), _common(left.value, right.value)
        return None if key is None or value is None else type(left)(key, value)
    if isinstance(left, pl.Struct) and list(left.to_schema()) == list(right.to_schema()):
        fields = {
            one.name: _common(one.dtype, other.dtype) for one, other in zip(left.fields, right.fields, strict=True)
        }
        return None if any(one is None for one in fields.values()) else pl.Struct(fields)
    return None


def _common_number(left: Any, right: Any) -> Any:
    """Polars 1 would lose digits of Decimals, and of a UInt64 beside a signed integer."""
    decimals = [one for one in (left, right) if one.is_decimal()]
    if left.is_float() or right.is_float():
        # A fraction is not the same value as a Decimal and as a float.
        return None if any(one.scale for one in decimals) else _by_polars(left, right)
    if decimals:
        scale = max(one.scale for one in decimals)
        digits = max(one.precision - one.scale if one.is_decimal() else MOST_DECIMAL_DIGITS for one in (left, right))
        return pl.Decimal(min(digits + scale, MOST_DECIMAL_DIGITS), scale)
    has_sign = left.is_signed_integer() or right.is_signed_integer()
    return pl.Int128() if has_sign and pl.UInt64 in (left, right) else _by_polars(left, right)


def _common_time(left: Any, right: Any) -> Any:
    """The finer unit, where Polars would take the coarser."""
    unit = max(left.time_unit, right.time_unit, key=_UNITS.index)
    if left == pl.Duration:
        return pl.Duration(unit)
    if left.time_zone == right.time_zone:
        return pl.Datetime(unit, left.time_zone)
    return pl.Datetime(unit, "UTC") if left.time_zone and right.time_zone else None


def _by_polars(left: Any, right: Any) -> Any:
    return common_dtype("", left, right, old_is_void=False, new_is_void=False)


def _outline(dtype: Any, depth: int) -> list[Any]:
    """A name and its arguments. Only a column's own Enum keeps its categories, which give the order of its extremes."""
    if isinstance(dtype, pl.BaseExtension):
        return _outline(dtype.ext_storage(), depth)
    if is_map(dtype):
        return ["Map", _outline(dtype.key, depth + 1), _outline(dtype.value, depth + 1)]
    if isinstance(dtype, pl.List | pl.Array):
        return ["List", _outline(dtype.inner, depth + 1)]
    if isinstance(dtype, pl.Struct):
        return ["Struct", *([field.name, _outline(field.dtype, depth + 1)] for field in dtype.fields)]
    if isinstance(dtype, TEXT):
        return ["Enum", *dtype.categories.to_list()] if isinstance(dtype, pl.Enum) and not depth else ["String"]
    arguments = (
        getattr(dtype, name) for name in ("time_unit", "time_zone", "precision", "scale") if hasattr(dtype, name)
    )
    return [dtype.base_type().__name__, *arguments]


def _dtype_of(outline: Any, depth: int) -> Any:
    name, *arguments = outline
    if depth > MAX_DEPTH or (depth and name == "Object"):
        raise ValueError(name)
    if name == "Map":
        key, value = (_dtype_of(one, depth + 1) for one in arguments)
        return pl.Map(key, value) if hasattr(pl, "Map") else pl.List(pl.Struct({"key": key, "value": value}))
    if name == "List":
        return pl.List(_dtype_of(arguments[0], depth + 1))
    if name == "Struct":
        return pl.Struct({field: _dtype_of(inner, depth + 1) for field, inner in arguments})
    if name == "Enum":
        return pl.Enum(pl.Series(arguments, dtype=pl.String))
    if name == "Decimal" and 0 <= arguments[1] <= arguments[0] <= MOST_DECIMAL_DIGITS:
        return pl.Decimal(*arguments)
    return getattr(pl, name)(*arguments) if name in ("Datetime", "Duration") else _SIMPLE[name]
