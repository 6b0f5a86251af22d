"""`frame.sketch`, on DataFrame and LazyFrame."""

from typing import TYPE_CHECKING, Any, Generic, Literal, NoReturn, TypeVar

import polars as pl

import polars_sketch as sketch
from polars_sketch.core.errors import SketchError
from polars_sketch.expr.method_help import with_help_of_functions
from polars_sketch.expr.typed import Column

if TYPE_CHECKING:
    from polars_sketch.stream.group_by import Exprs, GroupBy
    from polars_sketch.stream.time_windows.options import Closed, Duration, Label, StartBy

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)


def _refuse_rolling(*_args: Any, **_options: Any) -> NoReturn:
    """Raise an error that shows how to compute rolling windows from sketches. They overlap, so they cannot stream."""
    from polars_sketch.stream.time_windows.options import OVERLAP_RECIPE

    raise SketchError(f"cannot stream rolling windows, because they overlap. {OVERLAP_RECIPE}")


@pl.api.register_dataframe_namespace("sketch")
@pl.api.register_lazyframe_namespace("sketch")
@with_help_of_functions
class FrameNamespace(Generic[Frame]):
    """`frame.sketch`: the functions that take a frame, as methods. This frame is their first argument."""

    def __init__(self, frame: Frame) -> None:
        self._frame: Frame = frame

    def group_by(
        self, *keys: "Exprs", maintain_order: bool = False, progress: bool = False, **named_keys: str | pl.Expr
    ) -> "GroupBy[Frame]":
        """Group a frame for a streaming aggregation, whose memory use depends on the groups and not on the rows."""
        return sketch.group_by(self._frame, *keys, maintain_order=maintain_order, progress=progress, **named_keys)

    def group_by_dynamic(
        self,
        index_column: str | pl.Expr,
        *,
        every: "Duration",
        period: "Duration | None" = None,
        offset: "Duration | None" = None,
        include_boundaries: bool = False,
        closed: "Closed" = "left",
        label: "Label" = "left",
        group_by: "Exprs | None" = None,
        start_by: "StartBy" = "window",
        progress: bool = False,
    ) -> "GroupBy[Frame]":
        """Group a frame by time windows that do not overlap, for a streaming aggregation. The rows need not be
        sorted.
        """
        return sketch.group_by_dynamic(
            self._frame,
            index_column,
            every=every,
            period=period,
            offset=offset,
            include_boundaries=include_boundaries,
            closed=closed,
            label=label,
            group_by=group_by,
            start_by=start_by,
            progress=progress,
        )

    # This is not a `def`, because it has no function of the same name whose help it could share.
    rolling = staticmethod(_refuse_rolling)

    def describe(self) -> pl.DataFrame:
        """Summarise each column of a table, in memory that does not grow with the rows.

        To store a summary, use `profile`.
        """
        return sketch.describe(self._frame)

    def profile(self, *, by: "Exprs | None" = None) -> pl.DataFrame:
        """Summarise each column of a table of any size, by group, in a form that you can store, merge and compare
        later.
        """
        return sketch.profile(self._frame, by=by)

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
        return sketch.join_similar(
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
