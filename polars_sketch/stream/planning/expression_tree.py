"""Inspecting expression trees through Polars' public `meta` methods.

To test whether a step is, say, a `filter`, we build a `filter` from the step's inputs and ask Polars whether the two
expressions are equal. So a user's column name or literal can never be mistaken for a step.
"""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import polars as pl

from polars_sketch.stream.planning.names import HIDDEN


def inputs_of(expr: pl.Expr) -> list[pl.Expr]:
    """Return the inputs of the expression's last step, in the order in which they were written."""
    return expr.meta.pop()[::-1]


def row_inputs_of(step: pl.Expr) -> list[pl.Expr]:
    """Return the inputs that see the same rows as the step. This leaves out the body of `list.eval` and the like."""
    inputs = inputs_of(step)
    return inputs[:1] if len(inputs) == 2 and _is_list_body(step, *inputs) else inputs


def _is_list_body(step: pl.Expr, lists: pl.Expr, body: pl.Expr) -> bool:
    """Return whether the step evaluates `body` on each list's elements, and `body` reads nothing else.

    `list.filter` refers to the elements as `pl.col("")`.
    """
    if set(body.meta.root_names()) - {""} or selectors_in(body):
        return False
    on_arrays = lists.arr.eval(body), lists.arr.eval(body, as_list=True), lists.arr.agg(body)
    return any(map(step.meta.eq, (lists.list.eval(body), lists.list.agg(body), *on_arrays)))


def steps_in(expr: pl.Expr) -> Iterator[pl.Expr]:
    """Yield the expression and all of its sub-expressions that see the same rows, the last step first."""
    yield expr
    for operand in row_inputs_of(expr):
        yield from steps_in(operand)


def only_renames(step: pl.Expr) -> bool:
    """Return whether the step changes only names, as `alias` and `name.suffix` do."""
    inputs = inputs_of(step)
    return len(inputs) == 1 and inputs[0].meta.undo_aliases().meta.eq(step.meta.undo_aliases())


def strip_aliases(expr: pl.Expr) -> pl.Expr:
    """Return the expression without any final steps that only rename."""
    while only_renames(expr):
        (expr,) = inputs_of(expr)
    return expr


def keeps_names(step: pl.Expr) -> bool:
    """Return whether the step is `name.keep`."""
    inputs = inputs_of(step)
    return len(inputs) == 1 and step.meta.eq(inputs[0].name.keep())


def is_filter(step: pl.Expr) -> bool:
    inputs = inputs_of(step)
    return len(inputs) == 2 and step.meta.eq(inputs[0].filter(inputs[1]))


def is_slice(step: pl.Expr) -> bool:
    inputs = inputs_of(step)
    return len(inputs) == 3 and step.meta.eq(inputs[0].slice(*inputs[1:]))


def is_explode(step: pl.Expr) -> bool:
    inputs = inputs_of(step)
    return len(inputs) == 1 and any(
        step.meta.eq(lists.explode(empty_as_null=empty_as_null, keep_nulls=keep_nulls))
        for lists in (inputs[0], inputs[0].arr)
        for empty_as_null, keep_nulls in itertools.product((True, False), repeat=2)
    )


def is_function(step: pl.Expr) -> bool:
    """Return whether the step calls a Python function.

    `meta.eq` cannot tell, because no two functions compare equal. But Polars prints all such steps the same way.
    """
    inputs = inputs_of(step)
    if not inputs:
        return False
    # After deserializing, Polars prints the step without the name "python_udf".
    return str(step).replace("python_udf", "") == str(pl.map_batches(inputs, id)).replace("python_udf", "")


def holds_function(expr: pl.Expr) -> bool:
    """Return whether any step of the expression calls a Python function."""
    return is_function(expr) or any(map(holds_function, inputs_of(expr)))


def selectors_in(expr: pl.Expr) -> list[pl.Expr]:
    """Return the sub-expressions that select columns by anything other than a single name."""
    if not expr.meta.has_multiple_outputs():
        return []
    inputs = inputs_of(expr)
    return [selector for operand in inputs for selector in selectors_in(operand)] if inputs else [expr]


def reads_columns(expr: pl.Expr) -> bool:
    return any(not inputs_of(step) and step.meta.is_column_selection() for step in steps_in(expr))


def depends_on_rows(expr: pl.Expr) -> bool:
    """Return whether the expression reads a column or contains `pl.len()`, which depends on the rows too."""
    return reads_columns(expr) or any(map(pl.len().meta.eq, steps_in(expr)))


def grouped_schema(empty_frame: pl.LazyFrame, keys: Sequence[pl.Expr], exprs: Sequence[pl.Expr]) -> pl.Schema:
    """Return the schema of the result of Polars' own `group_by`, or of `select` if there are no keys."""
    return (empty_frame.group_by(keys).agg(exprs) if keys else empty_frame.select(exprs)).collect_schema()


def columns_of(
    subexpr: pl.Expr, empty_frame: pl.LazyFrame, keys: Sequence[pl.Expr] = ()
) -> list[tuple[str, Any]] | None:
    """Return the names and dtypes that a sub-expression of a valid expression gives, for comparison with another.

    The names have a hidden prefix. Return None if the sub-expression has no meaning by itself, as with `pl.field`.
    Return an empty list if it gives duplicate names, which a later step may rename.
    """
    try:
        schema = grouped_schema(empty_frame, keys, [subexpr.name.prefix(HIDDEN)])
    except pl.exceptions.DuplicateError:
        return []
    except pl.exceptions.PolarsError:
        return None
    return [(name, dtype) for name, dtype in schema.items() if name.startswith(HIDDEN)]


def repeats_names(expr: pl.Expr, empty_frame: pl.LazyFrame, keys: Sequence[pl.Expr] = ()) -> bool:
    """Return whether several outputs have the same name. For example, all of `1 - pl.all()` are called "literal"."""
    if not expr.meta.has_multiple_outputs():
        return False
    try:
        grouped_schema(empty_frame, keys, [expr.name.prefix(HIDDEN)])
    except pl.exceptions.PolarsError as error:
        return isinstance(error, pl.exceptions.DuplicateError)
    return False


def with_distinct_names(expr: pl.Expr, empty_frame: pl.LazyFrame, keys: Sequence[pl.Expr] = ()) -> pl.Expr:
    """If the expression's outputs share a name, name them after their input columns. Those names may repeat too."""
    return expr.name.keep() if repeats_names(expr, empty_frame, keys) else expr


def resolves_in(expr: pl.Expr, empty_frame: pl.LazyFrame) -> bool:
    """Return whether the frame has every column that the expression names. `root_names` misses `pl.dtype_of`."""
    try:
        empty_frame.select(expr).collect_schema()
    except pl.exceptions.ColumnNotFoundError:
        return False
    return True


def fingerprint(expr: pl.Expr) -> Hashable:
    """Return a key that is equal only for equal expressions.

    Unlike `meta.eq`, it also matches two expressions that hold the same Python function, if that can be pickled.
    """
    try:
        return expr.meta.serialize()
    except pl.exceptions.PolarsError:
        return object()


def are_same(left: pl.Expr, right: pl.Expr) -> bool:
    return left.meta.eq(right) or fingerprint(left) == fingerprint(right)
