"""Which dtypes are compatible. Batches, partitions, keys and profiles all use these rules. See docs/dtypes.md."""

from typing import Any

import polars as pl

from polars_sketch.columns.buffers import storage_dtype
from polars_sketch.columns.canonical import TEXT, is_map, physical_structure
from polars_sketch.columns.digits import MAX_DECIMAL_DIGITS
from polars_sketch.columns.time_units import NANOSECONDS_IN, unit_of
from polars_sketch.core.errors import DtypeChangedError

_LISTS = (pl.List, pl.Array)
_BYTES = (*TEXT, pl.Binary)
_DATES = (pl.Date, pl.Datetime)
_PLACES_FOR_FLOATS = 20  # With this scale, a Decimal holds the shortest decimal of every float from 1e-3 to 1e18.


def common_dtype(left: Any, right: Any) -> Any:
    """Return the dtype for the values of both, or None if they are incompatible. `cast_exactly` checks each value."""
    if right in (left, pl.Null):
        return left
    if left == pl.Null:
        return right
    if isinstance(left, pl.BaseExtension) or isinstance(right, pl.BaseExtension):
        return common_dtype(storage_dtype(left), storage_dtype(right))
    if is_number(left) and is_number(right):
        return _common_number(left, right)
    if isinstance(left, _BYTES) and isinstance(right, _BYTES):
        return _common_text(left, right)
    if (isinstance(left, _DATES) and isinstance(right, _DATES)) or left == pl.Duration == right:
        return _common_time(left, right)
    if is_map(left) and is_map(right):
        key, value = common_dtype(left.key, right.key), common_dtype(left.value, right.value)
        return None if key is None or value is None else type(left)(key, value)
    if is_map(left) or is_map(right):
        return common_dtype(physical_structure(left), physical_structure(right))
    if isinstance(left, _LISTS) and isinstance(right, _LISTS):
        return _common_list(left, right)
    if isinstance(left, pl.Struct) and isinstance(right, pl.Struct):
        return _common_struct(left, right)
    return None


def widened_dtype(
    name: str, old: Any, new: Any, *, old_is_all_null: bool, new_is_all_null: bool, ordered: bool = False
) -> Any:
    """Return the common dtype of a column's old and new values, or raise. The dtype of an all-null side is ignored.

    With `ordered`, the common dtype must also sort each side's values in their original order.
    """
    if new in (old, pl.Null) or (new_is_all_null and old != pl.Null):
        return old
    if old == pl.Null or old_is_all_null:
        return new
    common, cause = common_dtype(old, new), f"column {name!r} has come both as {old} and as {new}"
    if common is None:
        raise DtypeChangedError(f"{cause}; cast every batch to one dtype")
    if ordered and not (_has_same_order(old, common) and _has_same_order(new, common)):
        raise DtypeChangedError(f"{cause}, which sort differently; cast every batch to one dtype, and stored results")
    return common


def hashed_like(model: Any, dtype: Any) -> Any:
    """Return the dtype to cast values of `dtype` to, so that they hash as they would in `model`.

    The two dtypes must be compatible. Most pairs already hash the same, and the result is then `dtype`. The exceptions,
    at any depth, are a Date and a Datetime, a float and a Decimal with a fraction, and structs with different fields.
    """
    plain_model, plain = physical_structure(model), physical_structure(dtype)
    result = plain
    if isinstance(plain_model, _LISTS) and isinstance(plain, _LISTS):
        inner = hashed_like(plain_model.inner, plain.inner)
        result = plain if inner == plain.inner else pl.List(inner)
    elif isinstance(plain_model, pl.Struct) and isinstance(plain, pl.Struct):
        fields = plain.to_schema()
        target_fields = [(name, hashed_like(inner, fields.get(name, pl.Null()))) for name, inner in plain_model]
        result = pl.Struct(dict(target_fields))
    elif isinstance(plain_model, _DATES) and isinstance(plain, _DATES) and type(plain_model) is not type(plain):
        result = pl.Date() if plain_model == pl.Date else pl.Datetime("ms")
    elif plain_model.is_float() and _has_decimal_places(plain):
        result = pl.Float64()
    elif _has_decimal_places(plain_model) and plain.is_float():
        result = pl.Decimal(MAX_DECIMAL_DIGITS, _PLACES_FOR_FLOATS)
    return dtype if result == plain else result


