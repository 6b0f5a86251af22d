"""States in a wider dtype than they were made in, so that a value has one hash in all that are merged or compared."""

from dataclasses import replace

import numpy as np
import polars as pl

from polars_sketch.batch.reading import read
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.dtype_rules import hashed_like
from polars_sketch.columns.exact_casts import cast_exactly
from polars_sketch.core.moments import moments_of
from polars_sketch.core.spans import Spans, group_of_each, offsets_of
from polars_sketch.kinds.frequency.value_counts import body
from polars_sketch.kinds.interfaces import COUNT
from polars_sketch.kinds.profile import DISTINCT, MEAN, TOP
from polars_sketch.profiles.column_types import ColumnType
from polars_sketch.profiles.ranks import MOST_UNWEIGHTED_ROWS, ranks_of
from polars_sketch.profiles.states import ColumnSketches, ProfileStates, Types, empty_sketches
from polars_sketch.profiles.values import Listed, complete_lists, extremes_of, listed
from polars_sketch.stream.tokens import built_from, tokens_for


def ready_to_merge(states: ProfileStates, old: ColumnType, new: ColumnType) -> ProfileStates:
    """States of the type `old`, all with values, whose sketches merge with those of `new`. `ranks.py` does the rest.

    Raises if a value that they keep does not fit.
    """
    if old.dtype == pl.Boolean:
        return _as_numbers(states)
    distinct, top, ranks, extremes = states.parts
    frequent = _listed_as(top, old, new)  # This also checks that the values fit.
    ends = _listed_as(extremes, old, new) if old.has_extremes else None
    if _hash_alike(old, new):
        return states
    # An HLL cannot be hashed again. It can be built again if the list has all values.
    incomplete = np.flatnonzero(~complete_lists(top)[1])
    distinct = built_from(DISTINCT, frequent.values, frequent.groups)
    distinct = distinct.replace(incomplete, empty_sketches(DISTINCT, len(incomplete)))
    extremes = extremes if ends is None else extremes_of(ends.values, ends.groups)
    return replace(states, parts=ColumnSketches(distinct, _with_values(top, frequent), ranks, extremes))


def comparable_top(top: Spans, old: ColumnType, new: ColumnType) -> Spans:
    """Non-empty sketches of the top values, with the hashes that those have in `new`. Raises if one does not fit."""
    return top if _hash_alike(old, new) else _with_values(top, _listed_as(top, old, new))


def _hash_alike(old: ColumnType, new: ColumnType) -> bool:
    return hashed_like(new.kept, old.kept) == old.kept


def _listed_as(sketches: Spans, old: ColumnType, new: ColumnType) -> Listed:
    found = listed(sketches, old.kept)
    return found._replace(values=cast_exactly(found.values, new.kept))


def _with_values(top: Spans, frequent: Listed) -> Spans:
    """The same counts and bounds, for these values."""
    tokens = tokens_for(TOP, ColumnView(frequent.values), None)
    entries = np.column_stack([tokens.rows, frequent.entries[:, COUNT:]])
    label = np.frombuffer(tokens.label.encode(), np.uint8)
    labels = Spans.cut(label, np.array([0, len(label)]))[np.zeros(len(top), np.int64)]
    counted = replace(body.parse(read(top)), entries=entries, groups=frequent.groups, labels=labels)
    return TOP.kind.sealed(TOP.output_headers(len(top)), body.write(counted))


def _as_numbers(states: ProfileStates) -> ProfileStates:
    """Booleans as 0 and 1. Their two counts give the quantiles and the moments, which a Boolean's state lacks."""
    number = ColumnType.of(pl.UInt8())
    values, entries, groups = listed(states.parts.top, number.dtype)
    counts, numbers = entries[:, COUNT].copy(), states.numbers.copy()
    numbers[:, MEAN:] = moments_of(values.cast(pl.Float64).to_numpy(), groups, counts)
    repeats = np.where(states.counts[group_of_each(groups)] <= MOST_UNWEIGHTED_ROWS, counts, 1)
    rows = np.repeat(np.arange(len(counts)), repeats)
    ranks = ranks_of(values.gather(rows), offsets_of(repeats)[groups], ColumnView(pl.Series((counts // repeats)[rows])))
    return ProfileStates(Types([number], np.zeros(len(states), np.int64)), numbers, states.parts._replace(ranks=ranks))
