"""Building and merging HLL sketches."""

from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import BytesOut, Floats, Ints, UInt32s, i64, inline, kernel
from polars_sketch.core.memory import view_u8, zeroed
from polars_sketch.core.spans import Output, Spans, span_at
from polars_sketch.core.tokens import Tokens
from polars_sketch.kinds.contract import Headers, HeadersOut, Recipe, Signature, SketchArrays, Sketches
from polars_sketch.kinds.distinct.coupon_kind import CouponKind
from polars_sketch.kinds.distinct.hll import estimator, image
from polars_sketch.kinds.distinct.hll.live import LiveHll
from polars_sketch.kinds.distinct.listed_coupons import CouponPool, list_coupons
from polars_sketch.kinds.distinct.live_coupons import stride_of
from polars_sketch.kinds.shortcuts import LiveSketches
from polars_sketch.kinds.toolkit import intervals
from polars_sketch.kinds.toolkit.datasketches import HLL_FAMILY
from polars_sketch.kinds.toolkit.sparse_or_dense import DENSE, Group, fill_or_list


class Hll(CouponKind):
    name = "hll"
    code = 1

    def signatures(self) -> list[Signature]:
        return [Signature(f"....{HLL_FAMILY:02x}")]

    def check(self, sketches: Sketches) -> None:
        image.check(sketches.arrays)

    def extend(self, targets: HeadersOut, priors: Sketches, prior_groups: Ints, tokens: Tokens, groups: Ints) -> Spans:
        entries = priors.entries_in(prior_groups) + np.diff(groups) if len(priors) else np.diff(groups)
        capacity, lg_k, most = _measure(targets, entries)
        scratch = _Scratch(CouponPool.of(image.sparse_limit(lg_k), most), np.empty(1 << lg_k, np.uint8))
        inputs = priors.arrays, prior_groups, tokens.rows, groups
        return Spans.written_by(_extend, len(targets), capacity, targets, *inputs, scratch)

    def live_groups(self, recipe: Recipe, size: int) -> int:
        return size // stride_of(recipe.k, False)

    def live_sketches(self, recipe: Recipe, groups: int) -> LiveSketches:
        return LiveHll(recipe.k, groups, as_bitmaps=False)

    def estimate(self, sketches: Sketches) -> Floats:
        return estimator.estimate(sketches)

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        return estimator.bounds(sketches, z)


class _Scratch(NamedTuple):
    pool: CouponPool
    registers: BytesOut


@kernel
def _measure(targets: Headers, entries: Ints) -> tuple[int, int, int]:
    """The bytes that the images of groups with so many coupons may take, the highest lg_k and the most coupons."""
    capacity = highest = most = 0
    for group in range(len(targets)):
        lg_k = i64(targets[group].k)
        capacity += image.SPARSE_HEADER + 4 * min(entries[group], 1 << lg_k)
        if entries[group] > image.sparse_limit(lg_k):
            capacity += image.DENSE_HEADER + (1 << lg_k - 1)
        highest, most = max(highest, lg_k), max(most, entries[group])
    return capacity, highest, most


@inline
def _coupons_at(priors: SketchArrays, row: int, scratch: _Scratch) -> UInt32s:
    return image.coupons_of(span_at(priors, row))


@inline
def _list(group: Group, scratch: _Scratch) -> int:
    return list_coupons(group, scratch, _coupons_at)


@inline
def _registers_of(group: Group, scratch: _Scratch) -> BytesOut:
    return view_u8(scratch.registers, 0, 1 << group.target.k)


@inline
def _fill(group: Group, scratch: _Scratch) -> None:
    registers = zeroed(scratch.registers, 0, 1 << group.target.k)
    for row in group.rows:
        if group.priors.headers[row].dense:
            image.add_registers(registers, span_at(group.priors, row))
        else:
            image.add_coupons(registers, _coupons_at(group.priors, row, scratch))
    image.add_coupons(registers, group.tokens)


@inline
def _filled_registers(group: Group, scratch: _Scratch) -> int:
    return (1 << group.target.k) - image.count_equal(_registers_of(group, scratch), 0)


@kernel
def _extend(
    targets: Headers,
    priors: SketchArrays,
    prior_groups: Ints,
    coupons: UInt32s,
    groups: Ints,
    scratch: _Scratch,
    out: Output,
) -> None:
    """Write an image for each group. `scratch` and `out` have the room that `_measure` found."""
    for at in range(len(targets)):
        rows, own = range(prior_groups[at], prior_groups[at + 1]), coupons[groups[at] : groups[at + 1]]
        lg_k, start = i64(targets[at].k), out.offsets[at]
        group = Group(targets[at], priors, rows, own, image.sparse_limit(lg_k))
        count = fill_or_list(group, scratch, _list, _fill, _filled_registers)
        if count == DENSE:
            out.offsets[at + 1] = image.write_dense(out.data, start, lg_k, _registers_of(group, scratch))
        else:
            out.offsets[at + 1] = image.write_sparse(out.data, start, lg_k, scratch.pool.work[0], count)
