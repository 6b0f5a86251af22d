"""`min`, `max`, `first` and `last` of the dtypes that fit no slot, such as text and lists. Polars reduces those."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import binary_series, own_copy, spans_of
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.core.jit import UInt32s
from polars_sketch.stream.planning.operations import Builtin
from polars_sketch.stream.states.builtin.partial_aggregates import PartialAggregate, Reducer
from polars_sketch.stream.states.state import GroupedInput

_FEW_ROWS = 1 << 12  # These wait as they are: a query of Polars' would cost more than they do.


class PolarsReducer(Reducer):
    def __init__(self, operation: Builtin, dtype: Any) -> None:
        name = "first" if dtype == pl.Null else operation.name
        value = pl.col("value")
        if name in ("first", "last") and operation.skips_nulls:
            value = value.drop_nulls()
        self._dtype = dtype
        self._reduction = getattr(value, name)()

    def part(self, values: ColumnView | None, feed: GroupedInput) -> PartialAggregate:
        """The rows may lie in an array that the caller fills again, or keep large ones alive, so they are copied."""
        assert values is not None
        part = PartialAggregate(feed.numbers, values.series().alias("value"))
        numbers, reduced = self._reduced(part, feed.group_count) if len(values) > _FEW_ROWS else part
        if isinstance(reduced.dtype, pl.String | pl.Binary):
            return PartialAggregate(numbers, binary_series(spans_of(reduced), is_text=reduced.dtype == pl.String))
        return PartialAggregate(
            numbers, reduced if reduced.dtype == pl.Object else own_copy(reduced.to_frame()).to_series()
        )

    def joined(self, known: PartialAggregate | None, parts: Sequence[PartialAggregate], count: int) -> PartialAggregate:
        known = known or PartialAggregate(np.empty(0, np.uint32), pl.Series(dtype=self._dtype))
        if not parts:
            return known
        numbers, values = zip(known, *parts, strict=True)
        return self._reduced(PartialAggregate(np.concatenate(numbers), pl.concat(values)), count)

    def as_rows(self, part: PartialAggregate) -> tuple[UInt32s, pl.Series]:
        return part

    def results(self, known: PartialAggregate, order: UInt32s, count: int) -> pl.Series:
        rows = np.full(count, len(known.numbers), np.uint32)
        rows[known.numbers] = np.arange(len(known.numbers), dtype=np.uint32)
        return pl.concat([known.values, known.values.clear(1)]).gather(rows[order])

    def _reduced(self, part: PartialAggregate, count: int) -> PartialAggregate:
        rows = pl.DataFrame({"group": part.numbers, "value": part.values})
        if count == 1 and len(rows):
            return PartialAggregate(np.zeros(1, np.uint32), rows.select(self._reduction).to_series())
        numbers, values = rows.group_by("group").agg(self._reduction)
        return PartialAggregate(numbers.to_numpy(), values)
