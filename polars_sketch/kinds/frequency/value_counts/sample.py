"""The base class of the samples of distinct values."""

from abc import abstractmethod

import numpy as np

from polars_sketch.core.jit import Flags, Floats, IntRows, Ints, IntsOut
from polars_sketch.core.spans import group_id_of_each_row, group_sums
from polars_sketch.kinds.contract import Headers, Sketches
from polars_sketch.kinds.fast_paths import HasPrefilter, Prefilter
from polars_sketch.kinds.frequency.value_counts import body
from polars_sketch.kinds.frequency.value_counts.base import Inputs, ValueCountsKind
from polars_sketch.kinds.frequency.value_counts.body import Summaries, ValueCounts
from polars_sketch.kinds.interfaces import COUNT, CountsByFrequency, CountsDistinct
from polars_sketch.kinds.parameters import LEAST, Parameter
from polars_sketch.kinds.toolkit import intervals
from polars_sketch.kinds.toolkit.prefilter import HashThresholdPrefilter
from polars_sketch.kinds.toolkit.sorting import NO_THRESHOLD


def thresholds_of(stored: ValueCounts | Summaries) -> Ints:
    """Return each sample's hash threshold, or NO_THRESHOLD if it has dropped no value."""
    return np.where(stored.levels > 0, stored.levels, NO_THRESHOLD)


class Sample(ValueCountsKind, CountsDistinct, CountsByFrequency, HasPrefilter):
    """A sample of the distinct values whose hash is below a threshold. The count of each sampled value is exact."""

    size = Parameter("k", 2, 1 << 24, in_merge=LEAST)

    @abstractmethod
    def lower_thresholds(self, output_headers: Headers, inputs: Inputs, thresholds: IntsOut) -> None:
        """Lower each group's threshold in place, as its values require. It starts as the minimum over its inputs."""

    def effective_sample_size(self, stored: ValueCounts) -> Floats:
        """Return how many of each sketch's values count in estimating the density of hashes below the threshold."""
        return stored.lengths.astype(np.float64)

    def is_consistent(self, headers: Headers, summaries: Summaries) -> Flags:
        are_below_threshold = summaries.max_hashes < thresholds_of(summaries)
        return are_below_threshold & (summaries.max_slacks == 0) & (summaries.total_counts == headers["weight"])

    def combine(self, output_headers: Headers, inputs: Inputs) -> tuple[IntRows, Ints, Ints, Ints]:
        thresholds = np.full(len(output_headers), NO_THRESHOLD)
        np.minimum.at(thresholds, group_id_of_each_row(inputs.input_offsets), thresholds_of(inputs.stored))
        self.lower_thresholds(output_headers, inputs, thresholds)
        entries, group_offsets = inputs.tally(thresholds)
        return (
            entries,
            group_offsets,
            group_sums(entries[:, COUNT], group_offsets),
            np.where(thresholds < NO_THRESHOLD, thresholds, 0),
        )

    def prefilter(self, sketches: Sketches) -> Prefilter | None:
        thresholds, is_nonempty = np.full(len(sketches), NO_THRESHOLD), sketches.headers["entries"] > 0
        thresholds[is_nonempty] = thresholds_of(body.parse(sketches[is_nonempty]))
        return HashThresholdPrefilter.if_useful(thresholds)

    def estimate(self, sketches: Sketches) -> Floats:
        return self._estimate(body.parse(sketches))

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        stored = body.parse(sketches)
        return intervals.sampled(self.effective_sample_size(stored), thresholds_of(stored) / NO_THRESHOLD, z)

    def mice(self, sketches: Sketches, k: int) -> Floats:
        stored = body.parse(sketches)
        return self._estimate_subset(stored, stored.entries[:, COUNT] < k)

    def elephants(self, sketches: Sketches, k: int) -> Floats:
        stored = body.parse(sketches)
        return self._estimate_subset(stored, stored.entries[:, COUNT] >= k)

    def _estimate(self, stored: ValueCounts) -> Floats:
        return self.effective_sample_size(stored) / (thresholds_of(stored) / NO_THRESHOLD)

    def _estimate_subset(self, stored: ValueCounts, is_selected: Flags) -> Floats:
        """Return the estimated number of distinct values that have a property, given which entries have it."""
        return group_sums(is_selected, stored.group_offsets) * (self._estimate(stored) / np.maximum(stored.lengths, 1))
