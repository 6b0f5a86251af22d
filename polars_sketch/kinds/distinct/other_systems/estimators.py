"""Distinct counts from the common form. `counts` has, for each sketch, how many registers hold each rank."""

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
    """Sparse sketches must have entries of their own precision."""
    counts = np.zeros((len(forms), MAX_RANK + 1), np.int64)
    _count_ranks(forms, counts)
    return counts


@kernel
def _count_ranks(forms: IntRows, counts: IntRowsOut) -> None:
    """Count, in the zeroed row of each form, how many registers hold each rank."""
    for row in range(len(forms)):
        if forms[row, IS_DENSE]:
            for rank in registers_of(forms, row):
                counts[row, rank] += 1
            continue
        counts[row, 0] = (1 << forms[row, PRECISION]) - forms[row, COUNT]
        for entry in entries_of(forms, row):
            counts[row, rank_of(entry)] += 1


def linear_count(slots: Any, empty: Any) -> Floats:
    with np.errstate(divide="ignore"):
        return slots * np.log(slots / empty)


def harmonic_sum(counts: IntRows) -> Floats:
    return (counts * _POWERS).sum(axis=1)


def rounded(estimates: Floats) -> Floats:
    return np.floor(estimates + 0.5)
