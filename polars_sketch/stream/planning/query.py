"""Splitting the expressions of `agg` into streaming aggregations, and row-wise steps that run on their results."""

import collections
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.batch import querying
from polars_sketch.core.cancellation import safe_at_exit
from polars_sketch.core.errors import SketchError
from polars_sketch.core.tokens import Token
from polars_sketch.kinds.contract import SketchConfig
from polars_sketch.kinds.registry import BY_NAME
from polars_sketch.stream.planning import refusals
from polars_sketch.stream.planning.expression_tree import (
    columns_of,
    grouped_schema,
    inputs_of,
    keeps_names,
    repeats_names,
    strip_aliases,
    with_distinct_names,
)
from polars_sketch.stream.planning.names import (
    HIDDEN,
    check_unreserved,
    display_name,
    tag_for,
    tag_of,
    with_hidden_name,
    without_tags,
)
from polars_sketch.stream.planning.operations import EXTREME_ROWS, MOMENTS, TOTALS, Builtin, ParsedAggregation
from polars_sketch.stream.planning.plan import Plan
from polars_sketch.stream.planning.rebuilding import CannotRebuildError, replace_subexpressions
from polars_sketch.stream.planning.recognition import aggregations_in, binary_stand_in, is_aggregation, recognise
from polars_sketch.stream.planning.row_wise import is_row_wise
from polars_sketch.stream.stored import stored_spans

_APPROX_N_UNIQUE_LG_K = 12
# The sketch that computes Polars' `approx_n_unique`.
_APPROX_N_UNIQUE_CONFIG = SketchConfig(BY_NAME["hll"], Token.COUPON, _APPROX_N_UNIQUE_LG_K)
_NULL_COUNT_SUFFIX = ":nulls"


def parse_resumable(exprs: Sequence[pl.Expr]) -> list[ParsedAggregation]:
    """Parse the aggregations of an Accumulator or of Dask. Raise unless each can be resumed from its stored result."""
    aggs: list[ParsedAggregation] = []
    for expr in exprs:
        parsed = recognise(expr)
        if parsed is None or any(
            isinstance(agg.operation, Builtin) and agg.operation.name in (*MOMENTS, *EXTREME_ROWS) for agg in parsed
        ):
            aggregations = aggregations_in(expr)
            raise (
                refusals.not_resumable_error(expr, aggregations)
                if aggregations
                else refusals.not_aggregated_error(expr, None)
            )
        aggs += parsed
    return aggs


