"""Sketch a folder of Parquet files in memory that follows the groups, then roll the sketches up."""

import tempfile
from pathlib import Path

import polars as pl
from flight_data import load_flights

import polars_sketch as sketch

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    load_flights().write_parquet(folder / "flights", partition_by="month")

    flights = pl.scan_parquet(folder / "flights")
    daily = sketch.group_by(flights, "date", "origin").agg(aircraft=sketch.hll("tailnum"), flights=pl.len())
    daily.sink_parquet(folder / "daily.parquet")

    stored = pl.scan_parquet(folder / "daily.parquet")
    airports = sketch.group_by(stored, "origin").agg(sketch.merge("aircraft"), pl.sum("flights"))
    print(airports.with_columns(sketch.estimate("aircraft").round()).sort("origin").collect())
