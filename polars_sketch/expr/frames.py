"""`frame.sketch`, on DataFrame and LazyFrame."""

from typing import Generic

import polars as pl

from polars_sketch.expr.profile import describe, profile
from polars_sketch.expr.similar.join import join_similar
from polars_sketch.expr.typed import Column
from polars_sketch.stream.group_by import Exprs, Frame, GroupBy, group_by


@pl.api.register_dataframe_namespace("sketch")
@pl.api.register_lazyframe_namespace("sketch")
class FrameNamespace(Generic[Frame]):
    def __init__(self, frame: Frame) -> None:
        self._frame: Frame = frame

    def group_by(
        self, *keys: Exprs, maintain_order: bool = False, progress: bool = False, **named_keys: str | pl.Expr
    ) -> GroupBy[Frame]:
        """Group this frame for an aggregation in flat memory. See `sketch.group_by`."""
        return group_by(self._frame, *keys, maintain_order=maintain_order, progress=progress, **named_keys)

    def describe(self) -> pl.DataFrame:
        """A row for each column, to read. See `sketch.describe`."""
        return describe(self._frame)

    def profile(self, *, by: Exprs | None = None) -> pl.DataFrame:
        """A row for each group and column, to store, merge and compare. See `sketch.profile`."""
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
        """The inner join of the rows whose Jaccard index reaches `threshold`. See `sketch.join_similar`."""
        return join_similar(
            self._frame, other, on=on, right_on=right_on, threshold=threshold, words=words, chars=chars, suffix=suffix
        )
