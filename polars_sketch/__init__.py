"""Mergeable stream sketches for Polars.

The names in `__all__`, the `.sketch` namespaces and `polars_sketch.dask.aggregate` are the public API.
"""

from polars_sketch.core.errors import SketchError
from polars_sketch.expr import namespace  # noqa: F401 (importing registers them)
from polars_sketch.expr.counts import bounds, estimate, info, is_valid, jaccard, overlap
from polars_sketch.expr.distinct import approx_n_unique, hll, theta
from polars_sketch.expr.merges import difference, intersection, merge, union
from polars_sketch.expr.typed import SketchExpr

__all__ = [
    "SketchError",
    "SketchExpr",
    "approx_n_unique",
    "bounds",
    "difference",
    "estimate",
    "hll",
    "info",
    "intersection",
    "is_valid",
    "jaccard",
    "merge",
    "overlap",
    "theta",
    "union",
]
