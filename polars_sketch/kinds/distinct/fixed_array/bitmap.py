"""The base class and estimator of `linear_count` and `threshold`."""

import numpy as np

from polars_sketch.core.jit import Floats, Ints
from polars_sketch.kinds.distinct.fixed_array import rules
from polars_sketch.kinds.distinct.fixed_array.base import FixedArrayKind
from polars_sketch.kinds.toolkit import intervals


class BitmapKind(FixedArrayKind):
    """A kind whose cells are single bits."""

    rule = rules.BITS

    def cell_bytes(self, k: Ints) -> Ints:
        return (k + 7) // 8


def from_zeros(zeros: Floats, bits: Floats, bits_per_draw: Floats, scale: Floats, z: float) -> intervals.Estimates:
    """Estimate the distinct count n and its bounds from the zero bits, whose expected fraction is exp(-n / scale).

    A bitmap without zeros gives infinity. The bitmap is divided into runs of `bits_per_draw` bits, and each value draws
    one bit in every run. The last run may be shorter.
    """
    load = np.log(bits / np.maximum(zeros - z * z / 2, 1e-9))
    # The variance of the number of zeros, divided by its mean. A value sets at most one bit in each run.
    whole_draws, leftover_bits = np.divmod(bits, bits_per_draw)
    mean_draw = (
        whole_draws * bits_per_draw**2 + leftover_bits**2
    ) / bits  # The mean length of the run that contains a random bit.
    dispersion = -np.expm1(-load) - mean_draw / bits_per_draw * load * np.exp(-load)
    min_zeros, max_zeros = intervals.score(zeros, dispersion, z)
    counts = np.minimum([zeros, max_zeros, min_zeros], bits)
    estimate, lower, upper = np.where(counts > 0, scale * np.log(bits / np.maximum(counts, 1e-300)), np.inf)
    return estimate, lower, upper + intervals.poisson_tail_correction(z) * np.minimum(scale / bits, 1)
