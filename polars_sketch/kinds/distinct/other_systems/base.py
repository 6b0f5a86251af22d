"""The base class of the four kinds, which differ only in their formats, limits and estimators."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from polars_sketch.core.jit import BytesOut, Flags, Floats, IntRows, IntRowsOut, Ints
from polars_sketch.core.spans import Spans, group_sums
from polars_sketch.core.tokens import Tokens
from polars_sketch.kinds.contract import Headers, HeadersOut, Kind, Sketches
from polars_sketch.kinds.distinct.ertl import few_registers_bias, from_rank_counts, register_error
from polars_sketch.kinds.distinct.other_systems import combining, estimators, form
from polars_sketch.kinds.distinct.other_systems.form import COUNT, ENTRY_PRECISION, IS_DENSE, PRECISION
from polars_sketch.kinds.interfaces import CountsOverlap
from polars_sketch.kinds.toolkit import intervals
from polars_sketch.kinds.toolkit.pairs import overlap_by_merging
from polars_sketch.kinds.toolkit.sorting import sort_buffers_for


class OtherSystemKind(CountsOverlap):
    """Another system's HLL. It is unpacked to the in-memory form of `form.py`, combined, and serialized again.

    `check` must set a header's `entries` to the number of entries, or to the number of registers if the sketch is
    dense. `from_low_bits` and `rank_of_zeros` are explained in `combining.Rules`.
    """

    seeded = False
    merges_in_segments = True
    from_low_bits: ClassVar[bool]
    rank_of_zeros: ClassVar[int] = 0

    @abstractmethod
    def unpack_into(self, sketches: Sketches, forms: IntRowsOut) -> None:
        """Decode each sketch's entries or registers into its form. Set ENTRY_PRECISION if it differs from PRECISION."""

    @abstractmethod
    def entry_limits(self, output_headers: Headers, results: IntRows) -> Ints:
        """Return the number of entries above which each result is certain to be dense."""

    @abstractmethod
    def write(self, output_headers: Headers, results: IntRows) -> Spans:
        """Serialize each result from its in-memory form."""

    def merge_refusal(self, other: Kind) -> str | None:
        return None if other == self else "their hashes differ, so no conversion can help either"

    def entry_precisions(
        self, output_headers: Headers, forms: IntRows, input_offsets: Ints, group_offsets: Ints
    ) -> Ints:
        """Return the precision of each result's sparse entries."""
        return output_headers["k"]

    def highest_ranks(self, output_headers: Headers) -> Ints:
        """Return the highest rank that each result's registers can hold."""
        return np.full(len(output_headers), form.MAX_RANK)

    def unpack(self, sketches: Sketches) -> tuple[IntRowsOut, Any]:
        """Return the sketches' in-memory forms, and the memory that they point into. The caller must keep it alive."""
        headers, forms = sketches.headers, np.empty((len(sketches), form.COLUMNS), np.int64)
        forms[:, PRECISION] = forms[:, ENTRY_PRECISION] = headers["k"]
        forms[:, IS_DENSE], forms[:, COUNT] = headers["dense"], headers["entries"]
        memory = form.allocate(forms, np.where(headers["dense"], 1, 8) * headers["entries"])
        self.unpack_into(sketches, forms)
        return forms, memory

    def combine_inputs(
        self,
        output_headers: Headers,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> tuple[IntRowsOut, Any]:
        """Do the work of `extend` without serializing.

        Return the results' forms, and the memory that they point into.
        """
        (forms, _memory), results = self.unpack(input_sketches), np.zeros((len(output_headers), form.COLUMNS), np.int64)
        results[:, PRECISION] = output_headers["k"]
        results[:, ENTRY_PRECISION] = self.entry_precisions(output_headers, forms, input_offsets, group_offsets)
        limits = self.entry_limits(output_headers, results)
        totals = input_sketches.entries_per_group(input_offsets) + np.diff(group_offsets)
        may_be_dense = (totals > limits) | (group_sums(forms[:, IS_DENSE], input_offsets) > 0)
        memory = form.allocate(
            results, np.maximum(8 * np.minimum(totals, limits), may_be_dense << results[:, PRECISION])
        )
        rules = combining.Rules(self.from_low_bits, self.rank_of_zeros, self.highest_ranks(output_headers), limits)
        buffers = sort_buffers_for(max(limits.max(), 0), totals.max())
        combining.combine(
            output_headers,
            input_sketches.arrays,
            forms,
            input_offsets,
            tokens.rows,
            group_offsets,
            rules,
            buffers,
            results,
        )
        return results, memory

    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        results, _memory = self.combine_inputs(output_headers, input_sketches, input_offsets, tokens, group_offsets)
        return self.write(output_headers, results)

    def estimate(self, sketches: Sketches) -> Floats:
        return estimators.rounded(self.unbiased_estimate(sketches))

    def unbiased_estimate(self, sketches: Sketches) -> Floats:
        """Return the unrounded estimate: linear counting for a sparse sketch, and Ertl's estimator for a dense one.

        This default suits the systems that correct a dense estimate with empirical bias tables, which this package
        lacks.
        """
        forms, _memory = self.unpack(sketches)
        prefixes, dense = 2.0 ** forms[:, ENTRY_PRECISION], sketches.headers["dense"]
        estimates = estimators.linear_count(prefixes, np.maximum(prefixes - forms[:, COUNT], 0.5))
        counts = estimators.rank_counts(forms[dense])
        estimates[dense] = from_rank_counts(counts) / few_registers_bias(counts[:, 0], forms[dense, COUNT])
        return estimates

    def relative_error(self, sketches: Sketches, estimates: Floats) -> Floats:
        """Return the relative standard error of `unbiased_estimate`."""
        headers, forms = sketches.headers, self.unpack(sketches)[0]
        slots = 2.0 ** np.where(headers["dense"], headers["k"], forms[:, ENTRY_PRECISION])
        return register_error(estimates, slots)

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        estimates = self.unbiased_estimate(sketches)
        lower, upper = intervals.relative(estimates, self.relative_error(sketches, estimates), z)
        return intervals.widen_to_integers(estimates, lower, upper, z)

    def overlap(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> tuple[Floats, Floats]:
        return overlap_by_merging(self, output_headers, left, right)


def register_scratch(results: IntRows, needs_registers: Flags) -> BytesOut:
    """Allocate scratch space for calling `make_dense` on the results that `needs_registers` marks."""
    return np.empty(1 << int(results[needs_registers, PRECISION].max(initial=0)), np.uint8)
