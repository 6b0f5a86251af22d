"""Building and merging `compact_count` sketches, and converting them to HLL."""

from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import (
    Bytes,
    BytesOut,
    Floats,
    IntRowsOut,
    Ints,
    IntsOut,
    UInt32s,
    UInt32sOut,
    helper,
    i64,
    inline,
    kernel,
    u16,
    u32,
    u64,
)
from polars_sketch.core.memory import count_set_bits, trailing_zeros, view_u16, view_u32
from polars_sketch.core.spans import Output, Spans, group_sums, offsets_of, span_at
from polars_sketch.core.tokens import Tokens
from polars_sketch.core.vectors import mask_has_bit
from polars_sketch.kinds.contract import Headers, HeadersOut, Kind, SketchArrays, SketchConfig, Sketches
from polars_sketch.kinds.distinct.compact_count import estimator, positions, serialization
from polars_sketch.kinds.distinct.coupon_kind import CouponKind
from polars_sketch.kinds.distinct.hll import serialization as hll
from polars_sketch.kinds.distinct.listed_coupons import CouponPool, list_coupons
from polars_sketch.kinds.distinct.thread_local_coupons import BITMAP_LEVELS, HEADER_SPACE, ThreadLocalCoupons, stride_of
from polars_sketch.kinds.fast_paths import ThreadLocalSketches
from polars_sketch.kinds.interfaces import ConvertsToHll
from polars_sketch.kinds.toolkit import intervals
from polars_sketch.kinds.toolkit.sorting import sort_distinct
from polars_sketch.kinds.toolkit.sparse_or_dense import DENSE, Group, fill_or_list


class CompactCount(CouponKind, ConvertsToHll):
    """The bit matrix of Flajolet and Martin (1985). The bound on its size is from Pettie and Wang (2021)."""

    name = "compact_count"
    code = 20
    merges_in_segments = True

    def merge_refusal(self, other: Kind) -> str | None:
        return "they must be of one kind; convert with to_hll first" if other.name == "hll" else None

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
        return _extend_as(output_headers, input_sketches, input_offsets, tokens.rows, group_offsets, as_hll=False)

    def to_hll(self, sketches: Sketches) -> Spans:
        is_nonempty = ~sketches.headers["empty"]
        no_tokens = Tokens.none(self.token).rows, np.zeros(len(sketches) + 1, np.int64)
        return _extend_as(sketches.headers, sketches[is_nonempty], offsets_of(is_nonempty), *no_tokens, as_hll=True)

    def max_thread_local_groups(self, config: SketchConfig, max_bytes: int) -> int:
        return max_bytes // stride_of(config.k, True)

    def thread_local_sketches(self, config: SketchConfig, group_count: int) -> ThreadLocalSketches:
        return _ThreadLocalBitmaps(config.k, group_count, as_bitmaps=True)

    def estimate(self, sketches: Sketches) -> Floats:
        return estimator.estimate(sketches)

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        return estimator.bounds(sketches, z)


_FULL, _LAST = 0, 1


class _Scratch(NamedTuple):
    """Scratch space for building one sketch at a time."""

    matrix: IntRowsOut
    levels: IntsOut  # The matrix's last _FULL level, and the _LAST level that has been cleared for use.
    level: IntsOut  # Space for one level of the largest input sketch.
    chunk_table: Ints
    coupons: UInt32sOut  # The decoded coupons of one sparse input sketch.
    pool: CouponPool
    registers: BytesOut

    @staticmethod
    def allocate(dense_lg_k: int, input_lg_k: int, limit: int, entries: int) -> "_Scratch":
        return _Scratch(
            matrix=np.empty((hll.MAX_VALUE + 1, serialization.words_per_level(dense_lg_k)), np.int64),
            levels=np.zeros(2, np.int64),
            level=np.empty(serialization.words_per_level(input_lg_k) + positions.SPARE_WORDS, np.int64),
            chunk_table=positions.chunk_table(),
            coupons=np.empty(min(hll.sparse_limit(input_lg_k), entries), np.uint32),
            pool=CouponPool.allocate(limit, entries),
            registers=np.empty(1 << dense_lg_k, np.uint8),
        )


class _ThreadLocalBitmaps(ThreadLocalCoupons):
    """Thread-local `compact_count` sketches."""

    def sketches(self) -> Spans:
        counts, limit = self.counts(), hll.sparse_limit(self.lg_k)
        capacity = len(counts) * (_OVERHEAD_BYTES + 2 * self.stride)
        arguments = self.table, counts, self.lg_k, _Scratch.allocate(self.lg_k, 0, limit, self.stride)
        return Spans.written_by(_write_thread_local, len(counts), capacity, *arguments).null_unless(counts != 0)


