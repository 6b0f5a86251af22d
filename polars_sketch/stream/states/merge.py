"""The state of `merge` and of `intersect_all`. The rows that wait point to stored sketches."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_sketch.batch import compatibility, merging, querying
from polars_sketch.batch.reading import read
from polars_sketch.columns.buffers import binary_series
from polars_sketch.core.jit import Ints, UInt32s
from polars_sketch.core.spans import Spans
from polars_sketch.core.tokens import Tokens, shape_of
from polars_sketch.kinds.contract import HEADER, HeadersOut, Kind
from polars_sketch.kinds.interfaces import SelectedByKeys, SetAlgebra
from polars_sketch.stream.planning.operations import Merge
from polars_sketch.stream.states.buffered import BufferedRows, BufferedState, spans_in
from polars_sketch.stream.states.state import GroupedInput
from polars_sketch.stream.stored import stored_spans


class MergeState(BufferedState):
    def __init__(self, operation: Merge) -> None:
        super().__init__()
        self._lg_k, self._intersects = operation.lg_k, operation.intersects
        self._combine: Callable[[Spans, Ints], Spans] = partial(merging.merge, lg_k=operation.lg_k)
        if operation.intersects:
            self._combine = partial(querying.intersect, query="intersect_all")
        # Each group's header as if all had been merged, so that a mismatch fails the batch that brings it.
        self._targets: HeadersOut | None = None
        self._selected: frozenset[SelectedByKeys] = frozenset()

    def prepare(self, feed: GroupedInput) -> tuple[HeadersOut, UInt32s, BufferedRows]:
        assert feed.input.values is not None
        return self._prepared(feed.input.values.series(), feed.numbers, feed.group_count)

    def commit(self, prepared: list[tuple[HeadersOut, UInt32s, BufferedRows]], count: int) -> None:
        if self._targets is None:
            self._fold_waiting(count)
            self._targets = read(self._sketches.whole(count)).headers
            self._note_selecting(self._targets)
        if count > len(self._targets):
            self._targets = np.concatenate([self._targets, np.zeros(count, HEADER)])
        for headers, numbers, rows in prepared:
            self._note_selecting(headers)
            compatibility.absorb(self._targets, headers, numbers.astype(np.int64))
            self._wait(rows)
        self._fold_if_full(count, len(prepared))

    def merge(self, series: pl.Series, numbers: UInt32s, count: int) -> None:
        self.commit([self._prepared(series, numbers, count)], count)

    def result(self, order: UInt32s, count: int) -> pl.Series:
        self._fold_waiting(count)
        return binary_series(self._sketches.whole(count), order)

    def _prepared(self, series: pl.Series, numbers: UInt32s, count: int) -> tuple[HeadersOut, UInt32s, BufferedRows]:
        interface = SetAlgebra if self._intersects else Kind
        spans = stored_spans(series, interface)
        headers = read(spans, interface).headers
        if self._intersects:
            querying.require(headers, "intersect_all", SetAlgebra)
        compatibility.check_size(headers, self._lg_k)
        rows = np.column_stack([np.zeros_like(spans.sizes), spans.addresses, shape_of(spans.sizes, 0)])
        return headers, numbers, BufferedRows.of(numbers, Tokens(rows, owners=spans), count)

    def _note_selecting(self, headers: HeadersOut) -> None:
        """Once an intersection has met a kind that others select from, those count as that kind in the checks."""
        assert self._targets is not None
        if not self._intersects:
            return
        for kind, _ in compatibility.selected_kinds(headers):
            if kind not in self._selected:
                self._selected |= {kind}
                self._targets["kind"][self._targets["kind"] == kind.keys_code] = kind.code
        for kind in self._selected:
            headers["kind"][headers["kind"] == kind.keys_code] = kind.code

    def _fold(self, input_sketches: Spans, rows: NDArray[Any], groups: Ints) -> Spans:
        return merging.merge_into(input_sketches, spans_in(rows), groups, self._combine)

    def _forget_derived(self) -> None:
        self._targets, self._selected = None, frozenset()
