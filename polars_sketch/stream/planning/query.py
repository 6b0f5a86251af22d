"""An `agg` expression as aggregations that can stream, and the row-wise steps that are left to do on their results."""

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
    named_apart,
    repeats_names,
    without_names,
)
from polars_sketch.stream.planning.names import HIDDEN, check_unreserved, renamed, shown, tag_for, tag_of, without_tags
from polars_sketch.stream.planning.operations import MOMENTS, TOTALS, Builtin, Parsed
from polars_sketch.stream.planning.plan import Plan
from polars_sketch.stream.planning.rebuilding import CannotRebuildError, replaced
from polars_sketch.stream.planning.recognition import aggregations_in, binary_stand_in, is_aggregation, recognise
from polars_sketch.stream.planning.row_wise import is_row_wise
from polars_sketch.stream.stored import stored_spans

_POLARS_COUNTER_LG_K = 12
# What answers Polars' own `approx_n_unique`.
_POLARS_COUNTER = SketchConfig(BY_NAME["hll"], Token.COUPON, _POLARS_COUNTER_LG_K)
_NULLS = ":nulls"


def resumable(exprs: Sequence[pl.Expr]) -> list[Parsed]:
    """The aggregations of an Accumulator or of Dask, whose results must be able to stand for their rows."""
    found: list[Parsed] = []
    for expr in exprs:
        parsed = recognise(expr)
        if parsed is None or any(
            isinstance(one.operation, Builtin) and one.operation.name in MOMENTS for one in parsed
        ):
            parts = aggregations_in(expr)
            raise refusals.not_resumable(expr, parts) if parts else refusals.not_aggregated(expr, None)
        found += parsed
    return found


