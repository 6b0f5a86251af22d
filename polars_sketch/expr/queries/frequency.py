"""Queries on how often values occur."""

from typing import Any

import numpy as np
import polars as pl

from polars_sketch.batch import listing, querying
from polars_sketch.batch.reading import CachedReader
from polars_sketch.columns.buffers import list_series, masked_series, struct_series, validity
from polars_sketch.columns.canonical import Values, canonical, label_of
from polars_sketch.columns.kept_values import kept_values
from polars_sketch.core.jit import Floats, Ints
from polars_sketch.core.spans import Rows, offsets_of
from polars_sketch.core.tokens import MAX_WEIGHT
from polars_sketch.expr.options import as_single_expr, value_dtype, whole_number
from polars_sketch.expr.queries.arguments import aligned, ask, look_up, paired
from polars_sketch.expr.queries.probes import warn_of_type_mismatch
from polars_sketch.expr.shapes import map_elementwise
from polars_sketch.expr.typed import Columns, SketchExpr
from polars_sketch.kinds.contract import Sketches
from polars_sketch.kinds.interfaces import (
    COUNT,
    SLACK,
    CountsByFrequency,
    HasMoments,
    ListsItems,
    LooksUpFrequency,
    SizesJoins,
)
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.stream.stored import stored_spans

_LIMIT = Parameter("limit", 0, MAX_WEIGHT)
_COUNTS = "count", "lower", "upper"
_TIMES = Parameter("k", 1, MAX_WEIGHT)


def frequency(column: Columns, value: Any) -> SketchExpr:
    """How often `value` occurred, as `Float64`. A null sketch or a null value gives null.

    `exact` is exact, `count_min` is never too low, and `count_sketch` is unbiased, so that it can
    be negative for a rare value. `frequent_items` gives the `count` that `items` lists, or else 0.

    Parameters
    ----------
    column
        Sketches of one of those kinds.
    value
        A literal or an expression. A `str` is a literal here; use `pl.col` for a column. Give it the sketched column's
        type, as in `pl.lit(0.1, pl.Float32)`: 0.1 is a different value in Float32, Float64 and Decimal, and struct
        fields are compared by position.

    Warns
    -----
    SketchWarning
        If the sketch keeps values, but none of a matching type, as when you look for a string among Dates.

    Examples
    --------
    >>> words = pl.DataFrame({"word": ["to", "be", "or", "not", "to", "be"]}).select(sketch.exact("word"))
    >>> words.select(sketch.frequency("word", "be")).item()
    2.0
    """
    return look_up(column, value, pl.Float64, _frequency)


def items(column: Columns, dtype: Any = pl.String, *, limit: int | None = None) -> SketchExpr:
    """The kept values as `List(Struct{value, count, lower, upper})`, most frequent first. A null gives null.

    For the samples, `exact` and `frequent_items`. `count` is how many occurrences were counted,
    and the true number lies from `lower` to `upper`; the three differ only for `frequent_items`.

    Parameters
    ----------
    column
        Sketches of one of those kinds.
    dtype
        The dtype of the sketched values, or any dtype that holds them all unchanged. Struct fields are matched by
        position. It may be `pl.dtype_of(...)` of a column in the same frame. `String` also works for a sketch of mixed
        types, which no other dtype can hold. It shows numbers as digits, bytes that are not UTF-8 as `0xff`, lists as
        `[1, "a"]` and structs as `{1, "a"}`. Such a sketch does not record which of its numbers were Booleans, dates or
        times, so those appear as 0 or 1, days and microseconds. 1 and "1" stay two items.
    limit
        The maximum number of values to list.

    Examples
    --------
    >>> counts = pl.DataFrame({"n": [1, 2, 2]}).select(sketch.exact("n"))
    >>> counts.select(sketch.items("n", pl.Int64)).item().struct.unnest().rows()
    [(2, 2, 2, 2), (1, 1, 1, 1)]
    """
    max_items = None if limit is None else whole_number(_LIMIT, limit)
    if isinstance(dtype, pl.DataTypeExpr):
        # Pass the dtype to the function as the dtype of a null literal.
        return map_elementwise(
            [as_single_expr(column), pl.lit(None).cast(dtype)], items_dtype(dtype), _items_like, max_items
        )
    value = value_dtype(dtype)
    return map_elementwise([as_single_expr(column)], items_dtype(value), listed_items, value, max_items)


def mice(column: Columns, k: int) -> SketchExpr:
    """How many distinct values occurred fewer than `k` times, as `Float64`. For the samples and `exact`.

    Examples
    --------
    >>> words = pl.DataFrame({"word": ["to", "be", "or", "to"]}).select(sketch.distinct_sample("word"))
    >>> words.select(sketch.mice("word", 2)).item()
    2.0
    """
    return map_elementwise([as_single_expr(column)], pl.Float64, _mice, whole_number(_TIMES, k))


