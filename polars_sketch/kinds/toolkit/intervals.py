"""Confidence intervals that several kinds share. `z` is the width in standard errors."""

import numpy as np

from polars_sketch.core.jit import Floats

Bounds = tuple[Floats, Floats]
Estimates = tuple[Floats, Floats, Floats]  # An estimate, then its bounds.


def relative(estimate: Floats, error: Floats, z: float) -> Bounds:
    """For an estimate whose logarithm is about normal, with this standard error."""
    factor = np.exp(z * error)
    return estimate / factor, estimate * factor


def poisson_tail_correction(z: float) -> float:
    """How far a Poisson count's upper quantile lies above the normal one, whatever its mean (Cornish and Fisher)."""
    return max(z * z - 1, 0) / 6


def widen_for_missed_values(lower: Floats, upper: Floats, z: float) -> Bounds:
    """Just past exact counting, a sketch misses a few whole values, and their number is about Poisson."""
    return np.maximum(lower - 0.5, 0), upper + 0.5 + poisson_tail_correction(z)


def widen_to_integers(estimate: Floats, lower: Floats, upper: Floats, z: float) -> Bounds:
    """`widen_for_missed_values` as whole numbers. Where a miss is very unlikely, both are the count itself."""
    tail = np.minimum(poisson_tail_correction(z), 2 * (upper - estimate))
    return np.ceil(lower - 0.5), np.floor(upper + 0.5 + tail)


def score(count: Floats, dispersion: Floats, z: float) -> Bounds:
    """For the mean of a count whose variance is `dispersion` times that mean. It holds for a count of 0 too."""
    spread = z * np.sqrt(dispersion) / 2
    lower = (np.sqrt(np.maximum(count - 0.5, 0) + spread**2) - spread) ** 2
    return np.where(count > 0, lower, 0), (np.sqrt(count + 0.5 + spread**2) + spread) ** 2


def sampled(sample_size: Floats, sampling_rate: Floats, z: float) -> Bounds:
    """For a population of which each member was kept with probability `sampling_rate`."""
    lower, upper = score(sample_size, 1 - sampling_rate, z)
    return np.maximum(lower / sampling_rate, sample_size), np.where(
        sampling_rate < 1, upper / sampling_rate + poisson_tail_correction(z), sample_size
    )
