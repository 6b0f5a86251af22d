"""The aggregate state of a sketch builder, such as `hll`. It buffers a token for each row (see `buffered.py`)."""

from dataclasses import replace
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_sketch.batch import building, compatibility, merging
from polars_sketch.batch.reading import read
from polars_sketch.columns.buffers import binary_series
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.core.jit import Ints, UInt32s
from polars_sketch.core.spans import Spans, offsets_of
from polars_sketch.core.threads import run_all
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.kinds.contract import SketchConfig
from polars_sketch.kinds.fast_paths import HasPrefilter, Prefilter
from polars_sketch.kinds.toolkit.weights import max_rows_of
from polars_sketch.stream.all_null_columns import is_all_null
from polars_sketch.stream.states import strategies
from polars_sketch.stream.states.buffered import BufferedRows, BufferedState
from polars_sketch.stream.states.shards import Shards
from polars_sketch.stream.states.state import GroupedInput, range_of
from polars_sketch.stream.states.thread_local import ThreadLocalWindows
from polars_sketch.stream.stored import stored_spans
from polars_sketch.stream.tokens import tokens_for


class _Prepared(NamedTuple):
    """What `BuildState.prepare` makes of one morsel."""

    token_prototype: Tokens  # Holds no token. It only carries the `Tokens.form` of the morsel's tokens.
    weight: float  # The total weight of the rows, or their number if they have no weights.
    rows: BufferedRows | None  # The tokens to buffer, if any.


