"""What is kept for one output column while rows come in."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import polars as pl

from polars_sketch.core.jit import UInt32s
from polars_sketch.stream.sources.morsels import Input

R = TypeVar("R")

_MAX_GROUPS_ALL_ACTIVE = 16  # Finding out which of so few are active would cost more than it can save.


class GroupedInput(NamedTuple):
    """One piece of an output's input, with its rows' groups."""

    input: Input
    group_ids: UInt32s
    group_count: int  # Every number is less than this.
    expected_rows: int  # How many rows this update has at least, the earlier ones included.
    shared: dict[Hashable, Any]  # What the outputs have worked out about these rows.

    def compute_once(self, key: Hashable, compute: Callable[[], R]) -> R:
        """`work()`, unless another output has done that for these rows. Nothing may change the result."""
        return self.shared[key] if key in self.shared else self.shared.setdefault(key, compute())

    def with_rows(self, group_ids: UInt32s) -> "GroupedInput":
        """A feed for other rows, such as those that a filter has left, which shares no work with this one."""
        return self._replace(group_ids=group_ids, shared={})

    def active_groups(self) -> range:
        """A range that holds the group of each of these rows. In data sorted by time, it is the latest few groups."""
        group_ids = self.group_ids
        if self.group_count <= _MAX_GROUPS_ALL_ACTIVE or not len(group_ids):
            return range(self.group_count)
        return self.compute_once("active", lambda: range(int(group_ids.min()), int(group_ids.max()) + 1))


class AggregateState(ABC):
    """One output's results for all groups. In each method, every group's number is less than `group_count`.

    A faulty batch raises in `prepare` or `commit`, and a total that overflows in `end_update`: not in a later update.
    """

    @abstractmethod
    def prepare(self, grouped_input: GroupedInput) -> Any:
        """Do that part of the work on some rows which any thread may do. The result goes to `commit`."""

    @abstractmethod
    def commit(self, prepared: list[Any], group_count: int) -> None:
        """Take in prepared rows, in this order."""

    def end_update(self, group_count: int) -> None:  # noqa: B027
        """Called when the rows of an update have ended. More may come later."""

    @abstractmethod
    def merge(self, series: pl.Series, group_ids: UInt32s, group_count: int) -> None:
        """Take in a column of an earlier result."""

    @abstractmethod
    def result(self, order: UInt32s, group_count: int) -> pl.Series:
        """The values of these groups."""

    @abstractmethod
    def checkpoint(self) -> Callable[[], "AggregateState"]:
        """In constant time, a function that gives back the state as it is now. Not to be called amid an update."""


class NullState(AggregateState):
    """For an output of which only the dtype matters."""

    def prepare(self, grouped_input: GroupedInput) -> None:
        return None

    def commit(self, prepared: list[Any], group_count: int) -> None:
        return None

    def merge(self, series: pl.Series, group_ids: UInt32s, group_count: int) -> None:
        return None

    def result(self, order: UInt32s, group_count: int) -> pl.Series:
        return pl.Series(dtype=pl.Null).clear(len(order))

    def checkpoint(self) -> Callable[[], AggregateState]:
        return NullState
