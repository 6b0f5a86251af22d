"""Accurate totals, means and variances of floats, for `group_by`, profiles and the `stats` kind.

A `Total` is a compensated sum. It has two floats: the running sum, and the sum of the rounding errors of the additions.
That gives about twice a float's precision. While the sum is too large for a float, both are stored divided by 2^64. To
mark such a total without a third word, its error is stored in the spare bits of a NaN. An error is never a NaN
otherwise.

A `Spread` is the state for a variance. It has four floats: an origin, which is a number within the range of the values;
the offset of the mean from that origin; the sum of squared deviations from the mean; and the count. The origin keeps
the offset precise, however far the values lie from zero.

In both, all zeros mean that there are no values. Infinities and NaN give the same results as in ordinary arithmetic,
which is also what Polars gives.
"""

import math
import sys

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

_SCALE = 2.0**64  # This exceeds every count, so a total that is divided by it cannot overflow.
_LARGE = 2.0**958  # A total below this can be multiplied by `_SCALE`.
_LARGEST_FLOAT = sys.float_info.max
_NAN_MARK_BITS = 13  # The number of leading bits that make a float a NaN. The other 51 bits are spare.
_HIGH_HALF = -1 << 27  # A mask that clears the last 27 of a float's 53 significant bits.


@inline
def _two_sum(left: float, right: float) -> Total:
    """Return the rounded sum and its exact error (Knuth's TwoSum). The error is NaN if any step is not finite."""
    rounded = left + right
    added = rounded - left
    return rounded, (left - (rounded - added)) + (right - added)


@inline
def _two_product(left: float, right: float) -> Total:
    """Return the rounded product and its error (Dekker, 1971). If the product is not finite, neither is the error."""
    left_high, right_high = float_of(bits_of(left) & _HIGH_HALF), float_of(bits_of(right) & _HIGH_HALF)
    left_low, right_low = left - left_high, right - right_high
    rounded = left * right
    error = left_high * right_high - rounded + left_high * right_low + left_low * right_high
    return rounded, error + left_low * right_low


@inline
def parts_of_total(total: Total) -> tuple[float, float, bool]:
    """Return a total's sum, its error without the NaN mark, and whether both are divided by 2^64."""
    rounded, error = total
    if math.isnan(error):
        return rounded, float_of(i64(u64(bits_of(error)) << u64(_NAN_MARK_BITS))), True
    return rounded, error, False


@inline
def total_from_parts(rounded: float, error: float, is_scaled: bool) -> Total:
    """Return the total that has these parts. This is the inverse of `parts_of_total`."""
    return rounded, float_of(NAN_BITS | i64(u64(bits_of(error)) >> u64(_NAN_MARK_BITS))) if is_scaled else error


@inline
def _scaled_down(total: Total) -> Total:
    """Return the total's sum and error divided by `_SCALE`, whether or not the total is stored scaled."""
    rounded, error, is_scaled = parts_of_total(total)
    return (rounded, error) if is_scaled else (rounded / _SCALE, error / _SCALE)


@inline
def _scaled_up(rounded: float, error: float) -> Total:
    """Return the total that is `_SCALE` times this sum and error. A large total stays scaled, and gets the NaN mark."""
    if not math.isfinite(rounded):
        return rounded, 0.0
    rounded, error = _two_sum(rounded, error)
    if abs(rounded) < _LARGE:
        return rounded * _SCALE, error * _SCALE
    return total_from_parts(rounded, error, True)


@helper
def _add_large_totals(total: Total, other: Total) -> Total:
    (left, left_error), (right, right_error) = _scaled_down(total), _scaled_down(other)
    rounded, error = _two_sum(left, right)
    return _scaled_up(rounded, left_error + (error + right_error))


@inline
def add_totals(total: Total, other: Total) -> Total:
    """Add two totals. To add a single value, pass the total `(value, 0.0)`."""
    rounded, error = _two_sum(total[0], other[0])
    # The condition lets the compiler drop an addition for a single value.
    error = total[1] + (error + other[1] if other[1] != 0 else error)
    if not math.isnan(error):
        return rounded, error
    if math.isfinite(total[0]) and math.isfinite(other[0]):
        return _add_large_totals(total, other)
    return rounded, 0.0


@inline
def total_of_repeats(value: float, remainder: float, count: float) -> Total:
    """Return the total of `count` numbers whose mean is `value + remainder`."""
    rounded, error = _two_product(value, count)
    if math.isfinite(error):
        return rounded, error + remainder * count
    rounded, error = _two_product(value / _SCALE, count)
    return _scaled_up(rounded, error + remainder / _SCALE * count)


