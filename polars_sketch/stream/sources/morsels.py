"""Batches of rows, cut into pieces that suit one thread, and gathered into rounds that suit all."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl

from polars_sketch.columns.chunks import ColumnView
from polars_sketch.core.threads import TASK_ROWS

_FIRST_MORSEL_ROWS = 1 << 16
MAX_MORSEL_ROWS = 1 << 20
_ROUND_ROWS = 1 << 22
_MORSEL_BYTES = 1 << 24
_ROUND_BYTES = 1 << 28
_TOKEN_BYTES = 20  # About what an output makes of a row. It lies in memory until the round ends.
_MIN_ROWS_PER_THREAD = 1 << 13  # Rows, of a thread's share of a round. Shorter pieces would cost too much Python.
_MAX_MORSELS_PER_ROUND = 24
_MORSELS_PER_THREAD = 2  # In a round of `_ROUND_ROWS`, as far as the limits on a piece's length allow.
_GROWTH = 4  # From one round to the next, pieces and rounds get so many times longer, up to their limits.
_FULL_FRACTION = 3 / 4  # Beyond this share of its rows, a round ends once it has equally many pieces for each thread.
_SAMPLE_ROWS = 256
_WORD_BYTES = 8  # What a row counts as in each column, apart from its text and nested values.
_MAX_FIXED_ROW_BYTES = _MORSEL_BYTES >> 12  # For all columns together. Shorter pieces would cost too much Python.


class Input(NamedTuple):
    """What one output takes from some rows."""

    values: ColumnView | None  # None for `pl.len()`.
    # For a builder, the rows' weights. For another aggregation, which rows count, if a null cannot say so.
    second_input: ColumnView | None = None
    dtype: Any = None  # That of the output.
    exploded: bool = False  # The values are lists, whose elements count.

    def sliced(self, rows: slice) -> "Input":
        values, second_input, dtype, exploded = self
        return Input(
            None if values is None else values[rows],
            None if second_input is None else second_input[rows],
            dtype,
            exploded,
        )


@dataclass(frozen=True)
class Morsel:
    """Successive rows: their keys, and each output's input. A whole batch is a piece too."""

    height: int
    keys: dict[str, ColumnView]
    inputs: dict[str, Input]
    expected_rows: int = 0  # How many rows this batch and all earlier ones of the update have.

    def __getitem__(self, rows: slice) -> "Morsel":
        keys = {name: column[rows] for name, column in self.keys.items()}
        inputs = {name: output_input.sliced(rows) for name, output_input in self.inputs.items()}
        return Morsel(rows.stop - rows.start, keys, inputs, self.expected_rows)


class Rounds:
    """Cuts batches into pieces as they are drawn. After each round of pieces, their results are committed.

    The first rounds are short. Until they are folded in, every key is new and no sieve works.
    """

    def __init__(self, batches: Iterable[Morsel]) -> None:
        self._threads = pl.thread_pool_size()
        self._max_morsel_rows = min(
            max(_ROUND_ROWS // (_MORSELS_PER_THREAD * self._threads), TASK_ROWS), MAX_MORSEL_ROWS
        )
        self._morsel_rows = _FIRST_MORSEL_ROWS
        self._round_row_limit = _FIRST_MORSEL_ROWS * self._threads
        self._morsels = self._split(batches)
        # The rows and the estimated bytes of the latest round.
        self.rows = 0
        self._round_bytes = 0.0

    def __iter__(self) -> Iterator[tuple[Morsel, Iterator[Morsel]]]:
        """Each round's first piece, and its others."""
        for first in self._morsels:
            self.rows = first.height
            yield first, self._rest_of_round()
            self._morsel_rows = min(_GROWTH * self._morsel_rows, self._max_morsel_rows)
            self._round_row_limit = min(
                _GROWTH * self._round_row_limit, max(_ROUND_ROWS, self._threads * self._max_morsel_rows)
            )

    def _rest_of_round(self) -> Iterator[Morsel]:
        # The number of pieces is limited too, as a short one can hold much memory: its rows may be wide, or be what a
        # filter left of a batch, which keeps all of that alive.
        for count in range(1, max(_MAX_MORSELS_PER_ROUND, self._threads)):
            is_full = self.rows > _FULL_FRACTION * self._round_row_limit and count % self._threads == 0
            if is_full or self._round_bytes > _ROUND_BYTES or (morsel := next(self._morsels, None)) is None:
                break
            self.rows += morsel.height
            yield morsel
        self._round_bytes = 0.0

    def _split(self, batches: Iterable[Morsel]) -> Iterator[Morsel]:
        """Each batch in pieces of about equal length. An empty batch gives one empty piece."""
        rows_seen = 0
        for source in batches:
            rows_seen += source.height
            batch = Morsel(source.height, source.keys, source.inputs, rows_seen)
            width = _row_bytes(source)
            bytes_per_row = max(
                width, _TOKEN_BYTES * len(batch.inputs)
            )  # The bytes that a row takes until its round ends.
            max_rows = min(
                int(_MORSEL_BYTES / width), max(int(_ROUND_BYTES / bytes_per_row / self._threads), _MIN_ROWS_PER_THREAD)
            )
            start = 0
            while True:
                remaining_rows = batch.height - start
                morsels_needed = -(-remaining_rows // max(min(self._morsel_rows, max_rows), 1))
                stop = start + -(-remaining_rows // max(morsels_needed, 1))
                self._round_bytes += (stop - start) * bytes_per_row
                yield batch if stop - start == batch.height else batch[start:stop]
                if (start := stop) == batch.height:
                    break


def _row_bytes(batch: Morsel) -> float:
    """An estimate of the bytes of a row, from the batch's first rows. A column of stored sketches makes rows wide."""
    if batch.height <= _SAMPLE_ROWS:
        return 1
    inputs = (output_input.values for output_input in batch.inputs.values() if output_input.values is not None)
    columns = {id(column): column for column in (*batch.keys.values(), *inputs)}.values()
    variable_width = [
        column for column in columns if column.dtype.is_nested() or isinstance(column.dtype, pl.String | pl.Binary)
    ]
    size = sum(column.head(_SAMPLE_ROWS).estimated_size() for column in variable_width) / _SAMPLE_ROWS
    return size + min(_WORD_BYTES * len(columns), _MAX_FIXED_ROW_BYTES) + 1
