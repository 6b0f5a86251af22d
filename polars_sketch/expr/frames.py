"""`frame.sketch`, on DataFrame and LazyFrame."""

from typing import Generic

import polars as pl

from polars_sketch.expr.method_help import with_help_of_functions
from polars_sketch.expr.profile import describe, profile
from polars_sketch.expr.similar.join import join_similar
from polars_sketch.expr.typed import Column
from polars_sketch.stream.group_by import Exprs, Frame, GroupBy, group_by


@pl.api.register_dataframe_namespace("sketch")
@pl.api.register_lazyframe_namespace("sketch")
@with_help_of_functions
class FrameNamespace(Generic[Frame]):
    """`frame.sketch`: the functions that take a frame, as methods. This frame is their first argument."""

    def __init__(self, frame: Frame) -> None:
        self._frame: Frame = frame

    def group_by(
        self, *keys: Exprs, maintain_order: bool = False, progress: bool = False, **named_keys: str | pl.Expr
    ) -> GroupBy[Frame]:
        """Group a frame for an aggregation whose memory follows the groups and not the rows."""
        return group_by(self._frame, *keys, maintain_order=maintain_order, progress=progress, **named_keys)

    def describe(self) -> pl.DataFrame:
        """A row for each column of a table, in flat memory: a view of `profile`, to read and not to store."""
        return describe(self._frame)

    def profile(self, *, by: Exprs | None = None) -> pl.DataFrame:
        """A row for each group and each other column of a table of any size, to store, merge and compare later."""
        return profile(self._frame, by=by)

    def join_similar(
        self,
        other: pl.DataFrame | pl.LazyFrame | None = None,
        *,
        on: Column,
        right_on: Column | None = None,
        threshold: float = 0.8,
        words: int | None = None,
        chars: int | None = None,
        suffix: str = "_right",
    ) -> Frame:
        """The inner join of the rows whose Jaccard index reaches `threshold`, with that index as a last column
        `jaccard`.
        """
        return join_similar(
            self._frame, other, on=on, right_on=right_on, threshold=threshold, words=words, chars=chars, suffix=suffix
        )
