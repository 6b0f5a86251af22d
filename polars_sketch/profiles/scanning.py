"""The profile of rows that come in batches. They are cut into blocks, and the states of the blocks are merged."""

import collections
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import frame_of, own_copy, unnamed
from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import group_of_each, offsets_of
from polars_sketch.core.threads import TASK_ROWS, cut_groups, rows_in, run_all, weighted_slices
from polars_sketch.profiles.building import states_of
from polars_sketch.profiles.column_types import ColumnType
from polars_sketch.profiles.grouping import Grouping
from polars_sketch.profiles.states import ProfileStates
from polars_sketch.profiles.table import Profile
from polars_sketch.stream.sources.lazy import row_bytes

# Merging two states costs as much as some thousand rows do, so a block should have far more for each of its groups.
_ROWS_A_GROUP = 1 << 16
_LEAST_GROUPS = 4  # Each column of a block also costs some milliseconds of Python, so fewer groups count as so many.
_LEAST_BYTES_A_THREAD, _MOST_BLOCK_BYTES = 1 << 24, 1 << 27
_MOST_OVERRUN = 4  # A block is cut short if its later rows are so many times larger than its first.
_TASK_VALUES = 2 * TASK_ROWS  # A task takes some milliseconds of Python, whatever its length.
_LEAST_WAITING_BYTES = 1 << 23  # Of states. Beyond this, they are merged once they outweigh those that have been.


def profile_of(batches: Iterable[pl.DataFrame], keys: Sequence[str]) -> Profile:
    """There must be a batch, be it empty, and all must have one schema."""
    blocks = _Blocks(batches)

    def of_block(block: pl.DataFrame) -> Profile:
        order, groups = _sorted_rows(block, keys)
        blocks.groups = len(groups) - 1
        return _of_block(block, keys, order, groups)

    return rolled_together(map(of_block, blocks))


def rolled_together(parts: Iterable[Profile]) -> Profile:
    """The merge of at least one part, in memory that follows the result."""
    held, merged_size, waiting_size = [], 0, 0
    for part in parts:
        held.append(part)
        waiting_size += part.states.size
        if waiting_size > max(merged_size, _LEAST_WAITING_BYTES):
            held = [_merged(held)]
            merged_size, waiting_size = held[0].states.size, 0
    return _merged(held) if waiting_size or not merged_size else held[0]


def _sorted_rows(block: pl.DataFrame, keys: Sequence[str]) -> tuple[Ints | None, Ints]:
    """The rows group by group, or None if they already are, and the groups' offsets."""
    if not keys:
        return None, np.array([0, block.height])
    order, groups = Grouping.of([block.get_column(name) for name in keys], block.height).sorted_rows()
    return None if (order[1:] > order[:-1]).all() else order, groups


def _merged(held: list[Profile]) -> Profile:
    merged = Profile.concat(held).merged()
    return Profile(merged.labels, merged.states.copy())


class _Blocks:
    """The cuts follow from the rows, and not from the batches, which may differ from one run to the next."""

    def __init__(self, batches: Iterable[pl.DataFrame]) -> None:
        self._batches = batches
        self.groups = 1  # How many the latest block had.

    def __iter__(self) -> Iterator[pl.DataFrame]:
        waiting: list[pl.DataFrame] = []
        rows = wanted = 0
        for batch in self._batches:
            waiting.append(batch)
            rows += batch.height
            if batch.height:
                wanted = min(wanted or self._rows_wanted(batch), _MOST_OVERRUN * self._rows_wanted(batch))
            while rows > wanted:
                waiting = [pl.concat(waiting, rechunk=False)]
                yield waiting[0].head(wanted)
                waiting, rows, wanted = [waiting[0].slice(wanted)], rows - wanted, self._rows_wanted(batch)
        yield pl.concat(waiting, rechunk=False)

    def _rows_wanted(self, sample: pl.DataFrame) -> int:
        """A power of two, so that it hardly depends on the sample."""
        size = row_bytes(sample) + 1
        least = _LEAST_BYTES_A_THREAD * pl.thread_pool_size() / size
        rows = max(least, min(_ROWS_A_GROUP * max(self.groups, _LEAST_GROUPS), _MOST_BLOCK_BYTES / size), 1)
        return 1 << int(rows).bit_length() - 1


def _of_block(block: pl.DataFrame, keys: Sequence[str], order: Ints | None, groups: Ints) -> Profile:
    """A long group gives several states. Short columns of one dtype go end to end, so that one call serves many."""
    # Picking rows out of many chunks is slow.
    columns = [unnamed(one if order is None else one.rechunk()) for one in block if one.name not in keys]
    pieces, piece_groups = cut_groups(groups, _TASK_VALUES)
    places = collections.defaultdict(list)
    for at, column in enumerate(columns):
        places[column.dtype].append(at)
    at_once, runs = max(_TASK_VALUES // max(block.height, 1), 1), weighted_slices(pieces, _TASK_VALUES)
    tasks = [
        (own[start : start + at_once], column_type, run)
        for column_type, own in ((ColumnType.of(dtype), own) for dtype, own in places.items())
        for start in range(0, len(own), at_once)
        for run in runs
    ]

    def build(task: tuple[list[int], ColumnType, slice]) -> tuple[ProfileStates, Ints]:
        own, column_type, run = task
        rows, offsets = rows_in(pieces, run)
        picked = (columns[at][rows if order is None else order[rows]] for at in own)
        states = states_of(pl.concat(picked), column_type, offsets_of(np.tile(np.diff(offsets), len(own))))
        return states.copy(), (np.arange(run.start, run.stop) * len(columns) + np.array(own)[:, None]).ravel()

    built = run_all(build, tasks) if tasks and len(pieces) > 1 else [(ProfileStates.none(), np.empty(0, np.int64))]
    cells = np.concatenate([own for _, own in built])
    in_order = np.argsort(cells)
    morsel_of, column_of = np.divmod(cells[in_order], max(len(columns), 1))
    firsts = groups[:-1] if order is None else order[groups[:-1]]
    labels = [_own_values(block.get_column(name), firsts)[group_of_each(piece_groups)[morsel_of]] for name in keys]
    names = pl.Series("column", [name for name in block.columns if name not in keys], pl.String).gather(column_of)
    frame = frame_of([*(one.alias(name) for one, name in zip(labels, keys, strict=True)), names])
    return Profile(frame, ProfileStates.concat([states for states, _ in built])[in_order])


def _own_values(key: pl.Series, rows: Ints) -> pl.Series:
    """Strings that were merely picked would keep the whole block's alive."""
    return own_copy(unnamed(key).gather(rows).to_frame()).to_series()
