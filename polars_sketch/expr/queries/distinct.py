"""Queries on how many distinct values sketches hold."""

import numpy as np
import polars as pl

from polars_sketch.batch import querying
from polars_sketch.columns.buffers import masked_series, struct_series, validity
from polars_sketch.core.jit import Flags, Floats
from polars_sketch.core.spans import Spans
from polars_sketch.expr.options import as_single_expr, fraction
from polars_sketch.expr.queries.arguments import aligned, ask
from polars_sketch.expr.shapes import map_elementwise
from polars_sketch.expr.typed import Columns, SketchExpr
from polars_sketch.kinds.contract import Kind, Sketches
from polars_sketch.kinds.interfaces import CountsDistinct, CountsOverlap, HasTotal, MeasuresSimilarity, TestsThreshold
from polars_sketch.stream.stored import stored_spans

_BOUNDS = pl.Struct({"lower": pl.Float64, "upper": pl.Float64})


def estimate(column: Columns, *more: Columns) -> SketchExpr:
    """The number of distinct values, as `Float64`: a whole number while the sketch is exact.

    An empty sketch gives 0, and a null gives null. A sketch that is too full to count, such as a `bloom` with every bit
    set, gives infinity. A `bloom` meets its `fpp` while its estimate is at most the `capacity` that `info` gives.

    Examples
    --------
    >>> users = pl.DataFrame({"user": range(100_000)}).select(sketch.hll("user"))
    >>> round(users.select(sketch.estimate("user")).item(), -3)
    103000.0
    """
    return map_elementwise([as_single_expr(column, *more)], pl.Float64, _estimate)


def bounds(column: Columns, confidence: float = 0.95) -> SketchExpr:
    """A confidence interval around `estimate`, as `Struct{lower, upper}`. A null gives null.

    Examples
    --------
    >>> users = pl.DataFrame({"user": range(100_000)}).select(sketch.hll("user"))
    >>> interval = users.select(sketch.bounds("user", 0.99)).item()
    >>> interval["lower"] < 100_000 < interval["upper"]
    True
    """
    return map_elementwise([as_single_expr(column)], _BOUNDS, _bounds, fraction("confidence", confidence))


def total(column: Columns) -> SketchExpr:
    """The sum of a `tuple_sketch`'s numbers over all distinct keys, as `Float64`. A null gives null.

    Once the sketch holds only a sample of the keys, their sum is scaled up. A few keys with very large numbers then
    make the error larger than that of `estimate`.

    Examples
    --------
    >>> orders = pl.DataFrame({"user": [1, 2, 3], "spent": [5, 7, 9], "clicked": [2, 3, 4]})
    >>> stored = orders.select(sketch.tuple_sketch("user", "spent"), sketch.theta("clicked"))
    >>> stored.select(sketch.intersection("user", "clicked").sketch.total()).item()
    16.0
    """
    return map_elementwise([as_single_expr(column)], pl.Float64, _total)


def exceeds(column: Columns) -> SketchExpr:
    """Whether a `threshold` sketch saw clearly more than its t distinct values, as `Boolean`. A null gives null.

    Examples
    --------
    >>> users = pl.DataFrame({"user": range(500)}).select(sketch.threshold("user", t=1000))
    >>> users.select(sketch.exceeds("user")).item()
    False
    """
    return map_elementwise([as_single_expr(column)], pl.Boolean, _exceeds)


def overlap(column: Columns, other: Columns) -> SketchExpr:
    """The number of distinct values in both sketches, as `Float64`. A null gives null.

    For `theta`, `tuple_sketch`, `exact`, `mincount`, `linear_count`, `compact_count` and every HLL. With the last three
    the error scales with the union, so a small overlap of large sets is lost in the error. Use `theta` for those. A
    full bitmap gives NaN.

    Examples
    --------
    >>> visits = pl.DataFrame({"web": [1, 2, 3], "app": [2, 3, 4]}).select(sketch.hll())
    >>> visits.select(sketch.overlap("web", "app")).item()
    2.0
    """
    return map_elementwise([as_single_expr(column), as_single_expr(other)], pl.Float64, _overlap)


