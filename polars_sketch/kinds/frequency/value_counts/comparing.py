"""Distances between two sketches of values with counts. A level is the maximum count of an unlisted value."""

import numpy as np

from polars_sketch.core.jit import Floats, FloatsOut, IntRows, Ints, inline, kernel
from polars_sketch.core.spans import group_id_of_each_row, group_sums
from polars_sketch.kinds.frequency.value_counts.body import ValueCounts
from polars_sketch.kinds.frequency.value_counts.entries import compare, look_up
from polars_sketch.kinds.interfaces import COUNT, SLACK, Distances
from polars_sketch.kinds.toolkit.most_frequent import most_frequent
from polars_sketch.kinds.toolkit.stability_index import stability_index

_DISTANCE, _LEFT_SLACK, _RIGHT_SLACK, _SUMS = range(4)


def total_variation(left: ValueCounts, sketch_indices: Ints, right: ValueCounts) -> Distances:
    """Return guaranteed bounds on the total variation distance, and their midpoint as the estimate.

    Some rows of a sketch may not be counted for any value. The distance is largest if the uncounted rows of the two
    sides have no value in common. It is smallest if they first go to the values of which the other side has more, as
    far as each value's slack allows, and the remaining rows have the same values on both sides.
    """
    sums = np.zeros((len(sketch_indices), _SUMS))
    sides = [(side.entries, side.group_offsets, side.weights, side.levels) for side in (left, right)]
    _sum_differences(*sides[0], sketch_indices, *sides[1], sums.reshape(-1))
    left_uncounted, right_uncounted = (
        (side.weights - group_sums(side.entries[:, COUNT], side.group_offsets)) / side.weights for side in (left, right)
    )
    left_uncounted = left_uncounted[sketch_indices]
    upper = np.minimum((sums[:, _DISTANCE] + left_uncounted + right_uncounted) / 2, 1)
    left_used = np.minimum(left_uncounted, sums[:, _LEFT_SLACK])
    right_used = np.minimum(right_uncounted, sums[:, _RIGHT_SLACK])
    max_reduction = left_used + right_used + np.minimum(left_uncounted - left_used, right_uncounted - right_used)
    lower = np.maximum(upper - max_reduction, 0)
    return Distances((lower + upper) / 2, lower, upper)


def psi_of_top_values(left: ValueCounts, sketch_indices: Ints, right: ValueCounts, bins: int) -> Floats:
    """Return the PSI with a bin for each of the left side's `bins - 1` top values, and one for all other rows."""
    rows, group_offsets = most_frequent(left.entries, left.group_offsets, bins - 1)
    sketch_of_entry, top_entries = group_id_of_each_row(group_offsets), np.full((len(left.weights), bins), -1)
    top_entries[sketch_of_entry, np.arange(len(rows)) - group_offsets[sketch_of_entry]] = rows
    pairs, bin_indices = np.nonzero(top_entries[sketch_indices] >= 0)
    left_entries = left.entries.take(top_entries[sketch_indices[pairs], bin_indices], axis=0)
    right_counts = np.zeros(len(pairs))
    look_up(right.entries, right.group_offsets, pairs.copy(), left_entries, right_counts)

    def rows_in_bins(counts: Ints | Floats, weights: Ints) -> Floats:
        table = np.zeros((len(sketch_indices), bins))
        table[pairs, bin_indices] = counts
        table[:, -1] = np.maximum(weights - table.sum(axis=1), 0)
        return table

    return stability_index(
        rows_in_bins(left_entries[:, COUNT], left.weights[sketch_indices]), rows_in_bins(right_counts, right.weights)
    )


@inline
def _fraction_and_slack(entries: IntRows, row: int, is_listed: bool, rows: int, level: int) -> tuple[float, float]:
    """Return a value's count and slack as fractions of the rows. An unlisted value's slack is the level."""
    return (entries[row, COUNT] / rows, entries[row, SLACK] / rows) if is_listed else (0.0, level / rows)


@kernel
def _sum_differences(
    left: IntRows,
    left_offsets: Ints,
    left_rows: Ints,
    left_levels: Ints,
    sketch_indices: Ints,
    right: IntRows,
    right_offsets: Ints,
    right_rows: Ints,
    right_levels: Ints,
    sums: FloatsOut,
) -> None:
    """For each pair, sum the differences between the values' fractions, and how much each side's slack could offset.

    `sums` must have `_SUMS` zeros for each pair. Both sides must have rows, and entries in stored order.
    """
    for pair in range(len(sketch_indices)):
        left_index, pair_sums = sketch_indices[pair], sums[_SUMS * pair :]
        i = left_offsets[left_index]
        left_end = left_offsets[left_index + 1]
        j = right_offsets[pair]
        right_end = right_offsets[pair + 1]
        while i < left_end or j < right_end:
            order = 1 if i == left_end else -1 if j == right_end else compare(left, i, right, j)
            left_fraction, left_slack = _fraction_and_slack(
                left, i, order <= 0, left_rows[left_index], left_levels[left_index]
            )
            right_fraction, right_slack = _fraction_and_slack(
                right, j, order >= 0, right_rows[pair], right_levels[pair]
            )
            pair_sums[_DISTANCE] += abs(left_fraction - right_fraction)
            pair_sums[_LEFT_SLACK] += min(max(right_fraction - left_fraction, 0.0), left_slack)
            pair_sums[_RIGHT_SLACK] += min(max(left_fraction - right_fraction, 0.0), right_slack)
            i, j = i + (order <= 0), j + (order >= 0)
