"""The base of the two states that hold sketches, `BuildState` and `MergeState`.

Such a state is each group's serialized sketch, plus a list of buffered rows. When the buffers have grown large compared
with the sketches, they are flushed: the rows are sorted by group, and the kind's batch methods make new sketches from
the old sketches and the rows. So memory use depends on the groups, each row costs constant time on average, and no kind
needs any code here.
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
from polars_sketch.stream.states.regroup import RowBuffer, covering_range, flush_by_group
from polars_sketch.stream.states.shards import Shards
from polars_sketch.stream.states.state import AggregateState

_OBJECT_BYTES = 512  # Roughly the memory that a buffer's Python objects take, apart from its rows.
# When a flush is divided among threads, this many bytes of old sketches count as much work as one row.
_SKETCH_BYTES_PER_ROW_OF_WORK = 16


@dataclass(frozen=True)
class BufferedRows:
    """Rows that are buffered until the next flush.

    If `owners` is not None, the rows are VALUE tokens, which point into memory that `owners` keeps alive.
    """

    buffer: RowBuffer
    owners: Any
    size: int  # In bytes, including the values that the rows point to.
    is_borrowed: bool = False  # Whether the rows may lie in the caller's memory.

    @staticmethod
    def of(group_ids: UInt32s, tokens: Tokens, groups: range) -> "BufferedRows":
        """Wrap tokens and their group ids for buffering, and sort them into bins now if that is worthwhile.

        `groups` contains every group id, and a flush rewrites the sketches of that range. The ids depend on the
        threads' timing, so with a narrow range the moment of a flush does too. If the bytes depend on which rows are
        flushed together, as those of a lossy merge do, the range must therefore have all groups.
        """
        referenced_bytes = 0 if tokens.owners is None else max(value_size(int(tokens.rows[:, SHAPE].sum())), 0)
        token_rows = np.ascontiguousarray(tokens.rows)
        buffer = RowBuffer(groups, group_ids, token_rows)
        if strategies.should_bin_now(len(buffer), len(groups)):
            buffer = buffer.binned(strategies.bin_shift(len(groups)))
        return BufferedRows(
            buffer,
            tokens.owners,
            buffer.group_ids.nbytes + tokens.rows.nbytes + referenced_bytes,
            tokens.is_borrowed and buffer.rows is token_rows,
        )

    def detached(self) -> "BufferedRows":
        """Return the same rows, sharing no memory with their batch.

        Otherwise a few rows could keep a large batch alive, or could lie in an array that the caller later overwrites.
        """
        if self.is_borrowed:
            return BufferedRows(replace(self.buffer, rows=self.buffer.rows.copy()), None, self.size)
        if self.owners is None:
            return self
        copied = spans_in(self.buffer.rows).copy()
        self.buffer.rows[:, ADDRESS] = copied.addresses
        return BufferedRows(self.buffer, copied.owners, self.size)


def spans_in(rows: NDArray[Any]) -> Spans:
    """Return the byte strings that VALUE tokens point to. The result does not keep their memory alive."""
    return Spans(rows[:, ADDRESS].copy(), value_size(rows[:, SHAPE]))


class BufferedState(AggregateState):
    """Each group's sketch, and the rows that have not been added to the sketches yet.

    A flush makes new sketches and never changes the old ones, which is why a checkpoint is cheap.
    """

    def __init__(self) -> None:
        self._sketches = Shards()
        self._buffers: list[BufferedRows] = []
        self._buffered_bytes = 0
        self._buffered_groups = range(0)  # Contains the group id of every buffered row.

    @abstractmethod
    def _add_rows(self, input_sketches: Spans, rows: NDArray[Any], group_offsets: Ints) -> Spans:
        """Return each group's input sketch with the group's rows added. `group_offsets` are offsets into `rows`."""

    @abstractmethod
    def _reset_derived_state(self) -> None:
        """After a rollback, drop whatever is mutated in place. It can be derived again from the sketches."""

    def checkpoint(self) -> Callable[[], Any]:
        saved = copy.copy(self)
        buffer_count = len(self._buffers)

        def restore() -> Any:
            del saved._buffers[buffer_count:]
            saved._reset_derived_state()
            return saved

        return restore

    def _append_buffer(self, rows: BufferedRows) -> None:
        self._buffers.append(rows)
        self._buffered_bytes += rows.size + _OBJECT_BYTES
        self._buffered_groups = covering_range([self._buffered_groups, rows.buffer.groups])

    def _flush_if_full(self, group_count: int, added: int) -> bool:
        """Finish a commit. Return whether the buffers were full.

        Full buffers are flushed, and others may be flushed early. If there is no flush, the last `added` buffers are
        detached from their batches.
        """
        is_full = strategies.should_flush(self._buffered_bytes, self._sketches.size, group_count)
        if is_full or self._should_flush_early():
            self._flush(group_count)
            return is_full
        first = max(len(self._buffers) - added, 0)
        if any(rows.owners is not None or rows.is_borrowed for rows in self._buffers[first:]):
            self._buffers[first:] = run_all(BufferedRows.detached, self._buffers[first:])
        return False

    def _should_flush_early(self) -> bool:
        if not self._buffers:
            return False
        groups, latest_groups = self._buffered_groups, self._buffers[-1].buffer.groups
        start, stop = self._sketches.bytes_before(np.array([groups.start, groups.stop]))
        return strategies.should_flush_early(self._buffered_bytes, stop - start, groups, latest_groups)

    def _flush(self, group_count: int) -> None:
        """Add all buffered rows to the sketches of their groups, and empty the buffers."""
        input_sketches = self._sketches

        def flush_groups(groups: slice, rows: NDArray[Any], group_offsets: Ints) -> tuple[Spans, int]:
            return Shards.own_copy(self._add_rows(input_sketches[groups], rows, group_offsets))

        def cost_before(group_ids: Ints) -> Ints:
            return (
                building.GROUP_COST * group_ids
                + input_sketches.bytes_before(group_ids) // _SKETCH_BYTES_PER_ROW_OF_WORK
            )

        if buffers := [rows.buffer for rows in self._buffers if len(rows.buffer)]:
            rewritten_groups = range(group_count) if input_sketches.is_fragmented else self._buffered_groups
            runs = flush_by_group(buffers, rewritten_groups, cost_before, flush_groups)
            self._sketches = input_sketches.with_runs(rewritten_groups.start, runs)
        self._buffers, self._buffered_bytes, self._buffered_groups = [], 0, range(0)
