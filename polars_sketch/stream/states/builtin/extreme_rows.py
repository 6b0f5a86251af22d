"""The aggregate state of `min_by` and `max_by`, which take a value from the row in which another input is extreme.

Each morsel gives its best row for each group. Those rows are candidates, and are reduced again in the same way.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import binary_series, spans_of
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import UInt32s
from polars_sketch.stream.planning.operations import Builtin
from polars_sketch.stream.states.builtin.best_rows import best_rows
from polars_sketch.stream.states.builtin.in_polars import detached_copy, in_group_order
from polars_sketch.stream.states.builtin.in_slots import (
    MIN_ROWS_PER_SLOT,
    fits_a_slot,
)
from polars_sketch.stream.states.builtin.partial_aggregates import PartialAggregate, PartialAggregates, Reducer
from polars_sketch.stream.states.state import AggregateState, GroupedInput

_MAX_ROWS_PER_SELECTED_ROW = 16  # See `_selected`.


class ExtremeRowState(AggregateState):
    """Keeps the candidate rows of each group.

    These aggregations cannot be resumed from a stored result, so only `group_by` uses them, and all their rows have the
    same dtypes.
    """

    def __init__(self, name: str, operation: Builtin) -> None:
        self._name, self._operation = name, operation
        self._aggregates = PartialAggregates(_ExtremeRowReducer(operation))

    def prepare(self, grouped_input: GroupedInput) -> PartialAggregate:
        return self._aggregates.reducer.reduce(grouped_input.input.values, grouped_input)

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
            return PartialAggregate(group_ids, (_without_other_rows(values.series()), _without_other_rows(by.series())))
        # Outputs that compare by the same input share their rows, as in `pl.all().max_by("time")`.
        best_group_ids, rows, best_by = grouped_input.compute_once(
            ("best rows", by.origin, self._is_min, self._last_row_wins), partial(self._best_rows, by, group_ids, active)
        )
        return PartialAggregate(best_group_ids, (_selected(values.series(), rows), best_by))

    def merge_all(
        self, merged: PartialAggregate | None, partial_aggregates: Sequence[PartialAggregate], group_count: int
    ) -> PartialAggregate:
        if not partial_aggregates:
            return merged or PartialAggregate(np.empty(0, np.uint32), (pl.Series(), pl.Series()))
        group_ids, pairs = zip(*([merged] if merged else []), *partial_aggregates, strict=True)
        values, by = (pl.concat(columns) for columns in zip(*pairs, strict=True))
        best_group_ids, rows, best_by = self._best_rows(ColumnView(by), np.concatenate(group_ids), range(group_count))
        return PartialAggregate(best_group_ids, (_selected(values, rows), best_by))

    def results(self, merged: PartialAggregate, order: UInt32s, group_count: int) -> pl.Series:
        return in_group_order(merged.values[0], merged.group_ids, order, group_count)

    def _best_rows(self, by: ColumnView, group_ids: UInt32s, groups: range) -> tuple[UInt32s, UInt32s, pl.Series]:
        """Return the groups in which `by` has a value, with the index of each group's best row and its `by`."""
        best_group_ids, rows = best_rows(by, group_ids, groups, is_min=self._is_min, last_row_wins=self._last_row_wins)
        return best_group_ids, rows, _selected(by.series(), rows)


def _selected(values: pl.Series, rows: UInt32s) -> pl.Series:
    """Return a copy of some of the values. If they are many, one pass over all values makes selecting them faster."""
    if len(rows) * _MAX_ROWS_PER_SELECTED_ROW < len(values):
        return _without_other_rows(values.gather(rows))
    if values.dtype in (pl.String, pl.Binary):
        return binary_series(spans_of(values), rows, is_text=values.dtype == pl.String)
    return _without_other_rows(values.rechunk().gather(rows))


def _without_other_rows(values: pl.Series) -> pl.Series:
    """Return values that do not keep alive the text or the elements of the rows that they were selected from."""
    return values if fits_a_slot(values.dtype) else detached_copy(values)