# The header, the levels' counts, and a word that the bit writer may overwrite.
_OVERHEAD_BYTES = serialization.MAX_HEADER + 256
_MAX_BYTES_PER_COUPON, _MAX_BYTES_PER_SLOT, _MAX_BYTES_PER_BIT = 12, 10, 5  # Upper bounds on the serialized size.
_SPARSE_LIMITS = np.array([hll.sparse_limit(lg_k) for lg_k in range(hll.MAX_LG_K + 1)])


def _extend_as(
    output_headers: Headers,
    input_sketches: Sketches,
    input_offsets: Ints,
    coupons: UInt32s,
    group_offsets: Ints,
    *,
    as_hll: bool,
) -> Spans:
    """Allocate the buffers and run `_extend`. With `as_hll`, the results are `hll` sketches."""
    lg_k, lengths, headers = output_headers["k"].astype(np.int64), np.diff(group_offsets), input_sketches.headers
    entries, limits = input_sketches.entries_per_group(input_offsets) + lengths, _SPARSE_LIMITS[lg_k]
    may_be_dense = entries > limits
    # A serialized level is not much larger than its plain bitmap, nor than its inputs put together.
    input_bits = 8 * group_sums(input_sketches.spans.sizes, input_offsets) + lengths
    matrix_bytes = np.minimum(_MAX_BYTES_PER_SLOT << lg_k, _MAX_BYTES_PER_BIT * input_bits + (1 << lg_k))
    capacity = (
        _OVERHEAD_BYTES + np.maximum(_MAX_BYTES_PER_COUPON * np.minimum(entries, limits), may_be_dense * matrix_bytes)
    ).sum()
    sizes = (lg_k * may_be_dense).max(), headers["k"].max(initial=0), limits.max(), entries.max()
    inputs = input_sketches.arrays, input_offsets, coupons, group_offsets
    return Spans.written_by(
        _extend, len(output_headers), capacity, output_headers, *inputs, as_hll, _Scratch.allocate(*map(int, sizes))
    )


@inline
def _clear_up_to(scratch: _Scratch, lg_k: int, last_level: int) -> None:
    """Clear the levels up to `last_level` that are not yet in use. Levels are cleared only when they are needed."""
    for new_level in range(scratch.levels[_LAST] + 1, last_level + 1):
        for word in range(serialization.words_per_level(lg_k)):
            scratch.matrix[new_level, word] = 0
    scratch.levels[_LAST] = max(scratch.levels[_LAST], last_level)


@inline
def _add_coupons(scratch: _Scratch, lg_k: int, coupons: UInt32s) -> None:
    """Set each coupon's bit in the matrix."""
    matrix, highest = scratch.matrix, u32(0)
    for i in range(len(coupons)):
        highest = max(highest, coupons[i])
    _clear_up_to(scratch, lg_k, i64(highest >> hll.SLOT_BITS))
    for i in range(len(coupons)):
        slot = coupons[i] & (1 << lg_k) - 1
        # A null goes to level 0, which is never read.
        matrix[coupons[i] >> hll.SLOT_BITS, slot >> 6] |= i64(u64(1) << u64(slot & 63))


@inline
def _coupons_at(input_sketches: SketchArrays, row: int, scratch: _Scratch) -> UInt32s:
    """Decode the coupons of a sparse input sketch into the scratch, and return them."""
    return scratch.coupons[
        : serialization.read_sparse(serialization.body_of(span_at(input_sketches, row)), scratch.coupons)
    ]


@inline
def _list_values(group: Group, scratch: _Scratch) -> int:
    return list_coupons(group, scratch, _coupons_at)


@helper
def _fill_dense(group: Group, scratch: _Scratch) -> None:
    """Build the group's matrix in the scratch, from its input sketches and its tokens."""
    input_sketches, lg_k = group.input_sketches, i64(group.output_header.k)
    scratch.levels[_FULL] = scratch.levels[_LAST] = 0
    for row in group.rows:
        if input_sketches.headers[row].dense:
            body = serialization.body_of(span_at(input_sketches, row))
            full, last = serialization.levels_of(body)
            scratch.levels[_FULL] = max(scratch.levels[_FULL], full)
            _clear_up_to(scratch, lg_k, last)
            body_lg_k = i64(input_sketches.headers[row].k)
            serialization.add_levels(scratch.matrix, lg_k, body, body_lg_k, scratch.level, scratch.chunk_table)
        else:
            _add_coupons(scratch, lg_k, _coupons_at(input_sketches, row, scratch))
    _add_coupons(scratch, lg_k, group.tokens)


