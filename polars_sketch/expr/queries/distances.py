"""Queries on how two distributions differ."""

import polars as pl

from polars_sketch.batch import querying
from polars_sketch.columns.buffers import masked_series, struct_series
from polars_sketch.core.threads import even_slices
from polars_sketch.expr.options import as_single_expr, whole_number
from polars_sketch.expr.queries.arguments import aligned
from polars_sketch.expr.shapes import map_elementwise
from polars_sketch.expr.typed import Columns, SketchExpr
from polars_sketch.kinds.interfaces import ComparesDistributions, Distances
from polars_sketch.kinds.parameters import Parameter

_BINS = Parameter("bins", 2, 1000)
_BINS_AT_ONCE = 1 << 21  # Many bins of many tiny sketches would take far more memory than the sketches.
_DISTANCE = pl.Struct(dict.fromkeys(Distances._fields, pl.Float64))


def distance(column: Columns, other: Columns) -> SketchExpr:
    """How far apart two distributions are, from 0 to 1, as `Struct{value, lower, upper}`.

    For two `kll` or two `exp_histogram` it is the Kolmogorov-Smirnov distance: the widest gap between their shares of
    rows up to any value. For two of `frequent_items` or `exact` it is the total variation distance: the share of the
    rows that would have to change their value. The sketches may differ in size. A null or an empty one gives null.

    `lower` and `upper` bound the distance between the actual rows. They are not a test of statistical significance. The
    bounds of `kll` hold 99% of the time, and the others always hold. The bounds are equal if the sketches are exact.
    They are far apart if `frequent_items` has seen many rare values, and `value` is then only their midpoint.

    Examples
    --------
    >>> days = pl.DataFrame({"monday": [1, 2, 3, 4], "friday": [3, 4, 5, 6]}).select(sketch.kll())
    >>> days.select(sketch.distance("monday", "friday")).item()
    {'value': 0.5, 'lower': 0.5, 'upper': 0.5}
    """
    return map_elementwise([as_single_expr(column), as_single_expr(other)], _DISTANCE, _distance)


def psi(column: Columns, other: Columns, *, bins: int = 10) -> SketchExpr:
    """The population stability index of `other` against `column`, as `Float64`. It is always finite.

    It takes the pairs of sketches that `distance` takes. A null or an empty one gives null.

    Parameters
    ----------
    column, other
        The reference, which sets the bins, and the sketches to compare with it.
    bins
        From 2 to 1,000. The bins lie between the reference's quantiles, and include their upper edge. A value
        with more than 1 / `bins` of the reference's rows gets a bin to itself. For `frequent_items` and `exact`, the
        bins are the `bins` - 1 most frequent values, and one bin for the rest. An empty bin counts as a share of
        0.0001.

    Examples
    --------
    >>> days = pl.DataFrame({"monday": list("aabb"), "friday": list("abbb")}).select(sketch.exact())
    >>> days.select(sketch.psi("monday", "friday").round(3)).item()
    0.275
    """
    return map_elementwise([as_single_expr(column), as_single_expr(other)], pl.Float64, _psi, whole_number(_BINS, bins))


def _distance(column: pl.Series, other: pl.Series) -> pl.Series:
    left, right = aligned(ComparesDistributions, column, other)
    results, has_values = querying.compare_distributions(
        left, right, "distance", lambda kind, *pair: kind.distance(*pair), width=3
    )
    return struct_series(dict(zip(Distances._fields, map(pl.Series, results), strict=True)), has_values)


def _psi(column: pl.Series, other: pl.Series, bins: int) -> pl.Series:
    left, right = aligned(ComparesDistributions, column, other)
    batches = []
    for rows in even_slices(len(left), _BINS_AT_ONCE // bins):
        (results,), has_values = querying.compare_distributions(
            left[rows], right[rows], "psi", lambda kind, *pair: kind.psi(*pair, bins)
        )
        batches.append(masked_series(results, has_values))
    return pl.concat(batches)
