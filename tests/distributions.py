"""Seeded samples of many shapes, and their exact distances."""

import numpy as np
import polars as pl
from scipy import stats

# Each gives `n` values, which move with `shift`.
ORDERED = {
    "normal": lambda random, n, shift: pl.Series(random.normal(shift, 1, n)),
    "ties": lambda random, n, shift: pl.Series(random.poisson(2 + shift, n)),
    "heavy tail": lambda random, n, shift: pl.Series(random.standard_cauchy(n) * (1 + 3 * shift)),
    "sorted": lambda random, n, shift: pl.Series(np.sort(random.exponential(1 + shift, n))),
    "constant": lambda random, n, shift: pl.Series(np.full(n, 7.5 + shift)),
    "dates": lambda random, n, shift: pl.Series(random.integers(0, 3000, n) + int(900 * shift)).cast(pl.Date),
    # As floats, nearly all of these would be one.
    "ids": lambda random, n, shift: pl.Series(2**62 + random.integers(0, 2000, n) + int(600 * shift)),
}
TEXTS = {
    "few texts": lambda random, n, shift: pl.Series(random.binomial(12, 0.3 + shift / 4, n)).cast(pl.String),
    "skewed texts": lambda random, n, shift: pl.Series(random.zipf(1.3 + shift / 2, n) % 10**7).cast(pl.String),
    "rare texts": lambda random, n, shift: pl.Series(random.integers(0, 5000, n) + int(2000 * shift)).cast(pl.String),
}


def exact_ks(left, right):
    # SciPy would take integers for floats, so it gets their ranks.
    ranks = pl.concat([left, right]).rank("dense").to_numpy()
    return stats.ks_2samp(ranks[: len(left)], ranks[len(left) :], method="asymp").statistic


def exact_tv(left, right):
    shares = [side.alias("v").value_counts(normalize=True, name="share") for side in (left, right)]
    both = shares[0].join(shares[1], on="v", how="full", coalesce=True).fill_null(0)
    return (both["share"] - both["share_right"]).abs().sum() / 2


def exact_psi(left_bins, right_bins, bins):
    """From the number of each row's bin."""
    p, q = (np.bincount(side_bins, minlength=bins) / len(side_bins) for side_bins in (left_bins, right_bins))
    p, q = np.where(p, p, 0.0001), np.where(q, q, 0.0001)
    return float(((p - q) * np.log(p / q)).sum())


def holds(found, truth):
    return found["lower"] - 1e-12 <= truth <= found["upper"] + 1e-12
