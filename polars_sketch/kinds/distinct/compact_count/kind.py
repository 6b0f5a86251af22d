"""Building and merging `compact_count` sketches, and turning them into HLL."""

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
from polars_sketch.core.memory import set_bits, trailing_zeros, view_u16, view_u32
from polars_sketch.core.spans import Output, Spans, group_sums, offsets_of, span_at
from polars_sketch.core.tokens import Tokens
from polars_sketch.core.vectors import bit_of_each_of_64
from polars_sketch.kinds.contract import Headers, HeadersOut, Kind, MagicBytes, SketchArrays, SketchConfig, Sketches
from polars_sketch.kinds.distinct.compact_count import estimator, serialization
from polars_sketch.kinds.distinct.coupon_kind import CouponKind
from polars_sketch.kinds.distinct.hll import serialization as hll
from polars_sketch.kinds.distinct.listed_coupons import CouponPool, list_coupons
from polars_sketch.kinds.distinct.thread_local_coupons import BITMAP_LEVELS, HEADER_ROOM, ThreadLocalCoupons, stride_of
from polars_sketch.kinds.fast_paths import ThreadLocalSketches
from polars_sketch.kinds.interfaces import ConvertsToHll
from polars_sketch.kinds.toolkit import faults, intervals
from polars_sketch.kinds.toolkit.sorting import sort_distinct
from polars_sketch.kinds.toolkit.sparse_or_dense import DENSE, Group, fill_or_list


class CompactCount(CouponKind, ConvertsToHll):
    """Flajolet and Martin (1985); the limit on its size is from Pettie and Wang (2021)."""

    name = "compact_count"
    code = 20
    merges_in_parts = True

    def why_not_with(self, other: Kind) -> str | None:
        return "they must be of one kind; convert with to_hll first" if other.name == "hll" else None

    def magic_bytes(self) -> list[MagicBytes]:
        return [
            MagicBytes(f"{serialization.MAGIC.hex()}{serialization.VERSION:02x}"),
            MagicBytes(serialization.MAGIC.hex(), faults.UNKNOWN_VERSION),
        ]

    def check(self, sketches: Sketches) -> None:
        serialization.check(sketches.arrays)

    def extend(
        self, output_headers: HeadersOut, input_sketches: Sketches, input_offsets: Ints, tokens: Tokens, groups: Ints
    ) -> Spans:
        return _combined(output_headers, input_sketches, input_offsets, tokens.rows, groups, as_hll=False)

    def to_hll(self, sketches: Sketches) -> Spans:
        filled = ~sketches.headers["empty"]
        nothing = Tokens.none(self.token).rows, np.zeros(len(sketches) + 1, np.int64)
        return _combined(sketches.headers, sketches[filled], offsets_of(filled), *nothing, as_hll=True)

    def max_thread_local_groups(self, config: SketchConfig, size: int) -> int:
        return size // stride_of(config.k, True)

    def thread_local_sketches(self, config: SketchConfig, groups: int) -> ThreadLocalSketches:
        return _Live(config.k, groups, as_bitmaps=True)

    def estimate(self, sketches: Sketches) -> Floats:
        return estimator.estimate(sketches)

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        return estimator.bounds(sketches, z)


_FULL, _LAST = 0, 1


class _Scratch(NamedTuple):
    matrix: IntRowsOut
    levels: IntsOut  # Of the matrix: the last level that is _FULL, and the _LAST that has been cleared for use.
    level: IntsOut  # One level of the largest input.
    coupons: UInt32sOut  # Those of one sparse input.
    pool: CouponPool
    registers: BytesOut

    @staticmethod
    def of(dense_lg_k: int, input_lg_k: int, limit: int, entries: int) -> "_Scratch":
        return _Scratch(
            matrix=np.empty((hll.MAX_VALUE + 1, serialization.words_a_level(dense_lg_k)), np.int64),
            levels=np.zeros(2, np.int64),
            level=np.empty(serialization.words_a_level(input_lg_k), np.int64),
            coupons=np.empty(min(hll.sparse_limit(input_lg_k), entries), np.uint32),
            pool=CouponPool.of(limit, entries),
            registers=np.empty(1 << dense_lg_k, np.uint8),
        )


