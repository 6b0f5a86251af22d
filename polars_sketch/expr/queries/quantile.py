"""Queries on the distribution of ordered values."""

import datetime as dt
import numbers
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, cast

import numpy as np
import polars as pl

from polars_sketch.batch import querying
from polars_sketch.batch.compatibility import describe
from polars_sketch.batch.reading import read
from polars_sketch.columns import ordered
from polars_sketch.columns.buffers import binary_series, list_series, masked_series, validity
from polars_sketch.columns.digits import nearest_floats
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import INT_MAX, Floats, Ints
from polars_sketch.core.spans import Rows
from polars_sketch.core.value_types import NARROW, WHOLE
from polars_sketch.expr.options import as_single_expr, literal, value_dtype
from polars_sketch.expr.queries.arguments import paired
from polars_sketch.expr.shapes import map_elementwise
from polars_sketch.expr.typed import Columns, SketchExpr
from polars_sketch.kinds.contract import NO_KIND, Sketches
from polars_sketch.kinds.interfaces import HasBuckets, HasQuantiles
from polars_sketch.kinds.registry import BY_NAME
from polars_sketch.stream.stored import stored_spans

_BUCKETS = pl.List(pl.Struct({"lower": pl.Float64, "upper": pl.Float64, "count": pl.UInt64}))


def quantile(column: Columns, q: float | Sequence[float] | pl.Expr, *, dtype: Any = pl.Float64) -> SketchExpr:
    """The smallest value that has at least the fraction `q` of the rows at or below it. Nothing is interpolated.

    For `exp_histogram` and `kll`. A null or an empty sketch gives null.

    Parameters
    ----------
    column
        Sketches of one of those kinds.
    q
        A number from 0 (the minimum) to 1 (the maximum), or an expression for such a number. A list of numbers gives a
        `List`.
    dtype
        The dtype of the result: a float, or the dtype that the values had. With a numeric dtype, dates are given in
        days and other times in microseconds, or in nanoseconds for a `kll` of nanoseconds. An `exp_histogram` does not
        record whether it had numbers or durations: as a Duration, its numbers count microseconds. A number that the
        sketch keeps as a float is converted to the shortest decimal that rounds to that float, so 15 digits come back
        unchanged, and so do the dtype's minimum and maximum. A quantile that does not fit the dtype is an error.

    Examples
    --------
    >>> times = pl.DataFrame({"ms": [10, 20, 30, 40]}).select(sketch.kll("ms"))
    >>> times.select(sketch.quantile("ms", [0, 0.5, 0.6, 1], dtype=pl.Int64)).item().to_list()
    [10, 20, 30, 40]
    """
    result_dtype = value_dtype(dtype)
    if not result_dtype.is_numeric() and not result_dtype.is_temporal():
        raise SketchError(f"dtype must be a numeric or a temporal one, got {result_dtype}")
    if isinstance(q, pl.Expr):
        return map_elementwise([as_single_expr(column), q], result_dtype, _quantile_by_row, result_dtype)
    shares, is_list = requested_shares(q)
    return map_elementwise(
        [as_single_expr(column)],
        pl.List(result_dtype) if is_list else result_dtype,
        quantiles_of,
        shares,
        is_list,
        result_dtype,
    )


def cdf(column: Columns, value: Any) -> SketchExpr:
    """The share of the rows at or below `value`, a literal or an expression, as `Float64`.

    For `kll`, and for `exp_histogram`, which counts the whole bucket that the value is in. A null or an empty
    sketch gives null, and so does a value that is null or NaN. For a Float32 column give a Float32 value, as in
    `pl.lit(0.1, pl.Float32)`, which is slightly more than 0.1. Where the sketch keeps floats, the value is
    rounded to `Float64` as the rows were.

    Examples
    --------
    >>> times = pl.DataFrame({"ms": [10, 20, 30, 40]}).select(sketch.exp_histogram("ms"))
    >>> times.select(sketch.cdf("ms", 30)).item()
    0.75
    """
    if type(value) is dt.timedelta and abs(value) > dt.timedelta(microseconds=INT_MAX):
        # Only the unit of milliseconds reaches as far as `timedelta.max`. No row has a finer value there, so rounding
        # down does not change the result.
        value -= dt.timedelta(microseconds=value.microseconds % 1000)
    return map_elementwise([as_single_expr(column), literal(value)], pl.Float64, _cdf)


