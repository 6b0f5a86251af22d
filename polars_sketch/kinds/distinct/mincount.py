"""MinCount: Lumbroso (2010), "An optimal cardinality estimation algorithm based on order statistics"."""

import numpy as np

from polars_sketch.core.jit import BytesOut, Floats, FloatsOut, Ints, inline, kernel
from polars_sketch.core.memory import zeroed
from polars_sketch.kinds.contract import Headers, HeadersOut, SketchArrays, Sketches
from polars_sketch.kinds.distinct.fixed_array import rules
from polars_sketch.kinds.distinct.fixed_array.base import FixedArrayKind
from polars_sketch.kinds.interfaces import CountsOverlap
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.toolkit import intervals
from polars_sketch.kinds.toolkit.envelope import body_at, words_at


class MinCount(FixedArrayKind, CountsOverlap):
    """A distinct counter that splits the hashes into substreams, and keeps the minimum of each in a cell."""

    name = "mincount"
    code = 5
    rule = rules.MINIMA
    size = Parameter("lg_k", rules.MIN_LG_K, rules.MAX_LG_K)

    def cell_bytes(self, k: Ints) -> Ints:
        return 8 << k

    def from_cells(self, headers: Headers, totals: Floats, small_range_stats: Floats, z: float) -> intervals.Estimates:
        # This is the classic m (m - 1) / sum, with the number of non-empty cells in place of the first m.
        m = 2.0 ** headers["k"]
        estimate = small_range_stats * (m - 1) / totals
        load = np.maximum(estimate / m, 0.5)
        return estimate, *intervals.relative(estimate, np.sqrt((-1 / np.expm1(-load) - 1 / load) / (m - 2)), z)

    def overlap(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> tuple[Floats, Floats]:
        jaccard, scratch = np.zeros(len(left)), np.empty(8 << int(output_headers["k"].max()), np.uint8)
        _estimate_jaccard(left.arrays, right.arrays, scratch, jaccard)
        union = self.union_estimate(output_headers, left, right)
        return self.exact_where_sparse(left, right, jaccard * union, union)


@inline
def _minima(sketches: SketchArrays, row: int, scratch: BytesOut) -> BytesOut:
    """Return a sketch's cells. The cells of a sparse sketch are built in `scratch`."""
    header = sketches.headers[row]
    if header.dense:
        return body_at(sketches, row)
    cells = zeroed(scratch, 0, 8 << header.k)
    rules.add_hashes(rules.MINIMA, header, cells, words_at(sketches, row))
    return cells


@kernel
def _estimate_jaccard(
    left_sketches: SketchArrays, right_sketches: SketchArrays, scratch: BytesOut, jaccard: FloatsOut
) -> None:
    """For each pair with a dense sketch, write the fraction of non-empty cells that have the same minimum in both."""
    for row in range(len(left_sketches.sizes)):
        if left_sketches.headers[row].dense or right_sketches.headers[row].dense:
            left = _minima(left_sketches, row, scratch)
            right = _minima(right_sketches, row, scratch)
            agreeing, filled = rules.compare_minima(left, right)
            jaccard[row] = agreeing / max(filled, 1)
