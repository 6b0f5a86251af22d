"""Compares columns by the counts of their values: text, Booleans, and all else that has no quantiles."""

import numpy as np
import polars as pl

from polars_sketch.batch.reading import reopen
from polars_sketch.columns.buffers import scatter_rows
from polars_sketch.core.jit import Floats, Ints
from polars_sketch.core.spans import NULL, group_id_of_each_row
from polars_sketch.core.tokens import HASH
from polars_sketch.kinds.distinct.theta.serialization import thetas_of
from polars_sketch.kinds.distinct.tuple_sketch import hashes_and_numbers
from polars_sketch.kinds.frequency.value_counts import body
from polars_sketch.kinds.frequency.value_counts.comparing import psi_of_top_values, total_variation
from polars_sketch.kinds.interfaces import COUNT, SLACK, Distances
from polars_sketch.kinds.profile import SAMPLE, TOP
from polars_sketch.kinds.toolkit.sorting import NO_THRESHOLD
from polars_sketch.profiles.column_types import ColumnType
from polars_sketch.profiles.drift import value_sums as at
from polars_sketch.profiles.drift.chance import STANDARD_DEVIATIONS, chance_gap
from polars_sketch.profiles.drift.value_sums import ListedAndSampled, sum_differences
from polars_sketch.profiles.extremes import min_and_max
from polars_sketch.profiles.long_values import whole_value_hashes
from polars_sketch.profiles.short_texts import short_values
from polars_sketch.profiles.states import ProfileStates
from polars_sketch.profiles.value_texts import format_entries

# The bounds rest on three one-sided limits. Each fails 1 time in 400, so the bounds hold over 99 times in 100.
_STANDARD_ERRORS = 2.81
_ROUNDING_ERROR = 1e-9  # Where chance can change nothing, an excess that is only rounding must not exceed it.


def compare_values(
    old: ProfileStates, old_states: Ints, new: ProfileStates, common: ColumnType, distinct_counts: Floats, bins: int
) -> pl.DataFrame:
    """Compare each new state with its state in `old_states`. Return the columns that `measures.py` describes.

    All states must have values, hashed as `common`. `distinct_counts` has both sides' distinct values of each pair.
    """
    old_top, new_top = (body.parse(reopen(TOP.kind, side.sketches.top)) for side in (old, new))
    (old_values, old_thresholds), (new_values, new_thresholds) = _unpack(old, old_top), _unpack(new, new_top)
    thresholds, sums = np.minimum(old_thresholds[old_states], new_thresholds), np.zeros((len(new), at.SUMS))
    sum_differences(old_values, old_states, new_values, thresholds, sums.reshape(-1))
    sums, rates = sums.T, thresholds / NO_THRESHOLD
    certain = total_variation(old_top, old_states, new_top)
    is_sampled = (sums[at.RARE_MASS] > 0) & (rates < 1)
    knows_rare_values = is_sampled | (rates == 1)
    with np.errstate(all="ignore"):
        # The sampled values stand for all rows that the frequent values do not account for.
        scale = np.where(is_sampled, np.maximum(2 - sums[at.MASS], 0) / sums[at.RARE_MASS], 0)
        distance, lower, upper = np.where(is_sampled, _estimate_distance(sums, rates, scale, certain), certain)
        only_new_among_rare = np.nan_to_num(sums[at.RARE_ONLY_NEW] / sums[at.RARE_NEW_SHARE])
        old_rows, new_rows = old_values.rows[old_states], new_values.rows
        excess, chance_excess = np.where(
            knows_rare_values,
            _excess_over_chance(sums, rates),
            _least_excess_over_chance(sums, certain.lower, old_rows, new_rows, distinct_counts),
        )
    measures = {
        "distance": distance,
        "lower": lower,
        "upper": upper,
        "psi": psi_of_top_values(old_top, old_states, new_top, bins),
        "exceeds_chance": excess > chance_excess,
        "max_excess": np.where(knows_rare_values, excess + chance_excess, 1),
        "new_values_share": sums[at.ONLY_NEW] + (1 - sums[at.NEW_SHARE]) * only_new_among_rare,
    }
    largest_change = _largest_change(sums, old_values, old_states, new_values, common)
    return pl.DataFrame(measures).hstack([*largest_change, *_text_extremes(old, old_states, new)])


def _unpack(states: ProfileStates, top: body.ValueCounts) -> tuple[ListedAndSampled, Ints]:
    """Return the states' values, and for each state the threshold below which it knows every hash."""
    hashes, samples = whole_value_hashes(top.entries), reopen(SAMPLE.kind, states.sketches.sample)
    entries = top.entries
    if not np.array_equal(hashes, entries[:, HASH]):
        order = np.lexsort((hashes, group_id_of_each_row(top.group_offsets)))
        hashes, entries = hashes[order], entries[order]
    thresholds = np.select([top.levels == 0, samples.spans.sizes == NULL], [NO_THRESHOLD, 0], thetas_of(samples))
    listed = top.weights.astype(np.float64), top.levels, entries, hashes, top.group_offsets
    return ListedAndSampled(*listed, *hashes_and_numbers(samples)), thresholds