@inline
def _count_matrix_bits(group: Group, scratch: _Scratch) -> int:
    """Return the number of set bits in the matrix, which is a lower bound on the number of distinct coupons."""
    ones = 0
    for level in range(1, scratch.levels[_LAST] + 1):
        for word in range(serialization.words_per_level(i64(group.output_header.k))):
            ones += count_set_bits(u64(scratch.matrix[level, word]))
    return ones


@helper
def _write_coupons(out: BytesOut, at: int, lg_k: int, buffers: IntRowsOut, count: int) -> int:
    """Serialize the `count` coupons in the pool as a sparse sketch, and return the end offset."""
    for index in range(count):
        buffers[0, index] = serialization.coupon_to_entry(buffers[0, index])
    return serialization.write_sparse(out, at, lg_k, buffers[0], sort_distinct(buffers, count))


@inline
def _write_hll(out: BytesOut, at: int, lg_k: int, scratch: _Scratch, full: int, last: int) -> int:
    """Serialize the matrix as a dense `hll`, and return the end offset. A slot's register is its highest set level."""
    registers = scratch.registers[: 1 << lg_k]
    for slot in range(len(registers)):
        registers[slot] = full
    for level in range(full + 1, last + 1):
        for word in range(serialization.words_per_level(lg_k)):
            remaining_bits = u64(scratch.matrix[level, word])
            while remaining_bits:
                registers[64 * word + trailing_zeros(remaining_bits)] = level
                remaining_bits &= remaining_bits - u64(1)
    return hll.write_dense(out, at, lg_k, registers)


@kernel
def _extend(
    output_headers: Headers,
    input_sketches: SketchArrays,
    input_offsets: Ints,
    coupons: UInt32s,
    group_offsets: Ints,
    as_hll: bool,
    scratch: _Scratch,
    out: Output,
) -> None:
    """Write a serialized sketch for each group, as `hll` if `as_hll` is set. `_extend_as` sizes the buffers."""
    buffers = scratch.pool.buffers
    for group_id in range(len(output_headers)):
        rows = range(input_offsets[group_id], input_offsets[group_id + 1])
        group_coupons = coupons[group_offsets[group_id] : group_offsets[group_id + 1]]
        lg_k, start = i64(output_headers[group_id].k), out.offsets[group_id]
        group = Group(output_headers[group_id], input_sketches, rows, group_coupons, hll.sparse_limit(lg_k))
        count = fill_or_list(group, scratch, _list_values, _fill_dense, _count_matrix_bits)
        full, last = scratch.levels[_FULL], scratch.levels[_LAST]
        if count == DENSE and as_hll:
            out.offsets[group_id + 1] = _write_hll(out.data, start, lg_k, scratch, full, last)
        elif count == DENSE:
            out.offsets[group_id + 1] = serialization.write_dense(out.data, start, lg_k, scratch.matrix, full, last)
        elif as_hll:
            out.offsets[group_id + 1] = hll.write_sparse(out.data, start, lg_k, buffers[0], count)
        else:
            out.offsets[group_id + 1] = _write_coupons(out.data, start, lg_k, buffers, count)


@kernel
def _write_thread_local(table: Bytes, counts: Ints, lg_k: int, scratch: _Scratch, out: Output) -> None:
    """Serialize the bitmaps of each group in a `ThreadLocalCoupons` table. Groups without values get no bytes."""
    stride = stride_of(lg_k, True)
    for group in range(len(counts)):
        start, at, coupon_count = group * stride + HEADER_SPACE, out.offsets[group], 0
        if counts[group] == DENSE:
            for word in range(serialization.words_per_level(lg_k)):
                bitmaps = view_u16(table, start + 128 * word, 64)  # With fewer slots, zeros follow them.
                for level in range(BITMAP_LEVELS):
                    scratch.matrix[level + 1, word] = mask_has_bit(bitmaps, u16(1 << level))
            at = serialization.write_dense(out.data, at, lg_k, scratch.matrix, 0, BITMAP_LEVELS)
        elif counts[group]:
            for coupon in view_u32(table, start, (stride - HEADER_SPACE) >> 2):
                scratch.pool.buffers[0, coupon_count] = coupon
                coupon_count += coupon != 0
            at = _write_coupons(out.data, at, lg_k, scratch.pool.buffers, coupon_count)
        out.offsets[group + 1] = at
