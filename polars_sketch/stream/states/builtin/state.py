"""The state of those of Polars' own aggregations whose partial result is one value of the output's dtype."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from polars_sketch.columns.buffers import unnamed
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.digits import MOST_DECIMAL_DIGITS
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

# Totals are kept wider than Polars gives them, so that a long stream neither wraps nor drifts.
_SMALL_INTEGERS = pl.Int8, pl.Int16, pl.UInt8, pl.UInt16
_WIDER: dict[Any, Any] = {
    **dict.fromkeys([*_SMALL_INTEGERS, pl.Int32], pl.Int64()),
    **dict.fromkeys([pl.Float16, pl.Float32], pl.Float64()),
    pl.UInt32: pl.UInt64(),
}
_SAFE_REACH = 0.99  # Below 1, as a reach is added up in floats.


class _Prepared(NamedTuple):
    dtype: Any
    part: PartialAggregate
    is_all_null: bool
    has_rows: bool
    reach: float


def counted(feed: GroupedInput) -> ColumnView | None:
    """What each row adds to a count of the values; None for a 1."""
    values = feed.input.values
    assert values is not None
    if not values.whole.has_nulls():
        return None
    return feed.once(("counted", values.origin), lambda: ColumnView(unnamed(values.series()).is_not_null()))


class BuiltinState(AggregateState):
    """A reducer does the work for one dtype. This class follows the dtypes, which may change between batches."""

    def __init__(self, name: str, operation: Builtin, *, has_keys: bool) -> None:
        self._name, self._operation = name, operation
        # Without keys there is a group even before any row. A stored `first` or `last` must tell that from a null row.
        self._is_null_without_rows = not has_keys and operation.name in ("first", "last")
        self._is_total = operation.name in TOTALS
        self._is_logical = operation.name in ("any", "all")
        self._is_extreme = operation.name in ("min", "max")
        self._dtype: Any = (
            pl.get_index_type() if operation.name in COUNTS else pl.Boolean() if self._is_logical else pl.Null()
        )
        self._void = True
        self.has_rows = False
        self._reach = 0.0  # No total takes more than this share of the dtype's range.
        self._pile = PartialAggregates(self._reducer_for(self._dtype))

    @property
    def dtype(self) -> Any:
        """The result's dtype."""
        return pl.Null() if self._is_null_without_rows and not self.has_rows else self._dtype

    def prepare(self, feed: GroupedInput) -> _Prepared:
        values = self._values_in(feed)
        dtype, mask = feed.input.dtype, feed.input.second_input
        if values is not None and mask is not None and self._operation.name != "len":
            kept = unnamed(mask.series()).fill_null(False)
            feed = feed.of_rows(feed.numbers[kept.to_numpy()])
            values = ColumnView(values.series().filter(kept))
        if values is not None and self._is_extreme and values.dtype.is_nested() and not self._void:
            # A struct sorts by its fields in their order, so they are put in that of the earlier batches first.
            common = common_dtype(self._dtype, values.dtype)
            values = values if common is None else ColumnView(cast_exactly(values.series().alias(self._name), common))
        if values is not None and not self._is_total:
            # Polars may plan another dtype than it computes, as for `fill_null` of an Enum.
            dtype = pl.Boolean() if self._is_logical else values.dtype
        is_empty = self._operation.name not in COUNTS and values is not None and is_all_null(values.series())
        return self._prepared(dtype, values, feed, is_empty)

    def commit(self, prepared: list[_Prepared], count: int) -> None:
        for new in prepared:
            common = self._common_dtype(new.dtype, new.is_all_null)
            self._void = self._void and new.is_all_null
            self.has_rows = self.has_rows or new.has_rows
            if common != self._dtype:
                known = self._cast(self._dtype, self._pile.joined(count), common, count)
                self._pile = PartialAggregates(self._reducer_for(common)).plus(known.part, count)
                self._dtype, self._reach = common, known.reach
            new = new if new.dtype == common else self._cast(new.dtype, new.part, common, count)
            self._pile = self._pile.plus(new.part, count)
            self._reach += new.reach

    def pause(self, count: int) -> None:
        if self._reach >= _SAFE_REACH:
            self._pile = self._pile.flushed(count)
            reducer, totals = self._pile.reducer, self._pile.joined(count)
            reducer.check(totals)
            self._reach = reducer.reach(totals, is_joined=True)

    def merge(self, series: pl.Series, numbers: UInt32s, count: int, dtype: Any = None) -> None:
        """Totals may be stored wider than their output's `dtype`. If that is None, they may stand for no rows."""
        name = self._operation.name
        if name in ("first", "last") and dtype is None and series.dtype == pl.Null:
            return  # The only group of a result that has met no row.
        dtype = series.dtype if dtype is None else dtype
        fits = dtype == pl.Boolean if self._is_logical else can_sum(dtype) or name != "sum"
        if not (dtype.is_integer() if name in COUNTS else fits):
            raise SketchError(f"the stored column {self._name!r} is {dtype}, which no {name} gives")
        self.commit([self._of_rows(dtype, series.cast(self._kept_as(dtype)), numbers, count)], count)
        self.pause(count)

    def result(self, order: UInt32s, count: int) -> pl.Series:
        if self.dtype == pl.Null:
            return pl.Series(dtype=pl.Null).clear(len(order))
        self.pause(count)
        self._pile = self._pile.flushed(count)
        return self._pile.reducer.results(self._pile.joined(count), order, count)

    def checkpoint(self) -> Callable[[], AggregateState]:
        return partial(copy.copy, copy.copy(self))

    def _values_in(self, feed: GroupedInput) -> ColumnView | None:
        """What each row adds; None for a 1."""
        name = self._operation.name
        values, second_input, dtype, _ = feed.input
        if name == "len":
            return second_input
        if name == "count":
            return counted(feed)
        assert values is not None
        if name == "null_count":
            return ColumnView(unnamed(values.series()).is_null())
        return values.cast(dtype) if name == "sum" and not _sums_as(values.dtype, dtype) else values

    def _prepared(self, dtype: Any, values: ColumnView | None, feed: GroupedInput, void: bool) -> _Prepared:
        reducer = self._pile.reducer if dtype == self._dtype else self._reducer_for(dtype)
        part = reducer.part(values, feed)
        return _Prepared(dtype, part, void, len(feed.numbers) > 0, reducer.reach(part))

    def _of_rows(self, dtype: Any, values: pl.Series, numbers: UInt32s, count: int) -> _Prepared:
        return self._prepared(
            dtype, ColumnView(values), GroupedInput(Input(None), numbers, count, 0, {}), is_all_null(values)
        )

    def _cast(self, old: Any, part: PartialAggregate, new: Any, count: int) -> _Prepared:
        numbers, values = self._reducer_for(old).as_rows(part)
        return self._of_rows(new, cast_exactly(values.alias(self._name), self._kept_as(new)), numbers, count)

    def _reducer_for(self, dtype: Any) -> Reducer:
        operation = self._operation
        if self._is_logical:
            return Logical(operation)
        if not (can_sum(dtype) and dtype != pl.Null if self._is_total else fits_a_slot(dtype)):
            return PolarsReducer(operation, dtype)
        if self._is_total:
            return Total(self._name, self._kept_as(dtype))
        if self._is_extreme:
            return Extreme(dtype, is_least=operation.name == "min")
        return FirstOrLast(operation, dtype)

    def _kept_as(self, dtype: Any) -> Any:
        """The dtype in which the partial results for an output of this dtype are kept."""
        if not self._is_total:
            return dtype
        return (
            pl.Decimal(MOST_DECIMAL_DIGITS, dtype.scale) if dtype.is_decimal() else _WIDER.get(dtype.base_type(), dtype)
        )

    def _common_dtype(self, dtype: Any, void: bool) -> Any:
        return widened_dtype(
            self._name, self._dtype, dtype, old_is_all_null=self._void, new_is_all_null=void, ordered=self._is_extreme
        )


def _sums_as(given: Any, total: Any) -> bool:
    """Whether values count the same units as their total does, so that they need no cast."""
    if given.is_decimal() and total.is_decimal():
        return given.scale == total.scale
    return (
        given == total
        or (given == pl.Boolean and total.is_integer())
        or (given in _SMALL_INTEGERS and total == pl.Int64)
    )
