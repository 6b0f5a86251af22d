"""Every path and every query of a kind, to see which kernels they run."""

import contextlib

import polars as pl
from cases import QUERIES

import polars_sketch as sketch


def use_in_every_way(case):
    events = case.events(rows=600_000 if not case.vectors else 3000)
    stored = events.head(3000).group_by("g").agg(s=case.expr("v"))
    for keys in ([], ["g"], [pl.col("g").cast(pl.String), "t"], [pl.struct("g")]):
        sketch.group_by(events, *keys).agg(case.expr("v"), pl.len(), total=pl.sum("t"))
    accumulator = sketch.Accumulator(s=case.expr("v"), by="g")
    accumulator.merge(stored)
    accumulator.update(events)
    accumulator.result()
    others = [case.expr(pl.col("t").cast(dtype)) for dtype in (pl.String, pl.Float64, pl.Decimal(9, 2))]
    merges = [sketch.merge("s"), sketch.cum_merge("s"), sketch.union("s", "s"), sketch.items("s", pl.Int64)]
    for frame, exprs in [
        (events.head(100), others),
        (stored, [*merges, *(query for name, query in QUERIES.items() if name != "from_kll" or case.name == "kll")]),
    ]:
        for expr in exprs:
            with contextlib.suppress(sketch.SketchError):  # Not every kind takes every dtype and query.
                frame.select(expr)
