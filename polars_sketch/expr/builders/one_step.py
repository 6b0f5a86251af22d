"""Aggregations that build a sketch and query it in one step."""

from collections.abc import Sequence
from typing import cast

import polars as pl

from polars_sketch.columns.buffers import storage_dtype
from polars_sketch.core.errors import SketchError
from polars_sketch.expr.builders import distinct, frequency
from polars_sketch.expr.builders.quantile import exp_histogram
from polars_sketch.expr.options import all_columns, second_input, whole_number
from polars_sketch.expr.queries.distinct import estimate
from polars_sketch.expr.queries.frequency import items_dtype, listed_items
from polars_sketch.expr.queries.quantile import quantiles_of, requested_shares
from polars_sketch.expr.shapes import map_elementwise, null_like
from polars_sketch.expr.typed import Column, Columns, SketchExpr
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.registry import BY_NAME

_MAX_CAPACITY = 1 << 24
_DEFAULT_SCALE, _DEFAULT_MAX_BUCKETS = 6, 2048  # These are the defaults of `exp_histogram`.


def approx_n_unique(*columns: Columns, lg_k: int = 12) -> SketchExpr:
    """Count distinct values with `hll` in one step, as `UInt64`.

    Unlike Polars' own `n_unique`, it does not count null.

    Examples
    --------
    >>> pl.DataFrame({"user": ["ann", "bo", None, "ann"]}).select(sketch.approx_n_unique("user")).item()
    2
    """
    return cast(SketchExpr, estimate(distinct.hll(*columns, lg_k=lg_k)).round().cast(pl.UInt64))


def approx_quantile(
    column: Columns, q: float | Sequence[float], *, scale: int = 6, weight: Column | None = None
) -> SketchExpr:
    """Estimate quantiles of numbers or durations with `exp_histogram` and `quantile` in one step.

    The result is `Float64` for numbers, and has the column's own dtype for durations. It estimates the smallest value
    that has at least the fraction `q` of the rows at or below it, so nothing is interpolated. Nulls and NaN are
    skipped, and a group without values gives null. To store and merge, use `exp_histogram`. For dates and times, or for
    values that are far from zero but close together, use `kll`.

    Parameters
    ----------
    column
        A name, an expression, a selector or a list of these. Each column gives one output.
    q
        A number from 0 (the minimum) to 1 (the maximum). A list of numbers gives a `List`. It cannot be an expression.
    scale
        From 0 to 8, as for `exp_histogram`. The default gives an error of 0.54% of the value at most, and each step up
        halves that. This holds at least for values of one sign that span a factor of four billion.
    weight
        A column of whole numbers from 0: each row counts that many times. A null skips the row.

    Examples
    --------
    >>> times = pl.DataFrame({"ms": range(1, 1001)})
    >>> times.select(sketch.approx_quantile("ms", [0.5, 0.99, 1])).item().round().to_list()
    [498.0, 986.0, 1000.0]
    """
    if isinstance(q, pl.Expr):
        raise SketchError(
            "q must be a number from 0 to 1, or a list of those, got an expression; for a q that differs between "
            "groups, aggregate with sketch.exp_histogram and pass the expression to sketch.quantile"
        )
    shares, is_list = requested_shares(q)
    inputs = all_columns((column,))
    # A dtype expression cannot choose between two dtypes, so Polars infers this one by calling the function.
    dtype_carrier = map_elementwise([null_like(inputs)], None, _nulls_of_quantile_dtype)
    # A finer scale needs more buckets for the same range of values. Without them, it would be coarsened again.
    extra_steps = max(whole_number(BY_NAME["exp_histogram"].extra, scale) - _DEFAULT_SCALE, 0)
    sketches = exp_histogram(inputs, scale=scale, max_buckets=_DEFAULT_MAX_BUCKETS << extra_steps, weight=weight)
    dtype = pl.self_dtype().wrap_in_list() if is_list else pl.self_dtype()
    return map_elementwise([dtype_carrier, sketches], dtype, _quantiles_like, shares, is_list)


def approx_median(*columns: Columns, scale: int = 6, weight: Column | None = None) -> SketchExpr:
    """Estimate the median of numbers or durations in one step, as `approx_quantile` does for a `q` of 0.5.

    For an even number of rows it estimates the lower of the two middle values, whereas Polars' `median` averages them.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one median. By default, all columns except the keys.
    scale
        From 0 to 8, as for `approx_quantile`. The default gives an error of 0.54% of the value at most.
    weight
        A column of whole numbers from 0: each row counts that many times. A null skips the row.

    Examples
    --------
    >>> pl.DataFrame({"ms": [10, 20, None, 90]}).select(sketch.approx_median("ms").round()).item()
    20.0
    """
    return approx_quantile(all_columns(columns, second_input("weight", weight)), 0.5, scale=scale, weight=weight)


def _nulls_of_quantile_dtype(dtype_carrier: pl.Series) -> pl.Series:
    """Return nulls of the dtype that quantiles of this input have. The builder refuses any unsuitable dtype."""
    dtype = storage_dtype(dtype_carrier.dtype)
    return pl.Series(dtype=dtype if dtype == pl.Duration else pl.Float64).clear(len(dtype_carrier))


def _quantiles_like(dtype_carrier: pl.Series, sketches: pl.Series, shares: list[float], is_list: bool) -> pl.Series:
    return quantiles_of(sketches, shares, is_list, dtype_carrier.dtype)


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
