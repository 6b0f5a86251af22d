"""Compares columns by their quantiles: numbers, dates, times and durations."""

import contextlib
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.batch import querying
from polars_sketch.batch.merging import union
from polars_sketch.batch.reading import read
from polars_sketch.columns.time_units import ticks_in
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Flags, Floats, Ints
from polars_sketch.core.spans import Spans
from polars_sketch.core.value_types import REAL
from polars_sketch.kinds.profile import item_types
from polars_sketch.kinds.quantile.comparing import Side, kolmogorov_smirnov, psi_of_quantile_bins
from polars_sketch.kinds.quantile.kll.kind import Kll, convert_keys
from polars_sketch.kinds.quantile.steps import Steps, fractions_up_to, step_indices_at
from polars_sketch.kinds.toolkit.pairs import interleaving_order
from polars_sketch.profiles.column_types import ColumnType
from polars_sketch.profiles.drift import ranges
from polars_sketch.profiles.drift.chance import chance_gap
from polars_sketch.profiles.ranks import convert_to_common_units, exact_steps, is_rounded, round_to_narrower_float
from polars_sketch.profiles.short_texts import format_items
from polars_sketch.profiles.states import ProfileStates, Types
from polars_sketch.profiles.values import list_lengths_and_completeness

_KEY_NAMES = "old_min", "old_median", "old_max", "new_min", "new_median", "new_max", "widest_gap"


def comparable_ranks(old: ProfileStates, new: ProfileStates, common: ColumnType) -> tuple[Spans, Spans]:
    """Return the `kll` sketches of both sides, with the same units in each pair. Each side must have one type."""
    (order, group_offsets), types = interleaving_order(2, len(old)), Types([common], np.zeros(len(old), np.int64))
    ranks = convert_to_common_units(ProfileStates.concat([old, new])[order], group_offsets, types)
    dtypes = [column_type.dtype for side in (old, new) for column_type, _ in side.types]
    # 0.1 as a Float32 differs from 0.1 as a Float64, but that is not drift. So compare in the narrower dtype.
    narrowest_float = next((dtype for dtype in (pl.Float16, pl.Float32) if dtype in dtypes), None)
    if narrowest_float and dtypes[0] != dtypes[1] and not any(dtype.is_integer() for dtype in dtypes):
        ranks = round_to_narrower_float(ranks, narrowest_float)
    return ranks[group_offsets[:-1]], ranks[group_offsets[:-1] + 1]


def compare_numbers(old: ProfileStates, new: ProfileStates, common: ColumnType, bins: int) -> pl.DataFrame:
    """Compare each pair of states, and return the columns that `measures.py` describes. All must have numbers."""
    old_ranks, new_ranks = comparable_ranks(old, new, common)
    first_rows, old_sketches = querying.deduplicate_by_address(old_ranks)
    old_side, new_side = Kll().side_of(read(old_ranks[first_rows])), Kll().side_of(read(new_ranks))
    rounded = is_rounded(old_ranks, Types([common], np.zeros(len(old), np.int64)))
    measurements = _measure(old_side, old_sketches, new_side, rounded, bins)
    exact_rows = np.flatnonzero(rounded)
    for side in old, new:
        exact_rows = exact_rows[list_lengths_and_completeness(side.sketches.top[exact_rows])[1]]
    if len(exact_rows):
        with contextlib.suppress(SketchError):  # If no dtype holds the values of both, the bounds stay wide.
            sides = _exact_sides(old.sketches.top[exact_rows], new.sketches.top[exact_rows], common)
            pairs = np.arange(len(exact_rows))
            measurements[:, exact_rows] = _measure(sides[0], pairs, sides[1], np.zeros(len(pairs), np.bool_), bins)
    columns = dict(zip(("distance", "lower", "upper", "psi"), measurements, strict=True))
    columns["exceeds_chance"] = columns["lower"] > chance_gap(old.counts - old.nans, new.counts - new.nans)
    columns |= _compare_ranges(old_side, old_sketches, new_side, item_types(old_ranks) == REAL, common)
    if common.dtype.is_integer() or getattr(common.dtype, "scale", None) == 0:
        may_be_ids, distinct_in_both = columns["new_at_gap"] < columns["old_at_gap"], np.full(len(old), np.nan)
        distinct_in_both[may_be_ids] = querying.estimate(
            union(old.sketches.distinct[may_be_ids], new.sketches.distinct[may_be_ids])
        )
        columns |= {"is_whole_number": np.ones(len(old), np.bool_), "distinct_in_both": distinct_in_both}
    return pl.DataFrame(columns, nan_to_null=True)