class _Live(ThreadLocalCoupons):
    def sketches(self) -> Spans:
        counts, limit = self.counts(), hll.sparse_limit(self.lg_k)
        capacity = len(counts) * (_ROOM + 2 * self.stride)
        arguments = self.table, counts, self.lg_k, _Scratch.of(self.lg_k, 0, limit, self.stride)
        return Spans.written_by(_write_live, len(counts), capacity, *arguments).null_unless(counts != 0)


_ROOM = serialization.MAX_HEADER + 256  # With the levels' counts, and a word that the writer may touch.
_COUPON_BYTES, _BYTES_A_SLOT, _BYTES_A_BIT = 12, 10, 5  # The most that each takes in an image.
_SPARSE_LIMITS = np.array([hll.sparse_limit(lg_k) for lg_k in range(hll.MAX_LG_K + 1)])


def _combined(
    output_headers: Headers,
    input_sketches: Sketches,
    input_offsets: Ints,
    coupons: UInt32s,
    groups: Ints,
    *,
    as_hll: bool,
) -> Spans:
    lg_k, lengths, headers = output_headers["k"].astype(np.int64), np.diff(groups), input_sketches.headers
    entries, limits = input_sketches.entries_in(input_offsets) + lengths, _SPARSE_LIMITS[lg_k]
    dense = entries > limits
    # A level of the matrix takes little more than its bits, and than its inputs do together.
    bits = 8 * group_sums(input_sketches.spans.sizes, input_offsets) + lengths
    matrix = np.minimum(_BYTES_A_SLOT << lg_k, _BYTES_A_BIT * bits + (1 << lg_k))
    capacity = (_ROOM + np.maximum(_COUPON_BYTES * np.minimum(entries, limits), dense * matrix)).sum()
    sizes = (lg_k * dense).max(), headers["k"].max(initial=0), limits.max(), entries.max()
    inputs = input_sketches.arrays, input_offsets, coupons, groups
    return Spans.written_by(
        _extend, len(output_headers), capacity, output_headers, *inputs, as_hll, _Scratch.of(*map(int, sizes))
    )


@inline
def _clear_up_to(scratch: _Scratch, lg_k: int, level: int) -> None:
    """Levels are cleared only once they are needed."""
    for one in range(scratch.levels[_LAST] + 1, level + 1):
        for word in range(serialization.words_a_level(lg_k)):
            scratch.matrix[one, word] = 0
    scratch.levels[_LAST] = max(scratch.levels[_LAST], level)


@inline
def _set_bits(scratch: _Scratch, lg_k: int, coupons: UInt32s) -> None:
    matrix, highest = scratch.matrix, u32(0)
    for at in range(len(coupons)):
        highest = max(highest, coupons[at])
    _clear_up_to(scratch, lg_k, i64(highest >> hll.SLOT_BITS))
    for at in range(len(coupons)):
        slot = coupons[at] & (1 << lg_k) - 1
        matrix[coupons[at] >> hll.SLOT_BITS, slot >> 6] |= i64(u64(1) << u64(slot & 63))  # A null goes to level 0.


@inline
def _coupons_at(input_sketches: SketchArrays, row: int, scratch: _Scratch) -> UInt32s:
    return scratch.coupons[
        : serialization.read_sparse(serialization.body_of(span_at(input_sketches, row)), scratch.coupons)
    ]


@inline
def _list(group: Group, scratch: _Scratch) -> int:
    return list_coupons(group, scratch, _coupons_at)


@helper
def _fill(group: Group, scratch: _Scratch) -> None:
    input_sketches, lg_k = group.input_sketches, i64(group.target.k)
    scratch.levels[_FULL] = scratch.levels[_LAST] = 0
    for row in group.rows:
        if input_sketches.headers[row].dense:
            body = serialization.body_of(span_at(input_sketches, row))
            full, last = serialization.levels_of(body)
            scratch.levels[_FULL] = max(scratch.levels[_FULL], full)
            _clear_up_to(scratch, lg_k, last)
            serialization.add_levels(scratch.matrix, lg_k, body, i64(input_sketches.headers[row].k), scratch.level)
        else:
            _set_bits(scratch, lg_k, _coupons_at(input_sketches, row, scratch))
    _set_bits(scratch, lg_k, group.tokens)


