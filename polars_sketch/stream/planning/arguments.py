"""Converting the user's arguments for keys, aggregations and columns to expressions."""

from collections.abc import Iterable, Mapping
from typing import Any

import polars as pl

from polars_sketch.core.errors import SketchError


def flatten_arguments(arguments: Iterable[Any]) -> list[Any]:
    """Return the arguments, with each collection among them replaced by its items."""
    atomic_types = (str, bytes, pl.Series, pl.DataFrame)
    groups = (
        item if isinstance(item, Iterable) and not isinstance(item, atomic_types) else [item] for item in arguments
    )
    return [argument for group in groups for argument in group]


def parse_expressions(positional: Iterable[Any], named: Mapping[str, Any]) -> list[pl.Expr]:
    """Convert arguments as Polars' `group_by` and `agg` do. They are names, expressions, lists and keywords."""
    return [
        *map(to_expression, flatten_arguments(positional)),
        *(to_expression(item).alias(name) for name, item in named.items()),
    ]


def parse_keys(by: Any) -> list[pl.Expr]:
    """Convert the argument `by` to a list of expressions. None means no keys."""
    return parse_expressions([] if by is None else [by], {})


def to_expression(item: Any) -> pl.Expr:
    """Convert a column name, an expression or a selector to an expression."""
    if isinstance(item, str):
        return pl.col(item)
    if isinstance(item, pl.Expr):
        return item.as_expr() if isinstance(item, pl.selectors.Selector) else item
    raise SketchError(
        f"a column is a name, an expression or a selector, got a value of type {type(item).__name__}; "
        "pass options by keyword, and wrap a literal in pl.lit(...)"
    )
