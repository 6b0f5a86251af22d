"""The groups of rows that are in memory. They come in the order of their first rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_sketch.columns.chunks import ColumnView
from polars_sketch.core.jit import Ints, IntsOut, UInt32s, kernel
from polars_sketch.core.spans import offsets_of
from polars_sketch.core.threads import even_slices
from polars_sketch.stream.keys.grouper import Grouper
from polars_sketch.stream.sources.morsels import MAX_MORSEL_ROWS, Morsel


class Grouping(NamedTuple):
    numbers: UInt32s  # For each row, the key table's number for its group. Those are in no order, and have gaps.
    order: UInt32s  # The groups' numbers.
    counts: Ints  # By number.
    examples: Ints  # By number, a row that has it.

    @staticmethod
    def of(keys: Sequence[pl.Series], height: int) -> "Grouping":
        """Without keys there is one group, even of no rows."""
        piece = Morsel(height, {str(at): ColumnView(key) for at, key in enumerate(keys)}, {})
        table = Grouper.of({name: key.dtype for name, key in piece.keys.items()})
        pieces = [piece[rows] for rows in even_slices(height, MAX_MORSEL_ROWS // 2)]
        numbers = np.concatenate(table.number(pieces, lambda _, found: found))
        counts, examples = np.zeros((2, len(table)), np.int64)
        _count(numbers, counts, examples)
        return Grouping(numbers, table.order(), counts, examples)

    def places(self) -> Ints:
        """For each row, the place of its group among the groups."""
        places = np.zeros(len(self.counts), np.int64)
        places[self.order] = np.arange(len(self.order))
        return places[self.numbers]

    def sorted_rows(self) -> tuple[Ints, Ints]:
        """The rows group by group, and the groups' offsets among them."""
        offsets, starts = offsets_of(self.counts[self.order]), np.zeros(len(self.counts), np.int64)
        starts[self.order], rows = offsets[:-1], np.empty(len(self.numbers), np.int64)
        _list_rows(self.numbers, starts, rows)
        return rows, offsets


def numbered(frame: pl.DataFrame, keys: Sequence[str]) -> Ints:
    return Grouping.of([frame.get_column(name) for name in keys], frame.height).places()


@kernel
def _count(numbers: UInt32s, counts: IntsOut, examples: IntsOut) -> None:
    """For each number, add up how many rows have it, and note one. Both outputs have a place for every number."""
    for row in range(len(numbers)):
        counts[numbers[row]] += 1
        examples[numbers[row]] = row


@kernel
def _list_rows(numbers: UInt32s, starts: IntsOut, rows: IntsOut) -> None:
    """List the rows of each number from its start on, where there is room for them all. It moves the starts along."""
    for row in range(len(numbers)):
        rows[starts[numbers[row]]] = row
        starts[numbers[row]] += 1
