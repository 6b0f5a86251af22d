"""Queries on how often values occur."""

from typing import Any

import polars as pl

from polars_sketch.expr import answers
from polars_sketch.expr.engine import batchwise
from polars_sketch.expr.options import literal, one_column
from polars_sketch.expr.typed import Column, SketchExpr


def frequency(column: Column, value: Any) -> SketchExpr:
    """How often `value` occurred, as `Float64`. A null sketch or a null value gives null.

    `exact` is exact, `count_min` is never too low, and `count_sketch` is unbiased, so that it can
    be negative for a rare value.

    Parameters
    ----------
    column
        Sketches of one of those kinds.
    value
        A literal or an expression. A `str` is a literal here; use `pl.col` for a column.

    Examples
    --------
    >>> words = pl.DataFrame({"word": ["to", "be", "or", "not", "to", "be"]}).select(sketch.exact("word"))
    >>> words.select(sketch.frequency("word", "be")).item()
    2.0
    """
    return batchwise([one_column(column), literal(value)], pl.Float64, answers.frequency)
