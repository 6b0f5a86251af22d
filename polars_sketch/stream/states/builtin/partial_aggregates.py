"""Partial results that pile up, and are joined once they outweigh the groups. So a row costs constant time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl

from polars_sketch.columns.chunks import ColumnView
from polars_sketch.core.jit import UInt32s
from polars_sketch.stream.states.state import GroupedInput

_PENDING_ROWS_PER_GROUP = 2  # Parts are joined once they have so many rows for each group, and the spare ones.
_MIN_PENDING_ROWS = 1 << 16  # With few groups, joining more often would cost mostly Python.
_OVERHEAD_ROWS = 64  # The Python objects of a part count as so many more rows.


class PartialAggregate(NamedTuple):
    """Partial results in the order of their rows, in memory of their own. A group may have several, or none."""

    group_ids: UInt32s
    values: Any


class Reducer(ABC):
    """One aggregation of one dtype."""

    @abstractmethod
    def reduce(self, values: ColumnView | None, grouped_input: GroupedInput) -> PartialAggregate:
        """The partial results of one piece. Without values, each row counts 1."""

    @abstractmethod
    def merge_all(
        self, merged: PartialAggregate | None, partial_aggregates: Sequence[PartialAggregate], group_count: int
    ) -> PartialAggregate:
        """At most one result for each of `group_count` groups. `merged` is what an earlier call gave."""

    @abstractmethod
    def as_rows(self, partial_aggregate: PartialAggregate) -> tuple[UInt32s, pl.Series]:
        """Group numbers and values that would give the same results as the part, if they were taken in as rows."""

    @abstractmethod
    def results(self, merged: PartialAggregate, order: UInt32s, group_count: int) -> pl.Series:
        """The value of each of these groups."""

    def range_fraction(self, partial_aggregate: PartialAggregate, *, is_merged: bool = False) -> float:
        """The share of its dtype's range by which the part can move a total, where that must not wrap around."""
        return 0.0

    def check_overflow(self, partial_aggregate: PartialAggregate) -> None:  # noqa: B027
        """Raise if a total does not fit its dtype."""


@dataclass(frozen=True)
class PartialAggregates:
    """The joined results so far, and the parts that wait. A pile never changes, so holding one is a checkpoint."""

    reducer: Reducer
    _merged: PartialAggregate | None = None
    _pending: Any = None  # The latest part, paired with what waited before it.
    _pending_rows: int = 0

    def with_added(self, partial_aggregate: PartialAggregate, group_count: int) -> "PartialAggregates":
        extended = PartialAggregates(
            self.reducer,
            self._merged,
            (partial_aggregate, self._pending),
            self._pending_rows + len(partial_aggregate.group_ids) + _OVERHEAD_ROWS,
        )
        return (
            extended.flushed(group_count)
            if extended._pending_rows > _PENDING_ROWS_PER_GROUP * group_count + _MIN_PENDING_ROWS
            else extended
        )

    def flushed(self, group_count: int) -> "PartialAggregates":
        return PartialAggregates(self.reducer, self.merge_all(group_count))

    def merge_all(self, group_count: int) -> PartialAggregate:
        partial_aggregates, pending = [], self._pending
        while pending:
            partial_aggregate, pending = pending
            partial_aggregates.append(partial_aggregate)
        return self.reducer.merge_all(self._merged, partial_aggregates[::-1], group_count)
