"""Builders of sketches that count distinct values."""

from polars_sketch.expr.engine import builder, counter
from polars_sketch.expr.options import recipe
from polars_sketch.expr.typed import Columns, SketchExpr


def hll(*columns: Columns, lg_k: int = 12) -> SketchExpr:
    """Aggregate values into a HyperLogLog sketch: the default choice for distinct counts.

    Nulls are skipped. The bytes are Apache DataSketches' HLL, which Spark reads.

    Parameters
    ----------
    *columns
        Names, expressions or selectors, each giving one `Binary` sketch. None means every
        column but the keys. A `pl.struct` counts combinations.
    lg_k
        From 4 to 21. The sketch grows to about 2^lg_k / 2 bytes, with a relative standard error
        of 1.04 / sqrt(2^lg_k). The default gives 2 KB and 1.6%, and is exact up to 384 values.

    Examples
    --------
    >>> events = pl.DataFrame({"day": [1, 1, 2, 2], "user": ["ann", "bo", "bo", "cy"]})
    >>> daily = events.group_by("day").agg(sketch.hll("user"))
    >>> daily.select(sketch.merge("user").sketch.estimate()).item()
    3.0
    """
    return builder(columns, recipe("hll", lg_k))


def theta(*columns: Columns, lg_k: int = 12) -> SketchExpr:
    """Aggregate values into a Theta sketch: distinct counts with intersection and difference.

    Nulls are skipped. The bytes are Apache DataSketches' compact Theta, which Spark reads.

    Parameters
    ----------
    *columns
        As for `hll`.
    lg_k
        From 4 to 26. The sketch keeps 2^lg_k hashes of 8 bytes and is exact up to that many
        values; then its error is 1 / sqrt(2^lg_k - 1). The default gives 32 KB and 1.6%.

    Examples
    --------
    >>> visits = pl.DataFrame({"web": [1, 2, 3], "app": [2, 3, 4]}).select(sketch.theta())
    >>> visits.select(sketch.intersection("web", "app").sketch.estimate()).item()
    2.0
    """
    return builder(columns, recipe("theta", lg_k))


def approx_n_unique(*columns: Columns, lg_k: int = 12) -> SketchExpr:
    """Count distinct values with `hll` in one step, as `UInt64`.

    Unlike Polars' own `n_unique`, it does not count null.

    Examples
    --------
    >>> pl.DataFrame({"user": ["ann", "bo", None, "ann"]}).select(sketch.approx_n_unique("user")).item()
    2
    """
    return counter(columns, recipe("hll", lg_k))
