"""`min`, `max`, `first` and `last` for the dtypes that do not fit a slot, such as text and lists."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import binary_series, deep_copy, spans_of
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.core.jit import UInt32s
from polars_sketch.stream.planning.operations import Builtin
from polars_sketch.stream.states.builtin.partial_aggregates import PartialAggregate, Reducer
from polars_sketch.stream.states.state import GroupedInput

# A morsel of at most this many rows is kept unreduced, because a Polars query would cost more than it saves.
_MAX_UNREDUCED_ROWS = 1 << 12


def detached_copy(values: pl.Series) -> pl.Series:
    """Return a copy that shares no memory with the values.

    Without the copy, a partial result could keep a large batch alive, or lie in an array that the caller overwrites.
    """
    if isinstance(values.dtype, pl.String | pl.Binary):
        return binary_series(spans_of(values), is_text=values.dtype == pl.String)
    return values if values.dtype == pl.Object else deep_copy(values.to_frame()).to_series()


def in_group_order(values: pl.Series, group_ids: UInt32s, order: UInt32s, group_count: int) -> pl.Series:
    """Return the value of each group in `order`, or null for a group that is not in `group_ids`."""
    rows = np.full(group_count, len(group_ids), np.uint32)
    rows[group_ids] = np.arange(len(group_ids), dtype=np.uint32)
    return pl.concat([values, values.clear(1)]).gather(rows[order])


class PolarsReducer(Reducer):
    """Reduces with Polars' own `group_by` on the group ids. Its partial results are a Series."""

    def __init__(self, operation: Builtin, dtype: Any) -> None:
        name = "first" if dtype == pl.Null else operation.name
        value = pl.col("value")
        if name in ("first", "last") and operation.skips_nulls:
            value = value.drop_nulls()
        self._dtype = dtype
        self._reduction = getattr(value, name)()

    def reduce(self, values: ColumnView | None, grouped_input: GroupedInput) -> PartialAggregate:
        assert values is not None
        partial_aggregate = PartialAggregate(grouped_input.group_ids, values.series().alias("value"))
        group_ids, reduced = (
            self._reduce_by_group(partial_aggregate, grouped_input.group_count)
            if len(values) > _MAX_UNREDUCED_ROWS
            else partial_aggregate
        )
        return PartialAggregate(group_ids, detached_copy(reduced))

    def merge_all(
        self, merged: PartialAggregate | None, partial_aggregates: Sequence[PartialAggregate], group_count: int
    ) -> PartialAggregate:
        merged = merged or PartialAggregate(np.empty(0, np.uint32), pl.Series(dtype=self._dtype))
        if not partial_aggregates:
            return merged
        group_ids, values = zip(merged, *partial_aggregates, strict=True)
        return self._reduce_by_group(PartialAggregate(np.concatenate(group_ids), pl.concat(values)), group_count)

    def results(self, merged: PartialAggregate, order: UInt32s, group_count: int) -> pl.Series:
        return in_group_order(merged.values, merged.group_ids, order, group_count)

    def _reduce_by_group(self, partial_aggregate: PartialAggregate, group_count: int) -> PartialAggregate:
        rows = pl.DataFrame({"group": partial_aggregate.group_ids, "value": partial_aggregate.values})
        if group_count == 1 and len(rows):
            return PartialAggregate(np.zeros(1, np.uint32), rows.select(self._reduction).to_series())
        group_ids, values = rows.group_by("group").agg(self._reduction)
        return PartialAggregate(group_ids.to_numpy(), values)
