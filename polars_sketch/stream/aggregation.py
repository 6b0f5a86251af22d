"""Groups and their states: the mechanism behind `group_by`, `Accumulator` and Dask."""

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
from polars_sketch.core.threads import even_slices, run_all, wait_for_strays
from polars_sketch.kinds.contract import SketchConfig
from polars_sketch.stream.all_null_columns import is_all_null
from polars_sketch.stream.input_checks import DtypesMet, InputChecks, Warn, warn_user
from polars_sketch.stream.keys.grouper import Grouper
from polars_sketch.stream.planning.names import shown
from polars_sketch.stream.planning.operations import DTYPE_ONLY, MOMENTS, Merge
from polars_sketch.stream.planning.plan import ResultColumns
from polars_sketch.stream.sources.morsels import Input, Morsel, Rounds
from polars_sketch.stream.states.build import BuildState
from polars_sketch.stream.states.builtin.moments import MomentsState
from polars_sketch.stream.states.builtin.state import BuiltinState
from polars_sketch.stream.states.merge import MergeState
from polars_sketch.stream.states.state import AggregateState, GroupedInput, NullState

_FEW_ROWS = 1 << 12  # A round of up to so many is committed on one thread.


@dataclass(frozen=True)
class Snapshot:
    """All that an aggregation holds, in a form that pickles. `dtypes` are those that totals have in a result."""

    layout: ResultColumns
    frame: pl.DataFrame
    dtypes: dict[str, Any]
    met: DtypesMet

    def result(self) -> pl.DataFrame:
        return pl.DataFrame({one.name: _narrowed(one, self.dtypes.get(one.name, one.dtype)) for one in self.frame})


