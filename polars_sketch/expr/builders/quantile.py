"""Builders of sketches that answer quantiles."""

from polars_sketch.expr.options import config, second_input
from polars_sketch.expr.shapes import builder
from polars_sketch.expr.typed import Column, Columns, SketchExpr


def exp_histogram(
    *columns: Columns, scale: int = 6, max_buckets: int = 2048, weight: Column | None = None
) -> SketchExpr:
    """Aggregate numbers or durations into an exponential histogram: the default choice for quantiles.

    Each `quantile` has a small relative error in its value, however far out in the tail. The minimum and the maximum
    are exact to 15 digits. Nulls and NaN are skipped. Values are rounded to `Float64`, and durations count
    microseconds.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    scale
        From 0 to 8: each doubling of the value has 2^scale buckets. The default gives an error of 0.54% at most,
        and each step up halves that.
    max_buckets
        From 64 to 2^20: how many buckets may hold values, at 2 to 4 bytes each. Beyond that, neighbouring buckets are
        joined, and the error doubles. The default covers values of one sign that span a factor of four billion;
        `summary` shows the error that a sketch has.
    weight
        A column of whole numbers from 0: each row counts that many times. A null skips the row.

    Examples
    --------
    >>> times = pl.DataFrame({"ms": range(1, 1001)}).select(sketch.exp_histogram("ms"))
    >>> round(times.select(sketch.quantile("ms", 0.99)).item())
    986
    """
    return builder(columns, config("exp_histogram", max_buckets, scale), second_input("weight", weight))


def kll(*columns: Columns, k: int = 200, weight: Column | None = None) -> SketchExpr:
    """Aggregate numbers, dates or times into a KLL sketch, whose quantiles are values that occurred.

    Each `quantile` has a small error in its rank. Nulls and NaN are skipped. The bytes are Apache DataSketches' KLL,
    which Spark reads: as bigint for integers, dates and times, float for `Float32`, and else double. They depend on the
    order of the rows. Decimals are rounded to `Float64`, which keeps 15 digits.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    k
        From 8 to 65535. The sketch is exact up to k values, and grows to about 24 k bytes. The default is within
        1.33% of the rank, 99% of the time.
    weight
        A column of whole numbers from 0: each row counts that many times. A null skips the row.

    Examples
    --------
    >>> ids = pl.DataFrame({"id": [2**60 + 1, 2**60 + 2, 2**60 + 3]}).select(sketch.kll("id"))
    >>> ids.select(sketch.quantile("id", 0.5, dtype=pl.Int64)).item() - 2**60
    2
    """
    return builder(columns, config("kll", k), second_input("weight", weight))
