"""The base class of `hll` and `compact_count`."""

import numpy as np

from polars_sketch.core.jit import Floats, Ints
from polars_sketch.core.spans import group_id_of_each_row
from polars_sketch.core.tokens import Token
from polars_sketch.kinds.contract import HeadersOut, Sketches
from polars_sketch.kinds.distinct.hll.serialization import MAX_LG_K, MIN_LG_K
from polars_sketch.kinds.fast_paths import HasThreadLocalSketches
from polars_sketch.kinds.interfaces import CountsOverlap, Resizes
from polars_sketch.kinds.parameters import LEAST, Parameter
from polars_sketch.kinds.toolkit.pairs import overlap_by_merging


class CouponKind(CountsOverlap, Resizes, HasThreadLocalSketches):
    """A kind that is built from coupons, and can be reduced to a smaller `lg_k`."""

    token = Token.COUPON
    size = Parameter("lg_k", MIN_LG_K, MAX_LG_K, in_merge=LEAST)
    seeded = False

    def resize(self, output_headers: HeadersOut, sketches: Sketches, group_offsets: Ints, lg_k: int) -> None:
        """Use `lg_k`, or the smallest `lg_k` of a dense input if that is lower. Only sparse sketches can grow."""
        sizes, dense = np.full(len(output_headers), lg_k, np.int32), sketches.headers["dense"]
        np.minimum.at(sizes, group_id_of_each_row(group_offsets)[dense], sketches.headers["k"][dense])
        output_headers["k"] = sizes

    def overlap(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> tuple[Floats, Floats]:
        return overlap_by_merging(self, output_headers, left, right)
