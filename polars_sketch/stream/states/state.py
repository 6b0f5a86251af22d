"""The interface of an aggregate state, and the input that a state receives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import polars as pl

from polars_sketch.core.jit import UInt32s
from polars_sketch.stream.sources.morsels import Input

R = TypeVar("R")

_MAX_GROUPS_ALL_ACTIVE = 16  # With at most this many groups, finding the active groups would cost more than it saves.


class GroupedInput(NamedTuple):
    """One output's input for one morsel, with the group id of each row."""

    input: Input
    group_ids: UInt32s
    group_count: int  # Every group id is less than this.
    expected_rows: int  # A lower bound on the rows in this update, including those already processed.
    shared: dict[Hashable, Any]  # The cache of `compute_once`, shared by all outputs of the morsel.

    def compute_once(self, key: Hashable, compute: Callable[[], R]) -> R:
        """Return `compute()`, cached under `key` for all outputs of these rows. Callers must not mutate the result."""
        return self.shared[key] if key in self.shared else self.shared.setdefault(key, compute())

    def with_rows(self, group_ids: UInt32s) -> "GroupedInput":
        """Return a copy for other rows, such as those that pass a filter. The copy starts with an empty cache."""
        return self._replace(group_ids=group_ids, shared={})

    def active_groups(self) -> range:
        """Return a range that contains the group id of every row.

        For data sorted by time, that is a few recent groups.
        """
        group_ids = self.group_ids
        if self.group_count <= _MAX_GROUPS_ALL_ACTIVE or not len(group_ids):
            return range(self.group_count)
        return self.compute_once("active", lambda: range_of(group_ids))


def range_of(group_ids: UInt32s) -> range:
    """Return the shortest range that contains these group ids."""
    return range(int(group_ids.min()), int(group_ids.max()) + 1) if len(group_ids) else range(0)


class AggregateState(ABC):
    """The partial results of one output column, for all groups.

    For each round, `prepare` is called for every morsel, on any thread, and then `commit` is called once. `end_update`
    follows the last round. In every method, all group ids are less than `group_count`.

    Errors must surface in the update that causes them. So an invalid batch raises in `prepare` or `commit`, and a total
    that overflows raises in `end_update`.
    """

    @abstractmethod
    def prepare(self, grouped_input: GroupedInput) -> Any:
        """Do the work on one morsel that can run in parallel with other morsels. The result is passed to `commit`."""

    @abstractmethod
    def commit(self, prepared: list[Any], group_count: int) -> None:
        """Add the prepared morsels of a round to the state, in this order."""

    def end_update(self, group_count: int) -> None:  # noqa: B027
        """Finish an update, after its last round. More updates may follow."""

    @abstractmethod
    def merge(self, series: pl.Series, group_ids: UInt32s, group_count: int) -> None:
        """Merge in a column of an earlier result. `group_ids` has the group of each of its rows."""

    @abstractmethod
    def result(self, order: UInt32s, group_count: int) -> pl.Series:
        """Return the output column, with one value for each group id in `order`."""

    @abstractmethod
    def checkpoint(self) -> Callable[[], "AggregateState"]:
        """Return a function that returns the state as it is now.

        Taking the checkpoint costs constant time. It must not be taken during an update.
        """


class NullState(AggregateState):
    """The state of an output that is always null, because only its dtype matters."""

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
