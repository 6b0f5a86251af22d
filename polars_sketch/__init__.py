"""Mergeable stream sketches for Polars.

A sketch is a small summary of a column. Build one for each group, store it, and later merge the stored sketches to
answer questions about larger groups, without the raw rows:

>>> import polars as pl
>>> import polars_sketch as sketch
>>> visits = pl.DataFrame({"day": [1, 1, 2, 2], "user": ["ann", "bob", "bob", "eve"]})
>>> daily = visits.group_by("day").agg(sketch.hll("user"))
>>> daily.select(sketch.merge("user").sketch.estimate()).item()  # Distinct users over both days.
3.0

Good places to start are `hll` for distinct counts, `exp_histogram` for quantiles, `frequent_items` for the most common
values, `group_by` for data that does not fit in memory, `Cube` for files that keep arriving, and `describe` for a
summary of a whole table.

The names in `__all__`, the `.sketch` namespaces and the functions of `polars_sketch.dask` are the public API.
"""

import gc as _gc

# Importing creates many objects and no garbage, but it would trigger a full garbage collection. That collection would
# take 5% of a short script's time.
_was_collecting = _gc.isenabled()
_gc.disable()
try:
    from polars_sketch.core import heap as _heap
    from polars_sketch.core import native as _native
    from polars_sketch.core.errors import SketchError, SketchWarning
    from polars_sketch.cube.cube import Cube
    from polars_sketch.expr import frames, namespace, series  # noqa: F401 (importing registers them)
    from polars_sketch.expr.builders.distinct import (
        compact_count,
        hll,
        linear_count,
        loglog,
        mincount,
        pcsa,
        recordinality,
        theta,
        threshold,
        tuple_sketch,
    )
    from polars_sketch.expr.builders.frequency import ams, count_min, count_sketch, exact, frequent_items
    from polars_sketch.expr.builders.low_rank import frequent_directions
    from polars_sketch.expr.builders.membership import bloom
    from polars_sketch.expr.builders.moments import stats
    from polars_sketch.expr.builders.one_step import approx_median, approx_n_unique, approx_quantile, approx_top_k
    from polars_sketch.expr.builders.other_systems import bigquery_hll, postgres_hll, redis_hll, trino_hll
    from polars_sketch.expr.builders.quantile import exp_histogram, kll
    from polars_sketch.expr.builders.samples import adaptive_sample, affirmative_sample, distinct_sample
    from polars_sketch.expr.builders.similarity import minhash
    from polars_sketch.expr.profile import describe, drift, merge_profiles, profile, report
    from polars_sketch.expr.queries.distances import distance, psi
    from polars_sketch.expr.queries.distinct import bounds, estimate, exceeds, jaccard, overlap, total
    from polars_sketch.expr.queries.frequency import elephants, frequency, items, join_size, mice, moment
    from polars_sketch.expr.queries.inspection import info, is_valid, n_rows, summary
    from polars_sketch.expr.queries.low_rank import components, singular_values
    from polars_sketch.expr.queries.membership import contains
    from polars_sketch.expr.queries.merges import (
        cum_merge,
        difference,
        intersect_all,
        intersection,
        merge,
        to_hll,
        union,
    )
    from polars_sketch.expr.queries.moments import mean, std, var
    from polars_sketch.expr.queries.quantile import buckets, cdf, from_kll, quantile
    from polars_sketch.expr.similar.expressions import bands, cluster, text_minhash
    from polars_sketch.expr.similar.join import join_similar
    from polars_sketch.expr.text import shingles
    from polars_sketch.expr.typed import SketchExpr
    from polars_sketch.stream.accumulator import Accumulator
    from polars_sketch.stream.group_by import group_by
    from polars_sketch.stream.time_windows.dynamic_group_by import group_by_dynamic
finally:
    if _was_collecting:
        _gc.enable()


def _import_compiler() -> _native.Compiler:
    """Import the compiler. This happens only if the library of kernels is missing, outdated or not wanted."""
    from polars_sketch.compiler import first_use

    return first_use


_native.register_compiler(_import_compiler)
_heap.keep_freed_arrays()

__version__ = "0.2.0"

__all__ = [
    "Accumulator",
    "Cube",
    "SketchError",
    "SketchExpr",
    "SketchWarning",
    "adaptive_sample",
    "affirmative_sample",
    "ams",
    "approx_median",
    "approx_n_unique",
    "approx_quantile",
    "approx_top_k",
    "bands",
    "bigquery_hll",
    "bloom",
    "bounds",
    "buckets",
    "cdf",
    "cluster",
    "compact_count",
    "components",
    "contains",
    "count_min",
    "count_sketch",
    "cum_merge",
    "describe",
    "difference",
    "distance",
    "distinct_sample",
    "drift",
    "elephants",
    "estimate",
    "exact",
    "exceeds",
    "exp_histogram",
    "frequency",
    "frequent_directions",
    "frequent_items",
    "from_kll",
    "group_by",
    "group_by_dynamic",
    "hll",
    "info",
    "intersect_all",
    "intersection",
    "is_valid",
    "items",
    "jaccard",
    "join_similar",
    "join_size",
    "kll",
    "linear_count",
    "loglog",
    "mean",
    "merge",
    "merge_profiles",
    "mice",
    "mincount",
    "minhash",
    "moment",
    "n_rows",
    "overlap",
    "pcsa",
    "postgres_hll",
    "profile",
    "psi",
    "quantile",
    "recordinality",
    "redis_hll",
    "report",
    "shingles",
    "singular_values",
    "stats",
    "std",
    "summary",
    "text_minhash",
    "theta",
    "threshold",
    "to_hll",
    "total",
    "trino_hll",
    "tuple_sketch",
    "union",
    "var",
]
