"""Hand sketches to Spark and take Spark's back, through Parquet. Needs Java and the `spark` extra."""

import os
import tempfile

import polars as pl
from flight_data import load_flights
from pyspark.sql import SparkSession

import polars_sketch as sketch

os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
local = {"spark.driver.host": "127.0.0.1", "spark.driver.bindAddress": "127.0.0.1", "spark.ui.enabled": "false"}

with tempfile.TemporaryDirectory() as folder:
    flights = load_flights().select("date", "origin", "tailnum")
    flights.write_parquet(f"{folder}/flights.parquet")
    daily = flights.group_by("date", "origin").agg(aircraft=sketch.hll("tailnum"))
    daily.write_parquet(f"{folder}/daily.parquet")

    settings = {**local, "spark.sql.warehouse.dir": f"{folder}/warehouse"}
    with SparkSession.builder.master("local[2]").config(map=settings).getOrCreate() as spark:
        print("Spark merges our daily sketches:")
        ours = spark.read.parquet(f"{folder}/daily.parquet")
        spark.sql("select origin, hll_sketch_estimate(hll_union_agg(aircraft)) n from {t} group by 1", t=ours).show()
        raw = spark.read.parquet(f"{folder}/flights.parquet")
        spark.sql("select hll_sketch_agg(tailnum) aircraft from {t}", t=raw).write.parquet(f"{folder}/spark")
    theirs = pl.read_parquet(f"{folder}/spark/*.parquet")

print(f"We read Spark's sketch: {theirs.select(sketch.estimate('aircraft')).item():.0f} aircraft")
both = pl.concat([daily.select("aircraft"), theirs]).select(sketch.merge("aircraft"))
print(f"Merging both adds nothing: {both.equals(daily.select(sketch.merge('aircraft')))}")
