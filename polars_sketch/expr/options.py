"""Checks on arguments, made when an expression is."""

import numbers
from collections.abc import Iterable
from typing import Any

import polars as pl

from polars_sketch.columns.canonical import label_of
from polars_sketch.core.errors import SketchError
from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.expr.typed import Column, Columns
from polars_sketch.sketches.contract import Parameter, Recipe
from polars_sketch.sketches.registry import BY_NAME

_SEED = Parameter("seed", 0, 2**32 - 1)


def whole(parameter: Parameter, value: Any) -> int:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if is_whole and parameter.lowest <= value <= parameter.highest:
        return int(value)
    remedy = f"; pass an int, as in {int(value)}" if isinstance(value, float) and value.is_integer() else ""
    raise SketchError(
        f"{parameter.name} must be a whole number from {parameter.lowest} to {parameter.highest}, got {value!r}{remedy}"
    )


def fraction(name: str, value: Any) -> float:
    if isinstance(value, numbers.Real) and 0 < float(value) < 1:
        return float(value)
    raise SketchError(f"{name} must be a number between 0 and 1, both excluded, got {value!r}")


def recipe(name: str, size: Any, extra: Any = 0, *, seed: Any = DEFAULT_SEED) -> Recipe:
    kind = BY_NAME[name]
    return Recipe(kind, whole(kind.size, size), whole(kind.extra, extra) if kind.extra else 0, whole(_SEED, seed))


def one_column(column: Column) -> pl.Expr:
    if isinstance(column, str):
        return pl.col(column)
    if isinstance(column, pl.Expr):
        return column.as_expr() if isinstance(column, pl.selectors.Selector) else column
    raise SketchError(
        f"a column is a name, an expression or a selector, got a value of type {type(column).__name__}; "
        "pass options by keyword, and wrap a literal in pl.lit(...)"
    )


def literal(value: Any) -> pl.Expr:
    if isinstance(value, pl.Expr):
        return value
    try:
        return pl.lit(value)
    except (TypeError, OverflowError, pl.exceptions.PolarsError) as error:
        raise SketchError(f"value must be an expression or a literal that Polars takes, got {value!r}") from error


def value_dtype(dtype: Any) -> Any:
    """A dtype with all of its parameters, from anything that Polars takes for one."""
    try:
        complete = pl.Series(dtype=dtype).dtype
    except (TypeError, ValueError, AttributeError, pl.exceptions.PolarsError) as error:
        raise SketchError(f"dtype must be a Polars data type, such as pl.Int64, got {dtype!r}") from error
    label_of(complete)
    return complete


def all_columns(columns: tuple[Columns, ...]) -> pl.Expr:
    """One expression that expands to all of these columns, or to every column for none."""
    if not columns:
        return pl.all()
    flat: list[Any] = [one for item in columns for one in (item if _is_collection(item) else [item])]  # type: ignore[union-attr]
    if not flat:
        raise SketchError("got an empty list of columns; name at least one, or pass nothing to take them all")
    expressions = [one_column(column) for column in flat]
    if len(flat) == 1:
        return expressions[0]
    if all(isinstance(column, str) for column in flat):
        return pl.col(flat)
    return pl.struct(expressions).struct.unnest()


def _is_collection(item: Any) -> bool:
    return isinstance(item, Iterable) and not isinstance(item, str | bytes | pl.Series | pl.DataFrame)
