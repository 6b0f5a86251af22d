"""Affirmative Sampling, from Lumbroso and Martinez (2022): a sample that grows with the number of distinct values.

The paper keeps the largest hashes. This module keeps the smallest, like the other samples.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import Floats, IntRowsOut, IntsOut, kernel
from polars_sketch.core.tokens import HASH
from polars_sketch.kinds.contract import Headers
from polars_sketch.kinds.frequency.value_counts.base import Inputs
from polars_sketch.kinds.frequency.value_counts.body import ValueCounts
from polars_sketch.kinds.frequency.value_counts.entries import InputArrays
from polars_sketch.kinds.frequency.value_counts.sample import Sample
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.toolkit import hash_counts
from polars_sketch.kinds.toolkit.heaps import push, push_and_pop
from polars_sketch.kinds.toolkit.sorting import NO_THRESHOLD


def alpha_bits(alpha: float) -> int:
    """Return the float bits of alpha, as a header's `extra` stores them. 0 means that there is no alpha."""
    return int(np.float64(alpha).view(np.int64))


class AffirmativeSample(Sample):
    """A sample that grows when a new hash is among its k smallest, or among the smallest fraction `alpha`."""

    name = "affirmative_sample"
    code = 12
    extra = Parameter("alpha", 0, alpha_bits(1.0) - 1)
    ordered = True

    def parameters(self, headers: Headers) -> Mapping[str, NDArray[Any]]:
        return {**super().parameters(headers), "alpha": headers["extra"].view(np.float64)}

    def effective_sample_size(self, stored: ValueCounts) -> Floats:
        # The threshold is just above the largest hash, so that value only marks the threshold and is not counted.
        return np.maximum(stored.lengths - (stored.levels > 0), 0).astype(np.float64)

    def lower_thresholds(self, output_headers: Headers, inputs: Inputs, thresholds: IntsOut) -> None:
        if len(inputs.tokens):
            alphas, max_length = output_headers["extra"].copy().view(np.float64), inputs.lengths.max()
            heaps = np.empty((3, max_length), np.int64)
            _find_thresholds(
                output_headers, alphas, inputs.arrays, heaps, hash_counts.table_for(max_length), thresholds
            )


@kernel
def _find_thresholds(
    output_headers: Headers,
    alphas: Floats,
    inputs: InputArrays,
    heaps: IntRowsOut,
    seen: IntRowsOut,
    thresholds: IntsOut,
) -> None:
    """Run the algorithm on each group's hashes, continuing from its stored sample, and write the final threshold.

    A group has at most one stored sample. `heaps` and `seen` are scratch space for the hashes of the largest group.
    """
    stored, stored_offsets, tokens, group_offsets = inputs
    # Three max-heaps: `sample` has all sampled hashes, and `best` the smallest of them. `rest` has the others, negated
    # so that the smallest is on top. It may still hold hashes that have left the sample, but they are the largest and
    # never reach its top.
    sample, best, rest = heaps[0], heaps[1], heaps[2]
    for group in range(len(output_headers)):
        k, threshold = output_headers[group].k, thresholds[group]
        first, stored_count = stored_offsets[group], stored_offsets[group + 1] - stored_offsets[group]
        sample_size = best_size = rest_size = table_size = free_keys = 0
        for step in range(stored_count + group_offsets[group + 1] - group_offsets[group]):
            value = (
                stored[first + step, HASH]
                if step < stored_count
                else tokens[group_offsets[group] + step - stored_count, HASH]
            )
            if value >= threshold or value == 0:
                continue
            if free_keys == 0:  # A hash that has left the sample is above the threshold, so `seen` may forget it.
                table_size, free_keys = hash_counts.rebuild(seen, sample[:sample_size])
            if not hash_counts.add_if_new(seen, table_size, value):
                continue
            free_keys -= 1
            if step < stored_count or sample_size < k or value < best[0]:
                sample_size = push(sample, sample_size, value)
                rest_size = push(rest, rest_size, -push_and_pop(best, best_size, value))
                required_best = math.ceil(alphas[group] * sample_size) if alphas[group] else min(k, sample_size)
                while best_size < required_best:
                    rest_size -= 1
                    best_size = push(best, best_size, -push_and_pop(rest, rest_size, rest[rest_size]))
            else:
                # Evict the largest hash, which may be the new one.
                if push_and_pop(sample, sample_size, value) != value:
                    rest_size = push(rest, rest_size, -value)
                threshold = min(sample[0], NO_THRESHOLD - 2) + 1
        thresholds[group] = threshold
