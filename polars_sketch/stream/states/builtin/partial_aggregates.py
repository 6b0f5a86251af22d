"""Partial results that pile up, and are joined once they outweigh the groups. So a row costs constant time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl

from polars_sketch.columns.chunks import ColumnView
from polars_sketch.core.jit import UInt32s
from polars_sketch.stream.states.state import GroupedInput

_ROWS_A_GROUP = 2  # Parts are joined once they have so many rows for each group, and the spare ones.
_SPARE_ROWS = 1 << 16  # With few groups, joining more often would cost mostly Python.
_ROWS_OF_A_PART = 64  # The Python objects of a part count as so many more rows.


class PartialAggregate(NamedTuple):
    """Partial results in the order of their rows, in memory of their own. A group may have several, or none."""

    numbers: UInt32s
    values: Any


class Reducer(ABC):
    """One aggregation of one dtype."""

    @abstractmethod
    def part(self, values: ColumnView | None, feed: GroupedInput) -> PartialAggregate:
        """The partial results of one piece. Without values, each row counts 1."""

    @abstractmethod
    def joined(self, known: PartialAggregate | None, parts: Sequence[PartialAggregate], count: int) -> PartialAggregate:
        """At most one result for each of `count` groups. `known` is what an earlier call gave."""

    @abstractmethod
    def as_rows(self, part: PartialAggregate) -> tuple[UInt32s, pl.Series]:
        """Group numbers and values that would give the same results as the part, if they were taken in as rows."""

    @abstractmethod
    def results(self, known: PartialAggregate, order: UInt32s, count: int) -> pl.Series:
        """The value of each of these groups."""

    def reach(self, part: PartialAggregate, *, is_joined: bool = False) -> float:
        """The share of its dtype's range by which the part can move a total, where that must not wrap around."""
        return 0.0

    def check(self, part: PartialAggregate) -> None:  # noqa: B027
        """Raise if a total does not fit its dtype."""


@dataclass(frozen=True)
class PartialAggregates:
    """The joined results so far, and the parts that wait. A pile never changes, so holding one is a checkpoint."""

    reducer: Reducer
    _known: PartialAggregate | None = None
    _waiting: Any = None  # The latest part, paired with what waited before it.
    _rows: int = 0

    def plus(self, part: PartialAggregate, count: int) -> "PartialAggregates":
        pile = PartialAggregates(
            self.reducer, self._known, (part, self._waiting), self._rows + len(part.numbers) + _ROWS_OF_A_PART
        )
        return pile.flushed(count) if pile._rows > _ROWS_A_GROUP * count + _SPARE_ROWS else pile

    def flushed(self, count: int) -> "PartialAggregates":
        return PartialAggregates(self.reducer, self.joined(count))

    def joined(self, count: int) -> PartialAggregate:
        parts, waiting = [], self._waiting
        while waiting:
            part, waiting = waiting
            parts.append(part)
        return self.reducer.joined(self._known, parts[::-1], count)
