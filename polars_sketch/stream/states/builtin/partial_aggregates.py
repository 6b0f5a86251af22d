"""Partial results of built-in aggregations, and the interface of the reducers that compute them.

The morsels' partial results are collected, and merged only when they are large compared with the number of groups. So
each row costs constant time on average.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl

from polars_sketch.columns.chunks import ColumnView
from polars_sketch.core.jit import UInt32s
from polars_sketch.stream.states.state import GroupedInput

# Pending results are merged once they have this many rows for each group, plus `_MIN_PENDING_ROWS`.
_PENDING_ROWS_PER_GROUP = 2
_MIN_PENDING_ROWS = 1 << 16  # With few groups, merging more often would mostly cost Python overhead.
_OVERHEAD_ROWS = 64  # The Python objects of one `PartialAggregate` count as this many extra rows.


class PartialAggregate(NamedTuple):
    """Partial results with their group ids, in row order. A group may have several results, or none.

    `values` is an array of slots or Series, depending on the reducer. It shares no memory with the input.
    """

    group_ids: UInt32s
    values: Any


class Reducer(ABC):
    """Computes one aggregation for one dtype."""

    @abstractmethod
    def reduce(self, values: ColumnView | None, grouped_input: GroupedInput) -> PartialAggregate:
        """Return the partial results of one morsel. If `values` is None, each row counts as 1."""

    @abstractmethod
    def merge_all(
        self, merged: PartialAggregate | None, partial_aggregates: Sequence[PartialAggregate], group_count: int
    ) -> PartialAggregate:
        """Merge partial results into at most one result for each group. `merged` is the result of an earlier call."""

    def as_rows(self, partial_aggregate: PartialAggregate) -> tuple[UInt32s, pl.Series]:
        """Return group ids and values that, if reduced as rows, would give the same partial results."""
        return partial_aggregate

    @abstractmethod
    def results(self, merged: PartialAggregate, order: UInt32s, group_count: int) -> pl.Series:
        """Return the final value of each group in `order`."""

    def range_fraction(self, partial_aggregate: PartialAggregate, *, is_merged: bool = False) -> float:
        """Return an upper bound on how far these partial results move any total, as a fraction of its dtype's range.

        It is 0 if the result cannot overflow, or is allowed to wrap around. `is_merged` says that each group has only
        one result, which allows a tighter bound.
        """
        return 0.0

    def check_overflow(self, partial_aggregate: PartialAggregate) -> None:  # noqa: B027
        """Raise if a total does not fit its dtype."""


@dataclass(frozen=True)
class PartialAggregates:
    """The results merged so far, and the partial results that are still to be merged.

    It is immutable, so keeping a reference to it is a checkpoint.
    """

    reducer: Reducer
    _merged: PartialAggregate | None = None
    # A linked list, newest first: None, or a pair of a `PartialAggregate` and the rest of the list.
    _pending: Any = None
    _pending_rows: int = 0

    def with_added(self, partial_aggregate: PartialAggregate, group_count: int) -> "PartialAggregates":
        """Return a copy with more partial results. Merge the pending results if there are enough of them."""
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
        """Return a copy in which all pending results have been merged."""
        return PartialAggregates(self.reducer, self.merge_all(group_count))

    def merge_all(self, group_count: int) -> PartialAggregate:
        """Return the merge of all results, without keeping it."""
        partial_aggregates, pending = [], self._pending
        while pending:
            partial_aggregate, pending = pending
            partial_aggregates.append(partial_aggregate)
        return self.reducer.merge_all(self._merged, partial_aggregates[::-1], group_count)
