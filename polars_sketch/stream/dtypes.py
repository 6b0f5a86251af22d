"""A column's dtype may change between batches, as long as no value does."""

from typing import Any

import polars as pl

from polars_sketch.columns.canonical import TEXT, label_of
from polars_sketch.core.errors import SketchError

MOST_DECIMAL_DIGITS = 38


def is_void(series: pl.Series) -> bool:
    """Whether it has no value. A reader then has to guess the dtype, as String for an empty CSV column."""
    return series.null_count() == len(series)


def can_sum(dtype: Any) -> bool:
    return bool(dtype.is_numeric() or dtype in (pl.Duration, pl.Null))


def completed(dtype: Any, other: Any) -> Any:
    """The dtype with each Null in it replaced by what `other` has there. Empty lists leave such Nulls."""
    if dtype == pl.Null:
        return other
    if isinstance(dtype, pl.List) and isinstance(other, pl.List):
        return pl.List(completed(dtype.inner, other.inner))
    if isinstance(dtype, pl.Struct) and isinstance(other, pl.Struct):
        fields = other.to_schema()
        return pl.Struct({one.name: completed(one.dtype, fields.get(one.name, one.dtype)) for one in dtype.fields})
    return dtype


def with_nulls_as(dtype: Any, guess: Any) -> Any:
    """The dtype with `guess` in place of each Null in it."""
    if isinstance(dtype, pl.List):
        return pl.List(with_nulls_as(dtype.inner, guess))
    if isinstance(dtype, pl.Struct):
        return pl.Struct({one.name: with_nulls_as(one.dtype, guess) for one in dtype.fields})
    return guess if dtype == pl.Null else dtype


def is_incomplete(dtype: Any) -> bool:
    """Whether it is nested, with a Null inside."""
    return bool(dtype.is_nested() and with_nulls_as(dtype, pl.Boolean()) != dtype)


def common_dtype(name: str, old: Any, new: Any, *, old_is_void: bool, new_is_void: bool, ordered: bool = False) -> Any:
    """The dtype that holds both, as Polars would choose it. That of a column without values gives way.

    With `ordered`, it must also sort the values of each as that one does.
    """
    if new in (old, pl.Null) or (new_is_void and old != pl.Null):
        return old
    if old == pl.Null or old_is_void:
        return new
    if pl.Enum in (old, new) and isinstance(old, TEXT) and isinstance(new, TEXT):
        return _common_with_enum(name, old, new, ordered)
    labels = label_of(old), label_of(new)
    # Lists that were all empty have come as List(Null).
    if labels[0] == labels[1] or (type(old) is type(new) and "Null" in "".join(labels)):
        try:
            both = [pl.LazyFrame(schema={name: dtype}) for dtype in (old, new)]
            return pl.concat(both, how="vertical_relaxed").collect_schema()[name]
        except pl.exceptions.PolarsError:
            pass
    raise SketchError(_changed(name, old, new))


def _common_with_enum(name: str, old: Any, new: Any, ordered: bool) -> Any:
    """`common_dtype` for an Enum and other text. Of two Enums, one will do if it has the other's categories in order.

    Anything else changes how values sort: an Enum sorts by the order of its categories, and other text by its letters.
    """
    if old == pl.Enum == new:
        for wide, narrow in (old, new), (new, old):
            if wide.categories.filter(wide.categories.is_in(narrow.categories.implode())).equals(narrow.categories):
                return wide
    if ordered:
        raise SketchError(f"{_changed(name, old, new)}, and any stored result too, as the two sort differently")
    return next((one for one in (old, new) if one != pl.Enum), pl.Categorical())


def cast_exactly(series: pl.Series, dtype: Any) -> pl.Series:
    """Cast, unless that would change a value, as from a large integer to a float."""
    if series.dtype == dtype:
        return series
    if is_void(series):
        return pl.Series(series.name, dtype=dtype).clear(len(series))
    cast = series.cast(dtype, strict=False)
    if not cast.cast(series.dtype, strict=False).equals(series):
        raise SketchError(_changed(series.name, series.dtype, dtype))
    return cast


def _changed(name: str, old: Any, new: Any) -> str:
    return f"column {name!r} has come both as {old} and as {new}; cast every batch to one dtype"