def buckets(column: Columns) -> SketchExpr:
    """The buckets of an `exp_histogram` that hold values, ascending, as `List(Struct{lower, upper, count})`.

    A bucket includes its edge that is further from zero. Zero and each infinity have a bucket of zero width. A null
    gives null.

    Examples
    --------
    >>> times = pl.DataFrame({"ms": [0, 3, 4, 5]}).select(sketch.exp_histogram("ms", scale=0))
    >>> times.select(sketch.buckets("ms")).item().struct.unnest().rows()
    [(0.0, 0.0, 1), (2.0, 4.0, 2), (4.0, 8.0, 1)]
    """
    return map_elementwise([as_single_expr(column)], _BUCKETS, _buckets)


def from_kll(column: Columns, dtype: Any) -> SketchExpr:
    """Import another system's KLL sketches: validate them, and mark them with the type of their items.

    The DataSketches format does not record that type. Spark clears the mark when it merges, so call this again on any
    sketch that comes back from Spark. A null gives null.

    Parameters
    ----------
    column
        Serialized KLL sketches from Spark or DataSketches.
    dtype
        `Int64`, `Float64`, `Float32` or `Int32`; or a temporal dtype whose days, microseconds or nanoseconds the
        64-bit items count. Only their width can be checked: a wrong dtype of the right width gives nonsense.

    Examples
    --------
    >>> theirs = pl.DataFrame({"s": [bytes.fromhex("02020f04c80008000700000000000000")]})
    >>> theirs.select(sketch.from_kll("s", pl.Int64).sketch.quantile(0.5)).item()
    7.0
    """
    result_dtype = value_dtype(dtype)
    if result_dtype not in (pl.Int64, pl.Float64, pl.Float32, pl.Int32) and not result_dtype.is_temporal():
        raise SketchError(f"dtype must be Int64, Float64, Float32, Int32 or a temporal one, got {result_dtype}")
    if getattr(result_dtype, "time_unit", None) == "ms":
        raise SketchError(
            "kll counts microseconds, also for a column of milliseconds. Pass the unit 'us' for sketches that began "
            "here or count microseconds, and Int64 for those that count milliseconds"
        )
    return map_elementwise([as_single_expr(column)], pl.Binary, _from_kll, result_dtype)


def requested_shares(q: Any) -> tuple[list[float], bool]:
    """Validate a `q` that is a number or a list. Return its fractions, and whether it is a list."""
    if isinstance(q, np.ndarray) and q.ndim == 0:
        q = q[()]
    is_list = isinstance(q, Iterable) and not isinstance(q, str)
    return [_share(share) for share in (q if is_list else [q])], is_list


def _share(q: Any) -> float:
    if isinstance(q, numbers.Real | Decimal) and not isinstance(q, bool) and q == q and 0 <= cast(float, q) <= 1:
        return float(str(q)) if isinstance(q, np.floating) else float(q)  # Float32's 0.1 means 0.1.
    raise SketchError(f"q must be a number from 0 to 1, or a list of those, got {q!r}")


def _shares(q: pl.Series) -> Floats:
    """Read a column of quantile fractions as `_share` reads a single one. A null gives 0."""
    if q.dtype == pl.Float16:  # Polars would print the digits of a Float32.
        distinct, positions = np.unique(q.fill_null(0).to_numpy().astype(np.float16), return_inverse=True)
        return distinct.astype(str).astype(np.float64)[positions]
    return np.where(q.is_null().to_numpy(), 0, nearest_floats(q.cast(pl.String) if q.dtype == pl.Float32 else q))


def quantiles_of(column: pl.Series, shares: list[float], is_list: bool, dtype: Any) -> pl.Series:
    """Return each sketch's quantiles as a list, or its only quantile unless `is_list` is set."""

    def compute(kind: HasQuantiles, batch: Sketches) -> Ints:
        return np.vstack([kind.item_types(batch), kind.quantile_table(batch, shares).T])

    results = querying.query_each(
        stored_spans(column, HasQuantiles), "quantile", HasQuantiles, compute, np.zeros(len(shares) + 1, np.int64)
    )
    values = _items_as_dtype(results[1:].T.ravel(), results[0].repeat(len(shares)), dtype)
    return list_series(values, np.arange(len(column) + 1) * len(shares), results[0] > 0) if is_list else values