def jaccard(column: Columns, other: Columns) -> SketchExpr:
    """The `overlap` as a share of the union, as `Float64`. Two empty sketches give 1. A null gives null.

    For the kinds that support `overlap`, and for `minhash`. Any two sketches whose `estimate` is 0 count as empty.

    Examples
    --------
    >>> visits = pl.DataFrame({"web": [1, 2, 3], "app": [2, 3, 4]}).select(sketch.theta())
    >>> visits.select(sketch.jaccard("web", "app")).item()
    0.5
    """
    return map_elementwise([as_single_expr(column), as_single_expr(other)], pl.Float64, _jaccard)


def _defined(counts: Floats, valid: Flags | None) -> Flags | None:
    """Return the rows that have a count.

    PostgreSQL has an "undefined" sketch, whose count is NaN here and null for users.
    """
    if not np.isnan(counts.min(initial=0)):
        return valid
    return ~np.isnan(counts) if valid is None else ~np.isnan(counts) & valid


def _estimate(sketches: pl.Series) -> pl.Series:
    results = querying.estimate(stored_spans(sketches, CountsDistinct))
    return masked_series(results, _defined(results, validity(sketches)))


def _bounds(sketches: pl.Series, confidence: float) -> pl.Series:
    from statistics import NormalDist  # Imported here, as few programs need it and it is slow to import.

    z = -NormalDist().inv_cdf((1 - confidence) / 2)
    lower, upper = ask(sketches, "bounds", CountsDistinct, lambda kind, batch: kind.bounds(batch, z), like=(0.0, 0.0))
    return struct_series({"lower": pl.Series(lower), "upper": pl.Series(upper)}, _defined(lower, validity(sketches)))


def _total(sketches: pl.Series) -> pl.Series:
    results = ask(sketches, "total", HasTotal, lambda kind, batch: kind.total(batch))
    return masked_series(results, validity(sketches))


def _exceeds(sketches: pl.Series) -> pl.Series:
    results = ask(sketches, "exceeds", TestsThreshold, lambda kind, batch: kind.exceeds(batch), False)
    return masked_series(results, validity(sketches))


def _overlap(column: pl.Series, other: pl.Series) -> pl.Series:
    left, right = aligned(CountsOverlap, column, other)
    shared, _ = querying.compare(
        left, right, "overlap", CountsOverlap, lambda kind, *pair: kind.overlap(*pair), width=2
    )
    return masked_series(shared, _both_defined(left, right, shared))


def _jaccard(column: pl.Series, other: pl.Series) -> pl.Series:
    left, right = aligned(MeasuresSimilarity, column, other)
    shared, union_size = querying.compare(
        left, right, "jaccard", MeasuresSimilarity, lambda kind, *pair: kind.jaccard_terms(*pair), width=2
    )
    ratios = np.divide(shared, union_size, out=np.zeros(len(left)), where=union_size != 0)
    has_empty_union = union_size == 0
    if has_empty_union.any():
        # Two sketches that both count 0 are equal, so they give 1. A Theta can count 0 without being empty.
        sides = [
            querying.query_each(side[has_empty_union], "jaccard", Kind, _has_nonzero_count, False)
            for side in (left, right)
        ]
        ratios[has_empty_union] = ~sides[0] & ~sides[1]
    return masked_series(ratios, _both_defined(left, right, ratios))


def _has_nonzero_count(kind: Kind, sketches: Sketches) -> Flags | bool:
    return kind.estimate(sketches) != 0 if isinstance(kind, CountsDistinct) else True


def _both_defined(left: Spans, right: Spans, results: Floats) -> Flags:
    defined, is_nan = querying.both_present(left, right), np.isnan(results)
    if is_nan.any():
        defined[is_nan] &= ~np.isnan(querying.estimate(left[is_nan]) + querying.estimate(right[is_nan]))
    return defined
