"""Groups and their states: the mechanism behind `group_by`, `Accumulator` and Dask."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import polars as pl

from polars_sketch.core.jit import UInt32s
from polars_sketch.core.threads import run_all
from polars_sketch.sketches.contract import Recipe
from polars_sketch.stream.batches import rounds
from polars_sketch.stream.dtypes import cast_exactly, common_dtype
from polars_sketch.stream.groups import Groups, Lookup
from polars_sketch.stream.operations import Merge, Operation
from polars_sketch.stream.plain_state import PlainState
from polars_sketch.stream.plan import Layout
from polars_sketch.stream.states import BuildState, MergeState, State


@dataclass(frozen=True)
class _Work:
    piece: pl.DataFrame
    lookup: Lookup
    prepared: dict[str, object]


class Aggregation:
    """Takes batches that have the result's columns: the keys, and each output's input. Not thread-safe."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._groups = Groups.of(dict.fromkeys(layout.keys, pl.Null()))
        self._states = {name: _state_for(name, operation) for name, operation in layout.outputs.items()}

    def steps(self, batches: Iterable[pl.DataFrame]) -> Iterator[int]:
        """Take in the batches bit by bit, and yield how many rows each bit had."""
        for batch_pieces in rounds(batches):
            pieces = self._with_known_dtypes(batch_pieces)
            # Keys are looked up on all threads, and new ones added on this one.
            started = run_all(self._start, pieces)
            waiting = [work for work in started if work.lookup.finish]
            for work in waiting:
                work.lookup.add_new_groups()
            run_all(self._prepare, waiting)
            for name, state in self._states.items():
                state.commit([work.prepared[name] for work in started], len(self._groups))
            yield sum(map(len, pieces))

    def update(self, batches: Iterable[pl.DataFrame]) -> None:
        for _ in self.steps(batches):
            pass

    def merge(self, result: pl.DataFrame) -> None:
        """Take in an earlier result, as if its rows came now."""
        numbers = self._number(*self._with_known_dtypes([result]))
        for name, state in self._states.items():
            state.merge(result.get_column(name), numbers, len(self._groups))

    def result(self) -> pl.DataFrame:
        outputs = {name: state.result(len(self._groups)) for name, state in self._states.items()}
        return pl.DataFrame({**self._groups.key_columns(), **outputs})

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

    def _start(self, piece: pl.DataFrame) -> _Work:
        work = _Work(piece, self._groups.find(piece), {})
        if not work.lookup.finish:
            self._prepare(work)
        return work

    def _prepare(self, work: _Work) -> None:
        for name, state in self._states.items():
            work.prepared[name] = state.prepare(work.piece.get_column(name), work.lookup.numbers)

    def _number(self, rows: pl.DataFrame) -> UInt32s:
        lookup = self._groups.find(rows)
        lookup.add_new_groups()
        return lookup.numbers

    def _with_known_dtypes(self, pieces: list[pl.DataFrame]) -> list[pl.DataFrame]:
        """Cast the keys to those of earlier batches, which are widened first if they have to be."""
        known = self._groups.schema
        if all(pieces[0].get_column(name).dtype == dtype for name, dtype in known.items()):
            return pieces
        schema = {name: common_dtype(name, dtype, pieces[0].schema[name]) for name, dtype in known.items()}

        def cast(rows: pl.DataFrame) -> pl.DataFrame:
            return pl.DataFrame({one.name: cast_exactly(one, schema.get(one.name, one.dtype)) for one in rows})

        if schema != known:
            earlier, self._groups = self._groups, Groups.of(schema)
            if len(earlier):
                self._number(cast(pl.DataFrame(earlier.key_columns())))
        return pieces if schema.items() <= pieces[0].schema.items() else [cast(piece) for piece in pieces]


def _state_for(name: str, operation: Operation) -> State:
    if isinstance(operation, Recipe):
        return BuildState(operation)
    if isinstance(operation, Merge):
        return MergeState(operation.lg_k)
    return PlainState(name, operation)
