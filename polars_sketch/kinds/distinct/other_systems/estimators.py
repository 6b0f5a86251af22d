"""Building blocks for estimating from the in-memory form."""

from typing import Any

import numpy as np

from polars_sketch.core.jit import Floats, IntRows, IntRowsOut, kernel
from polars_sketch.kinds.distinct.other_systems.form import (
    COUNT,
    IS_DENSE,
    MAX_RANK,
    PRECISION,
    entries_of,
    rank_of,
    registers_of,
)

_POWERS = 0.5 ** np.arange(MAX_RANK + 1)


def rank_counts(forms: IntRows) -> IntRows:
    """Return `counts[sketch, rank]`, the number of registers with each rank.

    A sparse sketch's ENTRY_PRECISION must equal its PRECISION.
    """
    counts = np.zeros((len(forms), MAX_RANK + 1), np.int64)
    _count_ranks(forms, counts)
    return counts


@kernel
def _count_ranks(forms: IntRows, counts: IntRowsOut) -> None:
    """Count the registers of each rank into `counts`, which must be zeroed."""
    for row in range(len(forms)):
        if forms[row, IS_DENSE]:
            for rank in registers_of(forms, row):
                counts[row, rank] += 1
            continue
        counts[row, 0] = (1 << forms[row, PRECISION]) - forms[row, COUNT]
        for entry in entries_of(forms, row):
            counts[row, rank_of(entry)] += 1


def linear_count(slots: Any, empty: Any) -> Floats:
    """Return the linear counting estimate, given how many of the slots are empty."""
    with np.errstate(divide="ignore"):
        return slots * np.log(slots / empty)


def harmonic_sum(counts: IntRows) -> Floats:
    """Return each sketch's sum of 2^-rank over its registers, from the result of `rank_counts`."""
    return (counts * _POWERS).sum(axis=1)


def rounded(estimates: Floats) -> Floats:
    return np.floor(estimates + 0.5)
