"""Building and merging HLL sketches."""

import numpy as np

from polars_sketch.core.jit import BytesOut, Floats, IntRowsOut, Ints, IntsOut, UInt32s, i64, kernel
from polars_sketch.core.memory import bytes_at, zeroed
from polars_sketch.core.spans import Spans, group_of_each
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.sketches import intervals
from polars_sketch.sketches.contract import Headers, HeadersOut, Kind, Parameter, Sieve, Sketches
from polars_sketch.sketches.envelope import HLL_CODE
from polars_sketch.sketches.hll import estimator, image
from polars_sketch.sketches.hll.sieve import RegisterSieve
from polars_sketch.sketches.pairs import interleave, overlap_from_union
from polars_sketch.sketches.sorting import offer_up_to, settle, workspace

_SPARSE_LIMITS = np.array([image.sparse_limit(lg_k) for lg_k in range(image.MAX_LG_K + 1)])


class Hll(Kind):
    name = "hll"
    code = HLL_CODE
    token = Token.COUPON
    size = Parameter("lg_k", image.MIN_LG_K, image.MAX_LG_K)
    seeded = False
    shrinks = True
    resizable = True

    def check(self, sketches: Sketches) -> None:
        image.check(*sketches.arrays)

    def build(self, targets: HeadersOut, tokens: Tokens, groups: Ints) -> Spans:
        capacity, *scratch = _room(targets, np.diff(groups))
        return Spans.written_by(_build, len(targets), capacity, targets[0]["k"], tokens.rows, groups, *scratch)

    def merge(self, targets: HeadersOut, sketches: Sketches, groups: Ints) -> Spans:
        capacity, *scratch = _room(targets, sketches.entries_in(groups))
        return Spans.written_by(_merge, len(targets), capacity, targets, *sketches.arrays, groups, *scratch)

    def resize(self, targets: HeadersOut, sketches: Sketches, groups: Ints, lg_k: int) -> None:
        # Coupons serve any size, but registers only fold down.
        sizes, dense = np.full(len(targets), lg_k, np.int32), sketches.headers["dense"]
        np.minimum.at(sizes, group_of_each(groups)[dense], sketches.headers["k"][dense])
        targets["k"] = sizes

    def sieve(self, sketches: Sketches) -> Sieve | None:
        return RegisterSieve.of(sketches)

    def estimate(self, sketches: Sketches) -> Floats:
        return estimator.estimate(sketches)

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        return estimator.bounds(sketches, z)

    def overlap(self, targets: HeadersOut, left: Sketches, right: Sketches) -> tuple[Floats, Floats]:
        # All three counts come from registers of one size, so that their errors partly cancel.
        def count(*sides: Sketches) -> Floats:
            merged = Sketches(self.merge(targets, *interleave(*sides)), np.zeros_like(targets))
            self.check(merged)
            return self.estimate(merged)

        return overlap_from_union(count(left), count(right), count(left, right))


def _room(targets: Headers, entries: Ints) -> tuple[int, IntRowsOut, BytesOut]:
    """Output bytes, sorting space and registers for groups with at most this many coupons each."""
    k = 1 << targets["k"].astype(np.int64)
    dense = entries > _SPARSE_LIMITS[targets["k"]]
    capacity = image.SPARSE_HEADER + 4 * np.minimum(entries, k) + dense * (image.DENSE_HEADER + k // 2)
    limit = image.sparse_limit(int(targets["k"].max()))
    return int(capacity.sum()), workspace(limit, entries.max()), image.register_room(targets)


@kernel
def _build(
    lg_k: int, coupons: UInt32s, groups: Ints, work: IntRowsOut, registers: BytesOut, out: BytesOut, offsets: IntsOut
) -> None:
    limit = image.sparse_limit(lg_k)
    for group in range(len(groups) - 1):
        own = coupons[groups[group] : groups[group + 1]]
        filled = 0
        if len(own) > limit:
            image.add_coupons(zeroed(registers, 0, len(registers)), own)
            filled = len(registers) - image.count_equal(registers, 0)
        # There are at least as many coupons as filled registers, so most large groups need no sort.
        count = -1 if filled > limit else settle(work, offer_up_to(work, 0, limit, own), limit)
        if count < 0:
            offsets[group + 1] = image.write_dense(out, offsets[group], lg_k, registers)
        else:
            offsets[group + 1] = image.write_sparse(out, offsets[group], lg_k, work[0], count)


@kernel
def _merge(
    targets: Headers,
    addresses: Ints,
    sizes: Ints,
    headers: Headers,
    groups: Ints,
    work: IntRowsOut,
    scratch: BytesOut,
    out: BytesOut,
    offsets: IntsOut,
) -> None:
    for group in range(len(targets)):
        lg_k, rows = i64(targets[group].k), range(groups[group], groups[group + 1])
        limit, count = image.sparse_limit(lg_k), 0
        for row in rows:
            if headers[row].dense:
                count = -1
        for row in rows:
            if count >= 0:
                count = offer_up_to(work, count, limit, image.coupons_of(bytes_at(addresses[row], sizes[row])))
        count = settle(work, count, limit)
        if count >= 0:
            offsets[group + 1] = image.write_sparse(out, offsets[group], lg_k, work[0], count)
            continue
        registers = zeroed(scratch, 0, 1 << lg_k)
        for row in rows:
            stored = bytes_at(addresses[row], sizes[row])
            if headers[row].dense:
                image.add_registers(registers, stored)
            else:
                image.add_coupons(registers, image.coupons_of(stored))
        offsets[group + 1] = image.write_dense(out, offsets[group], lg_k, registers)
