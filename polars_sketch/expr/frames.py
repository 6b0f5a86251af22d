"""`frame.sketch`, on DataFrame and LazyFrame."""

from typing import Generic, Literal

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
        """Group a frame for a streaming aggregation, whose memory use depends on the groups and not on the rows."""
        return group_by(self._frame, *keys, maintain_order=maintain_order, progress=progress, **named_keys)

    def describe(self) -> pl.DataFrame:
        """Summarise each column of a table, in memory that does not grow with the rows.

        To store a summary, use `profile`.
        """
        return describe(self._frame)

    def profile(self, *, by: Exprs | None = None) -> pl.DataFrame:
        """Summarise each column of a table of any size, by group, in a form that you can store, merge and compare
        later.
        """
        return profile(self._frame, by=by)

    def join_similar(
        self,
        other: pl.DataFrame | pl.LazyFrame | None = None,
        *,
        on: Column,
        right_on: Column | None = None,
        how: Literal["inner", "semi", "anti"] = "inner",
        threshold: float = 0.8,
        words: int | None = None,
        chars: int | None = None,
        suffix: str = "_right",
    ) -> Frame:
        """Join the rows whose Jaccard similarity is at least `threshold`."""
        return join_similar(
            self._frame,
            other,
            on=on,
            right_on=right_on,
            how=how,
            threshold=threshold,
            words=words,
            chars=chars,
            suffix=suffix,
        )
