"""A sketch's distribution as a staircase, and the one rule by which both kinds read it."""

import math
from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import INT_MAX, Floats, Ints, IntsOut, i64, kernel
from polars_sketch.core.spans import offsets_of
from polars_sketch.kinds.contract import Sketches
from polars_sketch.kinds.toolkit.sorting import count_below

# What `steps_at` gives for the least and the greatest value, which a sketch knows exactly.
LOWEST, HIGHEST = -1, -2


class Steps(NamedTuple):
    """For each sketch, ascending keys, and the rows up to and with each."""

    groups: IntsOut
    keys: IntsOut
    totals: IntsOut

    @staticmethod
    def room_for(sketches: Sketches) -> "Steps":
        groups = offsets_of(sketches.headers["entries"])
        return Steps(groups, *np.empty((2, groups[-1]), np.int64))


def steps_at(steps: Steps, which: Ints, shares: Floats) -> Ints:
    found = np.empty(len(which), np.int64)
    _steps_at(steps, which, shares, found)
    return found


def places_at(steps: Steps, which: Ints, shares: Floats) -> Ints:
    """`steps_at`, with the first or the last step in place of an extreme."""
    found, ends = steps_at(steps, which, shares), [steps.groups[which], steps.groups[which + 1] - 1]
    return np.select([found == LOWEST, found == HIGHEST], ends, found)


def rows_up_to(steps: Steps, which: Ints, keys: Ints) -> Ints:
    found = np.empty(len(which), np.int64)
    _rows_up_to(steps, which, keys, found)
    return found


def shares_up_to(steps: Steps, which: Ints, keys: Ints) -> Floats:
    return rows_up_to(steps, which, keys) / steps.totals[steps.groups[1:] - 1][which]


@kernel
def _steps_at(steps: Steps, which: Ints, shares: Floats, found: IntsOut) -> None:
    """For each share, find the first step that reaches it in the sketch that `which` names; or LOWEST, or HIGHEST."""
    for at in range(len(which)):
        first, end = steps.groups[which[at]], steps.groups[which[at] + 1]
        rows = steps.totals[end - 1]
        # A product just above a whole number is that number: 0.07 * 100 is 7.000000000000001.
        wanted = i64(math.ceil(shares[at] * rows * (1 - 2.0**-51)))
        found[at] = first + count_below(steps.totals[first:end], wanted)
        if wanted <= 1:
            found[at] = LOWEST
        elif wanted >= rows or shares[at] == 1:
            found[at] = HIGHEST


@kernel
def _rows_up_to(steps: Steps, which: Ints, keys: Ints, found: IntsOut) -> None:
    """For each key, write how many rows are at or below it in the sketch that `which` names."""
    for at in range(len(which)):
        first, end = steps.groups[which[at]], steps.groups[which[at] + 1]
        count = end - first if keys[at] == INT_MAX else count_below(steps.keys[first:end], keys[at] + 1)
        found[at] = steps.totals[first + count - 1] if count else 0
