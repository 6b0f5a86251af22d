"""The maximum-likelihood estimate of the distinct count from the number of set bits on each level, and its error."""

import functools
import math

import numpy as np

from polars_sketch.core.jit import Bytes, Floats, FloatsOut, i64, inline, kernel
from polars_sketch.core.memory import stack_words, view_f64
from polars_sketch.core.spans import bytes_of, span_at
from polars_sketch.kinds.contract import SketchArrays, Sketches
from polars_sketch.kinds.distinct.compact_count import serialization
from polars_sketch.kinds.distinct.hll.estimator import from_coupons, with_sparse_bounds
from polars_sketch.kinds.toolkit import intervals

# Limits for Newton's method. The tolerance is the size of a step, relative to the load.
_MAX_ITERATIONS, _TOLERANCE = 200, 1e-7
_SATURATED_LOAD = 40  # If a bit expects this many values, its term is too small to change a float.


@inline
def _estimate_dense(body: Bytes, lg_k: int) -> float:
    """Return the distinct count of a dense body.

    The load x is the number of values for each slot. A bit on level j is set with probability 1 - exp(-x / 2^j).
    """
    (full, last), slots = serialization.levels_of(body), float(1 << lg_k)
    counts = view_f64(bytes_of(stack_words(64)), 0, 64)
    ones, unset, probability = 0.0, 0.0, 1.0
    for level in range(1, last + 1):
        counts[level] = slots if level <= full else float(serialization.set_bits_on_level(body, lg_k, level))
        probability /= 2
        ones, unset = ones + counts[level], unset + (slots - counts[level]) * probability
    unset += slots * probability
    # Newton's method on a decreasing convex function, so it converges from any starting point.
    load = max(ones / slots, 0.79 * (math.exp(math.log(2) * ones / slots) - 1))
    for _ in range(_MAX_ITERATIONS):
        value, slope, expected = -unset * load, -unset * load, load
        for level in range(1, last + 1):
            expected /= 2
            if expected < _SATURATED_LOAD:
                ratio = expected / math.expm1(expected)
                value, slope = value + counts[level] * ratio, slope + counts[level] * ratio * (1 - expected - ratio)
        step = value / slope
        load *= 1 - step
        if abs(step) < _TOLERANCE:
            break
    return slots * load / (1 + 0.3 / slots)  # Correct the upward bias that a small number of slots causes.


@kernel
def _estimate(sketches: SketchArrays, out: FloatsOut) -> None:
    """Write each sketch's estimated distinct count. No sketch may be empty."""
    for row in range(len(out)):
        header = sketches.headers[row]
        body = serialization.body_of(span_at(sketches, row))
        out[row] = _estimate_dense(body, i64(header.k)) if header.dense else from_coupons(i64(header.entries))


def estimate(sketches: Sketches) -> Floats:
    estimates = np.empty(len(sketches))
    _estimate(sketches.arrays, estimates)
    return estimates


@functools.cache
def _log_loads_and_variances() -> tuple[Floats, Floats]:
    """Tabulate the estimate's relative variance, times the number of slots, against the logarithm of the load.

    The variance is the inverse of the Fisher information, minus the variance of a Poisson count.
    """
    log_loads = np.linspace(-8, 12, 400)
    expected = np.minimum(np.exp(log_loads)[:, None] / 2.0 ** np.arange(1, 64), 500)
    return log_loads, 1 / (expected**2 / np.expm1(expected)).sum(axis=1) - np.exp(-log_loads)


def bounds(sketches: Sketches, z: float) -> intervals.Bounds:
    estimates, slots = estimate(sketches), 2.0 ** sketches.headers["k"]
    variance = np.interp(np.log(estimates / slots), *_log_loads_and_variances()) / (slots - 1)
    lower, upper = intervals.widen_for_missed_values(*intervals.relative(estimates, np.sqrt(variance), z), z)
    return with_sparse_bounds(lower, upper, sketches.headers, z)
