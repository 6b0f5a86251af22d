"""The state of a builder. The rows that wait are tokens."""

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
from polars_sketch.stream.states.state import GroupedInput
from polars_sketch.stream.states.thread_local import ThreadLocalWindows
from polars_sketch.stream.stored import stored_spans
from polars_sketch.stream.tokens import tokens_for


class _Prepared(NamedTuple):
    no_tokens: Tokens
    weight: float
    rows: BufferedRows | None


class BuildState(BufferedState):
    def __init__(self, config: SketchConfig) -> None:
        super().__init__()
        self._recipe = config
        self._sieve: Prefilter | None = None
        self._live = ThreadLocalWindows(config)
        self._no_tokens = Tokens.none(config.token)  # They have the form of those that wait.
        self._weight = 0.0  # No group counts more rows than this.
        self._template = config.output_headers(1)  # What every non-empty sketch here has to go with.
        self._threads = pl.thread_pool_size()

    def prepare(self, feed: GroupedInput) -> _Prepared | None:
        values, numbers = feed.input.values, feed.numbers
        assert values is not None
        # File readers guess these dtypes for a column without values, and the kind may not take them.
        if isinstance(values.dtype, pl.Null | pl.String | pl.Float64) and is_all_null(values.whole):
            return None
        tokens = tokens_for(self._recipe, values, feed.input.second_input)
        if tokens.present is not None:
            numbers = numbers[tokens.present]
        if not len(tokens):  # Only vectors leave a trace without rows: an empty sketch records their length.
            return _Prepared(Tokens(tokens.rows.copy()), 0, None) if self._recipe.token is Token.VECTOR else None
        if window := strategies.live_window(feed, self._live.room, self._threads):
            passing: Ints | None = self._live.add(numbers, tokens, window)
        else:
            passing = None if self._sieve is None else self._sieve.passing(numbers, tokens)
        weight = float(tokens.rows[:, -1].sum(dtype=np.float64)) if tokens.weighted else len(tokens)
        if passing is not None:
            numbers, tokens = numbers.take(passing), tokens[passing]
        no_tokens = replace(tokens, rows=tokens.rows[:0].copy(), owners=None, present=None)
        return _Prepared(no_tokens, weight, BufferedRows.of(numbers, tokens, feed.group_count) if len(tokens) else None)

    def commit(self, prepared: list[_Prepared | None], count: int) -> None:
        added = 0
        for no_tokens, weight, rows in filter(None, prepared):
            if no_tokens.form != self._no_tokens.form:
                self._template = compatibility.common_template(
                    self._template, self._recipe.output_headers(1, no_tokens)
                )
                self._fold_waiting(count)
                self._no_tokens = no_tokens
            self._weight += weight
            if rows is not None:
                self._wait(rows)
                added += 1
        self._sketches = self._live.merged_into(self._sketches)
        if self._fold_if_full(count, added) and count and isinstance(self._recipe.kind, HasPrefilter):
            sketches = read(self._sketches[0 : min(count, strategies.SIEVED_GROUPS)])
            # Any row folds a larger stored sketch down to our size, so none may be dropped.
            too_large = (sketches.headers["k"] > self._recipe.k).any()
            self._sieve = None if too_large else self._recipe.kind.prefilter(sketches)

    def pause(self, count: int) -> None:
        self._live.close()
        self._sketches = self._live.merged_into(self._sketches)
        if self._weight > max_rows_of(self._recipe.kind) / 2:
            self._fold_waiting(count)  # If a group has too many rows, this update is the one to fail.

    def merge(self, series: pl.Series, numbers: UInt32s, count: int) -> None:
        stored = stored_spans(series)
        headers = read(stored).headers
        self._template = compatibility.common_template(self._template, headers)
        self._weight += float(headers["weight"].sum(dtype=np.float64))
        self._fold_waiting(count)
        order = np.argsort(numbers, kind="stable")
        groups = offsets_of(np.bincount(numbers, minlength=count))
        self._sketches = Shards(
            [Shards.own_copy(merging.merge_into(self._sketches.whole(count), stored[order], groups))]
        )
        self._sieve = None

    def result(self, order: UInt32s, count: int) -> pl.Series:
        self.pause(count)
        self._fold_waiting(count)
        return binary_series(self._sketches.whole(count, self._empty_sketch), order)

    def _empty_sketch(self) -> Spans:
        """What a group has that has met no value."""
        nothing = self._no_tokens
        if self._recipe.token is not Token.VECTOR or nothing.rows.ndim == 1:
            nothing = tokens_for(self._recipe, ColumnView(pl.Series(dtype=pl.Null)), None)
        return building.build(self._recipe, nothing, np.zeros(2, np.int64))

    def _fold(self, input_sketches: Spans, rows: NDArray[Any], groups: Ints) -> Spans:
        return building.extend(self._recipe, input_sketches, replace(self._no_tokens, rows=rows), groups)

    def _fold_waiting(self, count: int) -> None:
        def goes_in_alone(waiting: BufferedRows) -> bool:
            return strategies.goes_in_alone(waiting.chunk.rows.nbytes, self._sketches.size, count)

        def fold(prior: Spans, waiting: BufferedRows) -> Spans:
            return self._fold(prior, waiting.chunk.rows, offsets_of([len(waiting.chunk)]))

        while alone := list(takewhile(goes_in_alone, self._waiting)):
            if self._recipe.kind.builds_in_parts:
                input_sketches = [self._sketches[0:1], *[Spans.nulls(1)] * (len(alone) - 1)]
                sketch = merging.union(
                    *run_all(lambda pair: fold(*pair), list(zip(input_sketches, alone, strict=True)))
                )
            else:
                alone, sketch = alone[:1], fold(self._sketches[0:1], alone[0])
            self._sketches, self._waiting = Shards([Shards.own_copy(sketch)]), self._waiting[len(alone) :]
        super()._fold_waiting(count)

    def _forget_derived(self) -> None:
        self._sieve, self._live = None, ThreadLocalWindows(self._recipe)
