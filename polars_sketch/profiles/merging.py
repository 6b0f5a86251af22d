"""One state from each group of states."""

import numpy as np
import polars as pl

from polars_sketch.batch.merging import merge
from polars_sketch.core.errors import DtypeChangedError, SketchError
from polars_sketch.core.jit import Flags, Ints
from polars_sketch.core.moments import merged_moments
from polars_sketch.core.spans import Spans, group_of_each, group_sums, offsets_of
from polars_sketch.kinds.profile import DISTINCT, EXACT_UP_TO, MEAN, NUMBERS, RANKS
from polars_sketch.kinds.toolkit.weights import max_rows_of, too_many_rows
from polars_sketch.profiles.column_types import ColumnType, merged_type
from polars_sketch.profiles.converting import ready_to_merge
from polars_sketch.profiles.ranks import in_common_terms
from polars_sketch.profiles.states import ColumnSketches, ProfileStates, Types, empty_sketches
from polars_sketch.profiles.values import complete_lists, extremes_of, listed


def merged_states(states: ProfileStates, groups: Ints, names: pl.Series) -> ProfileStates:
    """No group is empty. `names` has the column of each, for errors."""
    lengths = np.diff(groups)
    several = lengths > 1
    if not several.any():
        return states
    merged = _merged(states[several.repeat(lengths)], offsets_of(lengths[several]), names.filter(several))
    return ProfileStates.concat([states, merged])[
        np.where(several, len(states) + offsets_of(several)[:-1], groups[:-1])
    ]


def _merged(states: ProfileStates, groups: Ints, names: pl.Series) -> ProfileStates:
    types, numbers = _common_types(states, groups, names), np.zeros((len(names), NUMBERS), np.int64)
    if np.add.reduceat(states.numbers[:, :MEAN] * 1.0, groups[:-1]).max() > max_rows_of(RANKS.kind):
        raise too_many_rows(RANKS.kind)
    states = _widened(states, groups, types, names)
    numbers[:, :MEAN] = np.add.reduceat(states.numbers[:, :MEAN], groups[:-1])
    numbers[:, MEAN:] = merged_moments(states.numbers[:, MEAN:].copy(), states.counts - states.nans, groups)
    distinct, top, _, extremes = states.parts
    parts = distinct, top, in_common_terms(states, groups, types)
    distinct, top, ranks = (merge(part, groups) for part in parts)
    unknown = np.flatnonzero(group_sums(states.lack_distinct_count, groups))
    distinct = distinct.replace(unknown, empty_sketches(DISTINCT, len(unknown)))
    return ProfileStates(
        types, numbers, ColumnSketches(distinct, top, ranks, _outermost(merge(extremes, groups), types))
    )


def _common_types(states: ProfileStates, groups: Ints, names: pl.Series) -> Types:
    """The dtype of a column without values gives way, as a reader may have guessed it."""
    owners, has_values = group_of_each(groups), states.counts > 0
    rows = pl.DataFrame({"group": owners, "code": states.types.codes, "has_values": has_values})
    is_counted = has_values | (group_sums(has_values, groups) == 0)[owners]
    order = np.argsort(~_keep_their_field_order(states), kind="stable")
    counted = rows[order[is_counted[order]]]
    by_group = counted.group_by("group", maintain_order=True).agg(
        pl.col("code").unique(maintain_order=True), pl.first("has_values")
    )
    distinct: list[ColumnType] = []
    codes = np.empty(len(names), np.int64)
    for met, must_fit, own in by_group.group_by("code", "has_values", maintain_order=True).agg("group").iter_rows():
        common = states.types.distinct[met[0]]
        for other in (states.types.distinct[code] for code in met[1:]):
            if (wider := merged_type(common, other)) is None and must_fit:
                raise _changed(names[own[0]], common, other)
            common = wider or common
        codes[own] = len(distinct)
        distinct.append(common)
    return Types.concat([Types(distinct, codes)])


def _keep_their_field_order(states: ProfileStates) -> Flags:
    """Nested values that are too many to list cannot be hashed again. So the other states should follow these."""
    keep = states.types.each(lambda column_type: column_type.dtype.is_nested()) & (states.counts > EXACT_UP_TO)
    keep[keep] = ~complete_lists(states.parts.top[keep])[1]
    return keep


def _widened(states: ProfileStates, groups: Ints, types: Types, names: pl.Series) -> ProfileStates:
    owners, has_values = group_of_each(groups), states.counts > 0
    for old, new, rows in states.types.paired(types[owners]):
        rows = rows[has_values[rows]]
        if old != new and len(rows):
            try:
                states = states.with_rows(rows, ready_to_merge(states[rows], old, new))
            except DtypeChangedError:
                suspects = " or ".join(map(repr, names.gather(owners[rows]).unique(maintain_order=True)))
                raise DtypeChangedError(
                    f"cannot merge the profiles of the column {suspects}, as {new.name} cannot hold all of its "
                    f"{old.name} values; cast it to one dtype before it is profiled"
                ) from None
    return states


def _changed(name: str, old: ColumnType, new: ColumnType) -> SketchError:
    return DtypeChangedError(
        f"cannot merge the profiles of the column {name!r}, which has come both as {old.name} and as {new.name}; "
        "cast it to one dtype before it is profiled, or leave out the profiles of one dtype"
    )


def _outermost(candidates: Spans, types: Types) -> Spans:
    for column_type, rows in types:
        if column_type.has_extremes:
            values, _, groups = listed(candidates[rows], column_type.kept)
            candidates = candidates.replace(rows, extremes_of(values, groups))
    return candidates
