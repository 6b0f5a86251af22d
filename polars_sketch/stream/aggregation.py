"""Groups and their states: the mechanism behind `group_by`, `Accumulator` and Dask."""

import contextlib
from collections.abc import Iterable, Iterator

import polars as pl

from polars_sketch.core.jit import UInt32s
from polars_sketch.core.threads import run_all
from polars_sketch.sketches.contract import Recipe
from polars_sketch.stream.batches import rounds
from polars_sketch.stream.dtypes import cast_exactly, common_dtype
from polars_sketch.stream.groups import Groups
from polars_sketch.stream.operations import Merge, Operation
from polars_sketch.stream.plain_state import PlainState
from polars_sketch.stream.plan import Layout
from polars_sketch.stream.states import BuildState, MergeState, State


class Aggregation:
    """Takes batches that have the result's columns: the keys, and each output's input. Not thread-safe."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._groups = Groups.of(dict.fromkeys(layout.keys, pl.Null()))
        self._states = {name: _state_for(name, operation) for name, operation in layout.outputs.items()}

    def steps(self, batches: Iterable[pl.DataFrame]) -> Iterator[int]:
        """Take in the batches bit by bit, and yield how many rows each bit had."""
        for pieces in rounds(batches):
            numbers = self._number(pieces)
            prepared = run_all(lambda pair: self._prepare(*pair), list(zip(pieces, numbers, strict=True)))
            for name, state in self._states.items():
                state.commit([piece[name] for piece in prepared], len(self._groups))
            yield sum(map(len, pieces))

    def update(self, batches: Iterable[pl.DataFrame]) -> None:
        for _ in self.steps(batches):
            pass

    def merge(self, result: pl.DataFrame) -> None:
        """Take in an earlier result, as if its rows came now."""
        (numbers,) = self._number([result])
        for name, state in self._states.items():
            state.merge(result.get_column(name), numbers, len(self._groups))

    def result(self) -> pl.DataFrame:
        outputs = [state.result(len(self._groups)).alias(name) for name, state in self._states.items()]
        return pl.DataFrame([*self._groups.keys(), *outputs])

    @contextlib.contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Undo the block's changes if it raises."""
        groups, count = self._groups, len(self._groups)
        restorers = {name: state.checkpoint() for name, state in self._states.items()}
        try:
            yield
        except BaseException:
            groups.truncate(count)
            self._groups, self._states = groups, {name: restore() for name, restore in restorers.items()}
            raise

    def _prepare(self, piece: pl.DataFrame, numbers: UInt32s) -> dict[str, object]:
        return {name: state.prepare(piece.get_column(name), numbers) for name, state in self._states.items()}

    def _number(self, pieces: list[pl.DataFrame]) -> list[UInt32s]:
        """The group of every row. Known keys are looked up on all threads, and new ones added on this one."""
        known = self._groups.schema
        if any(pieces[0].get_column(name).dtype != dtype for name, dtype in known.items()):
            schema = {name: common_dtype(name, dtype, pieces[0].schema[name]) for name, dtype in known.items()}
            if schema != known:
                keys, self._groups = pl.DataFrame(self._groups.keys()), Groups.of(schema)
                if len(keys):
                    self._number([keys])
            pieces = [pl.DataFrame([cast_exactly(one[name], to) for name, to in schema.items()]) for one in pieces]
        lookups = run_all(self._groups.find, pieces)
        for lookup in lookups:
            if lookup.finish:
                lookup.finish()
        return [lookup.numbers for lookup in lookups]


def _state_for(name: str, operation: Operation) -> State:
    if isinstance(operation, Recipe):
        return BuildState(operation)
    if isinstance(operation, Merge):
        return MergeState(operation.lg_k)
    return PlainState(name, "sum" if operation in ("len", "count") else operation)
