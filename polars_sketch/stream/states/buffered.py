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
from polars_sketch.core.tokens import ADDRESS, SHAPE, Tokens
from polars_sketch.stream.states import routes
from polars_sketch.stream.states.regroup import Chunk, fold_groups
from polars_sketch.stream.states.shards import Shards
from polars_sketch.stream.states.state import State

_OBJECT_BYTES = 512  # About what Python takes for a chunk, apart from its rows.


@dataclass(frozen=True)
class Waiting:
    """With `owners`, the rows are VALUE tokens that point into their memory."""

    chunk: Chunk
    owners: Any
    size: int
    is_borrowed: bool = False

    @staticmethod
    def of(numbers: UInt32s, tokens: Tokens, count: int) -> "Waiting":
        referenced = 0 if tokens.owners is None else max(int(tokens.rows[:, SHAPE].sum()) >> 8, 0)
        given = np.ascontiguousarray(tokens.rows)
        chunk = Chunk(numbers, given)
        chunk = chunk.binned(count) if routes.is_binned_at_once(len(chunk), count) else chunk
        return Waiting(
            chunk,
            tokens.owners,
            chunk.numbers.nbytes + tokens.rows.nbytes + referenced,
            tokens.is_borrowed and chunk.rows is given,
        )

    def detached(self) -> "Waiting":
        """With a copy of the bytes: a few rows can keep a large buffer alive, or lie in one that is filled again."""
        if self.is_borrowed:
            return Waiting(replace(self.chunk, rows=self.chunk.rows.copy()), None, self.size)
        if self.owners is None:
            return self
        copied = spans_in(self.chunk.rows).copy()
        self.chunk.rows[:, ADDRESS] = copied.addresses
        return Waiting(self.chunk, copied.owners, self.size)


def spans_in(rows: NDArray[Any]) -> Spans:
    return Spans(rows[:, ADDRESS].copy(), rows[:, SHAPE] >> 8)


class BufferedState(State):
    def __init__(self) -> None:
        self._sketches = Shards()
        self._waiting: list[Waiting] = []
        self._waiting_size = 0

    @abstractmethod
    def _fold(self, priors: Spans, rows: NDArray[Any], groups: Ints) -> Spans:
        """Some groups' sketches, after their rows."""

    @abstractmethod
    def _forget_derived(self) -> None:
        """Drop what has changed in place since a checkpoint. It can be worked out again from the sketches."""

    def checkpoint(self) -> Callable[[], Any]:
        saved, waiting = copy.copy(self), len(self._waiting)

        def restore() -> Any:
            del saved._waiting[waiting:]
            saved._forget_derived()
            return saved

        return restore

    def _wait(self, rows: Waiting) -> None:
        self._waiting.append(rows)
        self._waiting_size += rows.size + _OBJECT_BYTES

    def _flush_if_full(self, count: int, added: int) -> bool:
        """End a commit: fold in all rows, or else make the last `added` chunks fit to wait."""
        if routes.is_time_to_fold(self._waiting_size, self._sketches.size, count):
            self._flush(count)
            return True
        first = max(len(self._waiting) - added, 0)
        if any(rows.owners is not None or rows.is_borrowed for rows in self._waiting[first:]):
            self._waiting[first:] = run_all(Waiting.detached, self._waiting[first:])
        return False

    def _flush(self, count: int) -> None:
        priors = self._sketches

        def fold(some: slice, rows: NDArray[Any], groups: Ints) -> tuple[Spans, int]:
            return Shards.own_copy(self._fold(priors[some], rows, groups))

        def cost_before(groups: Ints) -> Ints:
            return building.GROUP_COST * groups + priors.bytes_before(groups) // 16

        chunks = [rows.chunk for rows in self._waiting]
        if chunks and count:
            self._sketches = Shards(fold_groups(chunks, count, cost_before, fold))
        self._waiting, self._waiting_size = [], 0
