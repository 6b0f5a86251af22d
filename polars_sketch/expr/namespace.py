"""`pl.col(...).sketch`: every function as a method."""

import polars as pl

from polars_sketch.expr import counts, distinct, merges
from polars_sketch.expr.typed import Column, SketchExpr


@pl.api.register_expr_namespace("sketch")
class ExprNamespace:
    """The functions of `polars_sketch`, with this expression as their column."""

    def __init__(self, expr: pl.Expr) -> None:
        self._expr = expr

    def hll(self, *, lg_k: int = 12) -> SketchExpr:
        """Aggregate values into a HyperLogLog sketch. See `sketch.hll`."""
        return distinct.hll(self._expr, lg_k=lg_k)

    def theta(self, *, lg_k: int = 12) -> SketchExpr:
        """Aggregate values into a Theta sketch. See `sketch.theta`."""
        return distinct.theta(self._expr, lg_k=lg_k)

    def approx_n_unique(self, *, lg_k: int = 12) -> SketchExpr:
        """Count distinct values with `hll` in one step, as `UInt64`. See `sketch.approx_n_unique`."""
        return distinct.approx_n_unique(self._expr, lg_k=lg_k)

    def merge(self, *, lg_k: int | None = None) -> SketchExpr:
        """Aggregate sketches into one sketch of all their values. See `sketch.merge`."""
        return merges.merge(self._expr, lg_k=lg_k)

    def cum_merge(self) -> SketchExpr:
        """The running merge. See `sketch.cum_merge`."""
        return merges.cum_merge(self._expr)

    def union(self, other: Column) -> SketchExpr:
        """Merge two columns of sketches, row by row. See `sketch.union`."""
        return merges.union(self._expr, other)

    def intersection(self, other: Column) -> SketchExpr:
        """The Theta sketch of the values in both Theta sketches, row by row. See `sketch.intersection`."""
        return merges.intersection(self._expr, other)

    def difference(self, other: Column) -> SketchExpr:
        """The Theta sketch of the values in `column` and not in `other`, row by row.

        See `sketch.difference`.
        """
        return merges.difference(self._expr, other)

    def estimate(self) -> SketchExpr:
        """The number of distinct values, as `Float64`. See `sketch.estimate`."""
        return counts.estimate(self._expr)

    def bounds(self, confidence: float = 0.95) -> SketchExpr:
        """A confidence interval around `estimate`, as `Struct{lower, upper}`. See `sketch.bounds`."""
        return counts.bounds(self._expr, confidence)

    def overlap(self, other: Column) -> SketchExpr:
        """The number of distinct values in both sketches, as `Float64`. See `sketch.overlap`."""
        return counts.overlap(self._expr, other)

    def jaccard(self, other: Column) -> SketchExpr:
        """The `overlap` as a share of the union, as `Float64`. See `sketch.jaccard`."""
        return counts.jaccard(self._expr, other)

    def info(self) -> SketchExpr:
        """The kind and parameters of each sketch, as a struct. See `sketch.info`."""
        return counts.info(self._expr)

    def is_valid(self) -> SketchExpr:
        """Whether each value is a sketch that the queries accept. See `sketch.is_valid`."""
        return counts.is_valid(self._expr)
