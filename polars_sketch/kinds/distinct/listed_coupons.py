"""The sparse form of `hll` and `compact_count`: a group's distinct coupons, sorted."""

from typing import Any, NamedTuple

import numpy as np

from polars_sketch.core.jit import IntRowsOut, UInt32s, UInt32sOut, helper, inline
from polars_sketch.core.memory import stack_words, view_u32, zeroed
from polars_sketch.core.spans import bytes_of
from polars_sketch.kinds.toolkit.sorting import workspace
from polars_sketch.kinds.toolkit.sparse_or_dense import DENSE, Group, most_values, offer_up_to, settle

_MANY = 64  # For fewer coupons, clearing the table of recent ones costs more than it saves.
_RECENT = 4096
_BLOCK = 256


class CouponPool(NamedTuple):
    work: IntRowsOut  # Its first row ends up with the coupons.
    recent: UInt32sOut  # A coupon that was seen lately, for each value of the low bits.

    @staticmethod
    def of(limit: int, available: int) -> "CouponPool":
        return CouponPool(workspace(limit, available), np.empty(_RECENT, np.uint32))


@inline
def list_coupons(group: Group, scratch: Any, coupons_at: Any) -> int:
    """`list_values` in `scratch.pool`, where `coupons_at(priors, row, scratch)` gives those of a sparse prior."""
    pool, count, are_many = scratch.pool, 0, most_values(group) > _MANY
    if are_many:
        zeroed(bytes_of(pool.recent), 0, 4 * _RECENT)
    for row in group.rows:
        count = _offer(pool, count, group.limit, coupons_at(group.input_sketches, row, scratch), are_many)
        if count == DENSE:
            return DENSE
    return settle(pool.work, _offer(pool, count, group.limit, group.tokens, are_many), group.limit)


@inline
def _offer(pool: CouponPool, count: int, limit: int, coupons: UInt32s, are_many: bool) -> int:
    if are_many:
        return _offer_unless_recent(pool.work, count, limit, coupons, pool.recent)
    return offer_up_to(pool.work, count, limit, coupons)


@helper
def _offer_unless_recent(work: IntRowsOut, count: int, limit: int, coupons: UInt32s, recent: UInt32sOut) -> int:
    """`offer_up_to` for many coupons of which few differ. Most repeats are dropped here, and need no sort."""
    fresh = view_u32(bytes_of(stack_words(_BLOCK // 2)), 0, _BLOCK)
    for start in range(0, len(coupons), _BLOCK):
        found = 0
        for at in range(start, min(start + _BLOCK, len(coupons))):
            coupon = fresh[found] = coupons[at]
            found += recent[coupon & (_RECENT - 1)] != coupon
            recent[coupon & (_RECENT - 1)] = coupon
        count = offer_up_to(work, count, limit, fresh[:found])
    return count