class Aggregation:
    """The groups met so far, and a state for each output. It is not thread-safe.

    `met` has dtypes that the builders have had elsewhere, in rows that will be merged with these.
    """

    _groups: Grouper
    _states: dict[str, AggregateState]

    def __init__(self, layout: ResultColumns, warn: Warn = warn_user, met: DtypesMet | None = None) -> None:
        self.layout = layout
        self._checks = InputChecks(layout, warn, met or {})
        self._reset(dict.fromkeys(layout.keys, pl.Null()))

    @property
    def met(self) -> DtypesMet:
        return self._checks.met

    def steps(self, batches: Iterable[Morsel]) -> Iterator[int]:
        """Take in the batches round by round, and yield how many rows each round had."""
        try:
            yield from self._steps(batches)
        finally:
            # An error's traceback would keep the source's query waiting, with its memory.
            if isinstance(batches, Generator):
                batches.close()

    def update(self, batches: Iterable[Morsel]) -> None:
        for _ in self.steps(batches):
            pass

    @staticmethod
    def resumed(held: Snapshot, warn: Warn = warn_user) -> "Aggregation":
        aggregation = Aggregation(held.layout, warn, held.met)
        aggregation.absorb(held)
        return aggregation

    def absorb(self, held: Snapshot) -> None:
        """Take in another aggregation, as if its rows came now."""
        self._checks.absorb(held.met)
        self.merge(held.frame, held.dtypes)

    def merge(self, result: pl.DataFrame, dtypes: dict[str, Any] | None = None) -> None:
        """Take in an earlier result, or the frame and dtypes of a snapshot, as if its rows came now."""
        keys = Morsel(result.height, {name: ColumnView(result.get_column(name)) for name in self.layout.keys}, {})
        pieces = self._with_known_dtypes([keys[rows] for rows in even_slices(result.height)])
        numbers = np.concatenate(self._groups.number(pieces, lambda _, found: found))
        for name, state in self._states.items():
            stored = result.get_column(name)
            if isinstance(state, BuiltinState):
                dtype = (dtypes or {}).get(name, stored.dtype if self.layout.keys else None)
                state.merge(stored, numbers, len(self._groups), dtype)
            else:
                state.merge(stored, numbers, len(self._groups))

    def result(self) -> pl.DataFrame:
        return self.snapshot().result()

    def snapshot(self) -> Snapshot:
        order = self._groups.order()
        outputs = {name: state.result(order, len(self._groups)) for name, state in self._states.items()}
        plain = {name: state for name, state in self._states.items() if isinstance(state, BuiltinState)}
        dtypes = {name: state.dtype for name, state in plain.items() if state.has_rows or state.dtype != pl.Null}
        frame = pl.DataFrame({**self._groups.key_columns(order), **outputs})
        return Snapshot(self.layout, frame, dtypes, self._checks.met)

    def checkpoint(self) -> Callable[[], None]:
        """In constant time, a function that undoes all later calls. If it is interrupted, it can be called again."""
        groups, met = self._groups, self._checks.met
        restore_groups = groups.checkpoint()
        restorers = {name: state.checkpoint() for name, state in self._states.items()}

        def undo() -> None:
            wait_for_strays()
            restore_groups()
            self._groups, self._checks.met = groups, met
            self._states = {name: restore() for name, restore in restorers.items()}

        return undo

    def _reset(self, key_schema: dict[str, Any]) -> None:
        self._groups = Grouper.of(key_schema)
        self._states = {name: _state_for(name, self.layout) for name in self.layout.outputs}

    def _steps(self, batches: Iterable[Morsel]) -> Iterator[int]:
        rounds = Rounds(batches)
        for first, others in rounds:
            pieces: Iterable[Morsel] = itertools.chain([first], others)
            if any(first.keys[name].dtype != dtype for name, dtype in self._groups.schema.items()):
                pieces = self._with_known_dtypes(list(pieces))
            del first
            prepared = self._groups.number(map(self._checks.checked, pieces), self._prepare)
            # Some commits take one thread, so several outputs go side by side.
            run_all(partial(self._commit, prepared), list(self._states), parallel=rounds.rows > _FEW_ROWS)
            del prepared
            yield rounds.rows
        for state in self._states.values():
            state.pause(len(self._groups))

    def _prepare(self, piece: Morsel, numbers: UInt32s) -> dict[str, Any]:
        count = len(self._groups)
        shared: dict[Hashable, Any] = {}
        feeds = {
            name: GroupedInput(one, numbers, count, piece.expected_rows, shared) for name, one in piece.inputs.items()
        }
        return {name: self._states[name].prepare(_flattened(feed)) for name, feed in feeds.items()}

    def _commit(self, prepared: list[dict[str, Any]], name: str) -> None:
        self._states[name].commit([one.pop(name) for one in prepared], len(self._groups))

    def _with_known_dtypes(self, pieces: list[Morsel]) -> list[Morsel]:
        """Cast the keys to those of earlier batches, which are widened first if they have to be."""
        known = self._groups.schema
        if all(pieces[0].keys[name].dtype == dtype for name, dtype in known.items()):
            return pieces
        schema = {name: self._common_dtype(name, [piece.keys[name] for piece in pieces]) for name in known}
        if schema != known and not len(self._groups):
            self._groups = Grouper.of(schema)
        elif schema != known:
            held = self.snapshot()
            self._reset(schema)
            self.merge(
                pl.DataFrame({one.name: cast_exactly(one, schema.get(one.name, one.dtype)) for one in held.frame}),
                held.dtypes,
            )

        def cast(name: str, key: ColumnView) -> ColumnView:
            return (
                key if key.dtype == schema[name] else ColumnView(cast_exactly(key.series().alias(name), schema[name]))
            )

        return [replace(piece, keys={name: cast(name, key) for name, key in piece.keys.items()}) for piece in pieces]

    def _common_dtype(self, name: str, keys: list[ColumnView]) -> Any:
        old, new = self._groups.schema[name], keys[0].dtype
        if old in (new, pl.Null):
            return new
        if all(is_all_null(key.series()) for key in keys):
            return old
        return widened_dtype(name, old, new, old_is_all_null=not self._groups.has_values(name), new_is_all_null=False)


def _flattened(feed: GroupedInput) -> GroupedInput:
    """For an exploded input, a row for each element of its lists."""
    lists, _, dtype, exploded = feed.input
    if not exploded or lists is None:
        return feed
    elements, offsets = flatten(lists.series())
    feed = feed.of_rows(np.repeat(feed.numbers, np.diff(offsets)))
    return feed._replace(input=Input(ColumnView(elements), None, dtype))


def _narrowed(totals: pl.Series, dtype: Any) -> pl.Series:
    """The totals in the dtype that Polars gives them if they fit that, and otherwise as they are."""
    if totals.dtype == dtype:
        return totals
    narrow = totals.cast(dtype, strict=False)
    return narrow if narrow.null_count() == totals.null_count() else totals


def _state_for(name: str, layout: ResultColumns) -> AggregateState:
    operation = layout.outputs[name]
    if isinstance(operation, SketchConfig):
        return BuildState(operation)
    if isinstance(operation, Merge):
        return MergeState(operation)
    if operation.name == DTYPE_ONLY:
        return NullState()
    if operation.name in MOMENTS:
        return MomentsState(shown(name), operation)
    return BuiltinState(shown(name), operation, has_keys=bool(layout.keys))
