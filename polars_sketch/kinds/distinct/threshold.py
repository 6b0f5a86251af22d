"""The threshold test: whether there are more than `t` distinct values."""

import numpy as np

from polars_sketch.core.jit import Flags, Floats, Ints
from polars_sketch.kinds.contract import Headers, Sketches
from polars_sketch.kinds.distinct.fixed_array.bitmap import BitmapKind, from_zeros
from polars_sketch.kinds.interfaces import TestsThreshold
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.toolkit import intervals


class Threshold(BitmapKind, TestsThreshold):
    """A bitmap with one bit for each trial. A value sets each bit with probability 1 / t."""

    name = "threshold"
    code = 7
    size = Parameter("trials", 1, 1 << 16)
    extra = Parameter("t", 1, 1 << 48)

    def sparse_limit(self, k: Ints) -> Ints:
        # With the default trials, this keeps the count exact where t is too small for the trials to tell t from 2t.
        return k // 32

    def from_cells(self, headers: Headers, totals: Floats, small_range_stats: Floats, z: float) -> intervals.Estimates:
        trials, t = headers["k"] * 1.0, headers["extra"] * 1.0
        return from_zeros(trials - totals, trials, t, -1 / np.log1p(-1 / np.maximum(t, 1.1)), z)

    def exceeds(self, sketches: Sketches) -> Flags:
        headers, dense = sketches.headers, sketches.headers["dense"]
        is_exceeded = self.estimate(sketches) > headers["extra"]
        is_exceeded[dense] = self.summaries(sketches[dense])[0] >= 0.75 * headers["k"][dense]
        return is_exceeded
