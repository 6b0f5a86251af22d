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
from polars_sketch.kinds.toolkit.sorting import NO_CEILING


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

    def informative(self, stored: ValueCounts) -> Floats:
        # The ceiling lies just above the largest hash, so that one value only marks it.
        return np.maximum(stored.lengths - (stored.levels > 0), 0).astype(np.float64)

    def lower_ceilings(self, output_headers: Headers, inputs: Inputs, ceilings: IntsOut) -> None:
        if len(inputs.tokens):
            alphas, most = output_headers["extra"].copy().view(np.float64), inputs.lengths.max()
            heaps = np.empty((3, most), np.int64)
            _follow(output_headers, alphas, inputs.arrays, heaps, hash_counts.table_for(most), ceilings)


@kernel
def _follow(
    output_headers: Headers, alphas: Floats, inputs: InputArrays, heaps: IntRowsOut, seen: IntRowsOut, ceilings: IntsOut
) -> None:
    """Run the scheme on the hashes alone, from each group's one stored sample on, to find its last ceiling.

    `heaps` and `seen` are scratch space for as many hashes as any group has.
    """
    stored, stored_groups, tokens, groups = inputs
    # `best` has the sample's smallest hashes. `others` has the rest, negated to have the smallest on top. It may keep
    # hashes that have left the sample: being the largest, they never reach its top.
    sample, best, others = heaps[0], heaps[1], heaps[2]
    for group in range(len(output_headers)):
        k, ceiling = output_headers[group].k, ceilings[group]
        first, known = stored_groups[group], stored_groups[group + 1] - stored_groups[group]
        in_sample = in_best = in_others = size = room = 0
        for step in range(known + groups[group + 1] - groups[group]):
            value = stored[first + step, HASH] if step < known else tokens[groups[group] + step - known, HASH]
            if value >= ceiling or value == 0:
                continue
            if room == 0:  # A hash that has left the sample is above the ceiling, so `seen` may forget it.
                size, room = hash_counts.start_over(seen, sample[:in_sample])
            if not hash_counts.add_if_new(seen, size, value):
                continue
            room -= 1
            if step < known or in_sample < k or value < best[0]:
                in_sample = push(sample, in_sample, value)
                in_others = push(others, in_others, -push_and_pop(best, in_best, value))
                wanted = math.ceil(alphas[group] * in_sample) if alphas[group] else min(k, in_sample)
                while in_best < wanted:
                    in_others -= 1
                    in_best = push(best, in_best, -push_and_pop(others, in_others, others[in_others]))
            else:
                # The largest gives way, which may be the new value itself.
                if push_and_pop(sample, in_sample, value) != value:
                    in_others = push(others, in_others, -value)
                ceiling = min(sample[0], NO_CEILING - 2) + 1
        ceilings[group] = ceiling
