"""The error messages for expressions that cannot be streamed.

The names of steps come from the text that Polars prints for an expression. That text only affects the wording here.
"""

import contextlib
import re
from collections.abc import Iterator

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.stream.planning.expression_tree import (
    depends_on_rows,
    inputs_of,
    is_function,
    row_inputs_of,
    selectors_in,
    strip_aliases,
)
from polars_sketch.stream.planning.names import display_name
from polars_sketch.stream.planning.operations import (
    DTYPE_ONLY,
    EXTREME_ROWS,
    MOMENTS,
    OUR_AGGREGATIONS,
    RESUMABLE,
    SUPPORTED,
    marker_words,
)
from polars_sketch.stream.planning.rebuilding import CannotRebuildError, with_inputs
from polars_sketch.stream.planning.recognition import aggregations_in
from polars_sketch.stream.planning.row_wise import to_masked

_USER_FACING_NAMES = {
    "python_udf": "map_batches",
    "slice": "slice, head or tail",
    "first_non_null": "first",
    "last_non_null": "last",
}
_RESUMABLE_ALTERNATIVES = {
    **dict.fromkeys(MOMENTS, "sketch.stats"),
    "approx_n_unique": "sketch.hll",
}
# What to write in place of a step that needs all rows of a group at once.
ALTERNATIVES = {
    "n_unique": "for an estimate, take sketch.approx_n_unique",
    "unique": "to count the values, take sketch.approx_n_unique, and to list them, take the items of sketch.exact",
    "median": "for an estimate, take sketch.approx_median",
    **dict.fromkeys(["quantile", "approx_quantile"], "for an estimate, take sketch.approx_quantile"),
    **dict.fromkeys(["mode", "value_counts", "unique_counts"], "for an estimate, take sketch.approx_top_k"),
    **dict.fromkeys(
        ["sort_by", "arg_min", "arg_max"], "for the value in the row where a column is extreme, take min_by or max_by"
    ),
}
# The queries on sketches call functions of this package, whose name is therefore in their serialized steps.
_QUERIES_PACKAGE = b"polars_sketch.expr.queries"


def name_of(expr: pl.Expr) -> str:
    """Return how an error names an output: its quoted name, or its selector if it has several columns."""
    if not expr.meta.has_multiple_outputs():
        return repr(display_name(expr.meta.output_name(raise_if_undetermined=False) or ""))
    return f"for {next(iter(selectors_in(expr)), 'several columns')}"


def not_row_wise_error(subject: str, expr: pl.Expr, empty_frame: pl.LazyFrame) -> SketchError:
    """Return the error for a key, or an aggregation's input, that cannot be computed one batch at a time."""
    culprit_name = step_name(_first_cross_row_step(expr, empty_frame))
    remedy = (
        f"; {ALTERNATIVES[culprit_name]}"
        if culprit_name in ALTERNATIVES
        else ". Compute that in the frame beforehand, with `.over(keys)` if it is meant for each group"
    )
    return SketchError(
        f"cannot stream {subject}: its step `{culprit_name}` depends on other rows than its own, or changes their "
        f"number{remedy}. Supported are {SUPPORTED}"
    )


def not_on_results_error(output: pl.Expr, steps: pl.Expr, empty_frame: pl.LazyFrame) -> SketchError:
    """Return the error for an output that has a step after its aggregations which is not row-wise."""
    return SketchError(
        f"cannot stream the output {name_of(output)}: "
        f"its step `{step_name(_first_cross_row_step(steps, empty_frame))}` "
        "does not work on each group's result alone; apply it to the result"
    )


def not_resumable_error(output: pl.Expr, aggregations: list[pl.Expr]) -> SketchError:
    """Return the error for an output that cannot be resumed from a stored result. It says what to store instead."""
    step_names = [step_name(strip_aliases(aggregation)) for aggregation in aggregations]
    if extreme_row := next((name for name in step_names if name in EXTREME_ROWS), None):
        return SketchError(
            f"cannot resume the output {name_of(output)} from a stored result, which lacks the values that "
            f"{extreme_row} compares. Use sketch.group_by; or, if the rows come in order, keep first or last"
        )
    names = dict.fromkeys(
        _RESUMABLE_ALTERNATIVES.get(name, f"sketch.{name}" if name in OUR_AGGREGATIONS else name)
        for name in step_names
        if name != DTYPE_ONLY
    )
    return SketchError(
        f"cannot resume the output {name_of(output)} from a stored result. Keep {' and '.join(names)} in its place, "
        "and do the rest on the result; or use sketch.group_by"
    )


