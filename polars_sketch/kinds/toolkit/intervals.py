"""Confidence intervals that several kinds share. `z` is the width in standard errors."""

import numpy as np

from polars_sketch.core.jit import Floats

Bounds = tuple[Floats, Floats]
Estimates = tuple[Floats, Floats, Floats]  # An estimate, then its bounds.


def relative(estimate: Floats, error: Floats, z: float) -> Bounds:
    """For an estimate whose logarithm is about normal, with this standard error."""
    factor = np.exp(z * error)
    return estimate / factor, estimate * factor


def long_tail(z: float) -> float:
    """How far a Poisson count's upper quantile lies above the normal one, whatever its mean (Cornish and Fisher)."""
    return max(z * z - 1, 0) / 6


def with_whole_misses(lower: Floats, upper: Floats, z: float) -> Bounds:
    """Just past exact counting, a sketch misses a few whole values, and their number is about Poisson."""
    return np.maximum(lower - 0.5, 0), upper + 0.5 + long_tail(z)


def whole_counts(estimate: Floats, lower: Floats, upper: Floats, z: float) -> Bounds:
    """`with_whole_misses` as whole numbers. Where a miss is very unlikely, both are the count itself."""
    tail = np.minimum(long_tail(z), 2 * (upper - estimate))
    return np.ceil(lower - 0.5), np.floor(upper + 0.5 + tail)


def score(count: Floats, dispersion: Floats, z: float) -> Bounds:
    """For the mean of a count whose variance is `dispersion` times that mean. It holds for a count of 0 too."""
    spread = z * np.sqrt(dispersion) / 2
    lower = (np.sqrt(np.maximum(count - 0.5, 0) + spread**2) - spread) ** 2
    return np.where(count > 0, lower, 0), (np.sqrt(count + 0.5 + spread**2) + spread) ** 2


def sampled(kept: Floats, share: Floats, z: float) -> Bounds:
    """For a population of which each member was kept with probability `share`."""
    lower, upper = score(kept, 1 - share, z)
    return np.maximum(lower / share, kept), np.where(share < 1, upper / share + long_tail(z), kept)
