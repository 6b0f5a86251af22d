"""A column's dtype as a profile stores it."""

import functools
import json
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_sketch.columns.canonical import MAX_DEPTH, TEXT, is_map, label_of
from polars_sketch.columns.digits import MAX_DECIMAL_DIGITS
from polars_sketch.columns.dtype_rules import common_dtype
from polars_sketch.columns.time_units import ticks_in
from polars_sketch.core.errors import SketchError

_SIMPLE = {
    name: getattr(pl, name)()
    for name in [
        *(f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64, 128)),
        *("Float16", "Float32", "Float64", "Boolean", "String", "Binary", "Date", "Time", "Null", "Object"),
    ]
}
_MILLIS_PER_DAY = ticks_in("D", "ms")


@dataclass(frozen=True)
class ColumnType:
    """The dtype of a profiled column.

    `name` is the dtype as Polars prints it. `stored` is JSON with that name, and with as much of the dtype as is needed
    to read the values back.
    """

    name: str
    stored: bytes

    @staticmethod
    def of(dtype: Any) -> "ColumnType":
        if dtype != pl.Object:
            label_of(dtype)  # This raises for a dtype that cannot be sketched.
        return ColumnType(
            str(dtype), json.dumps([str(dtype), _serialize_dtype(dtype, 0)], separators=(",", ":")).encode()
        )

    @staticmethod
    def read(stored: bytes) -> "ColumnType":
        try:
            name, serialized_dtype = json.loads(stored)
            pl.Series(dtype=_deserialize_dtype(serialized_dtype, 0))
            return ColumnType(name.encode().decode(), stored)
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError, pl.exceptions.PolarsError):
            raise SketchError(f"a profile's state is damaged: its dtype {stored[:80]!r} cannot be read") from None

    @functools.cached_property
    def dtype(self) -> Any:
        """A dtype that holds the column's values and prints them the same way, such as String for a Categorical."""
        return _deserialize_dtype(json.loads(self.stored)[1], 0)

    @property
    def sketched_dtype(self) -> Any:
        """The dtype in which values are sketched. A Date becomes its midnight, so that it can merge with a Datetime."""
        return pl.Datetime("ms") if self.dtype == pl.Date else self.dtype

    @property
    def has_quantiles(self) -> bool:
        return bool(self.dtype.is_numeric() or self.dtype.is_temporal())

    @property
    def has_extremes(self) -> bool:
        return self.has_quantiles or isinstance(self.dtype, (*TEXT, pl.Boolean))

    @property
    def cuts_long_values(self) -> bool:
        """Whether values may need to be cut. An Enum's stay whole, because they must be among its categories."""
        return not self.has_quantiles and self.dtype != pl.Enum

    def to_sketched_dtype(self, values: pl.Series) -> pl.Series:
        return (values.cast(pl.Int64) * _MILLIS_PER_DAY).cast(self.sketched_dtype) if self.dtype == pl.Date else values

    def from_sketched_dtype(self, values: pl.Series) -> pl.Series:
        return (values.cast(pl.Int64) // _MILLIS_PER_DAY).cast(pl.Date) if self.dtype == pl.Date else values


def merged_type(left: ColumnType, right: ColumnType) -> ColumnType | None:
    """Return the type that holds the values of both types, or None if they are incompatible."""
    if left == right:
        return left
    common = common_dtype(left.dtype, right.dtype)
    return None if common is None else ColumnType.of(common)


def _serialize_dtype(dtype: Any, depth: int) -> list[Any]:
    """Return a dtype as a list of its name and arguments.

    Only a top-level Enum keeps its categories, because they define the order of the column's minimum and maximum.
    """
    if isinstance(dtype, pl.BaseExtension):
        return _serialize_dtype(dtype.ext_storage(), depth)
    if is_map(dtype):
        return ["Map", _serialize_dtype(dtype.key, depth + 1), _serialize_dtype(dtype.value, depth + 1)]
    if isinstance(dtype, pl.List | pl.Array):
        return ["List", _serialize_dtype(dtype.inner, depth + 1)]
    if isinstance(dtype, pl.Struct):
        return ["Struct", *([field.name, _serialize_dtype(field.dtype, depth + 1)] for field in dtype.fields)]
    if isinstance(dtype, TEXT):
        return ["Enum", *dtype.categories.to_list()] if isinstance(dtype, pl.Enum) and not depth else ["String"]
    arguments = (
        getattr(dtype, name) for name in ("time_unit", "time_zone", "precision", "scale") if hasattr(dtype, name)
    )
    return [dtype.base_type().__name__, *arguments]


def _deserialize_dtype(serialized_dtype: Any, depth: int) -> Any:
    """Return the dtype that `_serialize_dtype` described. This raises if the list is not valid."""
    name, *arguments = serialized_dtype
    if depth > MAX_DEPTH or (depth and name == "Object"):
        raise ValueError(name)
    if name == "Map":
        key, value = (_deserialize_dtype(inner, depth + 1) for inner in arguments)
        return pl.Map(key, value) if hasattr(pl, "Map") else pl.List(pl.Struct({"key": key, "value": value}))
    if name == "List":
        return pl.List(_deserialize_dtype(arguments[0], depth + 1))
    if name == "Struct":
        return pl.Struct({field: _deserialize_dtype(inner, depth + 1) for field, inner in arguments})
    if name == "Enum":
        return pl.Enum(pl.Series(arguments, dtype=pl.String))
    if name == "Decimal" and 0 <= arguments[1] <= arguments[0] <= MAX_DECIMAL_DIGITS:
        return pl.Decimal(*arguments)
    return getattr(pl, name)(*arguments) if name in ("Datetime", "Duration") else _SIMPLE[name]
