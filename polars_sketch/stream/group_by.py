"""`group_by().agg()` in memory that does not grow with the number of rows."""

import contextlib
import copy
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Generic, Self, TypeAlias, TypeVar

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.stream.aggregation import Aggregation
from polars_sketch.stream.deferred import deferred
from polars_sketch.stream.planning.arguments import parse_expressions
from polars_sketch.stream.planning.expression_tree import grouped_schema
from polars_sketch.stream.planning.having import as_outputs, parse_predicates
from polars_sketch.stream.planning.plan import ResultColumns
from polars_sketch.stream.planning.query import Query
from polars_sketch.stream.planning.refusals import ALTERNATIVES
from polars_sketch.stream.sources.foreign import describe_type
from polars_sketch.stream.sources.morsels import Morsel

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)
Exprs: TypeAlias = str | pl.Expr | Iterable[str | pl.Expr]


def group_by(
    frame: Frame, *keys: Exprs, maintain_order: bool = False, progress: bool = False, **named_keys: str | pl.Expr
) -> "GroupBy[Frame]":
    """Group a frame for a streaming aggregation, whose memory use depends on the groups and not on the rows.

    `.agg(...)` returns the same result as Polars' own `group_by().agg()`, computed in one scan on all cores. The result
    is a DataFrame for a DataFrame, and a LazyFrame for a LazyFrame. You can also write `frame.sketch.group_by(...)`.

    Parameters
    ----------
    frame
        A DataFrame or a LazyFrame.
    *keys, **named_keys
        The keys to group by: column names, expressions or selectors. Without keys, the result has one row.
    maintain_order
        Accepted for compatibility with Polars, and has no effect. Groups are always in the order of their first rows.
    progress
        Show a progress bar with the number of rows read and the rate. Needs the `progress` extra.

    Examples
    --------
    >>> events = pl.LazyFrame({"day": [1, 1, 2], "user": ["ann", "bo", "bo"]})
    >>> daily = sketch.group_by(events, "day").agg(sketch.hll("user"), visits=pl.len())
    >>> daily.with_columns(sketch.estimate("user")).collect().rows()
    [(1, 2.0, 2), (2, 1.0, 1)]
    """
    check_is_frame(frame)
    return GroupBy(frame, parse_expressions(keys, named_keys), progress)


def check_is_frame(frame: Any) -> None:
    if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
        raise SketchError(f"expected a Polars DataFrame or a LazyFrame to group, got {describe_type(frame)}")


class GroupBy(Generic[Frame]):
    """A grouped frame, as returned by `group_by` or `group_by_dynamic`.

    As in Polars, `sum()` is short for `agg(pl.all().sum())`, and likewise for the other shorthand methods.
    """

    def __init__(self, frame: Frame, keys: list[pl.Expr], progress: bool) -> None:
        self._frame: Frame = frame
        self._keys = keys
        self._predicates: list[pl.Expr] = []
        self._progress_bar_class = import_progress_bar() if progress else None

    def having(self, *predicates: Exprs | bool) -> Self:
        """Keep only the groups for which all predicates are true, as Polars' `having` does.

        A predicate may use everything that `agg` accepts. It reads the input's columns, and not the outputs of `agg`.
        An aggregation that both of them use is computed only once.

        Examples
        --------
        >>> events = pl.DataFrame({"day": [1, 1, 2], "user": ["ann", "bo", "bo"]})
        >>> events.sketch.group_by("day").having(sketch.approx_n_unique("user") > 1).len().rows()
        [(1, 2)]
        """
        filtered = copy.copy(self)
        filtered._predicates = [*self._predicates, *parse_predicates(predicates)]
        return filtered

    def agg(self, *aggs: Exprs, **named: pl.Expr) -> Frame:
        """Compute aggregations for each group, as Polars' `agg` does.

        Only aggregations that can be computed one batch at a time are supported. Any other raises a `SketchError`.

        - The aggregations are the sketch builders, `merge`, `len`, `count`, `null_count`, `sum`, `min`, `max`,
          `min_by`, `max_by`, `mean`, `var`, `std`, `first`, `last`, `any` and `all`.
        - The input of an aggregation may be any row-wise expression. It may also use `filter`, `drop_nulls` or
          `drop_nans`. The input of a builder may use `explode` too.
        - Any row-wise step may follow an aggregation, such as `estimate` or `/`.
        """
        outputs: list[pl.Expr] = parse_expressions(aggs, named)
        if not self._predicates:
            return self._result(outputs)
        empty_frame = pl.LazyFrame(schema=self._frame.collect_schema())
        predicates: dict[str, pl.Expr] = as_outputs(self._predicates, grouped_schema(empty_frame, self._keys, outputs))
        return self._result([*outputs, *predicates.values()]).filter(*predicates).drop(*predicates)

    def len(self, name: str | None = None) -> Frame:
        """Count the rows in each group. The column is called `name`, or "len" by default."""
        return self.agg(pl.len().alias(name or "len"))

    def sum(self) -> Frame:
        """Sum each column within each group."""
        return self.agg(pl.all().sum())

    def min(self) -> Frame:
        """Take the minimum of each column within each group."""
        return self.agg(pl.all().min())

    def max(self) -> Frame:
        """Take the maximum of each column within each group."""
        return self.agg(pl.all().max())

    def mean(self) -> Frame:
        """Take the mean of each column within each group."""
        return self.agg(pl.all().mean())

    def first(self, *, ignore_nulls: bool = False) -> Frame:
        """Take the first value of each column within each group. With `ignore_nulls`, skip nulls."""
        return self.agg(pl.all().first(ignore_nulls=ignore_nulls))

    def last(self, *, ignore_nulls: bool = False) -> Frame:
        """Take the last value of each column within each group. With `ignore_nulls`, skip nulls."""
        return self.agg(pl.all().last(ignore_nulls=ignore_nulls))

    if not TYPE_CHECKING:  # Otherwise a type checker would accept any attribute.

        def __getattr__(self, name: str) -> Any:
            """Raise, and say what to write in place of a shorthand of Polars' that cannot be streamed."""
            advice = f"; {ALTERNATIVES[name]} inside agg" if name in ("median", "quantile", "n_unique") else ""
            raise AttributeError(f"the result of sketch.group_by has no attribute {name!r}{advice}")

    def _result(self, outputs: list[pl.Expr]) -> Frame:
        query = Query(self._frame.collect_schema(), self._keys, outputs)
        if isinstance(self._frame, pl.DataFrame):
            return self._run(query)
        return deferred(lambda _: self._run(query), self._schema(query))

    def _schema(self, query: Query) -> pl.Schema:
        """Return the schema of the frame that `_run` gives."""
        return query.schema

    def _run(self, query: Query) -> pl.DataFrame:
        return query.finish(self._aggregate(query.plan.result_columns, query.plan.batches(self._frame)))

    def _aggregate(self, result_columns: ResultColumns, batches: Iterable[Morsel]) -> pl.DataFrame:
        """Aggregate one scan of the frame."""
        aggregation = Aggregation(result_columns)
        total_rows = self._frame.height if isinstance(self._frame, pl.DataFrame) else None
        with (
            self._progress_bar_class(total=total_rows, unit=" rows", unit_scale=True)
            if self._progress_bar_class
            else contextlib.nullcontext() as bar
        ):
            for row_count in aggregation.update_in_rounds(batches):
                if bar is not None:
                    bar.update(row_count)
        return aggregation.result()


def import_progress_bar() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: install polars-sketch with its `progress` extra") from error
    return tqdm
