"""How much more CPU time a query takes from Parquet than reading the file and running the query in memory do."""

import time
from functools import partial
from pathlib import Path

import polars as pl
from common import lineitem, ms, only_read, publish, race
from report import PLAIN, events_file

import polars_sketch as sketch


def measure(path: Path, key: str, aggs: list[pl.Expr]) -> list[str]:
    columns = dict.fromkeys(name for agg in aggs for name in agg.meta.root_names())
    source = pl.scan_parquet(path).select(key, *columns)
    jobs = [
        partial(only_read, source),
        partial(sketch.group_by(source.collect().rechunk(), key).agg, aggs),
        lambda: sketch.group_by(source, key).agg(aggs).collect(),
    ]
    reading, in_memory, from_parquet = race(jobs, rounds=10, repeats=1, clock=time.process_time)
    return [*map(ms, (reading, in_memory, from_parquet)), f"{from_parquet / (reading + in_memory):.2f}"]


def main() -> None:
    rows = [
        ["`hll` of `partkey` by `shipmode`", *measure(lineitem(), "l_shipmode", [sketch.hll("l_partkey")])],
        ["`len`, `sum`, `mean`, `max` by country", *measure(events_file(), "country", PLAIN.ours)],
        ["`hll` of pages by country", *measure(events_file(), "country", [sketch.hll("page")])],
    ]
    publish("cpu-time", ["CPU time", "Only reading", "In memory", "From Parquet", "Over their sum"], rows)


if __name__ == "__main__":
    main()