def is_number(dtype: Any) -> bool:
    return bool(dtype.is_numeric() or dtype == pl.Boolean)


def _has_same_order(dtype: Any, common: Any) -> bool:
    """Return whether values sort the same in `common`. Enums sort by their categories, and structs by field order."""
    dtype, common = physical_structure(dtype), physical_structure(common)
    if isinstance(dtype, _LISTS):
        return _has_same_order(dtype.inner, common.inner)
    if isinstance(dtype, pl.Struct):
        fields, wider = dtype.to_schema(), common.to_schema()
        is_in_order = [name for name in wider if name in fields] == list(fields)
        return is_in_order and all(_has_same_order(inner, wider[name]) for name, inner in fields.items())
    return dtype != pl.Enum or common == pl.Enum


def _has_decimal_places(dtype: Any) -> bool:
    return bool(dtype.is_decimal() and dtype.scale)


def _common_number(left: Any, right: Any) -> Any:
    """Follow Polars' rules, except where Polars 1 would lose digits: Decimals, and a UInt64 with a signed integer."""
    pair = left, right
    decimals = [dtype for dtype in pair if dtype.is_decimal()]
    if decimals and any(dtype.is_float() for dtype in pair):
        return pl.Float64()
    if decimals:
        scale = max(dtype.scale for dtype in decimals)
        digits = max(dtype.precision - dtype.scale if dtype.is_decimal() else MAX_DECIMAL_DIGITS for dtype in pair)
        return pl.Decimal(min(digits + scale, MAX_DECIMAL_DIGITS), scale)
    if pl.Boolean in pair:
        return right if left == pl.Boolean else left
    if any(dtype.is_signed_integer() for dtype in pair) and (pl.UInt64 in pair or pl.UInt128 in pair):
        return pl.Int128()
    return pl.concat([pl.LazyFrame(schema={"": dtype}) for dtype in pair], how="vertical_relaxed").collect_schema()[""]


def _common_text(left: Any, right: Any) -> Any:
    """Return the common text dtype. An Enum serves for another Enum if it has all its categories in the same order."""
    if pl.Binary in (left, right):
        return pl.Binary()
    if left == pl.Enum == right:
        for wide, narrow in (left, right), (right, left):
            if wide.categories.filter(wide.categories.is_in(narrow.categories.implode())).equals(narrow.categories):
                return wide
        return pl.Categorical()
    if pl.Enum in (left, right):
        return right if left == pl.Enum else left
    return pl.String()


def _common_time(left: Any, right: Any) -> Any:
    """Use the finer unit, where Polars would use the coarser.

    A Datetime with a time zone and one without are incompatible.
    """
    unit: Any = min(unit_of(left), unit_of(right), key=NANOSECONDS_IN.__getitem__)
    if left == pl.Duration:
        return pl.Duration(unit)
    left_zone, right_zone = (getattr(dtype, "time_zone", None) for dtype in (left, right))
    if left_zone == right_zone:
        return pl.Datetime(unit, left_zone)
    return pl.Datetime(unit, "UTC") if left_zone and right_zone else None


def _common_list(left: Any, right: Any) -> Any:
    inner = common_dtype(left.inner, right.inner)
    if inner is None:
        return None
    return pl.Array(inner, left.size) if left == pl.Array == right and left.size == right.size else pl.List(inner)


def _common_struct(left: pl.Struct, right: pl.Struct) -> Any:
    """Match fields by name.

    One struct must have all the fields of the other. On a tie, the left one's order is used.
    """
    wide, narrow = sorted([left.to_schema(), right.to_schema()], key=len, reverse=True)
    if not narrow.keys() <= wide.keys():
        return None
    fields = {name: common_dtype(dtype, narrow.get(name, dtype)) for name, dtype in wide.items()}
    return None if any(dtype is None for dtype in fields.values()) else pl.Struct(fields)
