"""How far apart two staircases are."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import Flags, Floats, FloatsOut, Ints, kernel
from polars_sketch.core.spans import offsets_of
from polars_sketch.kinds.interfaces import Distances
from polars_sketch.kinds.quantile.steps import HIGHEST, LOWEST, Steps, rows_up_to, steps_at
from polars_sketch.kinds.toolkit.shares import stability_index

NO_POINTS = np.empty(0, np.int64)


class Side(NamedTuple):
    """One column of sketches in a comparison. Its keys and extremes are in the same terms as the other's."""

    steps: Steps
    extremes: NDArray[Any]  # A row for each sketch, with its least and its greatest value.
    errors: Floats  # How far each staircase can be from the true one, as a share of the rows.


def kolmogorov_smirnov(left: Side, right: Side, rounded: Flags, points: Ints = NO_POINTS) -> Distances:
    """In the pairs that are `rounded`, a key stands for a range of values, unless it is among the `points`."""
    at_steps, within_steps = np.zeros((2, len(rounded)))
    _widest_gaps(_one_step_a_key(left.steps), _one_step_a_key(right.steps), points, at_steps, within_steps)
    are_apart = (left.extremes[:, 1] < right.extremes[:, 0]) | (right.extremes[:, 1] < left.extremes[:, 0])
    value, errors = np.where(are_apart, 1, at_steps), np.where(are_apart, 0, left.errors + right.errors)
    highest = np.maximum(value, within_steps * rounded)
    return Distances(value, np.maximum(value - errors, 0), np.minimum(highest + errors, 1))


def psi_of_quantile_bins(left: Steps, right: Steps, bins: int) -> Floats:
    """A bin includes its upper edge. Where a value fills several bins, the first takes it and the others stay empty."""
    count = len(left.groups) - 1
    which = np.arange(count).repeat(bins - 1)
    found = steps_at(left, which, np.tile(np.arange(1, bins) / bins, count))
    ends = [left.groups[which], left.groups[which + 1] - 1]
    edges = left.keys[np.select([found == LOWEST, found == HIGHEST], ends, found)]

    def rows_in_bins(steps: Steps) -> Floats:
        below = rows_up_to(steps, which, edges).reshape(count, bins - 1)
        return np.diff(below, prepend=0, append=steps.totals[steps.groups[1:] - 1, None]) * 1.0

    return stability_index(rows_in_bins(left), rows_in_bins(right))


def _one_step_a_key(steps: Steps) -> Steps:
    is_last = np.append(steps.keys[1:] != steps.keys[:-1], True)
    is_last[steps.groups[1:] - 1] = True
    return Steps(offsets_of(is_last)[steps.groups], steps.keys[is_last], steps.totals[is_last])


@kernel
def _widest_gaps(left: Steps, right: Steps, points: Ints, at_steps: FloatsOut, within_steps: FloatsOut) -> None:
    """For each pair, the widest gap between the shares up to any key, and the widest that may open inside a key.

    No staircase is empty or repeats a key. Once one has ended, the gap can only narrow.
    """
    for pair in range(len(at_steps)):
        i, j, left_end, right_end = left.groups[pair], right.groups[pair], left.groups[pair + 1], right.groups[pair + 1]
        left_rows, right_rows = float(left.totals[left_end - 1]), float(right.totals[right_end - 1])
        left_share = right_share = widest = widest_within = 0.0
        while i < left_end and j < right_end:
            key = min(left.keys[i], right.keys[j])
            in_left, in_right = left.keys[i] == key, right.keys[j] == key
            left_next, right_next = left.totals[i] / left_rows, right.totals[j] / right_rows
            left_next, right_next = left_next if in_left else left_share, right_next if in_right else right_share
            is_range = True
            for point in points:
                is_range &= key != point
            widest = max(widest, abs(left_next - right_next))
            widest_within = max(widest_within, max(left_next - right_share, right_next - left_share) * is_range)
            left_share, right_share, i, j = left_next, right_next, i + in_left, j + in_right
        at_steps[pair], within_steps[pair] = widest, widest_within
