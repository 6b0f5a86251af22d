"""The aggregate state of the built-in aggregations whose partial result is one value, such as `sum` and `max`.

`mean`, `var` and `std` are in `moments.py`, and `min_by` and `max_by` are in `extreme_rows.py`. A total is the result
of `sum`, `len`, `count` or `null_count`.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from polars_sketch.columns.buffers import unnamed
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.digits import MAX_DECIMAL_DIGITS
from polars_sketch.columns.dtype_rules import common_dtype, widened_dtype
from polars_sketch.columns.exact_casts import cast_exactly
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import UInt32s
from polars_sketch.stream.all_null_columns import is_all_null
from polars_sketch.stream.planning.operations import COUNTS, TOTALS, Builtin, can_sum
from polars_sketch.stream.sources.morsels import Input
from polars_sketch.stream.states.builtin.in_polars import PolarsReducer
from polars_sketch.stream.states.builtin.in_slots import Extreme, FirstOrLast, Logical, Total, fits_a_slot
from polars_sketch.stream.states.builtin.partial_aggregates import PartialAggregate, PartialAggregates, Reducer
from polars_sketch.stream.states.state import AggregateState, GroupedInput

# Totals are accumulated in a wider dtype than Polars gives them, so that a long stream neither wraps around nor loses
# precision.
_SMALL_INTEGERS = pl.Int8, pl.Int16, pl.UInt8, pl.UInt16
_WIDER_TOTAL_DTYPES: dict[Any, Any] = {
    **dict.fromkeys([*_SMALL_INTEGERS, pl.Int32], pl.Int64()),
    **dict.fromkeys([pl.Float16, pl.Float32], pl.Float64()),
    pl.UInt32: pl.UInt64(),
}
# Checking every total for overflow is slow. So each morsel reports the largest fraction of the dtype's range that it
# can add to a total, and the check runs once those fractions add up to this. It is below 1 to allow for their rounding.
_SAFE_RANGE_FRACTION = 0.99


class _Prepared(NamedTuple):
    """The partial results of one morsel, with the output dtype that they were reduced for."""

    dtype: Any
    partial_aggregate: PartialAggregate
    is_all_null: bool
    has_rows: bool
    range_fraction: float  # See `Reducer.range_fraction`.


def wide_total_dtype(dtype: Any) -> Any:
    """Return the dtype in which a total is accumulated, given the dtype that Polars gives it."""
    if dtype.is_decimal():
        return pl.Decimal(MAX_DECIMAL_DIGITS, dtype.scale)
    return _WIDER_TOTAL_DTYPES.get(dtype.base_type(), dtype)


def count_increments(grouped_input: GroupedInput) -> ColumnView | None:
    """Return what each row adds to a count of non-null values, or None if every row adds 1."""
    values = grouped_input.input.values
    assert values is not None
    if not values.whole.has_nulls():
        return None
    return grouped_input.compute_once(
        ("counted", values.origin), lambda: ColumnView(unnamed(values.series()).is_not_null())
    )


class BuiltinState(AggregateState):
    """Holds each group's partial result, and the output's dtype, which may change between batches.

    A `Reducer` for the current dtype does the arithmetic. When the dtype changes, the partial results are cast.
    """

    def __init__(self, name: str, operation: Builtin, *, has_keys: bool) -> None:
        self._name, self._operation = name, operation
        # Without keys, the result has one row even before any input. A `first` or `last` is then null, as it is after
        # a null value. To resume from a stored result we must tell these apart, so the dtype is Null until a row comes.
        self._is_null_without_rows = not has_keys and operation.name in ("first", "last")
        self._is_total = operation.name in TOTALS
        self._is_logical = operation.name in ("any", "all")
        self._is_extreme = operation.name in ("min", "max")
        self._dtype: Any = (
            pl.get_index_type() if operation.name in COUNTS else pl.Boolean() if self._is_logical else pl.Null()
        )
        self._is_all_null = True
        self.has_rows = False
        self._range_fraction = 0.0  # An upper bound on the fraction of the dtype's range that any total uses.
        self._aggregates = PartialAggregates(self._reducer_for(self._dtype))

    @property
    def dtype(self) -> Any:
        """The result's dtype."""
        return pl.Null() if self._is_null_without_rows and not self.has_rows else self._dtype

    def prepare(self, grouped_input: GroupedInput) -> _Prepared:
        values = self._row_contributions(grouped_input)
        dtype, mask = grouped_input.input.dtype, grouped_input.input.second_input
        if values is not None and mask is not None and self._operation.name != "len":
            passes_filter = unnamed(mask.series()).fill_null(False)
            grouped_input = grouped_input.with_rows(grouped_input.group_ids[passes_filter.to_numpy()])
            values = ColumnView(values.series().filter(passes_filter))
        if values is not None and self._is_extreme and values.dtype.is_nested() and not self._is_all_null:
            # Structs are compared field by field, so the fields are first put in the order that earlier batches had.
            common = common_dtype(self._dtype, values.dtype)
            values = values if common is None else ColumnView(cast_exactly(values.series().alias(self._name), common))
        if values is not None and not self._is_total:
            # Polars may plan one dtype and compute another, as for `fill_null` of an Enum.
            dtype = pl.Boolean() if self._is_logical else values.dtype
        has_no_values = self._operation.name not in COUNTS and values is not None and is_all_null(values.series())
        return self._reduce(dtype, values, grouped_input, has_no_values)

    def commit(self, prepared: list[_Prepared], group_count: int) -> None:
        for item in prepared:
            common = self._common_dtype(item.dtype, item.is_all_null)
            self._is_all_null = self._is_all_null and item.is_all_null
            self.has_rows = self.has_rows or item.has_rows
            if common != self._dtype:
                recast = self._cast(self._dtype, self._aggregates.merge_all(group_count), common, group_count)
                self._aggregates = PartialAggregates(self._reducer_for(common)).with_added(
                    recast.partial_aggregate, group_count
                )
                self._dtype, self._range_fraction = common, recast.range_fraction
            item = item if item.dtype == common else self._cast(item.dtype, item.partial_aggregate, common, group_count)
            self._aggregates = self._aggregates.with_added(item.partial_aggregate, group_count)
            self._range_fraction += item.range_fraction

    def end_update(self, group_count: int) -> None:
        """Raise if a total has overflowed. The totals are only inspected if one may be near its limit."""
        if self._range_fraction >= _SAFE_RANGE_FRACTION:
            self._aggregates = self._aggregates.flushed(group_count)
            reducer, totals = self._aggregates.reducer, self._aggregates.merge_all(group_count)
            reducer.check_overflow(totals)
            self._range_fraction = reducer.range_fraction(totals, is_merged=True)

    def merge(self, series: pl.Series, group_ids: UInt32s, group_count: int, dtype: Any = None) -> None:
        """Merge in a column of an earlier result.

        `dtype` is the output's dtype. It may be narrower than the column's, because a snapshot keeps its totals wide.
        If `dtype` is None, the column's own dtype is used, and a `first` or `last` column of dtype Null means that the
        earlier result had seen no rows.
        """
        name = self._operation.name
        if name in ("first", "last") and dtype is None and series.dtype == pl.Null:
            return  # This is the only group of a result that has seen no row.
        dtype = series.dtype if dtype is None else dtype
        is_possible_dtype = dtype == pl.Boolean if self._is_logical else can_sum(dtype) or name != "sum"
        if not (dtype.is_integer() if name in COUNTS else is_possible_dtype):
            raise SketchError(f"the stored column {self._name!r} is {dtype}, which no {name} gives")
        self.commit(
            [self._reduce_series(dtype, series.cast(self._partial_dtype(dtype)), group_ids, group_count)],
            group_count,
        )
        self.end_update(group_count)

    def result(self, order: UInt32s, group_count: int) -> pl.Series:
        if self.dtype == pl.Null:
            return pl.Series(dtype=pl.Null).clear(len(order))
        self.end_update(group_count)
        self._aggregates = self._aggregates.flushed(group_count)
        return self._aggregates.reducer.results(self._aggregates.merge_all(group_count), order, group_count)

    def checkpoint(self) -> Callable[[], AggregateState]:
        return partial(copy.copy, copy.copy(self))

    def _row_contributions(self, grouped_input: GroupedInput) -> ColumnView | None:
        """Return the column that is reduced, or None if every row adds 1 to a count.

        For `len`, that column is the mask of its filter, if it has one.
        """
        name = self._operation.name
        values, second_input, dtype, _ = grouped_input.input
        if name == "len":
            return second_input
        if name == "count":
            return count_increments(grouped_input)
        assert values is not None
        if name == "null_count":
            return ColumnView(unnamed(values.series()).is_null())
        return values.cast(dtype) if name == "sum" and not _sums_without_cast(values.dtype, dtype) else values

    def _reduce(self, dtype: Any, values: ColumnView | None, grouped_input: GroupedInput, all_null: bool) -> _Prepared:
        reducer = self._aggregates.reducer if dtype == self._dtype else self._reducer_for(dtype)
        partial_aggregate = reducer.reduce(values, grouped_input)
        return _Prepared(
            dtype,
            partial_aggregate,
            all_null,
            len(grouped_input.group_ids) > 0,
            reducer.range_fraction(partial_aggregate),
        )

    def _reduce_series(self, dtype: Any, values: pl.Series, group_ids: UInt32s, group_count: int) -> _Prepared:
        return self._reduce(
            dtype, ColumnView(values), GroupedInput(Input(None), group_ids, group_count, 0, {}), is_all_null(values)
        )

    def _cast(self, old_dtype: Any, partial_aggregate: PartialAggregate, new_dtype: Any, group_count: int) -> _Prepared:
        """Convert partial results to another output dtype, by reducing them again as if they were rows."""
        group_ids, values = self._reducer_for(old_dtype).as_rows(partial_aggregate)
        return self._reduce_series(
            new_dtype,
            cast_exactly(values.alias(self._name), self._partial_dtype(new_dtype)),
            group_ids,
            group_count,
        )

    def _reducer_for(self, dtype: Any) -> Reducer:
        operation = self._operation
        if self._is_logical:
            return Logical(operation)
        if not (can_sum(dtype) and dtype != pl.Null if self._is_total else fits_a_slot(dtype)):
            return PolarsReducer(operation, dtype)
        if self._is_total:
            return Total(self._name, self._partial_dtype(dtype))
        if self._is_extreme:
            return Extreme(dtype, is_min=operation.name == "min")
        return FirstOrLast(operation, dtype)

    def _partial_dtype(self, dtype: Any) -> Any:
        """Return the dtype in which the partial results for an output of this dtype are kept."""
        return wide_total_dtype(dtype) if self._is_total else dtype

    def _common_dtype(self, dtype: Any, all_null: bool) -> Any:
        return widened_dtype(
            self._name,
            self._dtype,
            dtype,
            old_is_all_null=self._is_all_null,
            new_is_all_null=all_null,
            ordered=self._is_extreme,
        )


def _sums_without_cast(input_dtype: Any, total_dtype: Any) -> bool:
    """Return whether the values are in the same units as their total, so that they can be added without a cast."""
    if input_dtype.is_decimal() and total_dtype.is_decimal():
        return input_dtype.scale == total_dtype.scale
    return (
        input_dtype == total_dtype
        or (input_dtype == pl.Boolean and total_dtype.is_integer())
        or (input_dtype in _SMALL_INTEGERS and total_dtype == pl.Int64)
    )
