"""Converts profile states to a wider dtype, so that a value has the same hash in all states that are merged or
compared.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from polars_sketch.batch.reading import read
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.dtype_rules import hashed_like
from polars_sketch.columns.exact_casts import cast_exactly
from polars_sketch.core.errors import DtypeChangedError
from polars_sketch.core.jit import Ints
from polars_sketch.core.moments import moments_of
from polars_sketch.core.spans import Spans, group_id_of_each_row, group_sums, offsets_of
from polars_sketch.kinds.frequency.value_counts import body
from polars_sketch.kinds.interfaces import COUNT
from polars_sketch.kinds.profile import DISTINCT, MEAN, TOP
from polars_sketch.profiles.column_types import ColumnType, merged_type
from polars_sketch.profiles.extremes import extremes_of
from polars_sketch.profiles.long_values import are_cut, cut_long_values
from polars_sketch.profiles.ranks import MAX_UNWEIGHTED_ROWS, ranks_of
from polars_sketch.profiles.samples import has_dropped_values
from polars_sketch.profiles.states import ColumnSketches, ProfileStates, Types, empty_sketches
from polars_sketch.profiles.values import (
    Items,
    list_items,
    list_lengths_and_completeness,
    most_frequent_entries,
)
from polars_sketch.stream.tokens import build_from_values, tokens_for


def convert_states(states: ProfileStates, old: ColumnType, new: ColumnType) -> ProfileStates:
    """Convert states of the type `old`, so that their hashes merge with those of the type `new`.

    Every state must have values. If a stored value cannot be converted, this raises a `DtypeChangedError` whose `cause`
    says why. The quantile sketches are converted separately, in `ranks.py`.
    """
    if old.dtype == pl.Boolean:
        return _booleans_as_numbers(states)
    distinct, top, ranks, extremes, _ = states.sketches
    top_items = _items_cast_to(top, old, new)  # This also checks that the values fit.
    extreme_items = _items_cast_to(extremes, old, new) if old.has_extremes else None
    if _have_equal_hashes(old, new):
        return states
    # An HLL has no values to hash again. It can be rebuilt only if the list of top values holds all values.
    incomplete = np.flatnonzero(~list_lengths_and_completeness(top)[1])
    distinct = build_from_values(DISTINCT, top_items.values, top_items.group_offsets)
    distinct = distinct.replace(incomplete, empty_sketches(DISTINCT, len(incomplete)))
    extremes = extremes if extreme_items is None else extremes_of(extreme_items.values, extreme_items.group_offsets)
    top, no_samples = _replace_values(top, top_items), Spans.nulls(len(states))
    return replace(states, sketches=ColumnSketches(distinct, top, ranks, extremes, no_samples))


def comparable_states(states: ProfileStates, old: ColumnType, new: ColumnType) -> ProfileStates:
    """Return states whose `top` and `sample` compare with those of the type `new`. Every state must have values.

    Raises if a value does not fit that type.
    """
    top, sample = states.sketches.top, states.sketches.sample
    if not _have_equal_hashes(old, new):
        top, sample = _replace_values(top, _items_cast_to(top, old, new)), Spans.nulls(len(states))
    top = cut_long_values(TOP, top, new.cuts_long_values)
    return replace(states, sketches=states.sketches._replace(top=top, sample=sample))


def common_types(
    old: ProfileStates, old_rows: Ints, new: ProfileStates
) -> Iterator[tuple[ColumnType, ColumnType, ColumnType | None, Ints]]:
    """Pair each new state with its row of `old`. Yield each two types, their common type if any, and their pairs.

    The common type has the order of fields of the side that would lose more by a change.
    """
    costs = cost_of_rehashing(ProfileStates.concat([old, new]))
    follows_new = costs[len(old) :] > costs[old_rows]
    for old_type, new_type, rows in old.types[old_rows].paired(new.types):
        for types, chosen in ((old_type, new_type), ~follows_new[rows]), ((new_type, old_type), follows_new[rows]):
            if chosen.any():
                yield old_type, new_type, merged_type(*types), rows[chosen]


def cost_of_rehashing(states: ProfileStates) -> Ints:
    """Return a rank for what each state would lose if the fields of its structs were put in another order.

    A struct's hash depends on that order. A state that has dropped values would lose its distinct count and its sample,
    which gives 1. A state with cut values cannot be hashed again at all, which gives 2.
    """
    costs = np.zeros(len(states), np.int64)
    if len(states.types.distinct) > 1:
        rows = np.flatnonzero(states.types.matches(lambda column_type: column_type.dtype.is_nested()))
        top = states.sketches.top[rows]
        entries, group_offsets = most_frequent_entries(top)
        costs[rows] = np.where(group_sums(are_cut(entries), group_offsets) > 0, 2, has_dropped_values(top))
    return costs


def _have_equal_hashes(old: ColumnType, new: ColumnType) -> bool:
    return hashed_like(new.sketched_dtype, old.sketched_dtype) == old.sketched_dtype


def _items_cast_to(sketches: Spans, old: ColumnType, new: ColumnType) -> Items:
    items = list_items(sketches, old.sketched_dtype)
    if items.values.has_nulls() and not _have_equal_hashes(old, new):
        raise DtypeChangedError(f"its long {old.name} values were cut, and cannot become {new.name}; cast it first")
    try:
        return items._replace(values=cast_exactly(items.values, new.sketched_dtype))
    except DtypeChangedError:
        raise DtypeChangedError(f"{new.name} cannot hold all of its {old.name} values; cast it first") from None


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
