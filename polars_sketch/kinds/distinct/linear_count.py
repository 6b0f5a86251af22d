"""Linear counting, which estimates from the bits of a bitmap that are still zero."""

from polars_sketch.core.jit import Floats
from polars_sketch.kinds.contract import Headers, HeadersOut, Sketches
from polars_sketch.kinds.distinct.fixed_array.bitmap import BitmapKind, from_zeros
from polars_sketch.kinds.interfaces import CountsOverlap
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.toolkit import intervals
from polars_sketch.kinds.toolkit.pairs import overlap_from_union


class LinearCount(BitmapKind, CountsOverlap):
    """Whang, Vander-Zanden and Taylor (1990), "A linear-time probabilistic counting algorithm"."""

    name = "linear_count"
    code = 6
    size = Parameter("bits", 8, 1 << 30)

    def from_cells(self, headers: Headers, totals: Floats, small_range_stats: Floats, z: float) -> intervals.Estimates:
        bits = headers["k"] * 1.0
        return from_zeros(bits - totals, bits, bits, bits, z)

    def overlap(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> tuple[Floats, Floats]:
        union = self.union_estimate(output_headers, left, right)
        return self.exact_where_sparse(
            left, right, *overlap_from_union(self.estimate(left), self.estimate(right), union)
        )
