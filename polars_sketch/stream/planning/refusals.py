"""The error messages for expressions that cannot be streamed.

The names of steps come from the text that Polars prints for an expression. That text only affects the wording here.
"""

import re

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.stream.planning.expression_tree import (
    depends_on_rows,
    inputs_of,
    row_inputs_of,
    selectors_in,
    strip_aliases,
)
from polars_sketch.stream.planning.names import display_name
from polars_sketch.stream.planning.operations import DTYPE_ONLY, OUR_AGGREGATIONS, RESUMABLE, SUPPORTED, marker_words
from polars_sketch.stream.planning.recognition import aggregations_in
from polars_sketch.stream.planning.row_wise import to_masked

_USER_FACING_NAMES = {
    "python_udf": "map_batches",
    "slice": "slice, head or tail",
    "first_non_null": "first",
    "last_non_null": "last",
}
_RESUMABLE_ALTERNATIVES = {
    "mean": "its sum and count",
    "var": "its count, sum and sum of squares",
    "std": "its count, sum and sum of squares",
    "approx_n_unique": "sketch.hll",
}
_SKETCH_ALTERNATIVES = {
    "n_unique": "sketch.approx_n_unique",
    **dict.fromkeys(
        ["median", "quantile", "approx_quantile"], "sketch.exp_histogram or sketch.kll, and their quantile"
    ),
    **dict.fromkeys(["mode", "value_counts"], "sketch.approx_top_k"),
}


def name_of(expr: pl.Expr) -> str:
    """Return how an error names an output: its quoted name, or its selector if it has several columns."""
    if not expr.meta.has_multiple_outputs():
        return repr(display_name(expr.meta.output_name(raise_if_undetermined=False) or ""))
    return f"for {next(iter(selectors_in(expr)), 'several columns')}"


def not_row_wise_error(subject: str, expr: pl.Expr, empty_frame: pl.LazyFrame) -> SketchError:
    """Return the error for a key, or an aggregation's input, that cannot be computed one batch at a time."""
    return SketchError(
        f"cannot stream {subject}: its step `{_step_name(_first_cross_row_step(expr, empty_frame))}` depends on other "
        "rows than its own, or changes their number. Compute that in the frame beforehand, with `.over(keys)` if it is "
        f"meant for each group. Supported are {SUPPORTED}"
    )


def not_on_results_error(output: pl.Expr, steps: pl.Expr, empty_frame: pl.LazyFrame) -> SketchError:
    """Return the error for an output that has a step after its aggregations which is not row-wise."""
    return SketchError(
        f"cannot stream the output {name_of(output)}: "
        f"its step `{_step_name(_first_cross_row_step(steps, empty_frame))}` "
        "does not work on each group's result alone; apply it to the result"
    )


def not_resumable_error(output: pl.Expr, aggregations: list[pl.Expr]) -> SketchError:
    """Return the error for an output that cannot be resumed from a stored result. It says what to store instead."""
    names = dict.fromkeys(
        _RESUMABLE_ALTERNATIVES.get(name, f"sketch.{name}" if name in OUR_AGGREGATIONS else name)
        for name in map(_step_name, map(strip_aliases, aggregations))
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
    culprit = None if empty_frame is None else _first_unsupported_step(output, empty_frame)
    if culprit is None and empty_frame is None and inputs_of(strip_aliases(output)):
        culprit = strip_aliases(output)
    cause = "it does not aggregate its rows"
    if culprit is not None:
        doubt = "is no aggregation, or " if empty_frame is None else ""
        cause = f"its step `{_step_name(culprit)}` {doubt}needs all rows of a group at once"
        if _step_name(culprit) in _SKETCH_ALTERNATIVES:
            cause += f"; for an estimate, take {_SKETCH_ALTERNATIVES[_step_name(culprit)]}"
    supported = RESUMABLE if empty_frame is None else SUPPORTED
    return SketchError(f"cannot stream the output {name_of(output)}: {cause}. Supported are {supported}")


def unclear_columns_error(expr: pl.Expr) -> SketchError:
    return SketchError(
        f"cannot tell which columns the output {name_of(expr)} reads; name them in place of the selector"
    )


def _step_name(step: pl.Expr) -> str:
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
    if _step_name(expr) in OUR_AGGREGATIONS:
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
    if _step_name(expr) in OUR_AGGREGATIONS:
        return expr
    inputs = row_inputs_of(expr)
    earlier = next(
        (culprit for operand in inputs if (culprit := _first_unsupported_step(operand, empty_frame)) is not None), None
    )
    if earlier is not None or any(aggregations_in(operand) for operand in inputs):
        return earlier
    return expr if to_masked(expr, empty_frame) is None else None
