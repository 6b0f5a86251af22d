"""What the two states for sketches share.

A state is each group's sketch, as bytes, and a list of rows that wait. Once the rows outweigh the
sketches they are sorted into their groups and folded in, through the kind's batch contract. So
memory follows the groups, a row costs constant time on average, and no kind needs code here.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_sketch.batch import building
from polars_sketch.core.jit import Ints, UInt32s
from polars_sketch.core.spans import Spans
from polars_sketch.core.threads import run_all
from polars_sketch.core.tokens import ADDRESS, SHAPE, Tokens, value_size
from polars_sketch.stream.states import strategies
from polars_sketch.stream.states.regroup import RowBuffer, fold_groups
from polars_sketch.stream.states.shards import Shards
from polars_sketch.stream.states.state import AggregateState

_OBJECT_BYTES = 512  # About what Python takes for a chunk, apart from its rows.
_SKETCH_BYTES_A_ROW = 16  # In sharing out a fold among threads, so many bytes of old sketches count as one row's work.


@dataclass(frozen=True)
class BufferedRows:
    """Rows that wait for a fold. If there are `owners`, the rows are VALUE tokens that point into their memory."""

    chunk: RowBuffer
    owners: Any
    size: int  # In bytes, with the values that the rows point to.
    is_borrowed: bool = False  # Whether the rows may lie in the caller's memory.

    @staticmethod
    def of(numbers: UInt32s, tokens: Tokens, count: int) -> "BufferedRows":
        referenced = 0 if tokens.owners is None else max(value_size(int(tokens.rows[:, SHAPE].sum())), 0)
        given = np.ascontiguousarray(tokens.rows)
        chunk = RowBuffer(numbers, given)
        chunk = chunk.binned(count) if strategies.is_binned_at_once(len(chunk), count) else chunk
        return BufferedRows(
            chunk,
            tokens.owners,
            chunk.numbers.nbytes + tokens.rows.nbytes + referenced,
            tokens.is_borrowed and chunk.rows is given,
        )

    def detached(self) -> "BufferedRows":
        """The same rows, sharing no memory with their batch.

        Otherwise a few rows could keep a large buffer alive, or lie in one that the caller fills again.
        """
        if self.is_borrowed:
            return BufferedRows(replace(self.chunk, rows=self.chunk.rows.copy()), None, self.size)
        if self.owners is None:
            return self
        copied = spans_in(self.chunk.rows).copy()
        self.chunk.rows[:, ADDRESS] = copied.addresses
        return BufferedRows(self.chunk, copied.owners, self.size)


def spans_in(rows: NDArray[Any]) -> Spans:
    """The bytes that VALUE tokens point to. The result does not keep them alive."""
    return Spans(rows[:, ADDRESS].copy(), value_size(rows[:, SHAPE]))


class BufferedState(AggregateState):
    def __init__(self) -> None:
        self._sketches = Shards()
        self._waiting: list[BufferedRows] = []
        self._waiting_size = 0

    @abstractmethod
    def _fold(self, input_sketches: Spans, rows: NDArray[Any], groups: Ints) -> Spans:
        """Add each group's rows to its input sketch. `groups` has the groups' offsets in `rows`."""

    @abstractmethod
    def _forget_derived(self) -> None:
        """Drop what has changed in place since a checkpoint. It can be worked out again from the sketches."""

    def checkpoint(self) -> Callable[[], Any]:
        saved = copy.copy(self)
        waiting = len(self._waiting)

        def restore() -> Any:
            del saved._waiting[waiting:]
            saved._forget_derived()
            return saved

        return restore

    def _wait(self, rows: BufferedRows) -> None:
        self._waiting.append(rows)
        self._waiting_size += rows.size + _OBJECT_BYTES

    def _fold_if_full(self, count: int, added: int) -> bool:
        """End a commit, and tell whether it folded.

        If enough rows wait, all are folded in. Otherwise the last `added` chunks are detached from their batches.
        """
        if strategies.is_time_to_fold(self._waiting_size, self._sketches.size, count):
            self._fold_waiting(count)
            return True
        first = max(len(self._waiting) - added, 0)
        if any(rows.owners is not None or rows.is_borrowed for rows in self._waiting[first:]):
            self._waiting[first:] = run_all(BufferedRows.detached, self._waiting[first:])
        return False

    def _fold_waiting(self, count: int) -> None:
        """Fold all rows that wait into the sketches of the `count` groups."""
        input_sketches = self._sketches

        def fold(some: slice, rows: NDArray[Any], groups: Ints) -> tuple[Spans, int]:
            return Shards.own_copy(self._fold(input_sketches[some], rows, groups))

        def cost_before(groups: Ints) -> Ints:
            return building.GROUP_COST * groups + input_sketches.bytes_before(groups) // _SKETCH_BYTES_A_ROW

        chunks = [rows.chunk for rows in self._waiting]
        if chunks and count:
            self._sketches = Shards(fold_groups(chunks, count, cost_before, fold))
        self._waiting, self._waiting_size = [], 0
