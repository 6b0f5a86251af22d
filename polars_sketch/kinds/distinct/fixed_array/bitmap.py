"""What the two kinds share whose array is single bits."""

import numpy as np

from polars_sketch.core.jit import Floats, Ints
from polars_sketch.kinds.distinct.fixed_array import rules
from polars_sketch.kinds.distinct.fixed_array.base import FixedArrayKind
from polars_sketch.kinds.toolkit import intervals


class BitmapKind(FixedArrayKind):
    rule = rules.BITS

    def cell_bytes(self, k: Ints) -> Ints:
        return (k + 7) // 8


def from_zeros(zeros: Floats, bits: Floats, bits_per_draw: Floats, scale: Floats, z: float) -> intervals.Estimates:
    """For bits of which a share exp(-n / scale) is expected to stay zero. None left means infinity.

    Each run of `bits_per_draw` bits is one draw, and the last run may be cut short.
    """
    load = np.log(bits / np.maximum(zeros - z * z / 2, 1e-9))
    # The variance of the zeros over their mean. Values that set one bit set no other of the same draw.
    whole_draws, leftover_bits = np.divmod(bits, bits_per_draw)
    mean_draw = (
        whole_draws * bits_per_draw**2 + leftover_bits**2
    ) / bits  # The length of the run that a random bit lies in.
    dispersion = -np.expm1(-load) - mean_draw / bits_per_draw * load * np.exp(-load)
    min_zeros, max_zeros = intervals.score(zeros, dispersion, z)
    counts = np.minimum([zeros, max_zeros, min_zeros], bits)
    estimate, lower, upper = np.where(counts > 0, scale * np.log(bits / np.maximum(counts, 1e-300)), np.inf)
    return estimate, lower, upper + intervals.poisson_tail_correction(z) * np.minimum(scale / bits, 1)
