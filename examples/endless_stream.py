"""Feed an Accumulator day by day, and resume it from a checkpoint half-way."""

import io

import polars as pl
from flight_data import load_flights

import polars_sketch as sketch


def new_accumulator() -> sketch.Accumulator:
    return sketch.Accumulator(aircraft=sketch.hll("tailnum"), flights=pl.len(), by="origin")


days = load_flights().partition_by("date")

live = new_accumulator()
for day in days[:180]:
    live.update(day)
checkpoint = io.BytesIO()
live.result().write_parquet(checkpoint)

resumed = new_accumulator()
resumed.merge(pl.read_parquet(checkpoint.getvalue()))
for day in days[180:]:
    resumed.update(day)
print(resumed.result().with_columns(sketch.estimate("aircraft").round()).sort("origin"))