def _measure(old: Side, old_sketches: Ints, new: Side, rounded: Flags, bins: int) -> Floats:
    """Return the distance, its bounds and the stability index."""
    distances = kolmogorov_smirnov(old, old_sketches, new, rounded)
    return np.array([*distances, psi_of_quantile_bins(old.steps, old_sketches, new.steps, bins)])


def _exact_sides(old: Spans, new: Spans, common: ColumnType) -> list[Side]:
    """Return the exact distributions of `top` sketches that list all of their values."""
    count, (group_offsets, keys, totals) = len(old), exact_steps(Spans.concat([old, new]), common.sketched_dtype)[0]
    sides = []
    for side_offsets in group_offsets[: count + 1], group_offsets[count:]:
        rows = slice(side_offsets[0], side_offsets[-1])
        ends = np.column_stack([side_offsets[:-1], side_offsets[1:] - 1])
        sides.append(Side(Steps(side_offsets - side_offsets[0], keys[rows], totals[rows]), keys[ends], np.zeros(count)))
    return sides


def _compare_ranges(old: Side, old_sketches: Ints, new: Side, are_real: Flags, common: ColumnType) -> dict[str, Any]:
    """Return the columns that say where the distributions differ, and how their ranges relate."""
    count = len(old_sketches)
    pairs, keys = np.arange(count), np.empty((count, ranges.KEYS), np.int64)
    sides = (old, old_sketches, ranges.OLD_MIN, ranges.OLD_P1), (new, pairs, ranges.NEW_MIN, ranges.NEW_P1)
    for side, sketches, minimum, p1 in sides:
        keys[:, [minimum, minimum + 2]] = side.extremes[sketches]
        for column, fraction in (minimum + 1, 0.5), (p1, 0.01), (p1 + 1, 0.99):
            keys[:, column] = side.steps.keys[step_indices_at(side.steps, sketches, np.full(count, fraction))]
    figures, years = np.zeros((count, ranges.FIGURES)), np.full(count, np.inf)
    if isinstance(common.sketched_dtype, pl.Datetime):
        years = 365.0 * np.where(are_real, ticks_in("D", "s"), ticks_in("D", common.sketched_dtype.time_unit))
    ranges.compare_ranges(old.steps, old_sketches, new.steps, are_real, years, keys, figures.reshape(-1))
    figures, old_medians, old_ends = figures.T, keys[:, ranges.OLD_MEDIAN].copy(), keys[:, ranges.OLD_P99].copy()
    median_gaps = fractions_up_to(new.steps, pairs, old_medians) - fractions_up_to(old.steps, old_sketches, old_medians)
    texts = format_items(convert_keys(keys[:, : len(_KEY_NAMES)], are_real[:, None]), are_real, common)
    return dict(zip(_KEY_NAMES, texts, strict=True)) | {
        "gap_at_median": np.abs(median_gaps),
        "old_at_gap": figures[ranges.OLD_AT_GAP],
        "new_at_gap": figures[ranges.NEW_AT_GAP],
        "old_far_share": figures[ranges.OLD_FAR],
        "new_far_share": figures[ranges.NEW_FAR],
        "new_far_share_if_moved": figures[ranges.NEW_FAR_IF_MOVED],
        "old_later_share": 1 - fractions_up_to(old.steps, old_sketches, old_ends),
        "new_later_share": 1 - fractions_up_to(new.steps, pairs, old_ends),
        "moved_back_share": figures[ranges.MOVED_BACK],
        "old_span": figures[ranges.OLD_SPAN],
        "new_span": figures[ranges.NEW_SPAN],
        "years_forward": figures[ranges.STEP] / np.where(years < np.inf, years, np.nan),
    }
