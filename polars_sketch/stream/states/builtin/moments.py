"""The aggregate state of `mean`, `var` and `std`."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import masked_series, unnamed
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.time_units import ticks_in
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Flags, Floats, IntRows, UInt32s
from polars_sketch.core.moments import means_of
from polars_sketch.stream.planning.operations import Builtin
from polars_sketch.stream.states.builtin import slots
from polars_sketch.stream.states.builtin.in_slots import SlotReducer, Total
from polars_sketch.stream.states.builtin.partial_aggregates import PartialAggregate, PartialAggregates
from polars_sketch.stream.states.builtin.state import count_increments
from polars_sketch.stream.states.state import AggregateState, GroupedInput


class MomentsState(AggregateState):
    """Keeps each group's total and count for `mean`, or its moments for `var` and `std`.

    These aggregations cannot be resumed from a stored result, so only `group_by` uses them, and all their rows have the
    same dtype.
    """

    def __init__(self, name: str, operation: Builtin) -> None:
        self._name, self._operation = name, operation
        self._input_dtype: Any = pl.Null()
        self._dtype: Any = pl.Float64()
        self._aggregates: list[PartialAggregates] = []

    def prepare(self, grouped_input: GroupedInput) -> tuple[Any, Any, list[PartialAggregate]]:
        input_values = grouped_input.input.values
        assert input_values is not None
        values = self._to_reducible(input_values, grouped_input)
        inputs = [values, count_increments(grouped_input)] if self._operation.name == "mean" else [values]
        partial_aggregates = [
            reducer.reduce(column, grouped_input)
            for reducer, column in zip(self._reducers(input_values.dtype), inputs, strict=True)
        ]
        return input_values.dtype, grouped_input.input.dtype, partial_aggregates

    def commit(self, prepared: list[tuple[Any, Any, list[PartialAggregate]]], group_count: int) -> None:
        for input_dtype, self._dtype, partial_aggregates in prepared:
            if not self._aggregates:
                self._input_dtype, self._aggregates = (
                    input_dtype,
                    list(map(PartialAggregates, self._reducers(input_dtype))),
                )
            if input_dtype != self._input_dtype:
                raise SketchError(
                    f"the input of {self._name!r} has come both as {self._input_dtype} and as {input_dtype}"
                )
            self._aggregates = [
                aggregate.with_added(partial_aggregate, group_count)
                for aggregate, partial_aggregate in zip(self._aggregates, partial_aggregates, strict=True)
            ]

    def merge(self, series: pl.Series, group_ids: UInt32s, group_count: int) -> None:
        raise SketchError(f"the stored {self._operation.name} {self._name!r} cannot be resumed")

    def result(self, order: UInt32s, group_count: int) -> pl.Series:
        aggregates = self._aggregates or map(PartialAggregates, self._reducers(self._input_dtype))
        words = [aggregate.merge_all(group_count).values.take(order, axis=0) for aggregate in aggregates]
        with np.errstate(all="ignore"):
            values = masked_series(
                *(self._means if self._operation.name == "mean" else self._variances_or_stds)(*words)
            )
        return (self._as_ticks(values) if self._dtype.is_temporal() else values).cast(self._dtype)

    def checkpoint(self) -> Callable[[], AggregateState]:
        return partial(copy.copy, copy.copy(self))

    def _reducers(self, input_dtype: Any) -> list[SlotReducer]:
        if self._operation.name != "mean":
            return [SlotReducer(slots.MOMENTS, pl.Float64())]
        return [self._total_for(input_dtype), Total(self._name, pl.Int64())]

    def _total_for(self, input_dtype: Any) -> Total:
        return Total(self._name, input_dtype if _has_exact_total(input_dtype) else pl.Float64())

    def _to_reducible(self, values: ColumnView, grouped_input: GroupedInput) -> ColumnView:
        """Return the values unchanged if the slots can reduce their dtype, and otherwise cast to Float64."""
        dtype, name = values.dtype, self._operation.name
        check_has_moment(self._name, name, dtype)
        if dtype.is_float() or (name == "mean" and _has_exact_total(dtype)):
            return values

        def as_floats() -> ColumnView:
            series = unnamed(values.series())
            return ColumnView((series.to_physical() if dtype.is_temporal() else series).cast(pl.Float64))

        return grouped_input.compute_once(("floats", values.origin), as_floats)

    def _means(self, totals: IntRows, counts: IntRows) -> tuple[Floats, Flags]:
        """Return each group's mean, and whether the group has had a value."""
        input_dtype = self._input_dtype
        if not _has_exact_total(input_dtype):
            return means_of(totals, counts[:, 0].copy()), counts[:, 0] > 0
        means = (
            self._total_for(input_dtype).as_floats(totals)
            * (ticks_in("D", "us") if input_dtype == pl.Date else 1)
            / counts[:, 0]
        )
        return means / 10.0 ** getattr(input_dtype, "scale", 0), counts[:, 0] > 0

    def _variances_or_stds(self, moments: IntRows) -> tuple[Floats, Flags]:
        """Return each group's variance or standard deviation, and whether the group has more than `ddof` values."""
        _, _, squares, counts = moments.view(np.float64).T
        variances = squares / (counts - self._operation.ddof)
        return np.sqrt(variances) if self._operation.name == "std" else variances, counts > self._operation.ddof

    def _as_ticks(self, values: pl.Series) -> pl.Series:
        """Convert floats to the Int64 in which a time or a duration is stored."""
        if (values.abs() > 2.0**63).any():
            raise SketchError(
                f"the output {self._name!r} lies beyond the range of {self._dtype}; cast to numbers first"
            )
        # The largest Int64 rounds up to 2^63 as a float, so it has to be clipped.
        return values.cast(pl.Int128).clip(upper_bound=2**63 - 1).cast(pl.Int64)


def check_has_moment(output: str, moment: str, dtype: Any) -> None:
    """Raise unless values of this dtype have a `moment`, which is "mean", "var" or "std"."""
    is_number = dtype.is_numeric() or dtype in (pl.Boolean, pl.Null)
    if not (is_number or (dtype.is_temporal() and (moment == "mean" or (moment == "std" and dtype == pl.Duration)))):
        raise SketchError(f"the output {output!r} takes the {moment} of {dtype} values; cast them to numbers")


def _has_exact_total(dtype: Any) -> bool:
    """Return whether integer slots can sum this dtype. They are signed, which rules out UInt64 and UInt128."""
    return not (dtype.is_float() or dtype in (pl.UInt64, pl.UInt128, pl.Null))
