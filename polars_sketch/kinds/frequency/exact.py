"""Exact counts of all values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import Flags, Floats, FloatsOut, IntRows, Ints, IntsOut, kernel
from polars_sketch.core.tokens import Tokens
from polars_sketch.kinds.contract import Headers, HeadersOut, Sketches
from polars_sketch.kinds.fast_paths import Prefilter
from polars_sketch.kinds.frequency.value_counts import body
from polars_sketch.kinds.frequency.value_counts.base import FindsValues, Inputs
from polars_sketch.kinds.frequency.value_counts.body import Summaries
from polars_sketch.kinds.frequency.value_counts.entries import compare
from polars_sketch.kinds.frequency.value_counts.sample import Sample
from polars_sketch.kinds.interfaces import COUNT, CountsOverlap, CountsRows, HasMoments, SizesJoins, TestsMembership
from polars_sketch.kinds.parameters import Parameter


class Exact(Sample, CountsOverlap, HasMoments, SizesJoins, FindsValues, CountsRows, TestsMembership):
    """Every value with its count. It is implemented as a sample that never has a hash threshold."""

    name = "exact"
    code = 9
    size = Parameter("size", 0, 0)

    def lower_thresholds(self, output_headers: Headers, inputs: Inputs, thresholds: IntsOut) -> None:
        pass

    def is_consistent(self, headers: Headers, summaries: Summaries) -> Flags:
        return super().is_consistent(headers, summaries) & (summaries.levels == 0)

    def prefilter(self, sketches: Sketches) -> Prefilter | None:
        return None

    def parameters(self, headers: Headers) -> Mapping[str, NDArray[Any]]:
        return {"seed": headers["seed"]}

    def estimate(self, sketches: Sketches) -> Floats:
        return sketches.headers["entries"] * 1.0

    def overlap(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> tuple[Floats, Floats]:
        shared_values = _overlap_and_join_size(left, right)[0]
        return shared_values, self.estimate(left) + self.estimate(right) - shared_values

    def join_size(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> Floats:
        return _overlap_and_join_size(left, right)[1]

    def moment(self, sketches: Sketches, k: int) -> Floats:
        stored = body.parse(sketches)
        with np.errstate(over="ignore"):
            return np.add.reduceat(stored.entries[:, COUNT] ** float(k), stored.group_offsets[:-1])

    def contains(self, sketches: Sketches, sketch_indices: Ints, tokens: Tokens) -> Flags:
        return self.frequency(sketches, sketch_indices, tokens.rows) > 0


def _overlap_and_join_size(left: Sketches, right: Sketches) -> tuple[Floats, Floats]:
    """Return each pair's number of shared values, and the number of rows in its inner join."""
    left_counts, right_counts = body.parse(left), body.parse(right)
    shared_values, join_rows = np.zeros((2, len(left)))
    _join(
        left_counts.entries,
        left_counts.group_offsets,
        right_counts.entries,
        right_counts.group_offsets,
        shared_values,
        join_rows,
    )
    return shared_values, join_rows


@kernel
def _join(
    left: IntRows,
    left_offsets: Ints,
    right: IntRows,
    right_offsets: Ints,
    shared_values: FloatsOut,
    join_rows: FloatsOut,
) -> None:
    """Count each pair's shared values and the rows of its join. The entries of both sides must be in stored order."""
    for pair in range(len(shared_values)):
        i, j = left_offsets[pair], right_offsets[pair]
        while i < left_offsets[pair + 1] and j < right_offsets[pair + 1]:
            order = compare(left, i, right, j)
            if order == 0:
                shared_values[pair] += 1
                join_rows[pair] += float(left[i, COUNT]) * right[j, COUNT]
            i += order <= 0
            j += order >= 0
