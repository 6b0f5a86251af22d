"""The aggregate state of `merge` and `intersect_all`. Its buffered rows point to stored sketches."""

from dataclasses import replace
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
from polars_sketch.core.tokens import VALUE_COLUMNS, Tokens, shape_of
from polars_sketch.kinds.contract import HEADER, HeadersOut, Kind, Sketches
from polars_sketch.kinds.interfaces import SelectedByKeys, SetAlgebra
from polars_sketch.stream.planning.operations import Merge
from polars_sketch.stream.states.buffered import BufferedRows, BufferedState, spans_in
from polars_sketch.stream.states.state import GroupedInput
from polars_sketch.stream.stored import stored_spans


class MergeState(BufferedState):
    """Merges or intersects the stored sketches of each group."""

    def __init__(self, operation: Merge) -> None:
        super().__init__()
        self._lg_k, self._intersects = operation.lg_k, operation.intersects
        # The header that each group would have after a flush. Checking new sketches against it makes an incompatible
        # sketch fail the batch that contains it. None until the first commit, and after a rollback.
        self._output_headers: HeadersOut | None = None
        self._selected_kinds: frozenset[SelectedByKeys] = frozenset()

    def prepare(self, grouped_input: GroupedInput) -> tuple[HeadersOut, UInt32s, BufferedRows]:
        assert grouped_input.input.values is not None
        return self._prepare_series(
            grouped_input.input.values.series(), grouped_input.group_ids, grouped_input.group_count
        )

    def commit(self, prepared: list[tuple[HeadersOut, UInt32s, BufferedRows]], group_count: int) -> None:
        if self._output_headers is None:
            self._flush(group_count)
            self._output_headers = read(self._sketches.whole(group_count)).headers
            self._relabel_key_sketches(self._output_headers)
        if group_count > len(self._output_headers):
            self._output_headers = np.concatenate([self._output_headers, np.zeros(group_count, HEADER)])
        for headers, group_ids, rows in prepared:
            self._relabel_key_sketches(headers)
            compatibility.merge_headers_into(self._output_headers, headers, group_ids.astype(np.int64))
            self._append_buffer(rows)
        self._flush_if_full(group_count, len(prepared))

    def merge(self, series: pl.Series, group_ids: UInt32s, group_count: int) -> None:
        self.commit([self._prepare_series(series, group_ids, group_count)], group_count)

    def result(self, order: UInt32s, group_count: int) -> pl.Series:
        self._flush(group_count)
        return binary_series(self._sketches.whole(group_count), order)

    def _prepare_series(
        self, series: pl.Series, group_ids: UInt32s, group_count: int
    ) -> tuple[HeadersOut, UInt32s, BufferedRows]:
        """Validate a column of sketches. Return their headers, their group ids, and rows that point to them.

        A row is a VALUE token followed by the words of the sketch's header, so that a flush need not validate it again.
        """
        interface = SetAlgebra if self._intersects else Kind
        spans = stored_spans(series, interface)
        headers = read(spans, interface).headers
        if self._intersects:
            querying.require_interface(headers, "intersect_all", SetAlgebra)
        compatibility.check_merge_lg_k(headers, self._lg_k)
        header_words = headers.view(np.int64).reshape(len(headers), HEADER.itemsize // 8)
        rows = np.column_stack([np.zeros_like(spans.sizes), spans.addresses, shape_of(spans.sizes, 0), header_words])
        buffered = BufferedRows.of(group_ids, Tokens(rows, owners=spans), range(group_count))
        # The size decides when to flush, which shows in the bytes of a lossy merge. So the headers do not count in it.
        return headers, group_ids, replace(buffered, size=buffered.size - headers.nbytes)

    def _relabel_key_sketches(self, headers: HeadersOut) -> None:
        """For an intersection, let sketches of bare keys pass the checks as the kind that they select from.

        A `SelectedByKeys` kind can be intersected with another kind that holds only keys, as a `tuple_sketch` can with
        a `theta`. Once such a kind has appeared, the headers of the other kind are relabelled in place.
        """
        assert self._output_headers is not None
        if not self._intersects:
            return
        for kind, _ in compatibility.key_selectable_kinds(headers):
            if kind not in self._selected_kinds:
                self._selected_kinds |= {kind}
                self._output_headers["kind"][self._output_headers["kind"] == kind.keys_code] = kind.code
        for kind in self._selected_kinds:
            headers["kind"][headers["kind"] == kind.keys_code] = kind.code

    def _add_rows(self, input_sketches: Spans, rows: NDArray[Any], group_offsets: Ints) -> Spans:
        if self._intersects:
            intersect = partial(querying.intersect, query="intersect_all")
            return merging.merge_into(input_sketches, spans_in(rows), group_offsets, intersect)
        headers = rows[:, VALUE_COLUMNS:].copy().view(HEADER).reshape(len(rows))
        return merging.merge_valid_into(input_sketches, Sketches(spans_in(rows), headers), group_offsets, self._lg_k)

    def _reset_derived_state(self) -> None:
        self._output_headers, self._selected_kinds = None, frozenset()
