"""Validates the arguments of public functions. This runs when an expression is created, not when it is evaluated."""

import numbers
from typing import Any, cast

import polars as pl

from polars_sketch.columns.canonical import label_of
from polars_sketch.columns.literals import exact_series, is_supported_literal
from polars_sketch.core.errors import SketchError
from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.expr.typed import Column, Columns
from polars_sketch.kinds.contract import SketchConfig
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.registry import BY_NAME
from polars_sketch.stream.planning.arguments import flatten_arguments, to_expression

_SEED = Parameter("seed", 0, 2**32 - 1)


def whole_number(parameter: Parameter, value: Any) -> int:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if is_whole and parameter.lowest <= value <= parameter.highest:
        return int(value)
    remedy = f"; pass an int, as in {int(value)}" if isinstance(value, float) and value.is_integer() else ""
    raise SketchError(
        f"{parameter.name} must be a whole number from {parameter.lowest} to {parameter.highest}, got {value!r}{remedy}"
    )


def fraction(name: str, value: Any) -> float:
    if isinstance(value, numbers.Real) and 0 < cast(float, value) < 1 and 0 < float(value) < 1:
        return float(value)
    raise SketchError(f"{name} must be a number between 0 and 1, both excluded, got {value!r}")


def config(name: str, size: Any, extra: Any = 0, *, seed: Any = DEFAULT_SEED) -> SketchConfig:
    """Validate a builder's options, and return them with the kind called `name`."""
    kind = BY_NAME[name]
    sketch_config = SketchConfig(
        kind, kind.token, whole_number(kind.size, size), whole_number(kind.extra, extra), whole_number(_SEED, seed)
    )
    sketch_config.output_headers(1)  # This raises for options that the format cannot record.
    return sketch_config


def literal(value: Any) -> pl.Expr:
    """Return an expression for exactly this value, with no digits lost."""
    if isinstance(value, pl.Expr):
        return value
    try:
        if not is_supported_literal(value):
            return pl.lit(value)
        series = exact_series([value])
    except (TypeError, ValueError, OverflowError, pl.exceptions.PolarsError) as error:
        cause = f": {error}" if isinstance(error, SketchError) else ""
        raise SketchError(f"value must be an expression or a literal that Polars takes, got {value!r}{cause}") from None
    if series.dtype.is_nested():
        # Polars treats a Series as a column, but a list that holds a Series as a single value.
        return pl.lit([series]).list.first().list.first()
    if series.dtype == pl.UInt128:  # Polars takes no int from 2^127 on.
        return pl.lit(str(series.item()), series.dtype)
    return pl.lit((series.to_physical() if series.dtype.is_temporal() else series).item(), series.dtype)


def value_dtype(dtype: Any) -> Any:
    """Return a dtype with all its parameters filled in, from anything that Polars accepts as a dtype."""
    try:
        complete = pl.Series(dtype=dtype).dtype
    except (TypeError, ValueError, AttributeError, pl.exceptions.PolarsError) as error:
        raise SketchError(f"dtype must be a Polars data type, such as pl.Int64, got {dtype!r}") from error
    label_of(complete)
    return complete


def second_input(name: str, column: Column | None) -> pl.Expr | None:
    """Validate a builder's second input, which must be a single column."""
    expr = None if column is None else to_expression(column)
    if expr is not None and expr.meta.has_multiple_outputs():
        raise SketchError(f"{name} must be one column, got the selector {expr}")
    return expr


def all_columns(columns: tuple[Columns, ...], weight: pl.Expr | None = None) -> list[pl.Expr]:
    """Return these columns as the fewest expressions. No columns means all columns except the weight's."""
    if not columns:
        weight_columns = set() if weight is None else set(weight.meta.root_names())
        return [pl.exclude(weight_columns) if len(weight_columns) == 1 else pl.all()]
    expressions = [to_expression(column) for column in flatten_arguments(columns)]
    if not expressions:
        raise SketchError("got an empty list of columns; name at least one")
    if len(expressions) > 1 and all(expr.meta.is_column() for expr in expressions):
        return [pl.col([expr.meta.output_name() for expr in expressions])]
    return expressions


def as_single_expr(column: Columns, *more: Columns) -> pl.Expr:
    """Return a query's columns as one expression, which has an output for each column."""
    first, *others = all_columns((column, *more))
    return pl.struct(first, *others).struct.unnest() if others else first
