"""What an aggregation expression does, found out through Polars' public `meta` methods."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.sketches.contract import Recipe
from polars_sketch.sketches.registry import BY_NAME

Plain: TypeAlias = Literal["len", "count", "sum", "min", "max"]
SUPPORTED = (
    "the sketch builders (such as sketch.hll), sketch.merge, pl.len(), count, sum, min and max, "
    "each on row-wise expressions and optionally filtered or renamed"
)
_MARK = "polars_sketch"


@dataclass(frozen=True)
class Merge:
    lg_k: int | None


Operation: TypeAlias = Recipe | Merge | Plain


@dataclass(frozen=True)
class Parsed:
    expr: pl.Expr
    operation: Operation
    source: pl.Expr | None  # What it aggregates; None for pl.len().


def marker(operation: Recipe | Merge, *, wrapped: bool = False) -> pl.Expr:
    """A last input for a sketch aggregation's final step: a null whose name says what the step does.

    It has to be inside the expression, since Polars drops Python attributes at the next `.alias`.
    `wrapped` says that one more step lies between the user's expression and the implode.
    """
    if isinstance(operation, Merge):
        return pl.lit(None).alias(f"{_MARK} merge {operation.lg_k or 0}")
    return pl.lit(None).alias(
        f"{_MARK} {operation.kind.name} {operation.k} {operation.extra} {operation.seed} {int(wrapped)}"
    )


def expressions(positional: Iterable[Any], named: Mapping[str, Any]) -> list[pl.Expr]:
    """Arguments as Polars' `group_by` and `agg` take them: names, expressions, lists of those, and keywords."""
    flat = [one for item in positional for one in (item if isinstance(item, list | tuple) else [item])]
    return [*map(_expression, flat), *(_expression(item).alias(name) for name, item in named.items())]


def _expression(item: Any) -> pl.Expr:
    if isinstance(item, str):
        return pl.col(item)
    if isinstance(item, pl.Expr):
        return item.as_expr() if isinstance(item, pl.selectors.Selector) else item
    raise SketchError(f"expected a column name or an expression, got a value of type {type(item).__name__}")


def parse(expr: pl.Expr) -> Parsed:
    step = expr
    while len(inputs := step.meta.pop()) == 1 and inputs[0].meta.undo_aliases().meta.eq(step.meta.undo_aliases()):
        step = inputs[0]
    if step.meta.eq(pl.len()):
        return Parsed(expr, "len", None)
    if len(inputs) == 1:
        for name in get_args(Plain):
            if step.meta.eq(getattr(inputs[0], name)()):
                return Parsed(expr, name, inputs[0])
    # `pop` gives the inputs last first.
    elif len(inputs) == 2 and inputs[0].meta.is_literal(allow_aliasing=True):
        mark, *words = inputs[0].meta.output_name().split(" ")
        if mark == _MARK:
            (source,) = inputs[1].meta.pop()
            numbers = [int(word) for word in words[1:]]
            if words[0] == "merge":
                return Parsed(expr, Merge(numbers[0] or None), source)
            return Parsed(expr, Recipe(BY_NAME[words[0]], *numbers[:3]), source.meta.pop()[0] if numbers[3] else source)
    raise SketchError(
        f"cannot aggregate {expr} in flat memory. Supported are {SUPPORTED}. "
        "Apply anything else, such as sketch.estimate, to the result"
    )


def without_filters(source: pl.Expr) -> tuple[pl.Expr, pl.Expr | None]:
    """An expression before its last `filter` or `drop_nulls`, and the rows that those keep."""
    inputs = source.meta.pop()
    if len(inputs) == 2 and source.meta.eq(inputs[1].filter(inputs[0])):
        return inputs[1], inputs[0]
    if len(inputs) == 1 and source.meta.eq(inputs[0].drop_nulls()):
        values, kept = without_filters(inputs[0])
        return values, values.is_not_null() if kept is None else values.is_not_null() & kept
    return source, None