def not_aggregated_error(output: pl.Expr, empty_frame: pl.LazyFrame | None) -> SketchError:
    """Return the error for an output that is not made of streaming aggregations.

    With an `empty_frame`, the error names the earliest step that is neither a streaming aggregation nor row-wise. If
    the input's schema is not known yet, `empty_frame` is None, and the error can only name the last step.
    """
    if empty_frame is not None and (error := _error_of_query_on_raw_values(output, empty_frame)):
        return error
    culprit = None if empty_frame is None else _first_unsupported_step(output, empty_frame)
    if culprit is None and empty_frame is None and inputs_of(strip_aliases(output)):
        culprit = strip_aliases(output)
    cause = "it does not aggregate its rows"
    if culprit is not None:
        doubt = "is no aggregation, or " if empty_frame is None else ""
        cause = f"its step `{step_name(culprit)}` {doubt}needs all rows of a group at once"
        if step_name(culprit) in ALTERNATIVES:
            cause += f"; {ALTERNATIVES[step_name(culprit)]}"
    if list(_queries_on_rows(output)):
        cause = (
            "it runs a query on each row, and does not aggregate the rows. Build a sketch of raw values first, or "
            "sketch.merge stored sketches, and query that result"
        )
    supported = RESUMABLE if empty_frame is None else SUPPORTED
    return SketchError(f"cannot stream the output {name_of(output)}: {cause}. Supported are {supported}")


def unclear_columns_error(expr: pl.Expr) -> SketchError:
    return SketchError(
        f"cannot tell which columns the output {name_of(expr)} reads; name them in place of the selector"
    )


def unequal_filters_error(output: pl.Expr) -> SketchError:
    """Return the error for a `min_by` or `max_by` whose two inputs are filtered differently."""
    return SketchError(
        f"cannot stream the output {name_of(output)}: its values and its `by` must have the same rows. Apply the same "
        "filter to both, or pass pl.when(condition).then(by), as a row whose `by` is null is skipped"
    )


def _queries_on_rows(expr: pl.Expr) -> Iterator[pl.Expr]:
    """Yield the steps that apply one of our queries to the rows, and not to the result of an aggregation."""
    if aggregations_in(expr) is not None:
        return
    inputs = row_inputs_of(expr)
    for operand in inputs:
        yield from _queries_on_rows(operand)
    if is_function(expr):
        with contextlib.suppress(CannotRebuildError):
            if _QUERIES_PACKAGE in with_inputs(expr, [pl.lit(None)] * len(inputs)).meta.serialize():
                yield expr


def _error_of_query_on_raw_values(output: pl.Expr, empty_frame: pl.LazyFrame) -> SketchError | None:
    """Return the error that Polars' own `group_by` would give, if the output runs a query on raw values.

    The query is run on one made-up row of its inputs' dtypes, so no function of the user's is called.
    """
    for query in _queries_on_rows(output):
        try:
            schemas = [empty_frame.select(operand).collect_schema() for operand in row_inputs_of(query)]
            columns = [next(iter(schema.items()), ("", pl.Null)) for schema in schemas]
            # A query takes text that is all null for missing sketches, so text gets a value.
            samples = [pl.lit("?" if dtype == pl.String else None, dtype).alias(name) for name, dtype in columns]
            pl.select(with_inputs(query, samples))
        except SketchError as error:
            return SketchError(str(error).partition("\n\n")[0])  # Polars appends the made-up expression.
        except (pl.exceptions.PolarsError, CannotRebuildError):
            continue
    return None


def step_name(step: pl.Expr) -> str:
    """Return the name of the method that made an expression's last step, as far as its printed text shows."""
    if words := marker_words(step):
        return words[0]
    text = str(step)
    for input_text in sorted(map(str, inputs_of(step)), key=len, reverse=True):
        text = text.replace(input_text, "", 1)
    match = re.search(r"[A-Za-z_][\w.]*", text)
    return _USER_FACING_NAMES.get(match[0], match[0]) if match else "an operator"


def _first_cross_row_step(expr: pl.Expr, empty_frame: pl.LazyFrame) -> pl.Expr:
    """Return the earliest step that keeps an input from being computed one batch at a time."""
    if step_name(expr) in OUR_AGGREGATIONS:
        return expr
    culprits = (
        operand
        for operand in row_inputs_of(expr)
        if depends_on_rows(operand) and to_masked(operand, empty_frame) is None
    )
    return next((_first_cross_row_step(operand, empty_frame) for operand in culprits), expr)


def _first_unsupported_step(expr: pl.Expr, empty_frame: pl.LazyFrame) -> pl.Expr | None:
    """Return the earliest step of an output that is neither a streaming aggregation nor row-wise, if there is one."""
    if aggregations_in(expr) is not None:
        return None
    if step_name(expr) in OUR_AGGREGATIONS:
        return expr
    inputs = row_inputs_of(expr)
    earlier = next(
        (culprit for operand in inputs if (culprit := _first_unsupported_step(operand, empty_frame)) is not None), None
    )
    if earlier is not None or any(aggregations_in(operand) for operand in inputs):
        return earlier
    return expr if to_masked(expr, empty_frame) is None else None
