"""The estimated distinct count of an HLL sketch, and its error."""

import math

import numpy as np

from polars_sketch.core.jit import Bytes, BytesOut, FlagsOut, Floats, FloatsOut, helper, i64, inline, kernel
from polars_sketch.core.memory import zeroed
from polars_sketch.core.spans import span_at
from polars_sketch.kinds.contract import Headers, SketchArrays, Sketches
from polars_sketch.kinds.distinct import ertl
from polars_sketch.kinds.distinct.hll import serialization
from polars_sketch.kinds.toolkit import intervals

# Two values have the same coupon with probability 1 / `_COUPON_ODDS`. Their slots must be equal, and their ranks are
# equal with probability 1/3.
_COUPON_ODDS = 3 * 2.0**serialization.SLOT_BITS
# Other libraries store a HIP (historic inverse probability) estimate. Its relative standard error is this constant
# divided by sqrt(registers).
_HIP_ERROR = math.sqrt(math.log(2))


@inline
def from_coupons(count: int) -> float:
    """Return the distinct count of a sparse sketch: its number of coupons plus the expected number of collisions."""
    return count + math.floor(count * count / (2 * _COUPON_ODDS) + 0.5)


@helper
def from_registers(registers: Bytes) -> float:
    """Return Ertl's estimate. The term for saturated registers is omitted, as it matters only near 2^62 values."""
    zeros, (low, high) = serialization.count_equal(registers, 0), serialization.harmonic_sums(registers)
    return ertl.from_sum(len(registers), zeros, low - zeros + high) / ertl.few_registers_bias(zeros, len(registers))


@kernel
def _estimate(sketches: SketchArrays, scratch: BytesOut, out: FloatsOut, is_hip: FlagsOut) -> None:
    """Write each sketch's distinct count, and set `is_hip` where the count is a stored HIP estimate.

    `scratch` must fit the registers of the largest sketch.
    """
    for row in range(len(sketches.sizes)):
        header, serialized = sketches.headers[row], span_at(sketches, row)
        if header.empty:
            out[row] = 0.0
        elif not header.dense:
            out[row] = from_coupons(i64(header.entries))
        elif serialization.stored_estimate(serialized):
            out[row], is_hip[row] = serialization.stored_estimate(serialized), True
        else:
            registers = zeroed(scratch, 0, 1 << header.k)
            serialization.add_registers(registers, serialized)
            out[row] = from_registers(registers)


def _estimates_and_hip_flags(sketches: Sketches) -> tuple[Floats, FlagsOut]:
    estimates, is_hip = np.empty(len(sketches)), np.zeros(len(sketches), np.bool_)
    _estimate(sketches.arrays, serialization.register_scratch(sketches.headers), estimates, is_hip)
    return estimates, is_hip


def estimate(sketches: Sketches) -> Floats:
    return _estimates_and_hip_flags(sketches)[0]


def bounds(sketches: Sketches, z: float) -> intervals.Bounds:
    estimates, is_hip = _estimates_and_hip_flags(sketches)
    m = 2.0 ** sketches.headers["k"]
    error = np.where(is_hip, _HIP_ERROR / np.sqrt(m), ertl.register_error(estimates, m))
    lower, upper = intervals.widen_for_missed_values(*intervals.relative(estimates, error, z), z)
    return with_sparse_bounds(lower, upper, sketches.headers, z)


def with_sparse_bounds(lower: Floats, upper: Floats, headers: Headers, z: float) -> intervals.Bounds:
    """Return `lower` and `upper` for the dense sketches, and bounds from the coupon count for the sparse sketches."""
    dense, coupons = headers["dense"], headers["entries"]
    # A sparse sketch misses only values whose coupons collide, and their number is Poisson distributed.
    collisions = coupons**2 / (2 * _COUPON_ODDS)
    margin = z * np.sqrt(collisions)
    min_collisions, max_collisions = intervals.widen_to_integers(
        collisions, np.maximum(collisions - margin, 0), collisions + margin, z
    )
    return np.where(dense, lower, coupons + min_collisions), np.where(dense, upper, coupons + max_collisions)