class Query:
    """The `plan` computes every distinct aggregation once, and `finish` makes the user's outputs of those."""

    def __init__(self, schema: pl.Schema, keys: Sequence[pl.Expr], exprs: Sequence[pl.Expr]) -> None:
        self._steps: list[pl.Expr] | None = None
        direct = [recognise(expr) for expr in exprs]
        if all(direct):
            self.plan = Plan(schema, keys, [one for parsed in direct for one in parsed or ()], resumable=False)
            self.schema = self.plan.schema
            check_unreserved(self.schema)
            return
        self._rows = pl.LazyFrame(schema=schema)
        self._keys = keys
        self.schema = grouped_schema(self._rows, keys, exprs)
        check_unreserved(self.schema)
        parts = [self._aggregations_in(expr) for expr in exprs]
        numbers = itertools.count()
        tags = [[tag_for(expr, next(numbers)) for _ in own] for expr, own in zip(exprs, parts, strict=True)]
        tagged = zip(itertools.chain(*parts), itertools.chain(*tags), strict=True)
        parsed = [one for part, tag in tagged for one in _tagged(part, tag)]
        self.plan = Plan(schema, keys, parsed or [Parsed(pl.len().alias(HIDDEN), Builtin("len"), [])], resumable=False)
        self._columns: dict[str, list[str]] = collections.defaultdict(list)
        for name in self.plan.schema:
            self._columns[tag_of(name)].append(name)
        try:
            self._plan_steps(exprs, tags, {})
        except SketchError:  # A step may ask for the dtype of a column of the input, with `pl.dtype_of`.
            self._plan_steps(exprs, tags, schema)

    def finish(self, result: pl.DataFrame) -> pl.DataFrame:
        """The user's outputs, from the result of the plan."""
        result = pl.DataFrame({name: self._column(result, name) for name in self.plan.schema})
        if self._steps is None:
            return result
        first_key, key_count = len(self._stand_ins), len(self.plan.layout.keys)
        first_output = first_key + len(self.plan.schema)
        kept = itertools.chain(range(first_key, first_key + key_count), itertools.count(first_output))
        done = self._for_steps(result.lazy()).with_columns(self._steps)
        outputs = (pl.nth(at).alias(name) for name, at in zip(self.schema, kept, strict=False))
        return done.select(outputs).collect(engine="in-memory")

    def _column(self, result: pl.DataFrame, name: str) -> pl.Series:
        """One column of the plan's schema. Raises for a total that has outgrown the planned dtype."""
        original = self.plan.copies.get(name, name)
        column = result.get_column(original)
        dtype = self.plan.schema[name]
        operation = self.plan.layout.outputs.get(original)
        if column.dtype not in (dtype, pl.Null) and isinstance(operation, Builtin) and operation.name in TOTALS:
            raise SketchError(
                f"the total {shown(name)!r} overflows {dtype}; sum a column cast to {column.dtype} instead"
            )
        return column.cast(dtype) if column.dtype == pl.Null else column

    def _last_step_of(self, output: pl.Expr) -> pl.Expr:
        """The output before its renaming.

        Finding the aggregations and replacing them must both start here, so that they meet the same ones.
        """
        return named_apart(without_names(output), self._rows, self._keys)

    def _aggregations_in(self, output: pl.Expr) -> list[pl.Expr]:
        parts = aggregations_in(self._last_step_of(output))
        if parts is None or any(columns_of(part, self._rows, self._keys) is None for part in parts):
            raise refusals.not_aggregated(output, self._rows)
        if any(repeats_names(part, self._rows, self._keys) for part in parts):
            raise refusals.unclear_columns(output)
        return parts

    def _plan_steps(self, exprs: Sequence[pl.Expr], tags: list[list[str]], input_columns: dict[str, Any]) -> None:
        self._stand_ins = [
            pl.lit(None, pl.Null if dtype == pl.Object else dtype).alias(name) for name, dtype in input_columns.items()
        ]
        results = pl.LazyFrame(schema=self._for_steps(pl.LazyFrame(schema=self.plan.schema)).collect_schema())
        steps = (self._on_results(expr, own, results) for expr, own in zip(exprs, tags, strict=True))
        self._steps = [renamed(step, f"{HIDDEN}:{at}:") for at, step in enumerate(steps)]

    def _for_steps(self, result: pl.LazyFrame) -> pl.LazyFrame:
        """The frame that the steps run on: any null stand-ins for the input's columns, the keys, and the aggregations.

        The keys go under other names, so that no step can take one for a column of the input.
        """
        keys = [pl.nth(at).alias(f"{HIDDEN}key{at}") for at in range(len(self.plan.layout.keys))]
        return result.select(*self._stand_ins, *keys, pl.nth(range(len(keys), len(self.plan.schema))))

    def _on_results(self, output: pl.Expr, tags: list[str], results: pl.LazyFrame) -> pl.Expr:
        """The output's steps, with the columns of the results in place of its aggregations."""
        unused = iter(tags)

        def stand_in(part: pl.Expr) -> pl.Expr | None:
            if is_aggregation(part):
                return self._stand_in(part, next(unused))
            if keeps_names(part) and repeats_names(inner := inputs_of(part)[0], self._rows, self._keys):
                return without_tags(replaced(inner, stand_in, check).name.keep())
            return None

        def check(old: pl.Expr, new: pl.Expr) -> None:
            # A later step may turn a name or a dtype into a value, so each one must give what it does in Polars.
            found = columns_of(new, results)
            if found != columns_of(old, self._rows, self._keys):
                if found and not is_row_wise(new, results):
                    raise refusals.not_on_results(output, new, results)
                raise CannotRebuildError("has a step that would not give the same columns on each group's result")

        step = self._last_step_of(output)
        try:
            steps = replaced(step, stand_in, check)
            if steps is step:
                check(step, step)
        except CannotRebuildError as error:
            raise SketchError(
                f"cannot stream the output {refusals.name_of(output)}, which {error}; compute it from the result"
            ) from None
        if not is_row_wise(steps, results):
            raise refusals.not_on_results(output, steps, results)
        return steps

    def _stand_in(self, part: pl.Expr, tag: str) -> pl.Expr:
        """What takes an aggregation's place once it has been computed, under the same names."""

        def columns(tag: str) -> pl.Expr:
            names = self._columns[tag]
            if part.meta.has_multiple_outputs():
                return pl.col(names).name.replace(tag, "", literal=True)
            return pl.col(names[0]).alias(names[0].removesuffix(tag))

        if recognise(part):
            return columns(tag)
        # Polars' own `approx_n_unique` counts null as a value.
        counts = columns(tag).map_batches(_rounded_estimate, pl.get_index_type(), is_elementwise=True)
        return counts + (columns(tag + _NULLS) > 0).cast(pl.get_index_type())


def _tagged(part: pl.Expr, tag: str) -> list[Parsed]:
    """An aggregation under names that end in `tag`."""
    if parsed := recognise(part):
        return [replace(one, expr=one.expr.name.suffix(tag)) for one in parsed]
    (values,) = inputs_of(without_names(part))
    counter = Parsed(binary_stand_in(part).name.suffix(tag), _POLARS_COUNTER, [values])
    return [counter, Parsed(part.name.suffix(tag + _NULLS), Builtin("null_count"), [values])]


@safe_at_exit
def _rounded_estimate(sketches: pl.Series, **_: Any) -> pl.Series:
    return pl.Series(sketches.name, np.rint(querying.estimate(stored_spans(sketches)))).cast(pl.get_index_type())
