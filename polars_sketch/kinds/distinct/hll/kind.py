"""Building and merging HLL sketches."""

import numpy as np

from polars_sketch.core.jit import BytesOut, Floats, IntRowsOut, Ints, UInt32s, UInt32sOut, helper, i64, inline, kernel
from polars_sketch.core.memory import address_of, bytes_at, stack_words, view_u8, view_u32, zeroed
from polars_sketch.core.spans import Output, SpanArrays, Spans, span_at
from polars_sketch.core.tokens import Tokens
from polars_sketch.kinds.contract import Headers, HeadersOut, Recipe, Signature, Sketches
from polars_sketch.kinds.distinct.coupon_kind import CouponKind
from polars_sketch.kinds.distinct.hll import estimator, image
from polars_sketch.kinds.distinct.hll.live import LiveHll
from polars_sketch.kinds.distinct.live_coupons import stride_of
from polars_sketch.kinds.shortcuts import LiveSketches
from polars_sketch.kinds.toolkit import intervals
from polars_sketch.kinds.toolkit.datasketches import HLL_FAMILY
from polars_sketch.kinds.toolkit.sorting import workspace
from polars_sketch.kinds.toolkit.sparse_or_dense import offer_up_to, settle

MANY, RECENT, _BLOCK = 64, 4096, 256


class Hll(CouponKind):
    name = "hll"
    code = 1

    def signatures(self) -> list[Signature]:
        return [Signature(f"....{HLL_FAMILY:02x}")]

    def check(self, sketches: Sketches) -> None:
        image.check(sketches.arrays)

    def extend(self, targets: HeadersOut, priors: Sketches, prior_groups: Ints, tokens: Tokens, groups: Ints) -> Spans:
        lengths = np.diff(groups)
        capacity, *scratch = _room(targets, priors.entries_in(prior_groups) + lengths if len(priors) else lengths)
        inputs = priors.spans.arrays, prior_groups, tokens.rows, groups
        return Spans.written_by(_combine, len(targets), capacity, targets, *inputs, *scratch)

    def live_groups(self, recipe: Recipe, size: int) -> int:
        return size // stride_of(recipe.k, False)

    def live_sketches(self, recipe: Recipe, groups: int) -> LiveSketches:
        return LiveHll(recipe.k, groups, as_bitmaps=False)

    def estimate(self, sketches: Sketches) -> Floats:
        return estimator.estimate(sketches)

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        return estimator.bounds(sketches, z)


def _room(targets: Headers, entries: Ints) -> tuple[int, IntRowsOut, BytesOut, UInt32sOut]:
    """Output bytes and scratch space, for groups with at most this many coupons each."""
    capacity, lg_k, most = _measure(targets, entries)
    return (
        capacity,
        workspace(image.sparse_limit(lg_k), most),
        np.empty(1 << lg_k, np.uint8),
        np.empty(RECENT, np.uint32),
    )


@kernel
def _measure(targets: Headers, entries: Ints) -> tuple[int, int, int]:
    capacity = highest = most = 0
    for group in range(len(targets)):
        lg_k = i64(targets[group].k)
        capacity += image.SPARSE_HEADER + 4 * min(entries[group], 1 << lg_k)
        if entries[group] > image.sparse_limit(lg_k):
            capacity += image.DENSE_HEADER + (1 << lg_k - 1)
        highest, most = max(highest, lg_k), max(most, entries[group])
    return capacity, highest, most


@helper
def offer_unless_recent(work: IntRowsOut, count: int, limit: int, coupons: UInt32s, recent: UInt32sOut) -> int:
    """`offer_up_to` for many coupons of which few differ. Most repeats are dropped here, and need no sort."""
    fresh = view_u32(bytes_at(address_of(stack_words(_BLOCK // 2)), 4 * _BLOCK), 0, _BLOCK)
    for start in range(0, len(coupons), _BLOCK):
        found = 0
        for at in range(start, min(start + _BLOCK, len(coupons))):
            coupon = fresh[found] = coupons[at]
            found += recent[coupon & (RECENT - 1)] != coupon
            recent[coupon & (RECENT - 1)] = coupon
        count = offer_up_to(work, count, limit, fresh[:found]) if count >= 0 else count
    return count


@kernel
def _combine(
    targets: Headers,
    priors: SpanArrays,
    prior_groups: Ints,
    coupons: UInt32s,
    groups: Ints,
    work: IntRowsOut,
    scratch: BytesOut,
    recent: UInt32sOut,
    out: Output,
) -> None:
    """One image from each group's stored images and new coupons. In the loops, the row `end` stands for the coupons."""
    for group in range(len(targets)):
        lg_k, first, end = i64(targets[group].k), prior_groups[group], prior_groups[group + 1]
        own = coupons[groups[group] : groups[group + 1]]
        limit, total, count = image.sparse_limit(lg_k), len(own), 0
        for row in range(first, end):
            count = -1 if image.is_dense(span_at(priors, row)) else count
            total += priors.sizes[row] >> 2
        registers = view_u8(scratch, 0, 1 << lg_k)
        if count < 0 or total > limit:
            zeroed(registers, 0, len(registers))
            for row in range(first, end + 1):
                if row < end and image.is_dense(span_at(priors, row)):
                    image.add_registers(registers, span_at(priors, row))
                else:
                    image.add_coupons(registers, _coupons_at(priors, row, end, own))
            # There are at least as many coupons as filled registers, so most large groups need no sort.
            if count == 0 and len(registers) - image.count_equal(registers, 0) > limit:
                count = -1
        if count == 0 and total > MANY:
            zeroed(bytes_at(address_of(recent), 4 * RECENT), 0, 4 * RECENT)
        for row in range(first, end + 1):
            if count >= 0 and total > MANY:
                count = offer_unless_recent(work, count, limit, _coupons_at(priors, row, end, own), recent)
            elif count >= 0:
                count = offer_up_to(work, count, limit, _coupons_at(priors, row, end, own))
        count = settle(work, count, limit)
        if count < 0:
            out.offsets[group + 1] = image.write_dense(out.data, out.offsets[group], lg_k, registers)
        else:
            out.offsets[group + 1] = image.write_sparse(out.data, out.offsets[group], lg_k, work[0], count)


@inline
def _coupons_at(priors: SpanArrays, row: int, end: int, own: UInt32s) -> UInt32s:
    if row < end:
        return image.coupons_of(span_at(priors, row))
    return view_u32(bytes_at(address_of(own), 4 * len(own)), 0, len(own))
