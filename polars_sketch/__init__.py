"""Mergeable stream sketches for Polars.

The names in `__all__`, the `.sketch` namespaces and `polars_sketch.dask.aggregate` are the public API.
"""

from polars_sketch.core.errors import SketchError
from polars_sketch.expr import frames, namespace  # noqa: F401 (importing registers them)
from polars_sketch.expr.counts import bounds, estimate, exceeds, info, is_valid, jaccard, overlap
from polars_sketch.expr.distinct import (
    approx_n_unique,
    exact,
    hll,
    linear_count,
    loglog,
    mincount,
    pcsa,
    recordinality,
    theta,
    threshold,
)
from polars_sketch.expr.frequencies import frequency
from polars_sketch.expr.merges import cum_merge, difference, intersection, merge, union
from polars_sketch.expr.text import shingles
from polars_sketch.expr.typed import SketchExpr
from polars_sketch.stream.accumulator import Accumulator
from polars_sketch.stream.group_by import group_by

__all__ = [
    "Accumulator",
    "SketchError",
    "SketchExpr",
    "approx_n_unique",
    "bounds",
    "cum_merge",
    "difference",
    "estimate",
    "exact",
    "exceeds",
    "frequency",
    "group_by",
    "hll",
    "info",
    "intersection",
    "is_valid",
    "jaccard",
    "linear_count",
    "loglog",
    "merge",
    "mincount",
    "overlap",
    "pcsa",
    "recordinality",
    "shingles",
    "theta",
    "threshold",
    "union",
]
