"""The state of a builder. The rows that wait are tokens."""

from dataclasses import replace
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
from polars_sketch.core.threads import TASK_ROWS
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.kinds.contract import LiveSketches, Recipe, Sieve
from polars_sketch.stream.dtypes import is_void
from polars_sketch.stream.states.buffered import BufferedState, Waiting
from polars_sketch.stream.states.shards import Shards
from polars_sketch.stream.states.state import Feed
from polars_sketch.stream.stored import stored_spans
from polars_sketch.stream.tokens import tokens_for

_SIEVED_GROUPS = 1 << 16  # Large groups tend to come early, and only they gain from a sieve.
_LIVE_BYTES, _LIVE_BYTES_A_THREAD = 1 << 26, 1 << 24
_LIVE_ROWS = 256  # With fewer rows a group and thread, setting up a live sketch costs more than it saves.
_SAMPLES = 128


class _Prepared(NamedTuple):
    like: Tokens
    weight: float
    rows: Waiting | None


class _OnlyGroup:
    """A live sketch for any kind that builds in parts, where there is one group: it takes each piece whole."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe, self._sketch = recipe, Spans.nulls(1)

    def add(self, groups: UInt32s, tokens: Tokens, limit: int, count: int) -> Ints:
        if count > 1 or self._sketch.sizes[0] > len(tokens):  # Rewriting it would cost more than the rows.
            return np.arange(len(tokens))
        self._sketch = building.extend(self._recipe, self._sketch, tokens, np.array([0, len(tokens)])).copy()
        return np.empty(0, np.int64)

    def sketches(self) -> Spans:
        return self._sketch


class BuildState(BufferedState):
    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self._recipe = recipe
        self._sieve: Sieve | None = None
        self._idle: list[LiveSketches] = []  # Each is used by one thread at a time, and only until the next pause.
        self._like = Tokens.none(recipe.kind.token)  # No rows, but the form of those that wait.
        self._weight = 0.0  # No group counts more rows than this.
        self._template = recipe.targets(1)  # What every non-empty sketch here has to go with.
        self._threads = pl.thread_pool_size()
        self._live_groups = recipe.kind.live_groups(recipe, min(_LIVE_BYTES // self._threads, _LIVE_BYTES_A_THREAD))

    def prepare(self, feed: Feed) -> _Prepared | None:
        values, numbers = feed.input.values, feed.numbers
        assert values is not None
        if isinstance(values.dtype, pl.Null | pl.String | pl.Float64) and is_void(values.whole):  # What readers guess.
            return None
        tokens = tokens_for(self._recipe, values, feed.input.companion)
        if tokens.present is not None:
            numbers = numbers[tokens.present]
        if not len(tokens):  # Only vectors leave a trace without rows: an empty sketch records their length.
            return _Prepared(Tokens(tokens.rows.copy()), 0, None) if self._recipe.kind.token is Token.VECTOR else None
        passing = self._add_to_live_sketches(feed._replace(numbers=numbers), tokens)
        if passing is None and self._sieve is not None:
            passing = self._sieve.passing(numbers, tokens)
        weight = float(tokens.rows[:, -1].sum(dtype=np.float64)) if tokens.weighted else len(tokens)
        if passing is not None:
            numbers, tokens = numbers.take(passing), tokens[passing]
        like = replace(tokens, rows=tokens.rows[:0].copy(), owners=None, present=None)
        return _Prepared(like, weight, Waiting.of(numbers, tokens, feed.group_count) if len(tokens) else None)

    def commit(self, prepared: list[_Prepared | None], count: int) -> None:
        added = 0
        for like, weight, rows in filter(None, prepared):
            if like.form != self._like.form:
                self._template = compatibility.common_template(self._template, self._recipe.targets(1, like))
                self._flush(count)
                self._like = like
            self._weight += weight
            if rows is not None:
                self._wait(rows)
                added += 1
        if self._flush_if_full(count, added) and count and self._recipe.kind.has_sieve:
            sketches = read(self._sketches[0 : min(count, _SIEVED_GROUPS)])
            # Any row folds a larger stored sketch down to our size, so none may be dropped.
            too_large = (sketches.headers["k"] > self._recipe.k).any()
            self._sieve = None if too_large else self._recipe.kind.sieve(sketches)

    def pause(self, count: int) -> None:
        parts, self._idle = [live.sketches() for live in self._idle], []
        if head := max(map(len, parts), default=0):
            parts = [Spans.concat([part, Spans.nulls(head - len(part))]) for part in parts]
            self._sketches = self._sketches.with_head(merging.union(self._sketches[0:head], *parts))
        if self._weight > self._recipe.kind.max_weight / 2:
            self._flush(count)  # If a group has too many rows, this update is the one to fail.

    def merge(self, series: pl.Series, numbers: UInt32s, count: int) -> None:
        stored = stored_spans(series)
        headers = read(stored).headers
        self._template = compatibility.common_template(self._template, headers)
        self._weight += float(headers["weight"].sum(dtype=np.float64))
        self._flush(count)
        order = np.argsort(numbers, kind="stable")
        groups = offsets_of(np.bincount(numbers, minlength=count))
        self._sketches = Shards(
            [Shards.own_copy(merging.merge_into(self._sketches.whole(count), stored[order], groups))]
        )
        self._sieve = None

    def result(self, order: UInt32s, count: int) -> pl.Series:
        self.pause(count)
        self._flush(count)
        return binary_series(self._sketches.whole(count, self._empty_sketch), order)

    def _empty_sketch(self) -> Spans:
        """What a group has that has met no value."""
        nothing = self._like
        if self._recipe.kind.token is not Token.VECTOR or nothing.rows.ndim == 1:
            nothing = tokens_for(self._recipe, ColumnView(pl.Series(dtype=pl.Null)), None)
        return building.build(self._recipe, nothing, np.zeros(2, np.int64))

    def _add_to_live_sketches(self, feed: Feed, tokens: Tokens) -> Ints | None:
        """The rows that are left over; None if live sketches would not pay for these rows."""
        kind = self._recipe.kind
        is_only_group = not self._live_groups and feed.group_count == 1 and kind.builds_in_parts and not kind.has_sieve
        limit = min(self._live_groups or is_only_group, feed.expected_rows // (_LIVE_ROWS * self._threads))
        if not limit or feed.expected_rows < TASK_ROWS // 2:
            return None
        if limit < feed.group_count:
            limit = min(limit, self._live_groups // 4)  # Only the busiest groups, which then stay in the cache.
            sample = feed.numbers[:: len(tokens) // _SAMPLES + 1]
            if 2 * np.count_nonzero(sample < limit) <= len(sample):
                return None
        try:
            live = self._idle.pop()
        except IndexError:
            live = _OnlyGroup(self._recipe) if is_only_group else kind.live_sketches(self._recipe, self._live_groups)
        passing = live.add(feed.numbers, tokens, limit, feed.group_count)
        self._idle.append(live)
        return passing

    def _fold(self, priors: Spans, rows: NDArray[Any], groups: Ints) -> Spans:
        return building.extend(self._recipe, priors, replace(self._like, rows=rows), groups)

    def _forget_derived(self) -> None:
        self._sieve, self._idle = None, []
