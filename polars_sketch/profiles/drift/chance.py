"""How far two samples of one distribution differ by chance. Each limit is exceeded at most about 1 time in 100."""

import math
from typing import Any

import polars as pl

from polars_sketch.core.jit import helper, i64

_SURPRISE = math.log(100)
# A normal sum exceeds its mean by this many standard deviations 1 time in 200. That leaves room for a skewed sum.
STANDARD_DEVIATIONS = 2.58
_MIN_NORMAL_VARIANCE = 25  # From this variance on, a binomial is taken as normal.


def chance_gap(old_rows: Any, new_rows: Any) -> Any:
    """Return the Kolmogorov-Smirnov distance that chance exceeds 1 time in 100. It takes arrays or expressions."""
    return 1.63 * (1 / old_rows + 1 / new_rows) ** 0.5


def shares_differ(
    old_share: pl.Expr, old_rows: pl.Expr, new_share: pl.Expr, new_rows: pl.Expr, tries: pl.Expr | int = 1
) -> pl.Expr:
    """Return whether two shares differ by more than chance, when they are the most different pair of `tries` pairs.

    The probability of such a difference is bounded by the likelihood ratio, as in Chernoff's bound. Unlike a normal
    approximation, that holds for a handful of rows too.
    """
    pooled = (old_share * old_rows + new_share * new_rows) / (old_rows + new_rows)

    def divergence(share: pl.Expr) -> pl.Expr:
        parts = (share, pooled), (1 - share, 1 - pooled)
        return pl.sum_horizontal(pl.when(part > 0).then(part * (part / expected).log()) for part, expected in parts)

    log_ratio = old_rows * divergence(old_share) + new_rows * divergence(new_share)
    return log_ratio.fill_nan(0) > _SURPRISE + (pl.lit(1.0) * tries).log()


@helper
def chance_overlap(count: float, old_rows: float, new_rows: float) -> tuple[float, float, float, float]:
    """Describe a value's overlap, which is the smaller of its shares of two tables, if chance alone decides it.

    Each of the value's `count` rows falls into either table at random, in proportion to the tables' rows. Return the
    overlap's mean and variance, its covariance with the value's count in the smaller table, and that count's variance.
    """
    if count == 1:  # Skipping the formulas for this case saves about a tenth of the time of drift for unique text.
        return 0.0, 0.0, 0.0, old_rows * new_rows / (old_rows + new_rows) ** 2
    larger, scale = max(old_rows, new_rows), 1 / old_rows + 1 / new_rows
    chance = min(old_rows, new_rows) / (old_rows + new_rows)
    mean, variance = count * chance, count * chance * (1 - chance)
    # The overlap is the share of the larger table, minus `scale` times the smaller table's shortfall below its mean.
    shortfall, shortfall_squared = (max(variance, 0.0) / (2 * math.pi)) ** 0.5, variance / 2
    if 0 < variance < _MIN_NORMAL_VARIANCE:
        shortfall = shortfall_squared = 0.0
        probability = math.exp(count * math.log1p(-chance))
        for taken in range(i64(mean) + 1):
            shortfall += probability * (mean - taken)
            shortfall_squared += probability * (mean - taken) ** 2
            probability *= (count - taken) / (taken + 1) * chance / (1 - chance)
    overlap_variance = variance / larger**2 + scale**2 * (shortfall_squared - shortfall**2)
    overlap_variance -= 2 * scale * shortfall_squared / larger
    covariance = scale * shortfall_squared - variance / larger
    return (count - mean) / larger - scale * shortfall, overlap_variance, covariance, variance
