"""Building and merging HLL sketches."""

from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import BytesOut, Floats, Ints, UInt32s, i64, inline, kernel
from polars_sketch.core.memory import view_u8, zeroed
from polars_sketch.core.spans import Output, Spans, prefetch_next_span, span_at
from polars_sketch.core.tokens import Tokens
from polars_sketch.kinds.contract import Headers, HeadersOut, SketchArrays, SketchConfig, Sketches
from polars_sketch.kinds.distinct.coupon_kind import CouponKind
from polars_sketch.kinds.distinct.hll import estimator, serialization
from polars_sketch.kinds.distinct.hll.thread_local import ThreadLocalHll
from polars_sketch.kinds.distinct.listed_coupons import CouponPool, list_coupons
from polars_sketch.kinds.distinct.thread_local_coupons import stride_of
from polars_sketch.kinds.fast_paths import ThreadLocalSketches
from polars_sketch.kinds.toolkit import intervals
from polars_sketch.kinds.toolkit.sparse_or_dense import DENSE, Group, fill_or_list


class Hll(CouponKind):
    """HyperLogLog, compatible with the HLL sketch of Apache DataSketches."""

    name = "hll"
    code = 1

    def check(self, sketches: Sketches) -> None:
        serialization.check(sketches.arrays)

    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        entries = (
            input_sketches.entries_per_group(input_offsets) + np.diff(group_offsets)
            if len(input_sketches)
            else np.diff(group_offsets)
        )
        capacity, lg_k, max_entries = _buffer_sizes(output_headers, entries)
        scratch = _Scratch(
            CouponPool.allocate(serialization.sparse_limit(lg_k), max_entries), np.empty(1 << lg_k, np.uint8)
        )
        inputs = input_sketches.arrays, input_offsets, tokens.rows, group_offsets
        return Spans.written_by(_extend, len(output_headers), capacity, output_headers, *inputs, scratch)

    def max_thread_local_groups(self, config: SketchConfig, max_bytes: int) -> int:
        return max_bytes // stride_of(config.k, False)

    def thread_local_sketches(self, config: SketchConfig, group_count: int) -> ThreadLocalSketches:
        return ThreadLocalHll(config.k, group_count, as_bitmaps=False)

    def estimate(self, sketches: Sketches) -> Floats:
        return estimator.estimate(sketches)

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        return estimator.bounds(sketches, z)


class _Scratch(NamedTuple):
    pool: CouponPool
    registers: BytesOut


@kernel
def _buffer_sizes(output_headers: Headers, entries: Ints) -> tuple[int, int, int]:
    """Return an upper bound on the bytes of all results, the largest `lg_k` and the largest of `entries`.

    `entries` is an upper bound on each group's number of coupons.
    """
    capacity = max_lg_k = max_entries = 0
    for group in range(len(output_headers)):
        lg_k = i64(output_headers[group].k)
        capacity += serialization.SPARSE_HEADER + 4 * min(entries[group], 1 << lg_k)
        if entries[group] > serialization.sparse_limit(lg_k):
            capacity += serialization.DENSE_HEADER + (1 << lg_k - 1)
        max_lg_k, max_entries = max(max_lg_k, lg_k), max(max_entries, entries[group])
    return capacity, max_lg_k, max_entries


@inline
def _coupons_at(input_sketches: SketchArrays, row: int, scratch: _Scratch) -> UInt32s:
    return serialization.coupons_of(span_at(input_sketches, row))


@inline
def _list_values(group: Group, scratch: _Scratch) -> int:
    return list_coupons(group, scratch, _coupons_at)


@inline
def _registers_of(group: Group, scratch: _Scratch) -> BytesOut:
    return view_u8(scratch.registers, 0, 1 << group.output_header.k)


@inline
def _fill_dense(group: Group, scratch: _Scratch) -> None:
    """Build the group's registers in the scratch, from its input sketches and its tokens."""
    registers = zeroed(scratch.registers, 0, 1 << group.output_header.k)
    for row in group.rows:
        prefetch_next_span(group.input_sketches, row)
        if group.input_sketches.headers[row].dense:
            serialization.add_registers(registers, span_at(group.input_sketches, row))
        else:
            serialization.add_coupons(registers, _coupons_at(group.input_sketches, row, scratch))
    serialization.add_coupons(registers, group.tokens)


@inline
def _count_nonzero_registers(group: Group, scratch: _Scratch) -> int:
    return (1 << group.output_header.k) - serialization.count_equal(_registers_of(group, scratch), 0)


@kernel
def _extend(
    output_headers: Headers,
    input_sketches: SketchArrays,
    input_offsets: Ints,
    coupons: UInt32s,
    group_offsets: Ints,
    scratch: _Scratch,
    out: Output,
) -> None:
    """Write a serialized sketch for each group.

    `scratch` and `out` must have the sizes that `_buffer_sizes` returns.
    """
    for group_id in range(len(output_headers)):
        rows = range(input_offsets[group_id], input_offsets[group_id + 1])
        group_coupons = coupons[group_offsets[group_id] : group_offsets[group_id + 1]]
        lg_k, start = i64(output_headers[group_id].k), out.offsets[group_id]
        group = Group(output_headers[group_id], input_sketches, rows, group_coupons, serialization.sparse_limit(lg_k))
        count = fill_or_list(group, scratch, _list_values, _fill_dense, _count_nonzero_registers)
        if count == DENSE:
            out.offsets[group_id + 1] = serialization.write_dense(out.data, start, lg_k, _registers_of(group, scratch))
        else:
            out.offsets[group_id + 1] = serialization.write_sparse(
                out.data, start, lg_k, scratch.pool.buffers[0], count
            )
