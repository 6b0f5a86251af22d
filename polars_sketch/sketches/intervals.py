"""Confidence intervals that several kinds share. `z` is the width in standard errors."""

import numpy as np

from polars_sketch.core.jit import Floats

Bounds = tuple[Floats, Floats]


def relative(estimate: Floats, error: Floats, z: float) -> Bounds:
    """For an estimate whose logarithm is about normal, with this standard error."""
    factor = np.exp(z * error)
    return estimate / factor, estimate * factor


def sampled(kept: Floats, share: Floats, z: float) -> Bounds:
    """For a population of which each member was kept with probability `share`.

    Inverts the binomial's score test, with a continuity correction; it holds for no members too.
    """
    spread = z * np.sqrt(1 - share) / 2
    lower = (np.sqrt(np.maximum(kept - 0.5, 0) + spread**2) - spread) ** 2 / share
    upper = (np.sqrt(kept + 0.5 + spread**2) + spread) ** 2 / share
    return np.maximum(lower, kept), np.where(share < 1, upper, kept)
