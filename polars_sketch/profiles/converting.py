"""Converts profile states to a wider dtype, so that a value has the same hash in all states that are merged or
compared.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from polars_sketch.batch.reading import read
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.dtype_rules import hashed_like
from polars_sketch.columns.exact_casts import cast_exactly
from polars_sketch.core.moments import moments_of
from polars_sketch.core.spans import Spans, group_id_of_each_row, offsets_of
from polars_sketch.kinds.frequency.value_counts import body
from polars_sketch.kinds.interfaces import COUNT
from polars_sketch.kinds.profile import DISTINCT, MEAN, TOP
from polars_sketch.profiles.column_types import ColumnType
from polars_sketch.profiles.ranks import MAX_UNWEIGHTED_ROWS, ranks_of
from polars_sketch.profiles.states import ColumnSketches, ProfileStates, Types, empty_sketches
from polars_sketch.profiles.values import Items, extremes_of, list_items, list_lengths_and_completeness
from polars_sketch.stream.tokens import build_from_values, tokens_for


def convert_states(states: ProfileStates, old: ColumnType, new: ColumnType) -> ProfileStates:
    """Convert states of the type `old`, so that their hashes merge with those of the type `new`.

    Every state must have values. Raises if a stored value does not fit the new type. The quantile sketches are
    converted separately, in `ranks.py`.
    """
    if old.dtype == pl.Boolean:
        return _booleans_as_numbers(states)
    distinct, top, ranks, extremes = states.sketches
    top_items = _items_cast_to(top, old, new)  # This also checks that the values fit.
    extreme_items = _items_cast_to(extremes, old, new) if old.has_extremes else None
    if _have_equal_hashes(old, new):
        return states
    # An HLL has no values to hash again. It can be rebuilt only if the list of top values holds all values.
    incomplete = np.flatnonzero(~list_lengths_and_completeness(top)[1])
    distinct = build_from_values(DISTINCT, top_items.values, top_items.group_offsets)
    distinct = distinct.replace(incomplete, empty_sketches(DISTINCT, len(incomplete)))
    extremes = extremes if extreme_items is None else extremes_of(extreme_items.values, extreme_items.group_offsets)
    return replace(states, sketches=ColumnSketches(distinct, _replace_values(top, top_items), ranks, extremes))


def comparable_top(top: Spans, old: ColumnType, new: ColumnType) -> Spans:
    """Rehash non-empty sketches of top values for the type `new`. Raises if a value does not fit that type."""
    return top if _have_equal_hashes(old, new) else _replace_values(top, _items_cast_to(top, old, new))


def _have_equal_hashes(old: ColumnType, new: ColumnType) -> bool:
    return hashed_like(new.sketched_dtype, old.sketched_dtype) == old.sketched_dtype


def _items_cast_to(sketches: Spans, old: ColumnType, new: ColumnType) -> Items:
    items = list_items(sketches, old.sketched_dtype)
    return items._replace(values=cast_exactly(items.values, new.sketched_dtype))


def _replace_values(top: Spans, frequent: Items) -> Spans:
    """Return the sketches with their values replaced by `frequent`. The counts and their bounds stay the same."""
    tokens = tokens_for(TOP, ColumnView(frequent.values), None)
    entries = np.column_stack([tokens.rows, frequent.entries[:, COUNT:]])
    label = np.frombuffer(tokens.label.encode(), np.uint8)
    labels = Spans.cut(label, np.array([0, len(label)]))[np.zeros(len(top), np.int64)]
    counted = replace(body.parse(read(top)), entries=entries, group_offsets=frequent.group_offsets, labels=labels)
    return TOP.kind.write_stored_headers(TOP.output_headers(len(top)), body.write(counted))


def _booleans_as_numbers(states: ProfileStates) -> ProfileStates:
    """Convert Boolean states to states of 0 and 1.

    A Boolean state has no quantiles or moments, but the counts of True and False determine them.
    """
    number = ColumnType.of(pl.UInt8())
    values, entries, group_offsets = list_items(states.sketches.top, number.dtype)
    counts, statistics = entries[:, COUNT].copy(), states.statistics.copy()
    statistics[:, MEAN:] = moments_of(values.cast(pl.Float64).to_numpy(), group_offsets, counts)
    repeats = np.where(states.counts[group_id_of_each_row(group_offsets)] <= MAX_UNWEIGHTED_ROWS, counts, 1)
    rows = np.repeat(np.arange(len(counts)), repeats)
    ranks = ranks_of(
        values.gather(rows), offsets_of(repeats)[group_offsets], ColumnView(pl.Series((counts // repeats)[rows]))
    )
    return ProfileStates(
        Types([number], np.zeros(len(states), np.int64)), statistics, states.sketches._replace(ranks=ranks)
    )