def elephants(column: Columns, k: int) -> SketchExpr:
    """How many distinct values occurred `k` times or more, as `Float64`. For the samples and `exact`.

    Examples
    --------
    >>> words = pl.DataFrame({"word": ["to", "be", "or", "to"]}).select(sketch.distinct_sample("word"))
    >>> words.select(sketch.elephants("word", 2)).item()
    1.0
    """
    return map_elementwise([as_single_expr(column)], pl.Float64, _elephants, whole_number(_TIMES, k))


def moment(column: Columns, k: int) -> SketchExpr:
    """The sum over the distinct values of their frequency to the power `k`, as `Float64`.

    `ams` and `exact` take any whole k from 1, and `count_sketch` takes 2. A moment beyond
    `Float64`, about 1.8e308, is infinite. A null gives null.

    Examples
    --------
    >>> letters = pl.DataFrame({"letter": list("abcbdacdabdcaab")}).select(sketch.exact("letter"))
    >>> letters.select(sketch.moment("letter", 2)).item()
    59.0
    """
    return map_elementwise([as_single_expr(column)], pl.Float64, _moment, whole_number(_TIMES, k))


def join_size(column: Columns, other: Columns) -> SketchExpr:
    """How many rows the inner join of two sketched columns has, as `Float64`. A null gives null.

    For `count_sketch` and `exact`. The estimate of `count_sketch` is unbiased, so it can be negative for a small join.

    Examples
    --------
    >>> keys = pl.DataFrame({"orders": [1, 1, 2], "visits": [1, 2, 2]}).select(sketch.count_sketch())
    >>> keys.select(sketch.join_size("orders", "visits")).item()
    4.0
    """
    return map_elementwise([as_single_expr(column), as_single_expr(other)], pl.Float64, _join_size)


def _frequency(sketches: pl.Series, probes: pl.Series, reader: CachedReader) -> pl.Series:
    label_of(probes.dtype)
    spans, probes, valid = paired(sketches, probes, LooksUpFrequency)
    values = canonical(probes)

    def compute(kind: LooksUpFrequency, batch: Sketches, sketch_indices: Ints, rows: Rows) -> Floats:
        warn_of_type_mismatch("frequency", kind, batch, sketch_indices, probes.dtype, values.tags[rows], valid[rows])
        return kind.frequency(
            batch, sketch_indices, querying.value_tokens(batch, sketch_indices, values.spans[rows], values.tags[rows])
        )

    results = querying.look_up(spans, len(probes), "frequency", LooksUpFrequency, compute, 0.0, reader)
    return masked_series(results, valid)


def items_dtype(value: Any) -> Any:
    fields = {"value": value, **dict.fromkeys(_COUNTS, pl.UInt64)}
    return (
        pl.struct_with_fields(fields).wrap_in_list()
        if isinstance(value, pl.DataTypeExpr)
        else pl.List(pl.Struct(fields))
    )


def _items_like(column: pl.Series, like: pl.Series, limit: int | None) -> pl.Series:
    return listed_items(column, like.dtype, limit)


def listed_items(column: pl.Series, dtype: Any, limit: int | None) -> pl.Series:
    stored = stored_spans(column, ListsItems)
    # Whether a sketch with floats is listed as text depends on all its values, so the limit cannot be applied yet.
    entries, item_offsets, labels = listing.most_frequent_first(stored, limit, floats_need_all=dtype == pl.String)
    stored_values, shown = Values.of_entries(entries, stored.owners), _first_rows_of_groups(item_offsets, limit)
    values, entries = kept_values(stored_values, item_offsets, labels, shown, dtype), entries[shown]
    if limit is not None:
        item_offsets = offsets_of(np.minimum(np.diff(item_offsets), limit))
    lower, slack = (pl.Series(entries[:, at].astype(np.uint64)) for at in (COUNT, SLACK))
    structs = struct_series({"value": values, "count": lower, "lower": lower, "upper": lower + slack}, None)
    return list_series(structs, item_offsets, validity(column))


def _first_rows_of_groups(item_offsets: Ints, limit: int | None) -> Rows:
    """Select the first `limit` rows of each group."""
    if limit is None:
        return slice(None)
    return np.arange(item_offsets[-1]) - np.repeat(item_offsets[:-1], np.diff(item_offsets)) < limit


def _mice(sketches: pl.Series, k: int) -> pl.Series:
    results = ask(sketches, "mice", CountsByFrequency, lambda kind, batch: kind.mice(batch, k))
    return masked_series(results, validity(sketches))


def _elephants(sketches: pl.Series, k: int) -> pl.Series:
    results = ask(sketches, "elephants", CountsByFrequency, lambda kind, batch: kind.elephants(batch, k))
    return masked_series(results, validity(sketches))


def _moment(sketches: pl.Series, k: int) -> pl.Series:
    results = ask(sketches, "moment", HasMoments, lambda kind, batch: kind.moment(batch, k))
    return masked_series(results, validity(sketches))


def _join_size(column: pl.Series, other: pl.Series) -> pl.Series:
    left, right = aligned(SizesJoins, column, other)
    (results,) = querying.compare(left, right, "join_size", SizesJoins, lambda kind, *pair: kind.join_size(*pair))
    return masked_series(results, querying.both_present(left, right))
