"""The count that makes the levels' numbers of set bits most likely, and its error."""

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

_MAX_ITERATIONS, _TOLERANCE = 200, 1e-7  # For Newton's method: the latter is a step, as a share of the load.
_SATURATED_LOAD = 40  # With so many values expected for a bit, its term is lost in a float's rounding.


@inline
def _estimate_dense(body: Bytes, lg_k: int) -> float:
    """With x values a slot, a bit of level j is set with probability 1 - exp(-x / 2^j)."""
    (full, last), slots = serialization.levels_of(body), float(1 << lg_k)
    counts = view_f64(bytes_of(stack_words(64)), 0, 64)
    ones, unset, probability = 0.0, 0.0, 1.0
    for level in range(1, last + 1):
        counts[level] = slots if level <= full else float(serialization.set_bits_on_level(body, lg_k, level))
        probability /= 2
        ones, unset = ones + counts[level], unset + (slots - counts[level]) * probability
    unset += slots * probability
    # Newton's method on a falling, convex function, which converges from any start.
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
    return slots * load / (1 + 0.3 / slots)  # Few slots bias it upward.


@kernel
def _estimate(sketches: SketchArrays, out: FloatsOut) -> None:
    """Write each sketch's distinct count. None is empty."""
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
    """The relative variance times the slots: one over the Fisher information, less that of a Poisson count."""
    log_loads = np.linspace(-8, 12, 400)
    expected = np.minimum(np.exp(log_loads)[:, None] / 2.0 ** np.arange(1, 64), 500)
    return log_loads, 1 / (expected**2 / np.expm1(expected)).sum(axis=1) - np.exp(-log_loads)


def bounds(sketches: Sketches, z: float) -> intervals.Bounds:
    estimates, slots = estimate(sketches), 2.0 ** sketches.headers["k"]
    variance = np.interp(np.log(estimates / slots), *_log_loads_and_variances()) / (slots - 1)
    lower, upper = intervals.widen_for_missed_values(*intervals.relative(estimates, np.sqrt(variance), z), z)
    return with_sparse_bounds(lower, upper, sketches.headers, z)
