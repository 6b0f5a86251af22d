"""Groups rows that are in memory, with the hash table of `stream/keys/`. Groups are ordered by their first row."""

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
    group_ids: UInt32s  # Each row's group id from the hash table. The ids are in no order, and have gaps.
    order: UInt32s  # The group ids, in the order of the groups' first rows.
    counts: Ints  # For each group id, its number of rows.
    example_rows: Ints  # For each group id, one of its rows.

    @staticmethod
    def of(keys: Sequence[pl.Series], height: int) -> "Grouping":
        """Group `height` rows by these keys. Without keys there is one group, even if there are no rows."""
        batch = Morsel(height, {str(index): ColumnView(key) for index, key in enumerate(keys)}, {})
        grouper = Grouper.of({name: key.dtype for name, key in batch.keys.items()})
        morsels = [batch[rows] for rows in even_slices(height, MAX_MORSEL_ROWS // 2)]
        group_ids = np.concatenate(grouper.assign_group_ids(morsels, lambda _, morsel_ids: morsel_ids))
        counts, example_rows = np.zeros((2, len(grouper)), np.int64)
        _count(group_ids, counts, example_rows)
        return Grouping(group_ids, grouper.order(), counts, example_rows)

    def indices(self) -> Ints:
        """Return, for each row, the index of its group in `order`."""
        indices = np.zeros(len(self.counts), np.int64)
        indices[self.order] = np.arange(len(self.order))
        return indices[self.group_ids]

    def sorted_rows(self) -> tuple[Ints, Ints]:
        """Return the row indices sorted by group, and the group offsets among them."""
        offsets, starts = offsets_of(self.counts[self.order]), np.zeros(len(self.counts), np.int64)
        starts[self.order], rows = offsets[:-1], np.empty(len(self.group_ids), np.int64)
        _list_rows(self.group_ids, starts, rows)
        return rows, offsets


def group_indices(frame: pl.DataFrame, keys: Sequence[str]) -> Ints:
    """Return each row's group index by these keys. Groups are numbered from 0, in the order of their first rows."""
    return Grouping.of([frame.get_column(name) for name in keys], frame.height).indices()


@kernel
def _count(group_ids: UInt32s, counts: IntsOut, example_rows: IntsOut) -> None:
    """Count the rows of each group id, and record one of them. Both outputs must have an element for every id."""
    for row in range(len(group_ids)):
        counts[group_ids[row]] += 1
        example_rows[group_ids[row]] = row


@kernel
def _list_rows(group_ids: UInt32s, starts: IntsOut, rows: IntsOut) -> None:
    """Write each row's index at the next position of its group. `starts` has those positions, and is advanced."""
    for row in range(len(group_ids)):
        rows[starts[group_ids[row]]] = row
        starts[group_ids[row]] += 1
