"""Profiles rows that arrive in batches. The rows are cut into blocks, and the blocks' profile states are merged."""

import collections
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import deep_copy, frame_of, unnamed
from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import group_id_of_each_row, offsets_of
from polars_sketch.core.threads import TASK_ROWS, rows_in, run_all, split_long_groups, weighted_slices
from polars_sketch.profiles.building import states_of
from polars_sketch.profiles.column_types import ColumnType
from polars_sketch.profiles.grouping import Grouping
from polars_sketch.profiles.states import ProfileStates
from polars_sketch.profiles.table import Profile
from polars_sketch.stream.sources.lazy import row_bytes

# Merging two states costs as much as sketching a few thousand rows, so a block should have far more rows than that for
# each of its groups.
_ROWS_PER_GROUP = 1 << 16
# Each column of a block also costs a few milliseconds in Python, so a block is sized for at least this many groups.
_MIN_GROUPS = 4
_MIN_BYTES_PER_THREAD, _MAX_BLOCK_BYTES = 1 << 24, 1 << 27
_MAX_OVERRUN = 4  # A block ends early if its later rows are this many times larger than its first rows.
_TASK_VALUES = 2 * TASK_ROWS  # Each task costs a few milliseconds in Python, whatever its length.
# New states are merged once they exceed both this size and the size of the states merged so far.
_MIN_BUFFERED_BYTES = 1 << 23


def profile_of(batches: Iterable[pl.DataFrame], keys: Sequence[str]) -> Profile:
    """Profile the batches. There must be at least one, which may be empty, and all must have the same schema."""
    blocks = _Blocks(batches)

    def profile_next_block(block: pl.DataFrame) -> Profile:
        order, group_offsets = _sorted_rows(block, keys)
        blocks.group_count = len(group_offsets) - 1
        return _profile_block(block, keys, order, group_offsets)

    return merge_incrementally(map(profile_next_block, blocks))


def merge_incrementally(profiles: Iterable[Profile]) -> Profile:
    """Merge one or more profiles as they arrive, in memory that is proportional to the result."""
    buffer, merged_size, buffered_size = [], 0, 0
    for profile in profiles:
        buffer.append(profile)
        buffered_size += profile.states.size
        if buffered_size > max(merged_size, _MIN_BUFFERED_BYTES):
            buffer = [_merge_and_copy(buffer)]
            merged_size, buffered_size = buffer[0].states.size, 0
    return _merge_and_copy(buffer) if buffered_size or not merged_size else buffer[0]


def _sorted_rows(block: pl.DataFrame, keys: Sequence[str]) -> tuple[Ints | None, Ints]:
    """Return the row indices sorted by group, or None if the rows are already sorted, and the group offsets."""
    if not keys:
        return None, np.array([0, block.height])
    order, group_offsets = Grouping.of([block.get_column(name) for name in keys], block.height).sorted_rows()
    return None if (order[1:] > order[:-1]).all() else order, group_offsets


def _merge_and_copy(profiles: list[Profile]) -> Profile:
    merged = Profile.concat(profiles).merged()
    return Profile(merged.labels, merged.states.copy())


class _Blocks:
    """Cuts batches into blocks.

    The cuts depend on the rows and not on the batch boundaries, which can vary between runs.
    """

    def __init__(self, batches: Iterable[pl.DataFrame]) -> None:
        self._batches = batches
        self.group_count = 1  # The number of groups in the latest block.

    def __iter__(self) -> Iterator[pl.DataFrame]:
        buffer: list[pl.DataFrame] = []
        rows = block_rows = 0
        for batch in self._batches:
            buffer.append(batch)
            rows += batch.height
            if batch.height:
                block_rows = min(block_rows or self._block_rows(batch), _MAX_OVERRUN * self._block_rows(batch))
            while rows > block_rows:
                buffer = [pl.concat(buffer, rechunk=False)]
                yield buffer[0].head(block_rows)
                buffer, rows, block_rows = [buffer[0].slice(block_rows)], rows - block_rows, self._block_rows(batch)
        yield pl.concat(buffer, rechunk=False)

    def _block_rows(self, sample: pl.DataFrame) -> int:
        """Return the number of rows for a block. It is a power of two, so that it hardly depends on the sample."""
        size = row_bytes(sample) + 1
        min_rows = _MIN_BYTES_PER_THREAD * pl.thread_pool_size() / size
        rows = max(min_rows, min(_ROWS_PER_GROUP * max(self.group_count, _MIN_GROUPS), _MAX_BLOCK_BYTES / size), 1)
        return 1 << int(rows).bit_length() - 1


def _profile_block(block: pl.DataFrame, keys: Sequence[str], order: Ints | None, group_offsets: Ints) -> Profile:
    """Profile one block, on all threads.

    A long group is split into segments, and gives a state for each. Short columns of the same dtype are concatenated,
    so that one call builds the states of many columns.
    """
    # Picking rows out of many chunks is slow.
    columns = [unnamed(column if order is None else column.rechunk()) for column in block if column.name not in keys]
    segment_rows, segment_offsets = split_long_groups(group_offsets, _TASK_VALUES)
    columns_by_dtype = collections.defaultdict(list)
    for index, column in enumerate(columns):
        columns_by_dtype[column.dtype].append(index)
    columns_per_task = max(_TASK_VALUES // max(block.height, 1), 1)
    segment_ranges = weighted_slices(segment_rows, _TASK_VALUES)
    tasks = [
        (indices[start : start + columns_per_task], column_type, segment_range)
        for column_type, indices in ((ColumnType.of(dtype), indices) for dtype, indices in columns_by_dtype.items())
        for start in range(0, len(indices), columns_per_task)
        for segment_range in segment_ranges
    ]

    def build(task: tuple[list[int], ColumnType, slice]) -> tuple[ProfileStates, Ints]:
        column_indices, column_type, segment_range = task
        rows, offsets = rows_in(segment_rows, segment_range)
        picked = (columns[index][rows if order is None else order[rows]] for index in column_indices)
        states = states_of(pl.concat(picked), column_type, offsets_of(np.tile(np.diff(offsets), len(column_indices))))
        return states.copy(), (
            np.arange(segment_range.start, segment_range.stop) * len(columns) + np.array(column_indices)[:, None]
        ).ravel()

    built = (
        run_all(build, tasks) if tasks and len(segment_rows) > 1 else [(ProfileStates.none(), np.empty(0, np.int64))]
    )
    cells = np.concatenate([task_cells for _, task_cells in built])
    in_order = np.argsort(cells)
    segment_of, column_of = np.divmod(cells[in_order], max(len(columns), 1))
    first_rows = group_offsets[:-1] if order is None else order[group_offsets[:-1]]
    labels = [
        _copy_keys(block.get_column(name), first_rows)[group_id_of_each_row(segment_offsets)[segment_of]]
        for name in keys
    ]
    names = pl.Series("column", [name for name in block.columns if name not in keys], pl.String).gather(column_of)
    frame = frame_of([*(label.alias(name) for label, name in zip(labels, keys, strict=True)), names])
    return Profile(frame, ProfileStates.concat([states for states, _ in built])[in_order])


def _copy_keys(key: pl.Series, rows: Ints) -> pl.Series:
    """Copy the keys at these rows. Strings that were only gathered would keep the whole block's buffers alive."""
    return deep_copy(unnamed(key).gather(rows).to_frame()).to_series()
