"""How far apart two lists of values with counts are. A level is the most that an unlisted value can count."""

import numpy as np

from polars_sketch.core.jit import Floats, FloatsOut, IntRows, Ints, inline, kernel
from polars_sketch.core.spans import group_of_each, group_sums
from polars_sketch.kinds.frequency.value_counts.body import ValueCounts
from polars_sketch.kinds.frequency.value_counts.entries import compare, look_up
from polars_sketch.kinds.interfaces import COUNT, SLACK, Distances
from polars_sketch.kinds.toolkit.most_frequent import most_frequent
from polars_sketch.kinds.toolkit.shares import stability_index

_DISTANCE, _LEFT_ROOM, _RIGHT_ROOM, _SUMS = range(4)


def total_variation(left: ValueCounts, which: Ints, right: ValueCounts) -> Distances:
    """Bounds that always hold, and their middle.

    Some rows of a sketch may be counted for no value. The distance is greatest if those of the two sides have no value
    in common. It is least if they first make up for the values that the other side has more of, as far as the slack of
    each allows, and if what is left of them has the same values on both sides.
    """
    sums = np.zeros((len(which), _SUMS))
    sides = [(one.entries, one.groups, one.weights, one.levels) for one in (left, right)]
    _add_up_differences(*sides[0], which, *sides[1], sums.reshape(-1))
    left_loose, right_loose = (
        (one.weights - group_sums(one.entries[:, COUNT], one.groups)) / one.weights for one in (left, right)
    )
    left_loose = left_loose[which]
    upper = np.minimum((sums[:, _DISTANCE] + left_loose + right_loose) / 2, 1)
    left_used, right_used = np.minimum(left_loose, sums[:, _LEFT_ROOM]), np.minimum(right_loose, sums[:, _RIGHT_ROOM])
    shared = left_used + right_used + np.minimum(left_loose - left_used, right_loose - right_used)
    lower = np.maximum(upper - shared, 0)
    return Distances((lower + upper) / 2, lower, upper)


def psi_of_top_values(left: ValueCounts, which: Ints, right: ValueCounts, bins: int) -> Floats:
    """The last of the bins takes all rows that the others have not counted."""
    rows, groups = most_frequent(left.entries, left.groups, bins - 1)
    owners, top = group_of_each(groups), np.full((len(left.weights), bins), -1)
    top[owners, np.arange(len(rows)) - groups[owners]] = rows
    pairs, places = np.nonzero(top[which] >= 0)
    wanted, found = left.entries.take(top[which[pairs], places], axis=0), np.zeros(len(pairs))
    look_up(right.entries, right.groups, pairs.copy(), wanted, found)

    def rows_in_bins(counts: Ints | Floats, weights: Ints) -> Floats:
        table = np.zeros((len(which), bins))
        table[pairs, places] = counts
        table[:, -1] = np.maximum(weights - table.sum(axis=1), 0)
        return table

    return stability_index(rows_in_bins(wanted[:, COUNT], left.weights[which]), rows_in_bins(found, right.weights))


@inline
def _share_and_slack(entries: IntRows, row: int, is_listed: bool, rows: int, level: int) -> tuple[float, float]:
    return (entries[row, COUNT] / rows, entries[row, SLACK] / rows) if is_listed else (0.0, level / rows)


@kernel
def _add_up_differences(
    left: IntRows,
    left_groups: Ints,
    left_rows: Ints,
    left_levels: Ints,
    which: Ints,
    right: IntRows,
    right_groups: Ints,
    right_rows: Ints,
    right_levels: Ints,
    sums: FloatsOut,
) -> None:
    """For each pair, add up how the values' shares differ, and how much of that each side's slack could make up for.

    `sums` has `_SUMS` zeros for each pair. Both sides' entries are in stored order, and neither side is without rows.
    """
    for pair in range(len(which)):
        first, own = which[pair], sums[_SUMS * pair :]
        i, left_end, j, right_end = (
            left_groups[first],
            left_groups[first + 1],
            right_groups[pair],
            right_groups[pair + 1],
        )
        while i < left_end or j < right_end:
            order = 1 if i == left_end else -1 if j == right_end else compare(left, i, right, j)
            left_share, left_slack = _share_and_slack(left, i, order <= 0, left_rows[first], left_levels[first])
            right_share, right_slack = _share_and_slack(right, j, order >= 0, right_rows[pair], right_levels[pair])
            own[_DISTANCE] += abs(left_share - right_share)
            own[_LEFT_ROOM] += min(max(right_share - left_share, 0.0), left_slack)
            own[_RIGHT_ROOM] += min(max(left_share - right_share, 0.0), right_slack)
            i, j = i + (order <= 0), j + (order >= 0)
