"""A sample of a fixed number of distinct values."""

from typing import ClassVar

from polars_sketch.core.jit import IntRowsOut, IntsOut, i64, kernel, u64
from polars_sketch.core.memory import leading_zeros
from polars_sketch.core.tokens import HASH
from polars_sketch.kinds.contract import Headers
from polars_sketch.kinds.frequency.value_counts.base import Inputs
from polars_sketch.kinds.frequency.value_counts.entries import InputArrays
from polars_sketch.kinds.frequency.value_counts.sample import Sample
from polars_sketch.kinds.toolkit.sorting import NO_THRESHOLD, offer, sort_buffers_for, trim


class DistinctSample(Sample):
    """The k values with the smallest hashes, and their counts."""

    name = "distinct_sample"
    code = 10
    halves_threshold: ClassVar[bool] = False

    def lower_thresholds(self, output_headers: Headers, inputs: Inputs, thresholds: IntsOut) -> None:
        buffers = sort_buffers_for(output_headers["k"].max(), inputs.lengths.max())
        _find_thresholds(output_headers, inputs.arrays, self.halves_threshold, buffers, thresholds)


@kernel
def _find_thresholds(
    output_headers: Headers, inputs: InputArrays, halves_threshold: bool, buffers: IntRowsOut, thresholds: IntsOut
) -> None:
    """Lower each group's threshold until at most k hashes are below it.

    With `halves_threshold`, round it down to a power of two. `buffers` must come from `sort_buffers_for` with the
    largest k.
    """
    stored, stored_offsets, tokens, group_offsets = inputs
    for group in range(len(output_headers)):
        k, count, threshold = i64(output_headers[group].k), 0, thresholds[group]
        for rows, offsets in ((stored, stored_offsets), (tokens, group_offsets)):
            count, threshold = offer(buffers, count, k, threshold, rows[offsets[group] : offsets[group + 1], HASH])
        threshold = trim(buffers, count, k, threshold)[1]
        thresholds[group] = (
            1 << 63 - leading_zeros(u64(threshold)) if halves_threshold and threshold < NO_THRESHOLD else threshold
        )
