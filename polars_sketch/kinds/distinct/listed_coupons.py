"""The sparse form of `hll` and `compact_count`: a group's distinct coupons in sorted order."""

from typing import Any, NamedTuple

import numpy as np

from polars_sketch.core.jit import IntRowsOut, UInt32s, UInt32sOut, helper, inline
from polars_sketch.core.memory import stack_words, view_u32, zeroed
from polars_sketch.core.spans import bytes_of
from polars_sketch.kinds.toolkit.sorting import sort_buffers_for
from polars_sketch.kinds.toolkit.sparse_or_dense import DENSE, Group, add_to_pool, finish_pool, max_distinct

_MIN_COUPONS_FOR_CACHE = 64  # With fewer coupons, clearing the cache of recent coupons costs more than it saves.
_CACHE_SIZE = 4096
_BLOCK_SIZE = 256


class CouponPool(NamedTuple):
    """Scratch space for collecting a group's distinct coupons."""

    buffers: IntRowsOut  # Sort buffers, whose first row receives the sorted coupons.
    recent: UInt32sOut  # A cache of recently seen coupons, indexed by their low bits.

    @staticmethod
    def allocate(limit: int, input_count: int) -> "CouponPool":
        return CouponPool(sort_buffers_for(limit, input_count), np.empty(_CACHE_SIZE, np.uint32))


@inline
def list_coupons(group: Group, scratch: Any, coupons_at: Any) -> int:
    """Implement `list_values` (see `sparse_or_dense.py`) with `scratch.pool`.

    `coupons_at(input_sketches, row, scratch)` must return the coupons of a sparse input sketch.
    """
    pool, count, use_cache = scratch.pool, 0, max_distinct(group) > _MIN_COUPONS_FOR_CACHE
    if use_cache:
        zeroed(bytes_of(pool.recent), 0, 4 * _CACHE_SIZE)
    for row in group.rows:
        count = _add_coupons(pool, count, group.limit, coupons_at(group.input_sketches, row, scratch), use_cache)
        if count == DENSE:
            return DENSE
    return finish_pool(pool.buffers, _add_coupons(pool, count, group.limit, group.tokens, use_cache), group.limit)


@inline
def _add_coupons(pool: CouponPool, count: int, limit: int, coupons: UInt32s, use_cache: bool) -> int:
    if use_cache:
        return _add_unless_recent(pool.buffers, count, limit, coupons, pool.recent)
    return add_to_pool(pool.buffers, count, limit, coupons)


@helper
def _add_unless_recent(buffers: IntRowsOut, count: int, limit: int, coupons: UInt32s, recent: UInt32sOut) -> int:
    """Call `add_to_pool` for the coupons that are not in the cache. This drops most duplicates before the sort."""
    new_coupons = view_u32(bytes_of(stack_words(_BLOCK_SIZE // 2)), 0, _BLOCK_SIZE)
    for start in range(0, len(coupons), _BLOCK_SIZE):
        new_count = 0
        for i in range(start, min(start + _BLOCK_SIZE, len(coupons))):
            coupon = new_coupons[new_count] = coupons[i]
            new_count += recent[coupon & (_CACHE_SIZE - 1)] != coupon
            recent[coupon & (_CACHE_SIZE - 1)] = coupon
        count = add_to_pool(buffers, count, limit, new_coupons[:new_count])
    return count
