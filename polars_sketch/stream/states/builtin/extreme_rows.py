"""The aggregate state of `min_by` and `max_by`, which take a value from the row in which another input is extreme.

Each morsel gives its best row for each group. Those rows are candidates, and are reduced again in the same way.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns.chunk_reading import load_validity, locate_row
from polars_sketch.columns.chunks import FLOAT64, ColumnView
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import IntsOut, UInt32s, i64, kernel, u64
from polars_sketch.core.memory import stack_ints
from polars_sketch.stream.planning.operations import Builtin
from polars_sketch.stream.states.builtin import slots
from polars_sketch.stream.states.builtin.in_polars import detached_copy, in_group_order
from polars_sketch.stream.states.builtin.in_slots import (
    MIN_ROWS_PER_SLOT,
    fits_a_slot,
    is_wide,
    sort_key_flips,
    source_of,
    widened,
)
from polars_sketch.stream.states.builtin.partial_aggregates import PartialAggregate, PartialAggregates, Reducer
from polars_sketch.stream.states.state import AggregateState, GroupedInput


class ExtremeRowState(AggregateState):
    """Keeps the candidate rows of each group.

    These aggregations cannot be resumed from a stored result, so only `group_by` uses them, and all their rows have the
    same dtypes.
    """

    def __init__(self, name: str, operation: Builtin) -> None:
        self._name, self._operation = name, operation
        self._aggregates = PartialAggregates(_ExtremeRowReducer(operation))

    def prepare(self, grouped_input: GroupedInput) -> PartialAggregate:
        values, by, _, _ = grouped_input.input
        if by is not None and by.dtype == pl.Object:
            raise SketchError(f"the output {self._name!r} takes {self._operation.name} of Objects, which have no order")
        return self._aggregates.reducer.reduce(values, grouped_input)

    def commit(self, prepared: list[PartialAggregate], group_count: int) -> None:
        for candidates in prepared:
            self._aggregates = self._aggregates.with_added(candidates, group_count)

    def merge(self, series: pl.Series, group_ids: UInt32s, group_count: int) -> None:
        raise SketchError(f"the stored {self._operation.name} {self._name!r} cannot be resumed")

    def result(self, order: UInt32s, group_count: int) -> pl.Series:
        return self._aggregates.reducer.results(self._aggregates.merge_all(group_count), order, group_count)

    def checkpoint(self) -> Callable[[], AggregateState]:
        return partial(copy.copy, copy.copy(self))


class _ExtremeRowReducer(Reducer):
    """A reducer whose partial results are a pair of Series: the candidates' values, and what they are compared by."""

    def __init__(self, operation: Builtin) -> None:
        self._is_min = operation.name == "min_by"
        self._last_row_wins = operation.last_row_wins

    def reduce(self, values: ColumnView | None, grouped_input: GroupedInput) -> PartialAggregate:
        by, group_ids, active = grouped_input.input.second_input, grouped_input.group_ids, grouped_input.active_groups()
        assert values is not None
        assert by is not None
        if len(group_ids) < MIN_ROWS_PER_SLOT * len(active):
            return PartialAggregate(group_ids, (detached_copy(values.series()), detached_copy(by.series())))
        # Outputs that compare by the same input share their rows, as in `pl.all().max_by("time")`.
        best_group_ids, best_rows, best_by = grouped_input.compute_once(
            ("best rows", by.origin, self._is_min, self._last_row_wins), partial(self._best_rows, by, group_ids, active)
        )
        return PartialAggregate(best_group_ids, (detached_copy(values.series().gather(best_rows)), best_by))

    def merge_all(
        self, merged: PartialAggregate | None, partial_aggregates: Sequence[PartialAggregate], group_count: int
    ) -> PartialAggregate:
        if not partial_aggregates:
            return merged or PartialAggregate(np.empty(0, np.uint32), (pl.Series(), pl.Series()))
        group_ids, pairs = zip(*([merged] if merged else []), *partial_aggregates, strict=True)
        values, by = (pl.concat(columns) for columns in zip(*pairs, strict=True))
        best_group_ids, best_rows, best_by = self._best_rows(
            ColumnView(by), np.concatenate(group_ids), range(group_count)
        )
        return PartialAggregate(best_group_ids, (detached_copy(values.gather(best_rows)), best_by))

    def results(self, merged: PartialAggregate, order: UInt32s, group_count: int) -> pl.Series:
        return in_group_order(merged.values[0], merged.group_ids, order, group_count)

    def _best_rows(self, by: ColumnView, group_ids: UInt32s, groups: range) -> tuple[UInt32s, pl.Series, pl.Series]:
        """Return the groups in which `by` has a value, with the index of each group's best row and its `by`."""
        sort_keys = widened(self._sort_keys(by, group_ids))
        best = np.zeros((len(groups), 2), np.int64)
        source = source_of(sort_keys, sort_key_flips(sort_keys.dtype, is_min=self._is_min))
        _find_best_rows(source, group_ids, groups.start, self._last_row_wins, best.reshape(-1))
        with_value = np.flatnonzero(best[:, 1])
        rows = pl.Series(best[with_value, 1] - 1).cast(pl.get_index_type())
        return (with_value + groups.start).astype(np.uint32), rows, detached_copy(by.series().gather(rows))

    def _sort_keys(self, by: ColumnView, group_ids: UInt32s) -> ColumnView:
        """Return a column of at most 64 bits that has its extremes in the same rows of each group as `by`."""
        dtype: Any = by.dtype
        if dtype == pl.Null or (fits_a_slot(dtype) and not is_wide(dtype)):
            return by
        if dtype == pl.Enum:
            return by.codes()
        column = pl.col("by")
        if dtype.is_nested():
            sort_keys = column.rank("dense")
        elif self._is_min:
            sort_keys = column != column.min().over("group")
        else:
            sort_keys = column == column.max().over("group")
        return ColumnView(pl.DataFrame({"group": group_ids, "by": by.series()}).select(sort_keys).to_series())


@kernel
def _find_best_rows(
    source: slots.Source, group_ids: UInt32s, first_group: int, last_row_wins: bool, best: IntsOut
) -> None:
    """Find the row with the largest sort key in each group, and skip nulls.

    `best` must be all zeros. It has two words for each group from `first_group` on: the key, and 1 + the row.
    """
    keys, valid = stack_ints(slots.RUN_ROWS), stack_ints(slots.RUN_ROWS)
    chunk, row = source.chunk, source.row
    start = 0
    while start < len(group_ids):
        chunk, row, rows_in_chunk = locate_row(chunk, row)
        count = min(len(group_ids) - start, slots.RUN_ROWS, rows_in_chunk)
        slots.load_run(slots.MAX, source, chunk, row, count, keys, keys)
        if source.form == FLOAT64:
            for i in range(count):  # Give -0.0 the key of 0.0, so that the two tie.
                keys[i] = source.low_flip if keys[i] == ~source.low_flip else keys[i]
        has_nulls = load_validity(chunk, row, count, valid)
        for i in range(count):
            word = 2 * (i64(group_ids[start + i]) - first_group)
            key, best_key = u64(keys[i]), u64(best[word])
            if (
                key >= best_key
                and (not has_nulls or valid[i])
                and (key > best_key or last_row_wins or not best[word + 1])
            ):
                best[word], best[word + 1] = keys[i], start + i + 1
        start, row = start + count, row + count
