"""LogLog, which estimates from the mean of the highest ranks."""

import math

import numpy as np

from polars_sketch.core.jit import Floats, Ints
from polars_sketch.kinds.contract import Headers
from polars_sketch.kinds.distinct.ertl import register_error
from polars_sketch.kinds.distinct.fixed_array import rules
from polars_sketch.kinds.distinct.fixed_array.base import FixedArrayKind, classic_weight
from polars_sketch.kinds.parameters import LEAST, Parameter
from polars_sketch.kinds.toolkit import intervals


class LogLog(FixedArrayKind):
    """Durand and Flajolet (2003), "Loglog counting of large cardinalities"."""

    name = "loglog"
    code = 4
    rule = rules.HIGHEST_RANKS
    size = Parameter("lg_k", rules.MIN_LG_K, rules.MAX_LG_K, in_merge=LEAST)

    def cell_bytes(self, k: Ints) -> Ints:
        return 1 << k

    def from_cells(self, headers: Headers, totals: Floats, small_range_stats: Floats, z: float) -> intervals.Estimates:
        m = 2.0 ** headers["k"]
        classic = _LOGLOG_FACTORS[headers["k"]] * m * 2 ** (totals / m)
        # For small counts, blend in the HyperLogLog estimate from the same registers.
        weight = classic_weight(small_range_stats / m, 5)
        estimate = weight * classic + (1 - weight) * small_range_stats
        error = weight * 1.30 / np.sqrt(m - 1) + (1 - weight) * register_error(small_range_stats, m)
        return estimate, *intervals.widen_for_missed_values(*intervals.relative(estimate, error, z), z)


def _loglog_factor(m: int) -> float:
    """Return (Gamma(-1/m) (1 - 2^(1/m)) / ln 2)^-m, computed in a form that stays accurate for large m."""
    step = math.log(2) / m
    return math.exp(-m * (math.lgamma(1 - 1 / m) + math.log(math.expm1(step) / step)))


_LOGLOG_FACTORS = np.array([_loglog_factor(2 ** max(lg_k, 1)) for lg_k in range(rules.MAX_LG_K + 1)])
