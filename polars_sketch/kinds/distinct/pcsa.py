"""PCSA, which estimates from the lowest unset bit of each bitmap."""

import functools
import math

import numpy as np

from polars_sketch.core.jit import Floats, Ints
from polars_sketch.kinds.contract import Headers
from polars_sketch.kinds.distinct.fixed_array import rules
from polars_sketch.kinds.distinct.fixed_array.base import FixedArrayKind, classic_weight
from polars_sketch.kinds.parameters import LEAST, Parameter
from polars_sketch.kinds.toolkit import intervals


class Pcsa(FixedArrayKind):
    """Flajolet and Martin (1985), "Probabilistic counting algorithms for data base applications"."""

    name = "pcsa"
    code = 3
    rule = rules.RANK_BITMAPS
    size = Parameter("lg_k", rules.MIN_LG_K, rules.MAX_LG_K, in_merge=LEAST)

    def cell_bytes(self, k: Ints) -> Ints:
        return 4 << k

    def from_cells(self, headers: Headers, totals: Floats, small_range_stats: Floats, z: float) -> intervals.Estimates:
        m = 2.0 ** headers["k"]
        classic = m / 0.77351 * 2 ** (totals / m) / (1 + 0.31 / m)
        # For small counts, blend in the load at which the expected number of set bits equals the observed number.
        load = np.exp(np.interp(small_range_stats / m, *_bits_and_log_loads()))
        weight = classic_weight(load, 32)
        estimate = weight * classic + (1 - weight) * load * m
        return estimate, *intervals.relative(estimate, (0.68 + 0.1 * weight) / np.sqrt(m - 1), z)


@functools.cache
def _bits_and_log_loads() -> tuple[Floats, Floats]:
    """Tabulate the expected number of set bits in a bitmap against the logarithm of the load."""
    log_loads = np.linspace(math.log(1 / 64), math.log(64), 2048)
    return -np.expm1(-np.exp(log_loads)[:, None] / 2.0 ** np.arange(1, 33)).sum(axis=1), log_loads
