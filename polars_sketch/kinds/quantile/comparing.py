"""How far apart two staircases are."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import Flags, Floats, FloatsOut, IntRows, Ints, kernel
from polars_sketch.core.spans import offsets_of
from polars_sketch.kinds.interfaces import Distances
from polars_sketch.kinds.quantile.steps import Steps, places_at, rows_up_to
from polars_sketch.kinds.toolkit.shares import stability_index

NO_POINTS = np.empty(0, np.int64)


class Side(NamedTuple):
    """One column of sketches in a comparison. Its keys and extremes are in the same terms as the other's."""

    steps: Steps
    extremes: NDArray[Any]  # A row for each sketch, with its least and its greatest value.
    errors: Floats  # How far each staircase can be from the true one, as a share of the rows.


def kolmogorov_smirnov(left: Side, which: Ints, right: Side, rounded: Flags, points: Ints = NO_POINTS) -> Distances:
    """In the pairs that are `rounded`, a key stands for a range of values, unless it is among the `points`."""
    at_steps, within_steps = np.zeros((2, len(which)))
    _widest_gaps(_one_step_a_key(left.steps), which, _one_step_a_key(right.steps), points, at_steps, within_steps)
    are_apart = (left.extremes[which, 1] < right.extremes[:, 0]) | (right.extremes[:, 1] < left.extremes[which, 0])
    value, errors = np.where(are_apart, 1, at_steps), np.where(are_apart, 0, left.errors[which] + right.errors)
    highest = np.maximum(value, within_steps * rounded)
    return Distances(value, np.maximum(value - errors, 0), np.minimum(highest + errors, 1))


def psi_of_quantile_bins(left: Steps, which: Ints, right: Steps, bins: int) -> Floats:
    """A bin includes its upper edge. Where a value fills several bins, the first takes it and the others stay empty."""

    def owners_of_edges(steps: Steps) -> Ints:
        return np.arange(len(steps.groups) - 1).repeat(bins - 1)

    def rows_in_bins(steps: Steps, edges: IntRows) -> IntRows:
        below = rows_up_to(steps, owners_of_edges(steps), edges.ravel()).reshape(edges.shape)
        return np.diff(below, prepend=0, append=steps.totals[steps.groups[1:] - 1, None])

    shares = np.tile(np.arange(1, bins) / bins, len(left.groups) - 1)
    edges = left.keys[places_at(left, owners_of_edges(left), shares)].reshape(-1, bins - 1)
    return stability_index(rows_in_bins(left, edges)[which], rows_in_bins(right, edges[which]))


def _one_step_a_key(steps: Steps) -> Steps:
    is_last = np.append(steps.keys[1:] != steps.keys[:-1], True)
    is_last[steps.groups[1:] - 1] = True
    return Steps(offsets_of(is_last)[steps.groups], steps.keys[is_last], steps.totals[is_last])


@kernel
def _widest_gaps(
    left: Steps, which: Ints, right: Steps, points: Ints, at_steps: FloatsOut, within_steps: FloatsOut
) -> None:
    """For each pair, the widest gap between the shares up to any key, and the widest that may open inside a key.

    No staircase is empty or repeats a key. Once one has ended, the gap can only narrow.
    """
    for pair in range(len(at_steps)):
        i, left_end = left.groups[which[pair]], left.groups[which[pair] + 1]
        j, right_end = right.groups[pair], right.groups[pair + 1]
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
