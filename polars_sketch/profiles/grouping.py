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
    group_ids: UInt32s  # For each row, the key table's number for its group. Those are in no order, and have gaps.
    order: UInt32s  # The groups' numbers.
    counts: Ints  # By number.
    example_rows: Ints  # By number, a row that has it.

    @staticmethod
    def of(keys: Sequence[pl.Series], height: int) -> "Grouping":
        """Without keys there is one group, even of no rows."""
        batch = Morsel(height, {str(index): ColumnView(key) for index, key in enumerate(keys)}, {})
        grouper = Grouper.of({name: key.dtype for name, key in batch.keys.items()})
        morsels = [batch[rows] for rows in even_slices(height, MAX_MORSEL_ROWS // 2)]
        group_ids = np.concatenate(grouper.number(morsels, lambda _, morsel_ids: morsel_ids))
        counts, example_rows = np.zeros((2, len(grouper)), np.int64)
        _count(group_ids, counts, example_rows)
        return Grouping(group_ids, grouper.order(), counts, example_rows)

    def indices(self) -> Ints:
        """For each row, the place of its group among the groups."""
        indices = np.zeros(len(self.counts), np.int64)
        indices[self.order] = np.arange(len(self.order))
        return indices[self.group_ids]

    def sorted_rows(self) -> tuple[Ints, Ints]:
        """The rows group by group, and the groups' offsets among them."""
        offsets, starts = offsets_of(self.counts[self.order]), np.zeros(len(self.counts), np.int64)
        starts[self.order], rows = offsets[:-1], np.empty(len(self.group_ids), np.int64)
        _list_rows(self.group_ids, starts, rows)
        return rows, offsets


def numbered(frame: pl.DataFrame, keys: Sequence[str]) -> Ints:
    return Grouping.of([frame.get_column(name) for name in keys], frame.height).indices()


@kernel
def _count(group_ids: UInt32s, counts: IntsOut, example_rows: IntsOut) -> None:
    """For each number, add up how many rows have it, and note one. Both outputs have a place for every number."""
    for row in range(len(group_ids)):
        counts[group_ids[row]] += 1
        example_rows[group_ids[row]] = row


@kernel
def _list_rows(group_ids: UInt32s, starts: IntsOut, rows: IntsOut) -> None:
    """List the rows of each number from its start on, where there is room for them all. It moves the starts along."""
    for row in range(len(group_ids)):
        rows[starts[group_ids[row]]] = row
        starts[group_ids[row]] += 1
