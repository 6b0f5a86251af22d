"""A sketch's cumulative distribution as a step function, from which both quantile kinds compute ranks and quantiles."""

import math
from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import INT_MAX, Floats, Ints, IntsOut, i64, kernel
from polars_sketch.core.spans import offsets_of
from polars_sketch.kinds.contract import Sketches
from polars_sketch.kinds.toolkit.sorting import count_below

# `steps_at` returns these for the minimum and the maximum, which a sketch stores exactly.
LOWEST, HIGHEST = -1, -2


class Steps(NamedTuple):
    """The step functions of a batch of sketches, concatenated.

    `group_offsets` delimits each sketch's steps. `keys` ascend within a sketch, and `totals` has the cumulative number
    of rows up to and including each step.
    """

    group_offsets: IntsOut
    keys: IntsOut
    totals: IntsOut

    @staticmethod
    def allocate(sketches: Sketches) -> "Steps":
        """Allocate one step for each of the sketches' entries."""
        group_offsets = offsets_of(sketches.headers["entries"])
        return Steps(group_offsets, *np.empty((2, group_offsets[-1]), np.int64))


def steps_at(steps: Steps, sketch_indices: Ints, fractions: Floats) -> Ints:
    """Return the index of the step that holds each fraction's quantile, or LOWEST or HIGHEST."""
    step_indices = np.empty(len(sketch_indices), np.int64)
    _steps_at(steps, sketch_indices, fractions, step_indices)
    return step_indices


def step_indices_at(steps: Steps, sketch_indices: Ints, fractions: Floats) -> Ints:
    """Return `steps_at`, with the sketch's first step in place of LOWEST and its last step in place of HIGHEST."""
    step_indices = steps_at(steps, sketch_indices, fractions)
    ends = [steps.group_offsets[sketch_indices], steps.group_offsets[sketch_indices + 1] - 1]
    return np.select([step_indices == LOWEST, step_indices == HIGHEST], ends, step_indices)


def rows_up_to(steps: Steps, sketch_indices: Ints, keys: Ints) -> Ints:
    """Return the number of rows at or below each key."""
    ranks = np.empty(len(sketch_indices), np.int64)
    _rows_up_to(steps, sketch_indices, keys, ranks)
    return ranks


def fractions_up_to(steps: Steps, sketch_indices: Ints, keys: Ints) -> Floats:
    """Return the fraction of the rows at or below each key."""
    return rows_up_to(steps, sketch_indices, keys) / steps.totals[steps.group_offsets[1:] - 1][sketch_indices]


@kernel
def _steps_at(steps: Steps, sketch_indices: Ints, fractions: Floats, step_indices: IntsOut) -> None:
    """For each fraction, write the first step of its sketch that reaches it, or LOWEST or HIGHEST."""
    for i in range(len(sketch_indices)):
        first, end = steps.group_offsets[sketch_indices[i]], steps.group_offsets[sketch_indices[i] + 1]
        rows = steps.totals[end - 1]
        # Round a product just above an integer down to that integer: 0.07 * 100 is 7.000000000000001.
        rank = i64(math.ceil(fractions[i] * rows * (1 - 2.0**-51)))
        step_indices[i] = first + count_below(steps.totals[first:end], rank)
        if rank <= 1:
            step_indices[i] = LOWEST
        elif rank >= rows or fractions[i] == 1:
            step_indices[i] = HIGHEST


@kernel
def _rows_up_to(steps: Steps, sketch_indices: Ints, keys: Ints, ranks: IntsOut) -> None:
    """For each key, write how many rows of its sketch are at or below it."""
    for i in range(len(sketch_indices)):
        first, end = steps.group_offsets[sketch_indices[i]], steps.group_offsets[sketch_indices[i] + 1]
        count = end - first if keys[i] == INT_MAX else count_below(steps.keys[first:end], keys[i] + 1)
        ranks[i] = steps.totals[first + count - 1] if count else 0
