"""The main loop of a streaming aggregation, which `group_by`, `Accumulator` and Dask all use."""

import itertools
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import flatten
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.dtype_rules import widened_dtype
from polars_sketch.columns.exact_casts import cast_exactly
from polars_sketch.core.jit import UInt32s
from polars_sketch.core.threads import even_slices, run_all, wait_for_abandoned_jobs
from polars_sketch.kinds.contract import SketchConfig
from polars_sketch.stream.all_null_columns import is_all_null
from polars_sketch.stream.input_checks import BuilderInputDtypes, InputChecks, Warn, warn_user
from polars_sketch.stream.keys.grouper import Grouper
from polars_sketch.stream.planning.names import display_name
from polars_sketch.stream.planning.operations import DTYPE_ONLY, EXTREME_ROWS, MOMENTS, Merge
from polars_sketch.stream.planning.plan import ResultColumns
from polars_sketch.stream.sources.morsels import Input, Morsel, Rounds
from polars_sketch.stream.states.build import BuildState
from polars_sketch.stream.states.builtin.extreme_rows import ExtremeRowState
from polars_sketch.stream.states.builtin.moments import MomentsState
from polars_sketch.stream.states.builtin.state import BuiltinState
from polars_sketch.stream.states.merge import MergeState
from polars_sketch.stream.states.state import AggregateState, GroupedInput, NullState

_MAX_SERIAL_COMMIT_ROWS = 1 << 12  # A round with at most this many rows is committed on one thread.


@dataclass(frozen=True)
class Snapshot:
    """The whole state of an `Aggregation`, in a form that can be pickled.

    `frame` is the result, except that its totals may be in a wider dtype. `dtypes` has the output dtype of each
    built-in aggregation. `seen_dtypes` has the dtypes in which each builder has received values.
    """

    result_columns: ResultColumns
    frame: pl.DataFrame
    dtypes: dict[str, Any]
    seen_dtypes: BuilderInputDtypes

    def result(self) -> pl.DataFrame:
        """Return the frame, with each total cast to its output dtype if it fits."""
        return pl.DataFrame(
            {column.name: _narrow_if_fits(column, self.dtypes.get(column.name, column.dtype)) for column in self.frame}
        )


