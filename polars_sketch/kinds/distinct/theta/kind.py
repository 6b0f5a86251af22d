"""Building Theta sketches, and their set algebra."""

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
from polars_sketch.kinds.contract import ANY_SEED, Headers, HeadersOut, MagicBytes, Sketches
from polars_sketch.kinds.distinct.theta import serialization
from polars_sketch.kinds.distinct.theta.serialization import SampleArrays
from polars_sketch.kinds.fast_paths import HasPrefilter, Prefilter
from polars_sketch.kinds.interfaces import CountsOverlap, Resizes, SetAlgebra
from polars_sketch.kinds.parameters import LEAST, Parameter
from polars_sketch.kinds.toolkit import faults, intervals
from polars_sketch.kinds.toolkit.ceilings import CeilingPrefilter
from polars_sketch.kinds.toolkit.datasketches import THETA_FAMILY
from polars_sketch.kinds.toolkit.pairs import interleave
from polars_sketch.kinds.toolkit.sorting import NO_CEILING, count_below, count_shared, hashes_at, offer, trim, workspace

_UPDATABLE_FAMILIES = (1, 2)  # Java's Alpha and QuickSelect sketches


class Theta(CountsOverlap, SetAlgebra, Resizes, HasPrefilter):
    name = "theta"
    code = 2
    token = Token.HASH
    size = Parameter("lg_k", serialization.MIN_LG_K, serialization.MAX_LG_K, in_merge=LEAST)

    def complete_output_header(self, target: HeadersOut, tokens: Tokens | None) -> None:
        """An image records only a hash of its seed. So a header has any but the default seed as that hash, inverted."""
        seed = int(target["seed"][0])
        if seed == DEFAULT_SEED:
            return
        if serialization.seed_hash(seed) in (0, serialization.DEFAULT_SEED_HASH):
            raise SketchError(
                f"theta cannot take seed {seed}: a sketch records only a 16-bit hash of its seed, and this one's is 0 "
                f"or that of the default, {DEFAULT_SEED}; choose another"
            )
        target["seed"] = ~serialization.seed_hash(seed)

    def parameters(self, headers: Headers) -> Mapping[str, NDArray[Any]]:
        return {"lg_k": headers["k"], "seed": np.where(headers["seed"] == ANY_SEED, DEFAULT_SEED, headers["seed"])}

    def magic_bytes(self) -> list[MagicBytes]:
        updatable = [MagicBytes(f"..03{family:02x}", faults.UPDATABLE_THETA) for family in _UPDATABLE_FAMILIES]
        return [MagicBytes(f"....{THETA_FAMILY:02x}"), *updatable]

    def check(self, sketches: Sketches) -> None:
        serialization.check(sketches)

    def extend(
        self, output_headers: HeadersOut, input_sketches: Sketches, input_offsets: Ints, tokens: Tokens, groups: Ints
    ) -> Spans:
        k, entries = (
            1 << output_headers["k"].astype(np.int64),
            input_sketches.entries_in(input_offsets) + np.diff(groups),
        )
        capacity, work = (
            (serialization.MAX_HEADER + 8 * np.minimum(entries, k)).sum(),
            workspace(k.max(), entries.max()),
        )
        samples = serialization.samples_of(input_sketches)
        inputs = samples.arrays, input_offsets, tokens.words(), groups
        return Spans.written_by(_extend, len(output_headers), capacity, output_headers, *inputs, work)

    def prefilter(self, sketches: Sketches) -> Prefilter | None:
        return CeilingPrefilter.of(serialization.thetas_of(sketches))

    def estimate(self, sketches: Sketches) -> Floats:
        return sketches.headers["entries"] / (serialization.thetas_of(sketches) / NO_CEILING)

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        return intervals.sampled(sketches.headers["entries"] * 1.0, serialization.thetas_of(sketches) / NO_CEILING, z)

    def overlap(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> tuple[Floats, Floats]:
        first, second = serialization.samples_of(left), serialization.samples_of(right)
        shared, either = np.empty((2, len(left)), np.int64)
        _compare(first.arrays, second.arrays, shared, either)
        share = np.minimum(first.thetas, second.thetas) / NO_CEILING
        return shared / share, either / share

    def intersection(self, output_headers: HeadersOut, sketches: Sketches, groups: Ints) -> Spans:
        return _filtered(output_headers, sketches, groups, keep_shared=True)

    def difference(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> Spans:
        # Up to all of the left side's hashes remain, so its size does too.
        return _filtered(left.headers, *interleave(left, right), keep_shared=False)


def _filtered(output_headers: Headers, sketches: Sketches, groups: Ints, *, keep_shared: bool) -> Spans:
    samples, entries = serialization.samples_of(sketches), sketches.headers["entries"][groups[:-1]]
    capacity, kept = (serialization.MAX_HEADER + 8 * entries).sum(), np.empty(entries.max() + 1, np.int64)
    return Spans.written_by(
        _filter, len(output_headers), capacity, output_headers, samples.arrays, groups, keep_shared, kept
    )


@kernel
def _extend(
    output_headers: Headers,
    input_sketches: SampleArrays,
    input_offsets: Ints,
    hashes: Ints,
    groups: Ints,
    work: IntRowsOut,
    out: Output,
) -> None:
    """Write each group's k smallest hashes, of those below the least theta of its priors.

    `work` is a `workspace` for the largest k.
    """
    for group in range(len(output_headers)):
        k, rows = 1 << i64(output_headers[group].k), range(input_offsets[group], input_offsets[group + 1])
        count, theta = 0, NO_CEILING
        for row in rows:
            theta = min(theta, input_sketches.thetas[row])
        for row in rows:
            stored = hashes_at(input_sketches, row)
            count, theta = offer(work, count, k, theta, stored[: count_below(stored, theta)])
        count, theta = offer(work, count, k, theta, hashes[groups[group] : groups[group + 1]])
        count, theta = trim(work, count, k, theta)
        out.offsets[group + 1] = serialization.write(
            out.data, out.offsets[group], output_headers[group], work[0, :count], theta
        )


@kernel
def _compare(samples: SampleArrays, others: SampleArrays, shared: IntsOut, either: IntsOut) -> None:
    """For each pair, count the hashes below both thetas that are on both sides, and those on either."""
    for row in range(len(samples.sizes)):
        left, right = hashes_at(samples, row), hashes_at(others, row)
        shared[row] = count_shared(left, right)
        either[row] = count_below(left, others.thetas[row]) + count_below(right, samples.thetas[row]) - shared[row]


@kernel
def _filter(
    output_headers: Headers, samples: SampleArrays, groups: Ints, keep_shared: bool, kept: IntsOut, out: Output
) -> None:
    """Of each group's first hashes, keep those that all the others have, or those that they lack."""
    for group in range(len(output_headers)):
        left, theta = hashes_at(samples, groups[group]), samples.thetas[groups[group]]
        write_bytes(bytes_of(kept), 0, left)
        count = len(left)
        for row in range(groups[group] + 1, groups[group + 1]):
            right, is_empty = hashes_at(samples, row), count == 0 and theta == NO_CEILING
            if is_empty or (keep_shared and len(right) == 0 and samples.thetas[row] == NO_CEILING):
                count, theta = 0, NO_CEILING
                break
            theta = min(theta, samples.thetas[row])
            below, count, other = count_below(kept[:count], theta), 0, 0
            for at in range(below):
                while other < len(right) and right[other] < kept[at]:
                    other += 1
                kept[count] = kept[at]
                count += (other < len(right) and right[other] == kept[at]) == keep_shared
        out.offsets[group + 1] = serialization.write(
            out.data, out.offsets[group], output_headers[group], kept[:count], theta
        )