class Query:
    """A planned `group_by().agg()`. `plan` computes each distinct aggregation once, and `finish` derives the outputs.

    For `pl.col("a").sum() / pl.len()`, the plan computes the sum and the length, and `finish` divides them. If any
    output needs such further steps, every aggregation gets a tag: a unique suffix on its column names, by which
    `finish` finds those columns. `schema` is the schema of the final result.
    """

    def __init__(self, schema: pl.Schema, keys: Sequence[pl.Expr], exprs: Sequence[pl.Expr]) -> None:
        # For each output, the expression that `finish` evaluates. None if the plan computes every output by itself.
        self._output_exprs: list[pl.Expr] | None = None
        recognised = [recognise(expr) for expr in exprs]
        if all(recognised):
            self.plan = Plan(schema, keys, [agg for parsed in recognised for agg in parsed or ()], resumable=False)
            self.schema = self.plan.schema
            check_unreserved(self.schema)
            return
        self._empty_frame = pl.LazyFrame(schema=schema)
        self._keys = keys
        self.schema = grouped_schema(self._empty_frame, keys, exprs)
        check_unreserved(self.schema)
        aggs_per_output = [self._aggregations_in(expr) for expr in exprs]
        tag_numbers = itertools.count()
        tags = [
            [tag_for(expr, next(tag_numbers)) for _ in output_aggs]
            for expr, output_aggs in zip(exprs, aggs_per_output, strict=True)
        ]
        tagged = zip(itertools.chain(*aggs_per_output), itertools.chain(*tags), strict=True)
        parsed = [agg for aggregation, tag in tagged for agg in _parse_with_tag(aggregation, tag)]
        self.plan = Plan(
            schema, keys, parsed or [ParsedAggregation(pl.len().alias(HIDDEN), Builtin("len"), [])], resumable=False
        )
        self._columns_by_tag: dict[str, list[str]] = collections.defaultdict(list)
        for name in self.plan.schema:
            self._columns_by_tag[tag_of(name)].append(name)
        # A step may use `pl.dtype_of` on an input column, which the plan's result does not have. It then needs a null
        # placeholder for each input column. Those are slow for a wide table, so they are added only if a step prints
        # that name or fails without them. A column that is given by its position would not fail, but be another one.
        try:
            self._plan_steps(exprs, tags, schema if any("dtype_of" in str(expr) for expr in exprs) else {})
        except SketchError:
            self._plan_steps(exprs, tags, schema)

    def finish(self, result: pl.DataFrame) -> pl.DataFrame:
        """Compute the user's outputs from the result of the plan."""
        result = pl.DataFrame({name: self._result_column(result, name) for name in self.plan.schema})
        if self._output_exprs is None:
            return result
        first_key, key_count = len(self._input_placeholders), len(self.plan.result_columns.keys)
        first_output = first_key + len(self.plan.schema)
        result_positions = itertools.chain(range(first_key, first_key + key_count), itertools.count(first_output))
        with_outputs = self._frame_for_steps(result.lazy()).with_columns(self._output_exprs)
        outputs = (pl.nth(position).alias(name) for name, position in zip(self.schema, result_positions, strict=False))
        return with_outputs.select(outputs).collect(engine="in-memory")

    def _result_column(self, result: pl.DataFrame, name: str) -> pl.Series:
        """Return the plan's column `name` from `result`. Raise if it is a total too large for its planned dtype."""
        original = self.plan.copies.get(name, name)
        column = result.get_column(original)
        dtype = self.plan.schema[name]
        operation = self.plan.result_columns.outputs.get(original)
        if column.dtype not in (dtype, pl.Null) and isinstance(operation, Builtin) and operation.name in TOTALS:
            raise SketchError(
                f"the total {display_name(name)!r} overflows {dtype}; sum a column cast to {column.dtype} instead"
            )
        return column.cast(dtype) if column.dtype == pl.Null else column

    def _strip_renaming(self, output: pl.Expr) -> pl.Expr:
        """Return the output without its final renaming steps.

        `_aggregations_in` and `_rewrite_on_results` must both start from this expression, so that they visit the same
        aggregations in the same order.
        """
        return with_distinct_names(strip_aliases(output), self._empty_frame, self._keys)

    def _aggregations_in(self, output: pl.Expr) -> list[pl.Expr]:
        """Return the aggregations that an output is computed from. Raise if the output cannot be streamed."""
        aggregations = aggregations_in(self._strip_renaming(output))
        if aggregations is None or any(
            columns_of(aggregation, self._empty_frame, self._keys) is None for aggregation in aggregations
        ):
            raise refusals.not_aggregated_error(output, self._empty_frame)
        if any(repeats_names(aggregation, self._empty_frame, self._keys) for aggregation in aggregations):
            raise refusals.unclear_columns_error(output)
        return aggregations

    def _plan_steps(self, exprs: Sequence[pl.Expr], tags: list[list[str]], input_columns: dict[str, Any]) -> None:
        """Set the steps that `finish` evaluates. Each of `input_columns` is available to them as a null placeholder."""
        self._input_placeholders = [
            pl.lit(None, pl.Null if dtype == pl.Object else dtype).alias(name) for name, dtype in input_columns.items()
        ]
        results = pl.LazyFrame(schema=self._frame_for_steps(pl.LazyFrame(schema=self.plan.schema)).collect_schema())
        steps = (
            self._rewrite_on_results(expr, output_tags, results) for expr, output_tags in zip(exprs, tags, strict=True)
        )
        self._output_exprs = [with_hidden_name(step, f"{HIDDEN}:{i}:") for i, step in enumerate(steps)]

    def _frame_for_steps(self, result: pl.LazyFrame) -> pl.LazyFrame:
        """Return the frame that the steps run on: the input placeholders, then the keys, then the aggregations.

        The keys get hidden names, so that no step can mistake a key for an input column.
        """
        keys = [pl.nth(i).alias(f"{HIDDEN}key{i}") for i in range(len(self.plan.result_columns.keys))]
        return result.select(*self._input_placeholders, *keys, pl.nth(range(len(keys), len(self.plan.schema))))

    def _rewrite_on_results(self, output: pl.Expr, tags: list[str], results: pl.LazyFrame) -> pl.Expr:
        """Return the output's expression, with each aggregation replaced by its computed column in `results`."""
        remaining_tags = iter(tags)

        def substitute(subexpr: pl.Expr) -> pl.Expr | None:
            if is_aggregation(subexpr):
                return self._read_computed(subexpr, next(remaining_tags))
            if keeps_names(subexpr) and repeats_names(inner := inputs_of(subexpr)[0], self._empty_frame, self._keys):
                return without_tags(replace_subexpressions(inner, substitute, check).name.keep())
            return None

        def check(old: pl.Expr, new: pl.Expr) -> None:
            # Every rebuilt step must give the same names and dtypes as the original, because the values of a later step
            # may depend on them.
            new_columns = columns_of(new, results)
            if new_columns != columns_of(old, self._empty_frame, self._keys):
                if new_columns and not is_row_wise(new, results):
                    raise refusals.not_on_results_error(output, new, results)
                raise CannotRebuildError("has a step that would not give the same columns on each group's result")

        step = self._strip_renaming(output)
        try:
            steps = replace_subexpressions(step, substitute, check)
            if steps is step:
                check(step, step)
        except CannotRebuildError as error:
            raise SketchError(
                f"cannot stream the output {refusals.name_of(output)}, which {error}; compute it from the result"
            ) from None
        if not is_row_wise(steps, results):
            raise refusals.not_on_results_error(output, steps, results)
        return steps

    def _read_computed(self, aggregation: pl.Expr, tag: str) -> pl.Expr:
        """Return an expression that reads an aggregation's computed columns, under their original names."""

        def columns(tag: str) -> pl.Expr:
            names = self._columns_by_tag[tag]
            if aggregation.meta.has_multiple_outputs():
                return pl.col(names).name.replace(tag, "", literal=True)
            return pl.col(names[0]).alias(names[0].removesuffix(tag))

        if recognise(aggregation):
            return columns(tag)
        # Polars' own `approx_n_unique` counts null as a value.
        counts = columns(tag).map_batches(_rounded_estimate, pl.get_index_type(), is_elementwise=True)
        return counts + (columns(tag + _NULL_COUNT_SUFFIX) > 0).cast(pl.get_index_type())


def _parse_with_tag(aggregation: pl.Expr, tag: str) -> list[ParsedAggregation]:
    """Parse an aggregation, and append `tag` to its output names.

    `approx_n_unique` becomes two aggregations: an `hll` and a `null_count`.
    """
    if parsed := recognise(aggregation):
        return [replace(agg, expr=agg.expr.name.suffix(tag)) for agg in parsed]
    (values,) = inputs_of(strip_aliases(aggregation))
    counter = ParsedAggregation(binary_stand_in(aggregation).name.suffix(tag), _APPROX_N_UNIQUE_CONFIG, [values])
    return [
        counter,
        ParsedAggregation(aggregation.name.suffix(tag + _NULL_COUNT_SUFFIX), Builtin("null_count"), [values]),
    ]


@safe_at_exit
def _rounded_estimate(sketches: pl.Series, **_: Any) -> pl.Series:
    return pl.Series(sketches.name, np.rint(querying.estimate(stored_spans(sketches)))).cast(pl.get_index_type())
