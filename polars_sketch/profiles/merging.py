"""Merges each group of profile states into one state."""

import numpy as np
import polars as pl

from polars_sketch.batch.merging import merge, merge_selected
from polars_sketch.batch.reading import reopen
from polars_sketch.core.errors import DtypeChangedError, SketchError
from polars_sketch.core.jit import Ints
from polars_sketch.core.moments import merged_moments
from polars_sketch.core.spans import Spans, group_id_of_each_row, group_sums, offsets_of
from polars_sketch.kinds.profile import DISTINCT, EXTREMES, MEAN, RANKS, STATISTICS_COUNT, TOP
from polars_sketch.kinds.toolkit.weights import max_rows_of, too_many_rows_error
from polars_sketch.profiles.column_types import ColumnType, merged_type
from polars_sketch.profiles.converting import convert_states, cost_of_rehashing
from polars_sketch.profiles.extremes import extremes_of
from polars_sketch.profiles.long_values import cut_long_values
from polars_sketch.profiles.ranks import convert_to_common_units
from polars_sketch.profiles.samples import has_dropped_values, merged_samples
from polars_sketch.profiles.states import ColumnSketches, ProfileStates, Types, empty_sketches
from polars_sketch.profiles.values import list_items


def merged_states(states: ProfileStates, group_offsets: Ints, names: pl.Series) -> ProfileStates:
    """Merge each group of states. No group may be empty. `names` has each group's column name, for error messages."""
    lengths = np.diff(group_offsets)
    has_several = lengths > 1
    if not has_several.any():
        return states
    merged = _merge_groups(
        states[has_several.repeat(lengths)], offsets_of(lengths[has_several]), names.filter(has_several)
    )
    return ProfileStates.concat([states, merged])[
        np.where(has_several, len(states) + offsets_of(has_several)[:-1], group_offsets[:-1])
    ]


def _merge_groups(states: ProfileStates, group_offsets: Ints, names: pl.Series) -> ProfileStates:
    types, statistics = _common_types(states, group_offsets, names), np.zeros((len(names), STATISTICS_COUNT), np.int64)
    if np.add.reduceat(states.statistics[:, :MEAN] * 1.0, group_offsets[:-1]).max() > max_rows_of(RANKS.kind):
        raise too_many_rows_error(RANKS.kind)
    states = _widen(states, group_offsets, types, names)
    statistics[:, :MEAN] = np.add.reduceat(states.statistics[:, :MEAN], group_offsets[:-1])
    statistics[:, MEAN:] = merged_moments(
        states.statistics[:, MEAN:].copy(), states.counts - states.nans, group_offsets
    )
    # A state of format 1, or of an Enum that has become text, still has its long values.
    cuts_long_values = types.matches(lambda column_type: column_type.cuts_long_values).repeat(np.diff(group_offsets))
    input_tops = cut_long_values(TOP, states.sketches.top, cuts_long_values)
    input_extremes = cut_long_values(EXTREMES, states.sketches.extremes, cuts_long_values)
    input_ranks = convert_to_common_units(states, group_offsets, types)
    distinct, ranks, extremes = (
        merge(sketches, group_offsets) for sketches in (states.sketches.distinct, input_ranks, input_extremes)
    )
    # These are known to be valid, and are the slowest to validate again.
    top = merge_selected(reopen(TOP.kind, input_tops), np.arange(len(states)), group_offsets, None)
    needs_sample = has_dropped_values(top) & types.matches(lambda column_type: not column_type.has_quantiles)
    sample = merged_samples(states.sketches.sample, input_tops, group_offsets, needs_sample)
    without_count = np.flatnonzero(group_sums(states.lack_distinct_count, group_offsets))
    distinct = distinct.replace(without_count, empty_sketches(DISTINCT, len(without_count)))
    return ProfileStates(
        types, statistics, ColumnSketches(distinct, top, ranks, _reduce_extremes(extremes, types), sample)
    )


def _common_types(states: ProfileStates, group_offsets: Ints, names: pl.Series) -> Types:
    """Return the type of each group's merged state.

    The type of an all-null state is ignored if another state has values, because a reader may have guessed it.
    """
    group_of_row, has_values = group_id_of_each_row(group_offsets), states.counts > 0
    rows = pl.DataFrame({"group": group_of_row, "code": states.types.codes, "has_values": has_values})
    is_deciding = has_values | (group_sums(has_values, group_offsets) == 0)[group_of_row]
    # The merged type keeps the order of fields of the first state.
    order = np.argsort(-cost_of_rehashing(states), kind="stable")
    deciding_rows = rows[order[is_deciding[order]]]
    by_group = deciding_rows.group_by("group", maintain_order=True).agg(
        pl.col("code").unique(maintain_order=True), pl.first("has_values")
    )
    common_types: list[ColumnType] = []
    codes = np.empty(len(names), np.int64)
    for type_codes, must_fit, group_ids in (
        by_group.group_by("code", "has_values", maintain_order=True).agg("group").iter_rows()
    ):
        common = states.types.distinct[type_codes[0]]
        for other in (states.types.distinct[code] for code in type_codes[1:]):
            if (wider := merged_type(common, other)) is None and must_fit:
                raise _dtype_changed_error(names[group_ids[0]], common, other)
            common = wider or common
        codes[group_ids] = len(common_types)
        common_types.append(common)
    return Types.concat([Types(common_types, codes)])


def _widen(states: ProfileStates, group_offsets: Ints, types: Types, names: pl.Series) -> ProfileStates:
    """Convert each state that has values to its group's common type."""
    group_of_row, has_values = group_id_of_each_row(group_offsets), states.counts > 0
    for old, new, rows in states.types.paired(types[group_of_row]):
        rows = rows[has_values[rows]]
        if old != new and len(rows):
            try:
                states = states.with_rows(rows, convert_states(states[rows], old, new))
            except DtypeChangedError as error:
                column_names = " or ".join(map(repr, names.gather(group_of_row[rows]).unique(maintain_order=True)))
                raise DtypeChangedError(
                    f"cannot merge the profiles of the column {column_names}, as {error.cause}; "
                    "cast it to one dtype before it is profiled"
                ) from None
    return states


def _dtype_changed_error(name: str, old: ColumnType, new: ColumnType) -> SketchError:
    return DtypeChangedError(
        f"cannot merge the profiles of the column {name!r}, which has come both as {old.name} and as {new.name}; "
        "cast it to one dtype before it is profiled, or leave out the profiles of one dtype"
    )


def _reduce_extremes(candidates: Spans, types: Types) -> Spans:
    """Keep only the overall minimum and maximum in each sketch. After a merge, it holds those of every input state."""
    for column_type, rows in types:
        if column_type.has_extremes:
            values, _, group_offsets = list_items(candidates[rows], column_type.sketched_dtype)
            candidates = candidates.replace(rows, extremes_of(values, group_offsets))
    return candidates
