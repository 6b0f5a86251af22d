"""`group_by().agg()` in flat memory."""

import contextlib
from collections.abc import Iterable
from functools import partial
from typing import Any, Generic, TypeAlias, TypeVar

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.stream.aggregation import Aggregation
from polars_sketch.stream.deferred import deferred
from polars_sketch.stream.planning.arguments import parse_expressions
from polars_sketch.stream.planning.query import Query
from polars_sketch.stream.sources.foreign import described

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)
Exprs: TypeAlias = str | pl.Expr | Iterable[str | pl.Expr]


def group_by(
    frame: Frame, *keys: Exprs, maintain_order: bool = False, progress: bool = False, **named_keys: str | pl.Expr
) -> "GroupBy[Frame]":
    """Group a frame for an aggregation whose memory follows the groups and not the rows.

    `.agg(...)` gives what Polars' own `group_by().agg()` gives, in one scan on all cores. A
    LazyFrame gives a LazyFrame. Also there as `frame.sketch.group_by(...)`.

    Parameters
    ----------
    frame
        A DataFrame or a LazyFrame.
    *keys, **named_keys
        Names, expressions or selectors. With none, the result has one row.
    maintain_order
        As in Polars. The groups come in the order of their first rows either way.
    progress
        Show rows and rate while it runs. Needs the `progress` extra.

    Examples
    --------
    >>> events = pl.LazyFrame({"day": [1, 1, 2], "user": ["ann", "bo", "bo"]})
    >>> daily = sketch.group_by(events, "day").agg(sketch.hll("user"), visits=pl.len())
    >>> daily.with_columns(sketch.estimate("user")).collect().rows()
    [(1, 2.0, 2), (2, 1.0, 1)]
    """
    if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
        raise SketchError(f"expected a Polars DataFrame or a LazyFrame to group, got {described(frame)}")
    return GroupBy(frame, parse_expressions(keys, named_keys), progress)


class GroupBy(Generic[Frame]):
    """What `group_by` returns. As in Polars, `sum` and the like stand for `agg(pl.all().sum())`."""

    def __init__(self, frame: Frame, keys: list[pl.Expr], progress: bool) -> None:
        self._frame: Frame = frame
        self._keys = keys
        self._progress_bar_class = _import_progress_bar() if progress else None

    def agg(self, *aggs: Exprs, **named: pl.Expr) -> Frame:
        """Aggregate as Polars' `agg` does, with whatever can be computed a batch at a time.

        That is the sketch builders, `merge`, `len`, `count`, `null_count`, `sum`, `min`, `max`, `mean`, `var`, `std`,
        `first`, `last`, `any` and `all`, and any row-wise steps on their results, such as `estimate` or `/`. Their
        inputs may be row-wise expressions with `filter`, `drop_nulls` or `drop_nans`, and a builder's with `explode`.
        """
        query = Query(self._frame.collect_schema(), self._keys, parse_expressions(aggs, named))
        if isinstance(self._frame, pl.DataFrame):
            return self._run(query)
        return deferred(partial(self._run, query), query.schema)

    def len(self, name: str | None = None) -> Frame:
        """The number of rows in each group."""
        return self.agg(pl.len().alias(name or "len"))

    def sum(self) -> Frame:
        return self.agg(pl.all().sum())

    def min(self) -> Frame:
        return self.agg(pl.all().min())

    def max(self) -> Frame:
        return self.agg(pl.all().max())

    def mean(self) -> Frame:
        return self.agg(pl.all().mean())

    def first(self, *, ignore_nulls: bool = False) -> Frame:
        return self.agg(pl.all().first(ignore_nulls=ignore_nulls))

    def last(self, *, ignore_nulls: bool = False) -> Frame:
        return self.agg(pl.all().last(ignore_nulls=ignore_nulls))

    def _run(self, query: Query) -> pl.DataFrame:
        aggregation = Aggregation(query.plan.result_columns)
        total_rows = self._frame.height if isinstance(self._frame, pl.DataFrame) else None
        with (
            self._progress_bar_class(total=total_rows, unit=" rows", unit_scale=True)
            if self._progress_bar_class
            else contextlib.nullcontext() as bar
        ):
            for row_count in aggregation.update_in_rounds(query.plan.batches(self._frame)):
                if bar is not None:
                    bar.update(row_count)
        return query.finish(aggregation.result())


def _import_progress_bar() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: install polars-sketch with its `progress` extra") from error
    return tqdm
