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
from polars_sketch.core.memory import address_of, bytes_at, set_bits, trailing_zeros, view_u16, view_u32, zeroed
from polars_sketch.core.spans import Output, Spans, group_sums, offsets_of, span_at
from polars_sketch.core.tokens import Tokens
from polars_sketch.core.vectors import bit_of_each_of_64
from polars_sketch.kinds.contract import Headers, HeadersOut, Kind, Recipe, Signature, SketchArrays, Sketches
from polars_sketch.kinds.distinct.compact_count import estimator, image
from polars_sketch.kinds.distinct.coupon_kind import CouponKind
from polars_sketch.kinds.distinct.hll import image as hll
from polars_sketch.kinds.distinct.hll.kind import MANY, RECENT, offer_unless_recent
from polars_sketch.kinds.distinct.live_coupons import BITMAP_LEVELS, DENSE, HEADER_ROOM, LiveCoupons, stride_of
from polars_sketch.kinds.interfaces import ConvertsToHll
from polars_sketch.kinds.shortcuts import LiveSketches
from polars_sketch.kinds.toolkit import faults, intervals
from polars_sketch.kinds.toolkit.sorting import sort_distinct, workspace
from polars_sketch.kinds.toolkit.sparse_or_dense import offer_up_to, settle


class CompactCount(CouponKind, ConvertsToHll):
    """Flajolet and Martin (1985); the limit on its size is from Pettie and Wang (2021)."""

    name = "compact_count"
    code = 20
    merges_in_parts = True

    def why_not_with(self, other: Kind) -> str | None:
        return "they must be of one kind; convert with to_hll first" if other.name == "hll" else None

    def signatures(self) -> list[Signature]:
        return [
            Signature(f"{image.MAGIC.hex()}{image.VERSION:02x}"),
            Signature(image.MAGIC.hex(), faults.UNKNOWN_VERSION),
        ]

    def check(self, sketches: Sketches) -> None:
        image.check(sketches.arrays)

    def extend(self, targets: HeadersOut, priors: Sketches, prior_groups: Ints, tokens: Tokens, groups: Ints) -> Spans:
        return _combined(targets, priors, prior_groups, tokens.rows, groups, as_hll=False)

    def to_hll(self, sketches: Sketches) -> Spans:
        filled = ~sketches.headers["empty"]
        nothing = Tokens.none(self.token).rows, np.zeros(len(sketches) + 1, np.int64)
        return _combined(sketches.headers, sketches[filled], offsets_of(filled), *nothing, as_hll=True)

    def live_groups(self, recipe: Recipe, size: int) -> int:
        return size // stride_of(recipe.k, True)

    def live_sketches(self, recipe: Recipe, groups: int) -> LiveSketches:
        return _Live(recipe.k, groups, as_bitmaps=True)

    def estimate(self, sketches: Sketches) -> Floats:
        return estimator.estimate(sketches)

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        return estimator.bounds(sketches, z)


class _Scratch(NamedTuple):
    matrix: IntRowsOut
    level: IntsOut  # One level of the largest input.
    coupons: UInt32sOut  # Those of one sparse input.
    work: IntRowsOut
    recent: UInt32sOut
    registers: BytesOut

    @staticmethod
    def of(dense_lg_k: int, input_lg_k: int, limit: int, entries: int) -> "_Scratch":
        matrix, level = (
            np.empty((hll.MAX_VALUE + 1, (1 << dense_lg_k) + 63 >> 6), np.int64),
            np.empty((1 << input_lg_k) + 63 >> 6, np.int64),
        )
        coupons, recent = np.empty(min(hll.sparse_limit(input_lg_k), entries), np.uint32), np.empty(RECENT, np.uint32)
        return _Scratch(matrix, level, coupons, workspace(limit, entries), recent, np.empty(1 << dense_lg_k, np.uint8))


class _Live(LiveCoupons):
    def sketches(self) -> Spans:
        counts, limit = self.counts(), hll.sparse_limit(self.lg_k)
        capacity = len(counts) * (_ROOM + 2 * self.stride)
        arguments = self.table, counts, self.lg_k, _Scratch.of(self.lg_k, 0, limit, self.stride)
        return Spans.written_by(_write_live, len(counts), capacity, *arguments).null_unless(counts != 0)


_ROOM = image.MAX_HEADER + 256  # With the levels' counts, and a word that the writer may touch.


def _combined(
    targets: Headers, priors: Sketches, prior_groups: Ints, coupons: UInt32s, groups: Ints, *, as_hll: bool
) -> Spans:
    lg_k, lengths, headers = targets["k"].astype(np.int64), np.diff(groups), priors.headers
    entries, limits = priors.entries_in(prior_groups) + lengths, np.maximum(3 << lg_k >> 5, 7)
    dense = entries > np.where(lg_k < 8, 7, limits)
    # A coupon takes 12 bytes at most. A level takes little more than its bits, and than its inputs do together.
    bits = 8 * group_sums(priors.spans.sizes, prior_groups) + lengths
    matrix = np.minimum(10 << lg_k, 5 * bits + (1 << lg_k))
    capacity = (_ROOM + np.maximum(12 * np.minimum(entries, limits), dense * matrix)).sum()
    sizes = (lg_k * dense).max(), headers["k"].max(initial=0), limits.max(), entries.max()
    inputs = priors.arrays, prior_groups, coupons, groups
    return Spans.written_by(_combine, len(targets), capacity, targets, *inputs, as_hll, _Scratch.of(*map(int, sizes)))


