"""Finding the aggregations in an expression, and what each of them does, through Polars' public `meta` methods."""

import itertools
from collections.abc import Iterator

import polars as pl

from polars_sketch.stream.planning.expression_tree import depends_on_rows, inputs_of, row_inputs_of, strip_aliases
from polars_sketch.stream.planning.operations import (
    COUNTS,
    DTYPE_ONLY,
    EXTREME_ROWS,
    Builtin,
    ParsedAggregation,
    marker_words,
    read_marker,
)
from polars_sketch.stream.planning.rebuilding import CannotRebuildError, replace_subexpressions

_ALL_DDOFS = range(256)  # Polars stores `ddof` in one byte.
_USUAL_DDOFS = range(2)


def recognise(expr: pl.Expr) -> list[ParsedAggregation] | None:
    """Parse an expression whose last step, apart from renaming, is a streaming aggregation. Otherwise return None.

    The list has one item, except for a builder with several inputs, which gives one item for each input.
    """
    step = strip_aliases(expr)
    inputs = inputs_of(step)
    if step.meta.eq(pl.len()):
        return [ParsedAggregation(expr, Builtin("len"), [])]
    if len(inputs) == 1:
        return next(
            (
                [ParsedAggregation(expr, operation, inputs)]
                for operation, candidate in _builtin_candidates(step, *inputs)
                if step.meta.eq(candidate)
            ),
            None,
        )
    for name in EXTREME_ROWS if len(inputs) == 2 else ():
        if step.meta.eq(getattr(inputs[0], name)(inputs[1])):
            return [ParsedAggregation(expr, Builtin(name), inputs[:1], inputs[1])]
    words = marker_words(step)
    if words == [DTYPE_ONLY]:
        return [ParsedAggregation(expr, Builtin(DTYPE_ONLY), [])]
    if len(words) < 3:  # A `marker` has a name, a shape and at least one number.
        return None
    operation, shape = read_marker(words)
    parsed = ParsedAggregation(
        expr, operation, _user_inputs(inputs[0], shape), inputs_of(inputs[1])[0] if inputs[2:] else None
    )
    return _split_packed(parsed, step) if shape == "packed" else [parsed]


def is_aggregation(expr: pl.Expr) -> bool:
    """Return whether `recognise` accepts the expression, or it is Polars' `approx_n_unique`, which `hll` computes."""
    step = strip_aliases(expr)
    inputs = inputs_of(step)
    return bool(recognise(step)) or (len(inputs) == 1 and step.meta.eq(inputs[0].approx_n_unique()))


def aggregations_in(expr: pl.Expr) -> list[pl.Expr] | None:
    """Return the aggregations that an output is computed from. Return None if it uses the rows in any other way."""
    if is_aggregation(expr):
        return [expr]
    inputs = row_inputs_of(expr)
    if not inputs:
        return None if depends_on_rows(expr) else []
    per_input = [aggregations_in(operand) for operand in inputs]
    return (
        None
        if any(aggregations is None for aggregations in per_input)
        else [aggregation for aggregations in per_input for aggregation in aggregations or ()]
    )


def _builtin_candidates(step: pl.Expr, values: pl.Expr) -> Iterator[tuple[Builtin, pl.Expr]]:
    """Yield each built-in aggregation that can be streamed, with the expression that applies it to `values`."""
    for name in (*COUNTS, "sum", "min", "max", "mean"):
        yield Builtin(name), getattr(values, name)()
    for name, skips_nulls in itertools.product(("first", "last", "any", "all"), (True, False)):
        yield Builtin(name, skips_nulls), getattr(values, name)(ignore_nulls=skips_nulls)
    for name in ("var", "std"):
        # Polars does not print `ddof`. Trying all 256 values is slow, so do that only if the step prints like this
        # aggregation.
        prints_alike = str(step) == str(getattr(values, name)())
        ddofs = _ALL_DDOFS if prints_alike else _USUAL_DDOFS
        for ddof in ddofs:
            yield Builtin(name, ddof=ddof), getattr(values, name)(ddof)


def _user_inputs(lists: pl.Expr, shape: str) -> list[pl.Expr]:
    """Return the expressions that the user passed to a builder or a merge, from inside its `implode`."""
    inner = inputs_of(lists)[0]
    if shape == "packed":
        return [inputs_of(imploded)[0] for imploded in inputs_of(inner)]
    return inputs_of(inner) if shape == "wrapped" else [inner]


def binary_stand_in(values: pl.Expr) -> pl.Expr:
    """Return an aggregation with the name and dtype that a sketch of `values` has. It is never computed."""
    return values.len().cast(pl.String).cast(pl.Binary)


def _split_packed(packed: ParsedAggregation, step: pl.Expr) -> list[ParsedAggregation]:
    """Split a builder that packs several inputs in a struct into one aggregation for each input.

    Otherwise Polars would copy the whole struct expression for each field, which takes quadratic time.
    """

    def named_like(source: pl.Expr) -> pl.Expr:
        return replace_subexpressions(
            packed.expr, lambda subexpr: binary_stand_in(source) if subexpr.meta.eq(step) else None
        )

    try:
        return [
            ParsedAggregation(named_like(source), packed.operation, [source], packed.second_input)
            for source in packed.sources
        ]
    except CannotRebuildError:
        return [packed]