def _quantile_by_row(column: pl.Series, q: pl.Series, dtype: Any) -> pl.Series:
    spans, q, valid = paired(column, q, HasQuantiles)
    if not q.dtype.is_numeric() and q.dtype != pl.Null:
        raise SketchError(f"q must be a number from 0 to 1, got a column of dtype {q.dtype}")
    shares = _shares(q)
    for extreme in (shares.min(initial=0), shares.max(initial=0)):
        _share(float(extreme))

    def compute(kind: HasQuantiles, batch: Sketches, sketch_indices: Ints, rows: Rows) -> tuple[Ints, Ints]:
        return kind.item_types(batch)[sketch_indices], kind.quantiles(batch, sketch_indices, shares[rows])

    item_types, words = querying.look_up(spans, len(q), "quantile", HasQuantiles, compute, (0, 0))
    return _items_as_dtype(words, item_types * valid, dtype)


def _items_as_dtype(words: Ints, item_types: Ints, dtype: Any) -> pl.Series:
    """Convert items of mixed item types to `dtype`. The result is null where the item type is 0."""
    converted, positions, count = [pl.Series(dtype=dtype).clear(1)], np.zeros(len(words), np.int64), 1
    for item_type in np.flatnonzero(np.bincount(item_types)[1:]) + 1:
        rows = item_types == item_type
        converted.append(ordered.as_dtype(words[rows], int(item_type), dtype))
        positions[rows], count = count + np.arange(len(converted[-1])), count + len(converted[-1])
    return pl.concat(converted).gather(positions)


def _cdf(column: pl.Series, values: pl.Series) -> pl.Series:
    ordered.item_type_of(values.dtype)
    spans, values, valid = paired(column, values, HasQuantiles)

    def compute(kind: HasQuantiles, batch: Sketches, sketch_indices: Ints, rows: Rows) -> tuple[Floats, Floats]:
        item_types = kind.item_types(batch)
        words = np.empty(len(sketch_indices), np.int64)
        has_any = np.empty(len(sketch_indices))
        for item_type in np.unique(item_types):
            has_type = item_types[sketch_indices] == item_type
            limits = ordered.limits(values.gather(np.arange(len(values))[rows][has_type]), item_type)
            words[has_type], has_any[has_type] = limits
        return kind.cdf(batch, sketch_indices, words) * has_any, np.ones(len(sketch_indices))

    shares, answered = querying.look_up(spans, len(values), "cdf", HasQuantiles, compute, (0.0, 0.0))
    if values.dtype.is_float():
        valid = valid & values.is_not_nan().fill_null(False).to_numpy()
    return masked_series(shares, valid & (answered > 0))


def _buckets(column: pl.Series) -> pl.Series:
    sketches = read(stored_spans(column, HasBuckets), HasBuckets)
    kinds = querying.split_for_query(sketches.headers, "buckets", HasBuckets)
    lists = [(rows, *kind.buckets(sketches[rows])) for kind, rows in kinds]
    results, offsets = querying.in_row_order(len(sketches), lists, np.empty((0, 3), np.int64))
    lower, upper, counts = results.T.copy()
    fields = {"lower": lower.view(np.float64), "upper": upper.view(np.float64), "count": counts.view(np.uint64)}
    return list_series(pl.DataFrame(fields).to_struct(), offsets, validity(column))


def _from_kll(column: pl.Series, dtype: Any) -> pl.Series:
    from polars_sketch.kinds.quantile.kll.serialization import mark  # The other queries here do not need `kll`.

    item_type = WHOLE | NARROW if dtype == pl.Int32 else ordered.item_type_of(dtype)
    spans = stored_spans(column, type(BY_NAME["kll"])).copy()
    mark(spans.arrays, item_type)
    try:
        headers = read(spans, type(BY_NAME["kll"])).headers
    except SketchError as error:
        remedy = "; Spark and kll keep all integers as Int64" if dtype == pl.Int32 else ""
        raise SketchError(f"{error}. Either it is damaged, or its items are not {dtype}{remedy}") from None
    is_other = (headers["extra"] | NARROW * headers["dense"] != item_type) & ~headers["empty"]
    wrong = (headers["kind"] != NO_KIND) & ((headers["kind"] != BY_NAME["kll"].code) | is_other)
    if wrong.any():
        raise SketchError(f"from_kll takes KLL sketches of {dtype} items, got {describe(headers[wrong][0])}")
    return binary_series(spans)
