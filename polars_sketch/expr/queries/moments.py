"""Queries on the mean and the variance of numbers."""

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import masked_series
from polars_sketch.core.jit import Floats
from polars_sketch.expr.options import as_single_expr, whole_number
from polars_sketch.expr.queries.arguments import ask
from polars_sketch.expr.shapes import map_elementwise
from polars_sketch.expr.typed import Columns, SketchExpr
from polars_sketch.kinds.contract import Sketches
from polars_sketch.kinds.interfaces import HasMeanAndVariance
from polars_sketch.kinds.parameters import Parameter

_DDOF = Parameter("ddof", 0, 255)  # This is the range that Polars takes.


def mean(column: Columns) -> SketchExpr:
    """Return the mean of the values in each `stats` sketch, as `Float64`. A null or an empty sketch gives null.

    The mean of durations is in microseconds.

    Examples
    --------
    >>> prices = pl.DataFrame({"price": [10, 40], "sold": [2, 1]}).select(sketch.stats("price", weight="sold"))
    >>> prices.select(sketch.mean("price")).item()
    20.0
    """
    return map_elementwise([as_single_expr(column)], pl.Float64, _means)


def var(column: Columns, ddof: int = 1) -> SketchExpr:
    """Return the variance of the values in each `stats` sketch, as `Float64`.

    A null gives null, and so does a sketch of `ddof` rows or fewer. The variance of durations is in square
    microseconds.

    Parameters
    ----------
    column
        Sketches from `stats`.
    ddof
        From 0 to 255. The sum of the squared deviations is divided by `n_rows` - `ddof`. The default gives the
        variance of a sample, and 0 gives that of a whole population.

    Examples
    --------
    >>> ids = pl.DataFrame({"id": [10**9, 10**9 + 1, 10**9 + 2]}).select(sketch.stats("id"))
    >>> ids.select(sample=sketch.var("id"), population=sketch.var("id", ddof=0).round(3)).row(0)
    (1.0, 0.667)
    """
    return map_elementwise([as_single_expr(column)], pl.Float64, _variances, "var", whole_number(_DDOF, ddof))


def std(column: Columns, ddof: int = 1) -> SketchExpr:
    """Return the standard deviation of the values in each `stats` sketch, as `Float64`.

    A null gives null, and so does a sketch of `ddof` rows or fewer. The standard deviation of durations is in
    microseconds.

    Parameters
    ----------
    column
        Sketches from `stats`.
    ddof
        From 0 to 255, as for `var`.

    Examples
    --------
    >>> times = pl.DataFrame({"ms": [10, 20, 30]}).select(sketch.stats("ms"))
    >>> times.select(sketch.std("ms")).item()
    10.0
    """
    return map_elementwise([as_single_expr(column)], pl.Float64, _standard_deviations, whole_number(_DDOF, ddof))


def _counts_means_and_squares(column: pl.Series, query: str) -> Floats:
    """Return three rows: each sketch's count, mean and sum of squared deviations. A null has a count of 0."""

    def compute(kind: HasMeanAndVariance, batch: Sketches) -> Floats:
        return np.vstack([kind.n_rows(batch), *kind.means_and_squares(batch)])

    return ask(column, query, HasMeanAndVariance, compute, np.zeros(3))


def _means(column: pl.Series) -> pl.Series:
    counts, means, _ = _counts_means_and_squares(column, "mean")
    return masked_series(means, counts > 0)


def _variances(column: pl.Series, query: str, ddof: int) -> pl.Series:
    counts, _, squares = _counts_means_and_squares(column, query)
    return masked_series(squares / np.maximum(counts - ddof, 1), counts > ddof)


def _standard_deviations(column: pl.Series, ddof: int) -> pl.Series:
    return _variances(column, "std", ddof).sqrt()
