"""Building and merging Theta sketches, and their set operations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Floats, IntRowsOut, Ints, IntsOut, i64, kernel
from polars_sketch.core.memory import write_bytes
from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.core.spans import Output, Spans, bytes_of
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.kinds.contract import ANY_SEED, Headers, HeadersOut, Sketches
from polars_sketch.kinds.distinct.theta import serialization
from polars_sketch.kinds.distinct.theta.serialization import SampleArrays
from polars_sketch.kinds.fast_paths import HasPrefilter, Prefilter
from polars_sketch.kinds.interfaces import CountsOverlap, Resizes, SetAlgebra
from polars_sketch.kinds.parameters import LEAST, Parameter
from polars_sketch.kinds.toolkit import intervals
from polars_sketch.kinds.toolkit.pairs import interleave
from polars_sketch.kinds.toolkit.prefilter import HashThresholdPrefilter
from polars_sketch.kinds.toolkit.sorting import (
    NO_THRESHOLD,
    count_below,
    count_shared,
    hashes_at,
    offer,
    sort_buffers_for,
    trim,
)


class Theta(CountsOverlap, SetAlgebra, Resizes, HasPrefilter):
    """A sketch of all hashes below a threshold, theta, which is lowered so that at most k hashes remain."""

    name = "theta"
    code = 2
    token = Token.HASH
    size = Parameter("lg_k", serialization.MIN_LG_K, serialization.MAX_LG_K, in_merge=LEAST)

    def complete_output_header(self, output_header: HeadersOut, tokens: Tokens | None) -> None:
        """Replace a non-default seed by the bitwise inverse of its seed hash, which is all that the format records."""
        seed = int(output_header["seed"][0])
        if seed == DEFAULT_SEED:
            return
        if serialization.seed_hash(seed) in (0, serialization.DEFAULT_SEED_HASH):
            raise SketchError(
                f"theta cannot take seed {seed}: a sketch records only a 16-bit hash of its seed, and this one's is 0 "
                f"or that of the default, {DEFAULT_SEED}; choose another"
            )
        output_header["seed"] = ~serialization.seed_hash(seed)

    def parameters(self, headers: Headers) -> Mapping[str, NDArray[Any]]:
        return {"lg_k": headers["k"], "seed": np.where(headers["seed"] == ANY_SEED, DEFAULT_SEED, headers["seed"])}

    def check(self, sketches: Sketches) -> None:
        serialization.check(sketches)

    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        k = 1 << output_headers["k"].astype(np.int64)
        entries = input_sketches.entries_per_group(input_offsets) + np.diff(group_offsets)
        capacity = (serialization.MAX_HEADER + 8 * np.minimum(entries, k)).sum()
        buffers = sort_buffers_for(k.max(), entries.max())
        samples = serialization.samples_of(input_sketches)
        inputs = samples.arrays, input_offsets, tokens.words(), group_offsets
        return Spans.written_by(_extend, len(output_headers), capacity, output_headers, *inputs, buffers)

    def prefilter(self, sketches: Sketches) -> Prefilter | None:
        return HashThresholdPrefilter.if_useful(serialization.thetas_of(sketches))

    def estimate(self, sketches: Sketches) -> Floats:
        return sketches.headers["entries"] / (serialization.thetas_of(sketches) / NO_THRESHOLD)

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        return intervals.sampled(sketches.headers["entries"] * 1.0, serialization.thetas_of(sketches) / NO_THRESHOLD, z)

    def overlap(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> tuple[Floats, Floats]:
        left_samples, right_samples = serialization.samples_of(left), serialization.samples_of(right)
        shared_counts, union_counts = np.empty((2, len(left)), np.int64)
        _count_overlap(left_samples.arrays, right_samples.arrays, shared_counts, union_counts)
        sampling_rate = np.minimum(left_samples.thetas, right_samples.thetas) / NO_THRESHOLD
        return shared_counts / sampling_rate, union_counts / sampling_rate

    def intersection(self, output_headers: HeadersOut, sketches: Sketches, group_offsets: Ints) -> Spans:
        return _intersect_or_subtract(output_headers, sketches, group_offsets, keep_shared=True)

    def difference(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> Spans:
        # All of the left side's hashes may remain, so the result has the left side's size.
        return _intersect_or_subtract(left.headers, *interleave(left, right), keep_shared=False)


def _intersect_or_subtract(
    output_headers: Headers, sketches: Sketches, group_offsets: Ints, *, keep_shared: bool
) -> Spans:
    """Allocate the buffers and run `_filter_hashes`."""
    samples, entries = serialization.samples_of(sketches), sketches.headers["entries"][group_offsets[:-1]]
    capacity, scratch = (serialization.MAX_HEADER + 8 * entries).sum(), np.empty(entries.max() + 1, np.int64)
    return Spans.written_by(
        _filter_hashes,
        len(output_headers),
        capacity,
        output_headers,
        samples.arrays,
        group_offsets,
        keep_shared,
        scratch,
    )


@kernel
def _extend(
    output_headers: Headers,
    input_sketches: SampleArrays,
    input_offsets: Ints,
    hashes: Ints,
    group_offsets: Ints,
    buffers: IntRowsOut,
    out: Output,
) -> None:
    """Write each group's k smallest hashes, among those below the smallest theta of its input sketches.

    `buffers` must come from `sort_buffers_for` with the largest k.
    """
    for group in range(len(output_headers)):
        k, rows = 1 << i64(output_headers[group].k), range(input_offsets[group], input_offsets[group + 1])
        count, theta = 0, NO_THRESHOLD
        for row in rows:
            theta = min(theta, input_sketches.thetas[row])
        for row in rows:
            input_hashes = hashes_at(input_sketches, row)
            count, theta = offer(buffers, count, k, theta, input_hashes[: count_below(input_hashes, theta)])
        count, theta = offer(buffers, count, k, theta, hashes[group_offsets[group] : group_offsets[group + 1]])
        count, theta = trim(buffers, count, k, theta)
        out.offsets[group + 1] = serialization.write(
            out.data, out.offsets[group], output_headers[group], buffers[0, :count], theta
        )


@kernel
def _count_overlap(
    left_samples: SampleArrays, right_samples: SampleArrays, shared_counts: IntsOut, union_counts: IntsOut
) -> None:
    """For each pair, count the hashes in the intersection and in the union that are below both thetas."""
    for row in range(len(left_samples.sizes)):
        left, right = hashes_at(left_samples, row), hashes_at(right_samples, row)
        shared_counts[row] = count_shared(left, right)
        union_counts[row] = (
            count_below(left, right_samples.thetas[row])
            + count_below(right, left_samples.thetas[row])
            - shared_counts[row]
        )


@kernel
def _filter_hashes(
    output_headers: Headers,
    samples: SampleArrays,
    group_offsets: Ints,
    keep_shared: bool,
    result_hashes: IntsOut,
    out: Output,
) -> None:
    """Write each group's intersection if `keep_shared`, and otherwise its first sketch minus the other sketches.

    `result_hashes` is scratch space for the hashes of the first sketch, plus one.
    """
    for group in range(len(output_headers)):
        left, theta = hashes_at(samples, group_offsets[group]), samples.thetas[group_offsets[group]]
        write_bytes(bytes_of(result_hashes), 0, left)
        count = len(left)
        for row in range(group_offsets[group] + 1, group_offsets[group + 1]):
            right, is_empty = hashes_at(samples, row), count == 0 and theta == NO_THRESHOLD
            if is_empty or (keep_shared and len(right) == 0 and samples.thetas[row] == NO_THRESHOLD):
                count, theta = 0, NO_THRESHOLD
                break
            theta = min(theta, samples.thetas[row])
            candidate_count, count, j = count_below(result_hashes[:count], theta), 0, 0
            for i in range(candidate_count):
                while j < len(right) and right[j] < result_hashes[i]:
                    j += 1
                result_hashes[count] = result_hashes[i]
                count += (j < len(right) and right[j] == result_hashes[i]) == keep_shared
        out.offsets[group + 1] = serialization.write(
            out.data, out.offsets[group], output_headers[group], result_hashes[:count], theta
        )
