"""Builders of low-rank sketches."""

from polars_sketch.expr.options import config
from polars_sketch.expr.shapes import builder
from polars_sketch.expr.typed import Columns, SketchExpr


def frequent_directions(*columns: Columns, rank: int = 16) -> SketchExpr:
    """Aggregate the rows of an `Array` column into a low-rank sketch (Liberty's Frequent Directions).

    Read it with `singular_values` and `components`. Null rows are skipped; a NaN, infinite or
    null element is an error. The rows are not centred.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    rank
        From 1 to 1024: how many rows the sketch B keeps of the matrix A. For every j < rank, the 2-norm of A'A - B'B is
        at most the squared error of A's best rank-j fit, divided by rank - j.

    Examples
    --------
    >>> rows = pl.DataFrame({"x": [[3.0, 0.0], [0.0, 4.0]]}, {"x": pl.Array(pl.Float64, 2)})
    >>> rows.select(sketch.frequent_directions("x").sketch.singular_values()).item().to_list()
    [4.0, 3.0]
    """
    return builder(columns, config("frequent_directions", rank))
