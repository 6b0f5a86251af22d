"""The builder of sketches that answer means and variances."""

from polars_sketch.expr.options import config, second_input
from polars_sketch.expr.shapes import builder
from polars_sketch.expr.typed import Column, Columns, SketchExpr


def stats(*columns: Columns, weight: Column | None = None) -> SketchExpr:
    """Aggregate numbers or durations into a mergeable sketch, for their `mean`, `var` and `std`.

    The answers are exact apart from rounding, even for values that are far from zero and close together. Nulls are
    skipped. NaN and infinities are not skipped, and give the same answers as in Polars. Values are rounded to
    `Float64`, `True` counts as 1, and durations count microseconds. A sketch takes 81 bytes. The last digits of an
    answer depend on the order of the rows and of the merges.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    weight
        A column of whole numbers from 0: each row counts that many times. A null skips the row.

    Examples
    --------
    >>> times = pl.DataFrame({"day": [1, 1, 2], "ms": [10, 20, 30]})
    >>> daily = times.group_by("day").agg(sketch.stats("ms"))
    >>> daily.select(sketch.merge("ms")).select(mean=sketch.mean("ms"), std=sketch.std("ms")).row(0)
    (20.0, 10.0)
    """
    return builder(columns, config("stats", 0), second_input("weight", weight))
