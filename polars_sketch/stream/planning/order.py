"""Finding the expressions of a query whose values are compared by order, which matters for ordered categories."""

from collections.abc import Iterator, Sequence

import polars as pl

from polars_sketch.stream.planning.expression_tree import row_inputs_of, steps_in
from polars_sketch.stream.planning.operations import Builtin, ParsedAggregation


def compared_expressions(aggs: Sequence[ParsedAggregation], inputs: Sequence[pl.Expr]) -> Iterator[pl.Expr]:
    """Yield the inputs of the aggregations `min` and `max`, and of every step in `inputs` that compares by order."""
    for agg in aggs:
        if isinstance(agg.operation, Builtin) and agg.operation.name in ("min", "max"):
            yield from agg.sources
    for expr in inputs:
        for step in filter(_compares, steps_in(expr)):
            yield from row_inputs_of(step)


def _compares(step: pl.Expr) -> bool:
    inputs = row_inputs_of(step)
    forms = [pl.min_horizontal(inputs), pl.max_horizontal(inputs)] if inputs else []
    if len(inputs) == 2:
        left, right = inputs
        forms += [left < right, left <= right, left > right, left >= right]
    if len(inputs) == 3:
        value, low, high = inputs
        forms += [value.is_between(low, high, closed) for closed in ("both", "left", "right", "none")]
    return any(map(step.meta.eq, forms))
