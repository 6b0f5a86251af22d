"""Samples of distinct values. A value is in one if its hash is below a ceiling, so its count is exact."""

from abc import abstractmethod

import numpy as np

from polars_sketch.core.jit import Flags, Floats, IntRows, Ints, IntsOut
from polars_sketch.core.spans import group_of_each, group_sums
from polars_sketch.core.tokens import HASH
from polars_sketch.kinds.contract import Headers, Sketches
from polars_sketch.kinds.fast_paths import HasPrefilter, Prefilter
from polars_sketch.kinds.frequency.value_counts import body
from polars_sketch.kinds.frequency.value_counts.base import Inputs, ValueCountsKind, violations
from polars_sketch.kinds.frequency.value_counts.body import ValueCounts
from polars_sketch.kinds.interfaces import COUNT, SLACK, CountsByFrequency, CountsDistinct
from polars_sketch.kinds.parameters import LEAST, Parameter
from polars_sketch.kinds.toolkit import intervals
from polars_sketch.kinds.toolkit.ceilings import CeilingPrefilter
from polars_sketch.kinds.toolkit.sorting import NO_CEILING


def ceilings_of(stored: ValueCounts) -> Ints:
    return np.where(stored.levels > 0, stored.levels, NO_CEILING)


class Sample(ValueCountsKind, CountsDistinct, CountsByFrequency, HasPrefilter):
    size = Parameter("k", 2, 1 << 24, in_merge=LEAST)

    @abstractmethod
    def lower_ceilings(self, output_headers: Headers, inputs: Inputs, ceilings: IntsOut) -> None:
        """Lower each group's ceiling, from the least among its stored sketches, as its values demand."""

    def informative(self, stored: ValueCounts) -> Floats:
        """How many of the values say something about their density below the ceiling."""
        return stored.lengths.astype(np.float64)

    def is_consistent(self, headers: Headers, stored: ValueCounts) -> Flags:
        entries, ceilings = stored.entries, np.repeat(ceilings_of(stored), stored.lengths)
        wrong = violations((entries[:, HASH] >= ceilings) | (entries[:, SLACK] != 0), stored)
        return ~wrong & (group_sums(entries[:, COUNT], stored.groups) == stored.weights)

    def combine(self, output_headers: Headers, inputs: Inputs) -> tuple[IntRows, Ints, Ints, Ints]:
        ceilings = np.full(len(output_headers), NO_CEILING)
        np.minimum.at(ceilings, group_of_each(inputs.parts), ceilings_of(inputs.stored))
        self.lower_ceilings(output_headers, inputs, ceilings)
        entries, groups = inputs.tally(ceilings)
        return entries, groups, group_sums(entries[:, COUNT], groups), np.where(ceilings < NO_CEILING, ceilings, 0)

    def prefilter(self, sketches: Sketches) -> Prefilter | None:
        ceilings, filled = np.full(len(sketches), NO_CEILING), sketches.headers["entries"] > 0
        ceilings[filled] = ceilings_of(body.parse(sketches[filled]))
        return CeilingPrefilter.of(ceilings)

    def estimate(self, sketches: Sketches) -> Floats:
        return self._estimate(body.parse(sketches))

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        stored = body.parse(sketches)
        return intervals.sampled(self.informative(stored), ceilings_of(stored) / NO_CEILING, z)

    def mice(self, sketches: Sketches, k: int) -> Floats:
        stored = body.parse(sketches)
        return self._scaled(stored, stored.entries[:, COUNT] < k)

    def elephants(self, sketches: Sketches, k: int) -> Floats:
        stored = body.parse(sketches)
        return self._scaled(stored, stored.entries[:, COUNT] >= k)

    def _estimate(self, stored: ValueCounts) -> Floats:
        return self.informative(stored) / (ceilings_of(stored) / NO_CEILING)

    def _scaled(self, stored: ValueCounts, chosen: Flags) -> Floats:
        return group_sums(chosen, stored.groups) * (self._estimate(stored) / np.maximum(stored.lengths, 1))