@inline
def _clear_up_to(matrix: IntRowsOut, lg_k: int, cleared: int, level: int) -> int:
    """Levels are cleared only once they are needed."""
    for one in range(cleared + 1, level + 1):
        for word in range(max(1 << lg_k >> 6, 1)):
            matrix[one, word] = 0
    return max(cleared, level)


@inline
def _set_bits(matrix: IntRowsOut, lg_k: int, last: int, coupons: UInt32s) -> int:
    highest = u32(0)
    for at in range(len(coupons)):
        highest = max(highest, coupons[at])
    last = _clear_up_to(matrix, lg_k, last, i64(highest >> hll.SLOT_BITS))
    for at in range(len(coupons)):
        slot = coupons[at] & (1 << lg_k) - 1
        matrix[coupons[at] >> hll.SLOT_BITS, slot >> 6] |= i64(u64(1) << u64(slot & 63))  # A null goes to level 0.
    return last


@inline
def _coupons_at(priors: SketchArrays, row: int, end: int, own: UInt32s, scratch: _Scratch) -> UInt32s:
    """In the loops, the row `end` stands for the group's new coupons."""
    if row == end:
        return view_u32(bytes_at(address_of(own), 4 * len(own)), 0, len(own))
    return scratch.coupons[: image.read_sparse(image.body_of(span_at(priors, row)), scratch.coupons)]


@helper
def _write_coupons(out: BytesOut, at: int, lg_k: int, work: IntRowsOut, count: int) -> int:
    for index in range(count):
        work[0, index] = image.turned(work[0, index])
    return image.write_sparse(out, at, lg_k, work[0], sort_distinct(work, count))


@inline
def _write_hll(out: BytesOut, at: int, lg_k: int, scratch: _Scratch, full: int, last: int) -> int:
    """A slot's highest level is its register."""
    registers = scratch.registers[: 1 << lg_k]
    for slot in range(len(registers)):
        registers[slot] = full
    for level in range(full + 1, last + 1):
        for word in range(max(len(registers) >> 6, 1)):
            marks = u64(scratch.matrix[level, word])
            while marks:
                registers[64 * word + trailing_zeros(marks)], marks = level, marks & marks - u64(1)
    return hll.write_dense(out, at, lg_k, registers)


@kernel
def _combine(
    targets: Headers,
    priors: SketchArrays,
    prior_groups: Ints,
    coupons: UInt32s,
    groups: Ints,
    as_hll: bool,
    scratch: _Scratch,
    out: Output,
) -> None:
    matrix, work = scratch.matrix, scratch.work
    for group in range(len(targets)):
        lg_k, first, end, at = i64(targets[group].k), prior_groups[group], prior_groups[group + 1], out.offsets[group]
        own = coupons[groups[group] : groups[group + 1]]
        limit, total, count, full, last = hll.sparse_limit(lg_k), len(own), 0, 0, 0
        for row in range(first, end):
            total, count = total + priors.headers[row].entries, -1 if priors.headers[row].dense else count
        for row in range(first, end + 1 if total > limit else first):
            if row < end and priors.headers[row].dense:
                body = image.body_of(span_at(priors, row))
                full, last = (
                    max(full, image.levels_of(body)[0]),
                    _clear_up_to(matrix, lg_k, last, image.levels_of(body)[1]),
                )
                image.add_levels(matrix, lg_k, body, i64(priors.headers[row].k), scratch.level)
            else:
                last = _set_bits(matrix, lg_k, last, _coupons_at(priors, row, end, own, scratch))
        # There are at least as many coupons as set bits, so most large groups need no sort.
        ones = 0
        for level in range(1, last + 1 if count == 0 else 0):
            for word in range(max(1 << lg_k >> 6, 1)):
                ones += set_bits(u64(matrix[level, word]))
        count = -1 if ones > limit else count
        if count == 0 and total > MANY:
            zeroed(bytes_at(address_of(scratch.recent), 4 * RECENT), 0, 4 * RECENT)
        for row in range(first, end + 1):
            if count >= 0 and total > MANY:
                count = offer_unless_recent(
                    work, count, limit, _coupons_at(priors, row, end, own, scratch), scratch.recent
                )
            elif count >= 0:
                count = offer_up_to(work, count, limit, _coupons_at(priors, row, end, own, scratch))
        count = settle(work, count, limit)
        if as_hll:
            at = (
                _write_hll(out.data, at, lg_k, scratch, full, last)
                if count < 0
                else hll.write_sparse(out.data, at, lg_k, work[0], count)
            )
        else:
            at = (
                image.write_dense(out.data, at, lg_k, matrix, full, last)
                if count < 0
                else _write_coupons(out.data, at, lg_k, work, count)
            )
        out.offsets[group + 1] = at


@kernel
def _write_live(table: Bytes, counts: Ints, lg_k: int, scratch: _Scratch, out: Output) -> None:
    stride = stride_of(lg_k, True)
    for group in range(len(counts)):
        start, at, found = group * stride + HEADER_ROOM, out.offsets[group], 0
        if counts[group] == DENSE:
            for word in range(max(1 << lg_k >> 6, 1)):
                bitmaps = view_u16(table, start + 128 * word, 64)  # With fewer slots, zeros follow them.
                for level in range(BITMAP_LEVELS):
                    scratch.matrix[level + 1, word] = bit_of_each_of_64(bitmaps, u16(1 << level))
            at = image.write_dense(out.data, at, lg_k, scratch.matrix, 0, BITMAP_LEVELS)
        elif counts[group]:
            for coupon in view_u32(table, start, (stride - HEADER_ROOM) >> 2):
                scratch.work[0, found] = coupon
                found += coupon != 0
            at = _write_coupons(out.data, at, lg_k, scratch.work, found)
        out.offsets[group + 1] = at
