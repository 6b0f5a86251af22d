"""The estimator of Ertl (2017), "New cardinality estimation algorithms for HyperLogLog sketches".

It estimates from HyperLogLog registers at any load, without a table of bias corrections. It uses the classic sum of
2^-rank over the registers, but replaces the terms of the registers that are zero or have reached the highest rank.
"""

import math
from typing import Any

import numpy as np

from polars_sketch.core.jit import Floats, FloatsOut, IntRows, Ints, inline, kernel

# Each term of the paper's tau is under half the previous one, so further terms would not change a float.
_TAU_TERMS = 60


@inline
def from_sum(registers: int, zeros: int, nonzero_sum: float) -> float:
    """Return the estimate, given the number of registers, how many are zero, and the sum of 2^-rank over the rest."""
    if zeros == registers:
        return 0.0
    power = sigma = zeros / registers
    weight, previous = 1.0, -1.0
    while sigma != previous:
        power *= power
        previous, sigma, weight = sigma, sigma + power * weight, 2 * weight
    return registers * registers / (2 * math.log(2)) / (registers * sigma + nonzero_sum)


def from_rank_counts(counts: IntRows, highest_rank: int | None = None) -> Floats:
    """Return each sketch's estimate, where `counts[sketch, rank]` is the number of registers with that rank.

    `highest_rank` is the rank at which the registers saturate, if they do.
    """
    registers, powers = counts.sum(axis=1), 0.5 ** np.arange(counts.shape[1])
    nonzero_sum, estimates = (counts[:, 1:highest_rank] * powers[1:highest_rank]).sum(axis=1), np.empty(len(counts))
    if highest_rank is not None and counts[:, highest_rank].any():
        nonzero_sum += registers * _tau(1 - counts[:, highest_rank] / registers) * powers[highest_rank - 1]
    _from_sums(registers, counts[:, 0].copy(), nonzero_sum, estimates)
    return estimates


def _tau(unsaturated_fraction: Floats) -> Floats:
    """Return the paper's tau function, which corrects for saturated registers."""
    root, total = unsaturated_fraction, 1 - unsaturated_fraction
    for step in range(1, _TAU_TERMS):
        root = np.sqrt(root)
        total = total - (1 - root) ** 2 * 0.5**step
    return np.maximum(total, 0) / 3


@kernel
def _from_sums(registers: Ints, zeros: Ints, nonzero_sum: Floats, estimates: FloatsOut) -> None:
    """Apply `from_sum` to each row."""
    for row in range(len(estimates)):
        estimates[row] = from_sum(registers[row], zeros[row], nonzero_sum[row])


@inline
def few_registers_bias(zeros: Any, m: Any) -> Any:
    """Return the factor by which the estimate from `m` registers is too high.

    The bias grows from 1/(2m), while most registers are zero, to 1.079/m.
    """
    return 1 + (0.5 + 0.579 * (1 - zeros / m) * (1 - zeros / m)) / m


def register_error(estimate: Floats, m: Floats) -> Floats:
    """Return the estimate's relative standard error, which grows with the load from 0.71/sqrt(m) to 1.04/sqrt(m)."""
    return np.sqrt((1.079 - 0.579 / (1 + estimate / (2.5 * m))) / (m - 1))
