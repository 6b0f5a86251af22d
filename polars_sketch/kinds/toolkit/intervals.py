"""Confidence intervals that several kinds share. `z` is the distance of each bound in standard errors."""

import numpy as np

from polars_sketch.core.jit import Floats

Bounds = tuple[Floats, Floats]
Estimates = tuple[Floats, Floats, Floats]  # The estimate, the lower bound and the upper bound.


def relative(estimate: Floats, error: Floats, z: float) -> Bounds:
    """Return bounds for an estimate whose logarithm is roughly normal, with the standard error `error`."""
    factor = np.exp(z * error)
    return estimate / factor, estimate * factor


def poisson_tail_correction(z: float) -> float:
    """Return how far the upper quantile of a Poisson count lies above its normal approximation.

    This is the Cornish-Fisher term, which does not depend on the mean.
    """
    return max(z * z - 1, 0) / 6


def widen_for_missed_values(lower: Floats, upper: Floats, z: float) -> Bounds:
    """Widen the bounds to allow for counts that are just too large to be exact.

    In that range a sketch misses a small whole number of values, which is roughly Poisson distributed.
    """
    return np.maximum(lower - 0.5, 0), upper + 0.5 + poisson_tail_correction(z)


def widen_to_integers(estimate: Floats, lower: Floats, upper: Floats, z: float) -> Bounds:
    """Widen the bounds like `widen_for_missed_values`, and round them to integers.

    Where a missed value is very unlikely, both bounds equal the count.
    """
    tail = np.minimum(poisson_tail_correction(z), 2 * (upper - estimate))
    return np.ceil(lower - 0.5), np.floor(upper + 0.5 + tail)


def score(count: Floats, dispersion: Floats, z: float) -> Bounds:
    """Return the score interval for the mean of a count whose variance is `dispersion` times that mean.

    The interval is valid for a count of 0 too.
    """
    spread = z * np.sqrt(dispersion) / 2
    lower = (np.sqrt(np.maximum(count - 0.5, 0) + spread**2) - spread) ** 2
    return np.where(count > 0, lower, 0), (np.sqrt(count + 0.5 + spread**2) + spread) ** 2


def sampled(sample_size: Floats, sampling_rate: Floats, z: float) -> Bounds:
    """Return bounds for the size of a population whose members were each sampled with probability `sampling_rate`."""
    lower, upper = score(sample_size, 1 - sampling_rate, z)
    return np.maximum(lower / sampling_rate, sample_size), np.where(
        sampling_rate < 1, upper / sampling_rate + poisson_tail_correction(z), sample_size
    )
