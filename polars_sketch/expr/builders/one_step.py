"""Aggregations that build a sketch and query it in one step."""

from typing import cast

import polars as pl

from polars_sketch.expr.builders import distinct, frequency
from polars_sketch.expr.options import all_columns, second_input, whole_number
from polars_sketch.expr.queries.distinct import estimate
from polars_sketch.expr.queries.frequency import items_dtype, listed_items
from polars_sketch.expr.shapes import map_elementwise, null_like
from polars_sketch.expr.typed import Column, Columns, SketchExpr
from polars_sketch.kinds.parameters import Parameter

_MAX_CAPACITY = 1 << 24


def approx_n_unique(*columns: Columns, lg_k: int = 12) -> SketchExpr:
    """Count distinct values with `hll` in one step, as `UInt64`.

    Unlike Polars' own `n_unique`, it does not count null.

    Examples
    --------
    >>> pl.DataFrame({"user": ["ann", "bo", None, "ann"]}).select(sketch.approx_n_unique("user")).item()
    2
    """
    return cast(SketchExpr, estimate(distinct.hll(*columns, lg_k=lg_k)).round().cast(pl.UInt64))


def approx_top_k(
    *columns: Columns, k: int = 10, capacity: int | None = None, weight: Column | None = None
) -> SketchExpr:
    """Find the `k` most frequent values in one step, and list them as `items` does, in the column's own dtype.

    The result is `List(Struct{value, count, lower, upper})`. Nulls are skipped. With more than `capacity` distinct
    values, the list may have fewer than `k` entries, or none, if no value is clearly frequent. To store and merge, use
    `frequent_items`.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one list. By default, all columns except the keys.
    k
        How many values to give, from 1 to 2^24.
    capacity
        How many values to track, from `k` to 2^24; by default 4,096, or 100 k if that is more. The answer is exact up
        to that many distinct values. Beyond that, with N rows a count is too low by at most N / capacity.
    weight
        A column of whole numbers from 0: each row counts that many times. A null skips the row.

    Examples
    --------
    >>> pl.DataFrame({"n": [7, 1, 7, 3, 1, 7]}).select(sketch.approx_top_k("n", k=2)).item().struct.unnest().rows()
    [(7, 3, 3, 3), (1, 2, 2, 2)]
    """
    limit = whole_number(Parameter("k", 1, _MAX_CAPACITY), k)
    tracked = (
        min(max(4096, 100 * limit), _MAX_CAPACITY)
        if capacity is None
        else whole_number(Parameter("capacity", limit, _MAX_CAPACITY), capacity)
    )
    inputs = all_columns(columns, second_input("weight", weight))
    sketches = frequency.frequent_items(inputs, k=tracked, weight=weight)
    return map_elementwise([null_like(inputs), sketches], items_dtype(pl.self_dtype()), _top_items, limit)


def _top_items(dtype_carrier: pl.Series, sketches: pl.Series, limit: int) -> pl.Series:
    return listed_items(sketches, dtype_carrier.dtype, limit)
