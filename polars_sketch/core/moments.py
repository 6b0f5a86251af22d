"""Totals, means and spreads of floats. `group_by` and profiles both compute theirs here.

A total is two floats: the running sum, and the sum of the rounding errors of its additions. That gives about twice a
float's precision. While the sum is too large for a float, both are kept divided by 2^64. To mark this without a third
word, the error is then stored in the spare bits of a NaN. An error is a NaN in no other case.

A spread is four floats: an origin, which is a number among the values; the mean's offset from it; the sum of the
squared deviations from the mean; and the count. The offset keeps its digits however far the values lie from zero.

Zeros stand for no values in both. Infinities and NaN give what they give in plain arithmetic, as in Polars.
"""

import math

import numpy as np

from polars_sketch.core.jit import (
    NAN_BITS,
    Floats,
    FloatsOut,
    IntRows,
    IntRowsOut,
    Ints,
    helper,
    i64,
    inline,
    kernel,
    u64,
)
from polars_sketch.core.memory import bits_of, float_of

Total = tuple[float, float]
Spread = tuple[float, float, float, float]

_SCALE = 2.0**64  # No count is as large, so a total that is divided by this cannot overflow.
_LARGE = 2.0**958  # A total below this can be multiplied by `_SCALE`.
_NAN_MARK_BITS = 13  # So many leading bits make a float a NaN. The other 51 are spare.
_HIGH_HALF = -1 << 27  # The bits of a float without the last 27 of its 53 digits.


@inline
def _two_sum(left: float, right: float) -> Total:
    """The rounded sum and its exact error (Knuth's TwoSum). The error is NaN if any step is not finite."""
    rounded = left + right
    added = rounded - left
    return rounded, (left - (rounded - added)) + (right - added)


@inline
def _two_product(left: float, right: float) -> Total:
    """The rounded product and its error (Dekker, 1971). The error is not finite if the product is not."""
    left_high, right_high = float_of(bits_of(left) & _HIGH_HALF), float_of(bits_of(right) & _HIGH_HALF)
    left_low, right_low = left - left_high, right - right_high
    rounded = left * right
    error = left_high * right_high - rounded + left_high * right_low + left_low * right_high
    return rounded, error + left_low * right_low


@inline
def _scaled_down(total: Total) -> Total:
    """The sum and the error divided by `_SCALE`, as plain floats, whichever way the total is kept."""
    rounded, error = total
    if math.isnan(error):
        return rounded, float_of(i64(u64(bits_of(error)) << u64(_NAN_MARK_BITS)))
    return rounded / _SCALE, error / _SCALE


@inline
def _scaled_up(rounded: float, error: float) -> Total:
    """The total that is `_SCALE` times this sum and error. It stays scaled, with the mark, only if it is large."""
    if not math.isfinite(rounded):
        return rounded, 0.0
    rounded, error = _two_sum(rounded, error)
    if abs(rounded) < _LARGE:
        return rounded * _SCALE, error * _SCALE
    return rounded, float_of(NAN_BITS | i64(u64(bits_of(error)) >> u64(_NAN_MARK_BITS)))


@helper
def _add_large_totals(total: Total, other: Total) -> Total:
    (left, left_error), (right, right_error) = _scaled_down(total), _scaled_down(other)
    rounded, error = _two_sum(left, right)
    return _scaled_up(rounded, left_error + (error + right_error))


@inline
def add_totals(total: Total, other: Total) -> Total:
    """The sum of two totals. A single value is the total `(value, 0.0)`."""
    rounded, error = _two_sum(total[0], other[0])
    # The condition lets the compiler drop an addition for a single value.
    error = total[1] + (error + other[1] if other[1] != 0 else error)
    if not math.isnan(error):
        return rounded, error
    if math.isfinite(total[0]) and math.isfinite(other[0]):
        return _add_large_totals(total, other)
    return rounded, 0.0


@inline
def _total_of_repeats(value: float, remainder: float, count: float) -> Total:
    """The total of `count` numbers whose mean is `value + remainder`."""
    rounded, error = _two_product(value, count)
    if math.isfinite(error):
        return rounded, error + remainder * count
    rounded, error = _two_product(value / _SCALE, count)
    return _scaled_up(rounded, error + remainder / _SCALE * count)


@inline
def _mean_and_remainder(total: Total, count: float) -> tuple[float, float]:
    """The float nearest to the mean, and what rounding took off it."""
    if not math.isfinite(total[0]):
        return total[0], 0.0
    is_large = math.isnan(total[1]) or abs(total[0]) >= _LARGE
    rounded, error = _scaled_down(total) if is_large else total
    rounded, error = _two_sum(rounded, error)
    quotient = rounded / count
    product, product_error = _two_product(quotient, count)
    mean, remainder = _two_sum(quotient, (rounded - product - product_error + error) / count)
    return (mean * _SCALE, remainder * _SCALE) if is_large else (mean, remainder)