@inline
def _mean_and_remainder(total: Total, count: float) -> tuple[float, float]:
    """Return the float nearest to the mean, and its rounding error."""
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
def mean_of(total: Total, count: float) -> float:
    """Return the float nearest to the mean."""
    mean = _mean_and_remainder(total, count)[0]
    # A count above 2^53 is rounded, which can push the mean of the largest floats just out of range.
    return math.copysign(_LARGEST_FLOAT, mean) if math.isinf(mean) and math.isfinite(total[0]) else mean


@inline
def spread_of(value: float, count: float) -> Spread:
    """Return the spread of `count` equal values. The zeros are negative, because the compiler can omit adding -0.0."""
    return value, -0.0, -0.0, count


@inline
def add_spreads(spread: Spread, other: Spread) -> Spread:
    """Combine two spreads with the formula of Chan, Golub and LeVeque (1979). `other` must not be empty."""
    origin, offset, squares, count = spread
    other_origin, other_offset, other_squares, other_count = other
    origin = origin if count > 0 else other_origin
    distance = (other_origin - origin + other_offset) - offset
    if not abs(distance) < math.inf:
        # Two finite values can be so far apart that their distance overflows. The variance is then infinite, but the
        # formula below would give NaN.
        added = math.inf if math.isfinite(other_origin) else math.nan
        return origin, offset, squares + other_squares + added, count + other_count
    step = distance * (other_count / (count + other_count))
    return origin, offset + step, squares + (other_squares + count * step * distance), count + other_count


def rounded_totals(totals: IntRows) -> Floats:
    """Return the float nearest to each total. Each row of `totals` has the bits of a total's two floats."""
    rounded, errors = totals.view(np.float64).T
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(np.isnan(errors), rounded * _SCALE, rounded + errors)


def means_of(totals: IntRows, counts: Ints) -> Floats:
    """Divide each total by its count, and round correctly.

    This also works for a total that is too large for a float.
    """
    means = np.empty(len(counts))
    _divide_totals(totals, counts, means)
    return means


def moments_of(values: Floats, group_offsets: Ints, weights: Ints | None) -> IntRows:
    """Return the moments of each group: its mean, the mean's rounding error, and its sum of squared deviations.

    Each row of the result has the bits of those three floats. NaN values are skipped, and a group without numbers gets
    zeros. `weights` tells how often each value occurs.
    """
    moments = np.zeros((len(group_offsets) - 1, 3), np.int64)
    _reduce_values(values, np.empty(0, np.int64) if weights is None else weights, group_offsets, moments)
    return moments


def merged_moments(partial_moments: IntRows, counts: Ints, group_offsets: Ints) -> IntRows:
    """Merge each group of rows that `moments_of` gave. `counts` tells how many numbers each row stands for."""
    moments = np.zeros((len(group_offsets) - 1, 3), np.int64)
    _merge_moments(partial_moments, counts, group_offsets, moments)
    return moments


@kernel
def _divide_totals(totals: IntRows, counts: Ints, means: FloatsOut) -> None:
    """Divide each total by its count, and write the result into `means`."""
    for at in range(len(means)):
        means[at] = mean_of((float_of(totals[at, 0]), float_of(totals[at, 1])), float(counts[at]))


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
                total = add_totals(total, total_of_repeats(value, 0.0, count) if len(weights) else (value, 0.0))
                spread = add_spreads(spread, spread_of(value, count))
        _write_moments(moments, group, total, spread)


@kernel
def _merge_moments(partial_moments: IntRows, counts: Ints, group_offsets: Ints, moments: IntRowsOut) -> None:
    """Merge the partial moments of each group, and write the result if the group has numbers."""
    for group in range(len(group_offsets) - 1):
        total, spread = (0.0, 0.0), (0.0, 0.0, 0.0, 0.0)
        for row in range(group_offsets[group], group_offsets[group + 1]):
            if counts[row] > 0:
                mean = float_of(partial_moments[row, 0])
                remainder = float_of(partial_moments[row, 1])
                count = float(counts[row])
                total = add_totals(total, total_of_repeats(mean, remainder, count))
                spread = add_spreads(spread, (mean, remainder, float_of(partial_moments[row, 2]), count))
        _write_moments(moments, group, total, spread)