class Aggregation:
    """The groups seen so far, and an aggregate state for each output. It is not thread-safe.

    The argument `seen_dtypes` has the dtypes in which the builders have received values elsewhere, such as in another
    Dask partition. This aggregation then hashes its values the same way, so that the two can be merged.
    """

    _grouper: Grouper
    _states: dict[str, AggregateState]

    def __init__(
        self, result_columns: ResultColumns, warn: Warn = warn_user, seen_dtypes: BuilderInputDtypes | None = None
    ) -> None:
        self.result_columns = result_columns
        self._checks = InputChecks(result_columns, warn, seen_dtypes or {})
        self._reset(dict.fromkeys(result_columns.keys, pl.Null()))

    @property
    def seen_dtypes(self) -> BuilderInputDtypes:
        return self._checks.seen_dtypes

    def update_in_rounds(self, batches: Iterable[Morsel]) -> Iterator[int]:
        """Aggregate the batches round by round, and yield the number of rows in each round."""
        try:
            yield from self._run_rounds(batches)
        finally:
            # Otherwise an error's traceback would keep the source's query alive, along with its memory.
            if isinstance(batches, Generator):
                batches.close()

    def update(self, batches: Iterable[Morsel]) -> None:
        for _ in self.update_in_rounds(batches):
            pass

    @staticmethod
    def from_snapshot(snapshot: Snapshot, warn: Warn = warn_user) -> "Aggregation":
        aggregation = Aggregation(snapshot.result_columns, warn, snapshot.seen_dtypes)
        aggregation.merge_snapshot(snapshot)
        return aggregation

    def merge_snapshot(self, snapshot: Snapshot) -> None:
        """Merge in the state of another aggregation, as if its rows came after all rows so far."""
        self._checks.merge_seen_dtypes(snapshot.seen_dtypes)
        self.merge(snapshot.frame, snapshot.dtypes)

    def merge(self, result: pl.DataFrame, dtypes: dict[str, Any] | None = None) -> None:
        """Merge in an earlier result, or a snapshot's frame and dtypes, as if its rows came after all rows so far."""
        keys = Morsel(
            result.height, {name: ColumnView(result.get_column(name)) for name in self.result_columns.keys}, {}
        )
        morsels = self._unify_key_dtypes([keys[rows] for rows in even_slices(result.height)])
        group_ids = np.concatenate(
            self._grouper.assign_group_ids(morsels, lambda _, morsel_group_ids: morsel_group_ids)
        )
        for name, state in self._states.items():
            stored = result.get_column(name)
            if isinstance(state, BuiltinState):
                dtype = (dtypes or {}).get(name, stored.dtype if self.result_columns.keys else None)
                state.merge(stored, group_ids, len(self._grouper), dtype)
            else:
                state.merge(stored, group_ids, len(self._grouper))

    def result(self) -> pl.DataFrame:
        return self.snapshot().result()

    def snapshot(self) -> Snapshot:
        order = self._grouper.order()
        outputs = {name: state.result(order, len(self._grouper)) for name, state in self._states.items()}
        builtin_states = {name: state for name, state in self._states.items() if isinstance(state, BuiltinState)}
        dtypes = {
            name: state.dtype for name, state in builtin_states.items() if state.has_rows or state.dtype != pl.Null
        }
        frame = pl.DataFrame({**self._grouper.key_columns(order), **outputs})
        return Snapshot(self.result_columns, frame, dtypes, self._checks.seen_dtypes)

    def checkpoint(self) -> Callable[[], None]:
        """Return a function that rolls back all later calls. Taking the checkpoint costs constant time.

        If the rollback is interrupted, it can be called again.
        """
        grouper, seen_dtypes = self._grouper, self._checks.seen_dtypes
        restore_grouper = grouper.checkpoint()
        state_restorers = {name: state.checkpoint() for name, state in self._states.items()}

        def rollback() -> None:
            wait_for_abandoned_jobs()
            restore_grouper()
            self._grouper, self._checks.seen_dtypes = grouper, seen_dtypes
            self._states = {name: restore() for name, restore in state_restorers.items()}

        return rollback

    def _reset(self, key_schema: dict[str, Any]) -> None:
        self._grouper = Grouper.of(key_schema)
        self._states = {name: _create_state(name, self.result_columns) for name in self.result_columns.outputs}

    def _run_rounds(self, batches: Iterable[Morsel]) -> Iterator[int]:
        """For each round, assign group ids and prepare the morsels on all threads, and then commit the results."""
        rounds = Rounds(batches)
        for first_morsel, other_morsels in rounds:
            morsels: Iterable[Morsel] = itertools.chain([first_morsel], other_morsels)
            if any(first_morsel.keys[name].dtype != dtype for name, dtype in self._grouper.schema.items()):
                morsels = self._unify_key_dtypes(list(morsels))
            del first_morsel  # Do not keep its batch alive for the rest of the round.
            prepared = self._grouper.assign_group_ids(map(self._checks.check_morsel, morsels), self._prepare)
            # Some states commit on a single thread, so the outputs are committed in parallel.
            run_all(partial(self._commit, prepared), list(self._states), parallel=rounds.rows > _MAX_SERIAL_COMMIT_ROWS)
            del prepared
            yield rounds.rows
        for state in self._states.values():
            state.end_update(len(self._grouper))

    def _prepare(self, morsel: Morsel, group_ids: UInt32s) -> dict[str, Any]:
        """Have every output's state prepare one morsel. Return the prepared data by output name."""
        group_count = len(self._grouper)
        shared: dict[Hashable, Any] = {}
        grouped_inputs = {
            name: GroupedInput(output_input, group_ids, group_count, morsel.expected_rows, shared)
            for name, output_input in morsel.inputs.items()
        }
        return {
            name: self._states[name].prepare(_explode_lists(grouped_input))
            for name, grouped_input in grouped_inputs.items()
        }

    def _commit(self, prepared: list[dict[str, Any]], name: str) -> None:
        """Commit what the round's morsels have prepared for the output `name`."""
        self._states[name].commit([by_output.pop(name) for by_output in prepared], len(self._grouper))

    def _unify_key_dtypes(self, morsels: list[Morsel]) -> list[Morsel]:
        """Return the morsels with their keys cast to dtypes that hold both the new and the earlier keys.

        If the earlier keys need a wider dtype, the key table and the states are rebuilt first.
        """
        old_schema = self._grouper.schema
        if all(morsels[0].keys[name].dtype == dtype for name, dtype in old_schema.items()):
            return morsels
        schema = {name: self._common_dtype(name, [morsel.keys[name] for morsel in morsels]) for name in old_schema}
        if schema != old_schema and not len(self._grouper):
            self._grouper = Grouper.of(schema)
        elif schema != old_schema:
            snapshot = self.snapshot()
            self._reset(schema)
            self.merge(
                pl.DataFrame(
                    {
                        column.name: cast_exactly(column, schema.get(column.name, column.dtype))
                        for column in snapshot.frame
                    }
                ),
                snapshot.dtypes,
            )

        def cast(name: str, key: ColumnView) -> ColumnView:
            return (
                key if key.dtype == schema[name] else ColumnView(cast_exactly(key.series().alias(name), schema[name]))
            )

        return [
            replace(morsel, keys={name: cast(name, key) for name, key in morsel.keys.items()}) for morsel in morsels
        ]

    def _common_dtype(self, name: str, keys: list[ColumnView]) -> Any:
        """Return the dtype that holds both the earlier values of the key `name` and these new values."""
        old, new = self._grouper.schema[name], keys[0].dtype
        if old in (new, pl.Null):
            return new
        if all(is_all_null(key.series()) for key in keys):
            return old
        return widened_dtype(name, old, new, old_is_all_null=not self._grouper.has_values(name), new_is_all_null=False)


def _explode_lists(grouped_input: GroupedInput) -> GroupedInput:
    """If the input is to be exploded, return it with one row for each list element. Otherwise return it unchanged."""
    lists, _, dtype, exploded = grouped_input.input
    if not exploded or lists is None:
        return grouped_input
    elements, offsets = flatten(lists.series())
    grouped_input = grouped_input.with_rows(np.repeat(grouped_input.group_ids, np.diff(offsets)))
    return grouped_input._replace(input=Input(ColumnView(elements), None, dtype))


def _narrow_if_fits(totals: pl.Series, dtype: Any) -> pl.Series:
    """Cast the totals to `dtype`, which Polars would give them, if all of them fit. Otherwise leave them wide."""
    if totals.dtype == dtype:
        return totals
    narrow = totals.cast(dtype, strict=False)
    return narrow if narrow.null_count() == totals.null_count() else totals


def _create_state(name: str, result_columns: ResultColumns) -> AggregateState:
    operation = result_columns.outputs[name]
    if isinstance(operation, SketchConfig):
        return BuildState(operation)
    if isinstance(operation, Merge):
        return MergeState(operation)
    if operation.name == DTYPE_ONLY:
        return NullState()
    if operation.name in MOMENTS:
        return MomentsState(display_name(name), operation)
    if operation.name in EXTREME_ROWS:
        return ExtremeRowState(display_name(name), operation)
    return BuiltinState(display_name(name), operation, has_keys=bool(result_columns.keys))