@inline
def spread_of(value: float, count: float) -> Spread:
    """The spread of `count` equal values. Its zeros are negative, because the compiler drops an addition of those."""
    return value, -0.0, -0.0, count


@inline
def add_spreads(spread: Spread, other: Spread) -> Spread:
    """The spread of the values of both, by the formula of Chan, Golub and LeVeque (1979). `other` must have values."""
    origin, offset, squares, count = spread
    other_origin, other_offset, other_squares, other_count = other
    origin = origin if count > 0 else other_origin
    distance = (other_origin - origin + other_offset) - offset
    if not abs(distance) < math.inf:
        # Finite values can lie so far apart that their distance overflows. The formula would give NaN for those too.
        added = math.inf if math.isfinite(other_origin) else math.nan
        return origin, offset, squares + other_squares + added, count + other_count
    step = distance * (other_count / (count + other_count))
    return origin, offset + step, squares + (other_squares + count * step * distance), count + other_count


def rounded_totals(totals: IntRows) -> Floats:
    """The float nearest to each total, which is given as the bits of its two floats."""
    rounded, errors = totals.view(np.float64).T
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(np.isnan(errors), rounded * _SCALE, rounded + errors)


def means_of(totals: IntRows, counts: Ints) -> Floats:
    """The float nearest to each total over its count, also where the total itself is beyond the floats."""
    means = np.empty(len(counts))
    _divide_totals(totals, counts, means)
    return means


def moments_of(values: Floats, group_offsets: Ints, weights: Ints | None) -> IntRows:
    """For each group, the bits of three floats: the mean, what rounding took off it, and the sum of squared deviations.

    NaN is passed over, and a group without numbers gets zeros. `weights` tells how often each value occurs.
    """
    moments = np.zeros((len(group_offsets) - 1, 3), np.int64)
    _reduce_values(values, np.empty(0, np.int64) if weights is None else weights, group_offsets, moments)
    return moments


def merged_moments(partial_moments: IntRows, counts: Ints, group_offsets: Ints) -> IntRows:
    """The same for groups of parts, from each part's moments and its count of numbers."""
    moments = np.zeros((len(group_offsets) - 1, 3), np.int64)
    _merge_moments(partial_moments, counts, group_offsets, moments)
    return moments


@kernel
def _divide_totals(totals: IntRows, counts: Ints, means: FloatsOut) -> None:
    """Write each total over its count into `means`."""
    for at in range(len(means)):
        means[at] = _mean_and_remainder((float_of(totals[at, 0]), float_of(totals[at, 1])), float(counts[at]))[0]


@inline
def _write_moments(moments: IntRowsOut, group: int, total: Total, spread: Spread) -> None:
    _, _, squares, count = spread
    if count:
        mean, remainder = _mean_and_remainder(total, count)
        moments[group, 0], moments[group, 1], moments[group, 2] = bits_of(mean), bits_of(remainder), bits_of(squares)


@kernel
def _reduce_values(values: Floats, weights: Ints, group_offsets: Ints, moments: IntRowsOut) -> None:
    """Write the moments of each group that has numbers. `weights` is empty if each value counts once."""
    for group in range(len(group_offsets) - 1):
        total, spread = (0.0, 0.0), (0.0, 0.0, 0.0, 0.0)
        for row in range(group_offsets[group], group_offsets[group + 1]):
            value = values[row]
            if not math.isnan(value):
                count = float(weights[row]) if len(weights) else 1.0
                total = add_totals(total, _total_of_repeats(value, 0.0, count) if len(weights) else (value, 0.0))
                spread = add_spreads(spread, spread_of(value, count))
        _write_moments(moments, group, total, spread)


@kernel
def _merge_moments(partial_moments: IntRows, counts: Ints, group_offsets: Ints, moments: IntRowsOut) -> None:
    """Write the moments of each group of parts that has numbers."""
    for group in range(len(group_offsets) - 1):
        total, spread = (0.0, 0.0), (0.0, 0.0, 0.0, 0.0)
        for row in range(group_offsets[group], group_offsets[group + 1]):
            if counts[row] > 0:
                mean, remainder, count = (
                    float_of(partial_moments[row, 0]),
                    float_of(partial_moments[row, 1]),
                    float(counts[row]),
                )
                total = add_totals(total, _total_of_repeats(mean, remainder, count))
                spread = add_spreads(spread, (mean, remainder, float_of(partial_moments[row, 2]), count))
        _write_moments(moments, group, total, spread)
