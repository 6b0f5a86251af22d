"""Feed an Accumulator day by day, and resume it from a checkpoint half-way."""

import io

import polars as pl
from flight_data import load_flights

import polars_sketch as sketch


def new_accumulator() -> sketch.Accumulator:
    return sketch.Accumulator(aircraft=sketch.hll("tailnum"), flights=pl.len(), by="origin")


days = load_flights().partition_by("date")

live, first_days = new_accumulator(), days[:180]
for day in first_days:
    live.update(day)
# The position is stored with the result: a day that is fed again would count twice in `flights`.
checkpoint = io.BytesIO()
live.result().write_parquet(checkpoint, metadata={"done": str(len(first_days))})

resumed = new_accumulator()
resumed.merge(pl.read_parquet(checkpoint.getvalue()))
done = int(pl.read_parquet_metadata(checkpoint.getvalue())["done"])
for day in days[done:]:
    resumed.update(day)
print(resumed.result().with_columns(sketch.estimate("aircraft").round()).sort("origin"))
