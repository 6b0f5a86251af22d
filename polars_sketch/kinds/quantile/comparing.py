"""Distances between two distributions that are given as step functions (see `steps.py`)."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import INT_MAX, Flags, Floats, FloatsOut, IntRows, Ints, kernel
from polars_sketch.core.spans import offsets_of
from polars_sketch.kinds.interfaces import Distances
from polars_sketch.kinds.quantile.steps import Steps, rows_up_to, step_indices_at
from polars_sketch.kinds.toolkit.stability_index import stability_index

NO_POINTS = np.empty(0, np.int64)


class Side(NamedTuple):
    """One column of sketches in a comparison. Its keys and extremes must be comparable with those of the other side."""

    steps: Steps
    extremes: NDArray[Any]  # A row for each sketch, with its minimum and maximum.
    errors: Floats  # Each sketch's maximum rank error, as a fraction of its rows.


def kolmogorov_smirnov(
    left: Side, sketch_indices: Ints, right: Side, rounded: Flags, points: Ints = NO_POINTS
) -> Distances:
    """Return the Kolmogorov-Smirnov distance of each pair, with bounds.

    In the pairs that `rounded` marks, a key stands for a range of values, unless it is one of `points`.
    """
    at_steps, within_steps = np.zeros((2, len(sketch_indices)))
    _max_cdf_gaps(
        _merge_equal_keys(left.steps), sketch_indices, _merge_equal_keys(right.steps), points, at_steps, within_steps
    )
    are_disjoint = (left.extremes[sketch_indices, 1] < right.extremes[:, 0]) | (
        right.extremes[:, 1] < left.extremes[sketch_indices, 0]
    )
    value = np.where(are_disjoint, 1, at_steps)
    errors = np.where(are_disjoint, 0, left.errors[sketch_indices] + right.errors)
    highest = np.maximum(value, within_steps * rounded)
    return Distances(value, np.maximum(value - errors, 0), np.minimum(highest + errors, 1))


def psi_of_quantile_bins(left: Steps, sketch_indices: Ints, right: Steps, bins: int) -> Floats:
    """Return the PSI of each pair, over bins whose edges are the left side's quantiles.

    A bin includes its upper edge. A value with more than one bin's share of the left side's rows gets a bin to itself.
    Otherwise it would share a bin with the values below it, and rows that move between them would go unnoticed.
    """

    def rows_up_to_edges(steps: Steps, edges: IntRows) -> IntRows:
        return rows_up_to(steps, np.arange(len(edges)).repeat(edges.shape[1]), edges.ravel()).reshape(edges.shape)

    def all_rows(steps: Steps) -> IntRows:
        return steps.totals[steps.group_offsets[1:] - 1, None]

    def rows_in_bins(steps: Steps, edges: IntRows) -> IntRows:
        return np.diff(rows_up_to_edges(steps, edges), prepend=0, append=all_rows(steps))

    count = len(left.group_offsets) - 1
    fractions = np.tile(np.arange(1, bins) / bins, count)
    quantiles = left.keys[step_indices_at(left, np.arange(count).repeat(bins - 1), fractions)].reshape(-1, bins - 1)
    just_below = np.maximum(quantiles, -INT_MAX) - 1
    is_frequent = rows_up_to_edges(left, quantiles) - rows_up_to_edges(left, just_below) > all_rows(left) // bins
    # An edge that is repeated adds a bin that is empty on both sides, which adds nothing to the index.
    edges = np.sort(np.hstack([quantiles, np.where(is_frequent, just_below, quantiles)]))
    return stability_index(rows_in_bins(left, edges)[sketch_indices], rows_in_bins(right, edges[sketch_indices]))


def _merge_equal_keys(steps: Steps) -> Steps:
    """Return the step functions with only one step for each distinct key."""
    is_last = np.append(steps.keys[1:] != steps.keys[:-1], True)
    is_last[steps.group_offsets[1:] - 1] = True
    return Steps(offsets_of(is_last)[steps.group_offsets], steps.keys[is_last], steps.totals[is_last])


@kernel
def _max_cdf_gaps(
    left: Steps, sketch_indices: Ints, right: Steps, points: Ints, at_steps: FloatsOut, within_steps: FloatsOut
) -> None:
    """For each pair, write the largest gap between the CDFs at any key, and the largest possible gap within a key.

    No step function may be empty or repeat a key. The loop stops when either side ends, as the gap can then only
    shrink.
    """
    for pair in range(len(at_steps)):
        i, left_end = left.group_offsets[sketch_indices[pair]], left.group_offsets[sketch_indices[pair] + 1]
        j, right_end = right.group_offsets[pair], right.group_offsets[pair + 1]
        left_rows, right_rows = float(left.totals[left_end - 1]), float(right.totals[right_end - 1])
        left_cdf = right_cdf = max_gap = max_gap_within = 0.0
        while i < left_end and j < right_end:
            key = min(left.keys[i], right.keys[j])
            in_left, in_right = left.keys[i] == key, right.keys[j] == key
            left_next, right_next = left.totals[i] / left_rows, right.totals[j] / right_rows
            left_next, right_next = left_next if in_left else left_cdf, right_next if in_right else right_cdf
            is_range = True
            for point in points:
                is_range &= key != point
            max_gap = max(max_gap, abs(left_next - right_next))
            max_gap_within = max(max_gap_within, max(left_next - right_cdf, right_next - left_cdf) * is_range)
            left_cdf, right_cdf, i, j = left_next, right_next, i + in_left, j + in_right
        at_steps[pair], within_steps[pair] = max_gap, max_gap_within
