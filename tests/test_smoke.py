"""A short pass over every path. CI also runs it on the oldest versions that pyproject.toml allows."""

import polars as pl
import pyarrow as pa
from cases import for_kinds
from polars.testing import assert_frame_equal

import polars_sketch as sketch


@for_kinds(lambda case: case.name in ("hll", "theta", "exact"))
def test_every_path(case):
    events = case.events().with_columns(pl.format("group number {}", "g").alias("g"), pl.col("v").cast(pl.String))
    aggs = [case.expr("v"), pl.len(), pl.sum("t")]
    plain = events.group_by("g", maintain_order=True).agg(aggs)
    assert_frame_equal(events.lazy().sketch.group_by("g").agg(aggs).collect(), plain)
    views = events.to_arrow(compat_level=pl.CompatLevel.newest())
    assert views.schema.field("v").type == pa.string_view()
    accumulator = sketch.Accumulator(aggs, by="g")
    accumulator.update(views.to_reader(max_chunksize=700))
    assert_frame_equal(accumulator.result(), plain)
    error = plain.select(sketch.merge("v").sketch.estimate()).item() / events["v"].drop_nulls().n_unique() - 1
    assert abs(error) < {"hll": 3 * 0.065, "theta": 3 * 0.18, "exact": 1e-9}[case.name]
