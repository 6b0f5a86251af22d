"""Means and spreads, of numbers and of parts whose own are known. NaN is passed over.

Each gives three words for a group: the mean; what rounding took off the mean, without which the spread between parts
would lose its digits far from zero; and the sum of the squared deviations. They are 0 for a group without numbers.
"""

import math

import numpy as np

from polars_sketch.core.jit import Floats, FloatsOut, IntRows, Ints, inline, kernel
from polars_sketch.core.spans import offsets_of

_LARGEST_ORIGIN = 1e280  # The deviations from a larger one could overflow when they are added up.


def moments_of(values: Floats, groups: Ints, weights: Ints | None) -> IntRows:
    found = np.zeros((3, len(groups) - 1))
    _moments(values, np.empty(0), np.empty(0, np.int64) if weights is None else weights, groups, *found)
    return found.T.view(np.int64)


def merged_moments(parts: IntRows, weights: Ints, groups: Ints) -> IntRows:
    """Each group has at least one part."""
    (means, rests, squares), filled, found = parts.view(np.float64).T, weights > 0, np.zeros((3, len(groups) - 1))
    _moments(means[filled], rests[filled], weights[filled], offsets_of(filled)[groups], *found)
    # A part with both infinities has NaN for its mean, which must not be passed over as a row's NaN is.
    found[0, np.logical_or.reduceat(np.isnan(means), groups[:-1])] = np.nan
    with np.errstate(all="ignore"):
        found[2] += np.add.reduceat(squares, groups[:-1])
    return found.T.view(np.int64)


@inline
def _deviation(values: Floats, rests: Floats, row: int, origin: float) -> float:
    return values[row] - origin + (rests[row] if len(rests) else 0.0)


@kernel
def _moments(
    values: Floats,
    rests: Floats,
    weights: Ints,
    groups: Ints,
    means: FloatsOut,
    own_rests: FloatsOut,
    squares: FloatsOut,
) -> None:
    """Two passes over each group. `rests` is empty if no value was rounded, and `weights` if each counts once."""
    for group in range(len(means)):
        # Adding up the deviations from the first number loses no digits far from zero, and none of a constant.
        origin = total = count = spread = 0.0
        for row in range(groups[group], groups[group + 1]):
            if not math.isnan(values[row]):
                weight = weights[row] if len(weights) else 1
                origin = values[row] if count == 0 and abs(values[row]) < _LARGEST_ORIGIN else origin
                total, count = total + weight * _deviation(values, rests, row, origin), count + weight
        shift = total / max(count, 1.0)
        for row in range(groups[group], groups[group + 1]):
            if not math.isnan(values[row]):
                spread += (weights[row] if len(weights) else 1) * (_deviation(values, rests, row, origin) - shift) ** 2
        mean = (origin * count + total) / count if total else origin  # The mean of integers is so rounded only once.
        means[group], own_rests[group], squares[group] = (
            mean,
            origin - mean + shift if math.isfinite(mean) else 0,
            spread,
        )
