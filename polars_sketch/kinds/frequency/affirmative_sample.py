"""Affirmative Sampling: Lumbroso and Martinez (2022). A sample that grows with the number of distinct values.

The paper keeps the largest hashes; this keeps the smallest, like the other samples.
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
    """Alpha as the header holds it. 0 stands for none."""
    return int(np.float64(alpha).view(np.int64))


class AffirmativeSample(Sample):
    name = "affirmative_sample"
    code = 12
    extra = Parameter("alpha", 0, alpha_bits(1.0) - 1)
    ordered = True

    def parameters(self, headers: Headers) -> Mapping[str, NDArray[Any]]:
        return {**super().parameters(headers), "alpha": headers["extra"].view(np.float64)}

    def effective_sample_size(self, stored: ValueCounts) -> Floats:
        # The ceiling lies just above the largest hash, so that one value only marks it.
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
    """Run the scheme on the hashes alone, from each group's one stored sample on, to find its last ceiling.

    `heaps` and `seen` are scratch space for as many hashes as any group has.
    """
    stored, stored_offsets, tokens, group_offsets = inputs
    # `best` has the sample's smallest hashes. `rest` has the rest, negated to have the smallest on top. It may keep
    # hashes that have left the sample: being the largest, they never reach its top.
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
            if free_keys == 0:  # A hash that has left the sample is above the ceiling, so `seen` may forget it.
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
                # The largest gives way, which may be the new value itself.
                if push_and_pop(sample, sample_size, value) != value:
                    rest_size = push(rest, rest_size, -value)
                threshold = min(sample[0], NO_THRESHOLD - 2) + 1
        thresholds[group] = threshold