class BuildState(BufferedState):
    """Builds one sketch for each group. `strategies.py` describes the ways in which tokens reach the sketches."""

    def __init__(self, config: SketchConfig) -> None:
        super().__init__()
        self._config = config
        self._prefilter: Prefilter | None = None
        self._thread_local = ThreadLocalWindows(config)
        self._token_prototype = Tokens.none(config.token)  # Empty, with the `Tokens.form` of the buffered tokens.
        self._total_weight = 0.0  # An upper bound on the weight of any one group.
        self._template = config.output_headers(1)  # A header that every non-empty sketch must be compatible with.
        self._threads = pl.thread_pool_size()

    def prepare(self, grouped_input: GroupedInput) -> _Prepared | None:
        values, group_ids = grouped_input.input.values, grouped_input.group_ids
        assert values is not None
        # Skip an all-null column whose dtype may be a file reader's guess, because the kind may reject that dtype.
        if isinstance(values.dtype, pl.Null | pl.String | pl.Float64) and is_all_null(values.whole):
            return None
        tokens = tokens_for(self._config, values, grouped_input.input.second_input)
        if tokens.present is not None:
            group_ids = group_ids[tokens.present]
        # A morsel without tokens changes nothing, unless the kind takes vectors: an empty sketch records their length.
        if not len(tokens):
            return _Prepared(Tokens(tokens.rows.copy()), 0, None) if self._config.token is Token.VECTOR else None
        if window := strategies.thread_local_window(grouped_input, self._thread_local.capacity, self._threads):
            remaining_rows: Ints | None = self._thread_local.add(group_ids, tokens, window)
        else:
            remaining_rows = None if self._prefilter is None else self._prefilter.passing_rows(group_ids, tokens)
        weight = float(tokens.rows[:, -1].sum(dtype=np.float64)) if tokens.weighted else len(tokens)
        if remaining_rows is not None:
            group_ids, tokens = group_ids.take(remaining_rows), tokens[remaining_rows]
        token_prototype = replace(tokens, rows=tokens.rows[:0].copy(), owners=None, present=None)
        if not len(tokens):
            return _Prepared(token_prototype, weight, None)
        bytes_depend_on_flushes = tokens.weighted or self._config.token is Token.VECTOR
        groups = range(grouped_input.group_count) if bytes_depend_on_flushes else range_of(group_ids)
        return _Prepared(token_prototype, weight, BufferedRows.of(group_ids, tokens, groups))

    def commit(self, prepared: list[_Prepared | None], group_count: int) -> None:
        added = 0
        for token_prototype, weight, rows in filter(None, prepared):
            if token_prototype.form != self._token_prototype.form:
                self._template = compatibility.check_extendable(
                    self._template, self._config.output_headers(1, token_prototype)
                )
                self._flush(group_count)
                self._token_prototype = token_prototype
            self._total_weight += weight
            if rows is not None:
                self._append_buffer(rows)
                added += 1
        self._sketches = self._thread_local.merge_closed_into(self._sketches)
        if self._flush_if_full(group_count, added) and group_count and isinstance(self._config.kind, HasPrefilter):
            sketches = read(
                self._sketches.whole(min(group_count, strategies.MAX_PREFILTERED_GROUPS), self._empty_sketch)
            )
            # A stored sketch may be larger than this builder's size. Adding any token downsizes it, so in that case
            # every token matters, and there can be no prefilter.
            too_large = (sketches.headers["k"] > self._config.k).any()
            self._prefilter = None if too_large else self._config.kind.prefilter(sketches)

    def end_update(self, group_count: int) -> None:
        self._thread_local.close()
        self._sketches = self._thread_local.merge_closed_into(self._sketches)
        if self._total_weight > max_rows_of(self._config.kind) / 2:
            # Flush now, so that a group with too many rows fails this update and not a later one.
            self._flush(group_count)

    def merge(self, series: pl.Series, group_ids: UInt32s, group_count: int) -> None:
        stored = stored_spans(series)
        headers = read(stored).headers
        self._template = compatibility.check_extendable(self._template, headers)
        self._total_weight += float(headers["weight"].sum(dtype=np.float64))
        self._flush(group_count)
        order = np.argsort(group_ids, kind="stable")
        group_offsets = offsets_of(np.bincount(group_ids, minlength=group_count))
        self._sketches = Shards(
            [Shards.own_copy(merging.merge_into(self._sketches.whole(group_count), stored[order], group_offsets))]
        )
        self._prefilter = None

    def result(self, order: UInt32s, group_count: int) -> pl.Series:
        self.end_update(group_count)
        self._flush(group_count)
        return binary_series(self._sketches.whole(group_count, self._empty_sketch), order)

    def _empty_sketch(self) -> Spans:
        """Return the sketch of a group that has had no value."""
        token_prototype = self._token_prototype
        if self._config.token is not Token.VECTOR or token_prototype.rows.ndim == 1:
            token_prototype = tokens_for(self._config, ColumnView(pl.Series(dtype=pl.Null)), None)
        return building.build(self._config, token_prototype, np.zeros(2, np.int64))

    def _add_rows(self, input_sketches: Spans, rows: NDArray[Any], group_offsets: Ints) -> Spans:
        return building.extend(self._config, input_sketches, replace(self._token_prototype, rows=rows), group_offsets)

    def _flush(self, group_count: int) -> None:
        """Flush the buffers. The oldest ones get a direct flush (see `strategies.py`), as long as they qualify."""

        def is_direct(buffered: BufferedRows) -> bool:
            return strategies.should_flush_directly(buffered.buffer.rows.nbytes, self._sketches.size, group_count)

        def add_to(input_sketch: Spans, buffered: BufferedRows) -> Spans:
            return self._add_rows(input_sketch, buffered.buffer.rows, offsets_of([len(buffered.buffer)]))

        while direct := list(takewhile(is_direct, self._buffers)):
            if self._config.kind.builds_in_segments:
                input_sketches = [self._sketches[0:1], *[Spans.nulls(1)] * (len(direct) - 1)]
                sketch = merging.union(
                    *run_all(lambda pair: add_to(*pair), list(zip(input_sketches, direct, strict=True)))
                )
            else:
                direct, sketch = direct[:1], add_to(self._sketches[0:1], direct[0])
            self._sketches, self._buffers = Shards([Shards.own_copy(sketch)]), self._buffers[len(direct) :]
        super()._flush(group_count)

    def _reset_derived_state(self) -> None:
        self._prefilter, self._thread_local = None, ThreadLocalWindows(self._config)