def _estimate_distance(sums: Floats, rates: Floats, scale: Floats, certain: Distances) -> tuple[Floats, ...]:
    """Return the total variation distance and its bounds, from the frequent values and the sample of the rare ones.

    The distance is half the sum of the differences, and also 1 minus the sum of the overlaps. A sample tends to miss a
    few large terms, so it gives a safe lower bound on either sum. An upper bound must allow for the largest term.
    """

    def least(total: int, squares: int) -> Floats:
        return np.maximum(sums[total] - _STANDARD_ERRORS * np.sqrt(sums[squares] * (1 - rates)), 0) / rates

    unseen = _STANDARD_ERRORS**2 * sums[at.MAX_RARE_SHARE] * (1 - rates) / 2
    error = unseen + np.sqrt(unseen**2 + _STANDARD_ERRORS**2 * sums[at.RARE_DIFFERENCE_SQUARED] * (1 - rates))
    lower = (sums[at.MIN_DIFFERENCE] + least(at.RARE_DIFFERENCE, at.RARE_DIFFERENCE_SQUARED)) / 2
    upper = np.minimum(
        (sums[at.MAX_DIFFERENCE] + (sums[at.RARE_DIFFERENCE] + error) / rates) / 2,
        1 - sums[at.MIN_OVERLAP] - least(at.RARE_OVERLAP, at.RARE_OVERLAP_SQUARED),
    )
    distance = np.clip((sums[at.DIFFERENCE] + scale * sums[at.RARE_DIFFERENCE]) / 2, certain.lower, certain.upper)
    return distance, np.clip(lower, certain.lower, distance), np.clip(upper, distance, certain.upper)


def _excess_over_chance(sums: Floats, rates: Floats) -> tuple[Floats, Floats]:
    """Return by how much the distance exceeds its mean by chance, and the excess that chance gives 1 time in 100.

    Both distances come from the same sampled values, so their difference has a far smaller error than either.
    """
    overlap_variance, covariance, count_variance = sums[at.SPREAD :][:3] + sums[at.RARE_SPREAD :][:3] / rates
    # The tables' rows are fixed, which removes the part of the variance that goes with them.
    variance = np.maximum(overlap_variance - covariance**2 / count_variance, 0)
    # This is the error of sampling. A sample with few overlaps understates it, so theory sets a floor.
    variance += np.maximum(sums[at.RARE_EXCESS_SQUARED], sums[at.RARE_SPREAD]) * (1 - rates) / rates**2
    excess = sums[at.MIN_EXCESS] + sums[at.RARE_EXCESS] / rates
    return excess, STANDARD_DEVIATIONS * np.sqrt(variance) + _ROUNDING_ERROR


def _least_excess_over_chance(
    sums: Floats, lower: Floats, old_rows: Floats, new_rows: Floats, distinct_counts: Floats
) -> tuple[Floats, Floats]:
    """Return what `_excess_over_chance` does, for pairs without a sample. It assumes the most that chance could do.

    Chance does most if the rare rows are spread evenly over the distinct values.
    """
    rare_share = np.clip(2 - sums[at.MASS], 0, 1)
    rare_chance = np.sqrt((1 / old_rows + 1 / new_rows) * distinct_counts * rare_share)
    return lower - sums[at.CHANCE_DISTANCE] - np.minimum(rare_chance / 2, rare_share), chance_gap(old_rows, new_rows)


def _text_extremes(old: ProfileStates, old_states: Ints, new: ProfileStates) -> list[pl.Series]:
    """Return the minimum and maximum of both sides if they are text. They show whether it holds times that move."""
    if not all(side.types.matches(lambda column_type: column_type.dtype == pl.String).all() for side in (old, new)):
        return []
    old_ends, new_ends = (min_and_max(side.sketches.extremes, pl.String()) for side in (old, new))
    ends = [*(end.gather(old_states) for end in old_ends), *new_ends]
    names = "old_min", "old_max", "new_min", "new_max"
    return [short_values(end, None).alias(name) for name, end in zip(names, ends, strict=True)]


def _largest_change(
    sums: Floats, old: ListedAndSampled, old_states: Ints, new: ListedAndSampled, common: ColumnType
) -> list[pl.Series]:
    """Return the frequent value that has changed most as text, and its two shares with their slack."""
    columns, texts = [], []
    sides = ("old", old, old_states, at.OLD_ENTRY), ("new", new, np.arange(len(old_states)), at.NEW_ENTRY)
    for name, side, states, entry_column in sides:
        rows = sums[entry_column].astype(np.int64)
        is_listed = rows >= 0
        entries, counts, slack = side.entries[rows[is_listed]], np.zeros(len(rows)), side.levels[states]
        counts[is_listed], slack[is_listed] = entries[:, COUNT], entries[:, SLACK]
        columns += [pl.Series(f"{name}_value_share", counts / side.rows[states])]
        columns += [pl.Series(f"{name}_value_slack", slack / side.rows[states])]
        listed_texts = short_values(format_entries(entries, None, common), common.dtype)
        texts.append(scatter_rows(listed_texts.to_frame(), is_listed).to_series())
    return [texts[0].fill_null(texts[1]).alias("value"), *columns]
