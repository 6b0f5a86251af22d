"""Splitting batches into morsels, each of which one thread processes, and grouping the morsels into rounds."""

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
_TOKEN_BYTES = 20  # Roughly what one output prepares from one row. That stays in memory until the round ends.
# The limit on a round's bytes never makes a morsel shorter than this, or Python's overhead would dominate.
_MIN_ROWS_PER_THREAD = 1 << 13
_MAX_MORSELS_PER_ROUND = 24
_MORSELS_PER_THREAD = 2  # The aim for a round of `_ROUND_ROWS`, within the limits on a morsel's length.
_GROWTH = 4  # From one round to the next, morsels and rounds grow by this factor, up to their limits.
# Past this fraction of its row limit, a round ends as soon as its morsels divide evenly among the threads.
_FULL_FRACTION = 3 / 4
_SAMPLE_ROWS = 256
_WORD_BYTES = 8  # The assumed size of one value, not counting the contents of text and nested values.
# The cap on those assumed sizes for a whole row, so that a wide table's morsels do not get too short.
_MAX_FIXED_ROW_BYTES = _MORSEL_BYTES >> 12


class Input(NamedTuple):
    """The input of one output column, for some rows."""

    values: ColumnView | None  # None for `pl.len()`.
    # For a builder, the rows' weights or numbers. For `min_by` and `max_by`, what the rows are compared by. For another
    # built-in aggregation, the mask of a filter, if a null cannot stand for a dropped row.
    second_input: ColumnView | None = None
    dtype: Any = None  # The dtype of the output.
    exploded: bool = False  # If true, the values are lists, and their elements are aggregated.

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
    """A run of successive rows, as their keys and each output's input. An unsplit batch has this form too."""

    height: int
    keys: dict[str, ColumnView]
    inputs: dict[str, Input]
    expected_rows: int = 0  # The rows in this morsel's batch and all earlier batches of the same update.

    def __getitem__(self, rows: slice) -> "Morsel":
        keys = {name: column[rows] for name, column in self.keys.items()}
        inputs = {name: output_input.sliced(rows) for name, output_input in self.inputs.items()}
        return Morsel(rows.stop - rows.start, keys, inputs, self.expected_rows)


class Rounds:
    """Splits batches into morsels on demand, and groups the morsels into rounds.

    The caller commits the results after each round. The first rounds are short, because until their rows are flushed
    into the sketches, every key is new and no prefilter exists.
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
        """For each round, yield its first morsel and an iterator of its other morsels."""
        for first in self._morsels:
            self.rows = first.height
            yield first, self._rest_of_round()
            self._morsel_rows = min(_GROWTH * self._morsel_rows, self._max_morsel_rows)
            self._round_row_limit = min(
                _GROWTH * self._round_row_limit, max(_ROUND_ROWS, self._threads * self._max_morsel_rows)
            )

    def _rest_of_round(self) -> Iterator[Morsel]:
        """Yield the morsels after the first, until the round has enough rows, bytes or morsels."""
        # The number of morsels is limited too, because even a short morsel can hold much memory. Its rows may be wide,
        # or it may be the rest of a filtered batch, which keeps the whole batch alive.
        for count in range(1, max(_MAX_MORSELS_PER_ROUND, self._threads)):
            is_full = self.rows > _FULL_FRACTION * self._round_row_limit and count % self._threads == 0
            if is_full or self._round_bytes > _ROUND_BYTES or (morsel := next(self._morsels, None)) is None:
                break
            self.rows += morsel.height
            yield morsel
        self._round_bytes = 0.0

    def _split(self, batches: Iterable[Morsel]) -> Iterator[Morsel]:
        """Split each batch into morsels of about equal length. An empty batch gives one empty morsel."""
        rows_seen = 0
        for source in batches:
            rows_seen += source.height
            batch = Morsel(source.height, source.keys, source.inputs, rows_seen)
            width = _row_bytes(source)
            # The memory that a row takes until its round ends.
            bytes_per_row = max(width, _TOKEN_BYTES * len(batch.inputs))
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
    """Estimate the size of a row in bytes, from the batch's first rows. Stored sketches can make rows very wide."""
    if batch.height <= _SAMPLE_ROWS:
        return 1
    inputs = (output_input.values for output_input in batch.inputs.values() if output_input.values is not None)
    columns = {id(column): column for column in (*batch.keys.values(), *inputs)}.values()
    variable_width = [
        column for column in columns if column.dtype.is_nested() or isinstance(column.dtype, pl.String | pl.Binary)
    ]
    size = sum(column.head(_SAMPLE_ROWS).estimated_size() for column in variable_width) / _SAMPLE_ROWS
    return size + min(_WORD_BYTES * len(columns), _MAX_FIXED_ROW_BYTES) + 1