@inline
def _bits_in_matrix(group: Group, scratch: _Scratch) -> int:
    ones = 0
    for level in range(1, scratch.levels[_LAST] + 1):
        for word in range(serialization.words_a_level(i64(group.target.k))):
            ones += set_bits(u64(scratch.matrix[level, word]))
    return ones


@helper
def _write_coupons(out: BytesOut, at: int, lg_k: int, work: IntRowsOut, count: int) -> int:
    for index in range(count):
        work[0, index] = serialization.turned(work[0, index])
    return serialization.write_sparse(out, at, lg_k, work[0], sort_distinct(work, count))


@inline
def _write_hll(out: BytesOut, at: int, lg_k: int, scratch: _Scratch, full: int, last: int) -> int:
    """A slot's highest level is its register."""
    registers = scratch.registers[: 1 << lg_k]
    for slot in range(len(registers)):
        registers[slot] = full
    for level in range(full + 1, last + 1):
        for word in range(serialization.words_a_level(lg_k)):
            marks = u64(scratch.matrix[level, word])
            while marks:
                registers[64 * word + trailing_zeros(marks)], marks = level, marks & marks - u64(1)
    return hll.write_dense(out, at, lg_k, registers)


@kernel
def _extend(
    output_headers: Headers,
    input_sketches: SketchArrays,
    input_offsets: Ints,
    coupons: UInt32s,
    groups: Ints,
    as_hll: bool,
    scratch: _Scratch,
    out: Output,
) -> None:
    """Write an image for each group, which with `as_hll` is that of `hll`. `_combined` has made the room."""
    work = scratch.pool.work
    for at in range(len(output_headers)):
        rows, own = range(input_offsets[at], input_offsets[at + 1]), coupons[groups[at] : groups[at + 1]]
        lg_k, start = i64(output_headers[at].k), out.offsets[at]
        group = Group(output_headers[at], input_sketches, rows, own, hll.sparse_limit(lg_k))
        count = fill_or_list(group, scratch, _list, _fill, _bits_in_matrix)
        full, last = scratch.levels[_FULL], scratch.levels[_LAST]
        if count == DENSE and as_hll:
            out.offsets[at + 1] = _write_hll(out.data, start, lg_k, scratch, full, last)
        elif count == DENSE:
            out.offsets[at + 1] = serialization.write_dense(out.data, start, lg_k, scratch.matrix, full, last)
        elif as_hll:
            out.offsets[at + 1] = hll.write_sparse(out.data, start, lg_k, work[0], count)
        else:
            out.offsets[at + 1] = _write_coupons(out.data, start, lg_k, work, count)


@kernel
def _write_live(table: Bytes, counts: Ints, lg_k: int, scratch: _Scratch, out: Output) -> None:
    """Serialize the bitmaps of each group in a `ThreadLocalCoupons` table. Groups without values get no bytes."""
    stride = stride_of(lg_k, True)
    for group in range(len(counts)):
        start, at, found = group * stride + HEADER_ROOM, out.offsets[group], 0
        if counts[group] == DENSE:
            for word in range(serialization.words_a_level(lg_k)):
                bitmaps = view_u16(table, start + 128 * word, 64)  # With fewer slots, zeros follow them.
                for level in range(BITMAP_LEVELS):
                    scratch.matrix[level + 1, word] = bit_of_each_of_64(bitmaps, u16(1 << level))
            at = serialization.write_dense(out.data, at, lg_k, scratch.matrix, 0, BITMAP_LEVELS)
        elif counts[group]:
            for coupon in view_u32(table, start, (stride - HEADER_ROOM) >> 2):
                scratch.pool.work[0, found] = coupon
                found += coupon != 0
            at = _write_coupons(out.data, at, lg_k, scratch.pool.work, found)
        out.offsets[group + 1] = at
