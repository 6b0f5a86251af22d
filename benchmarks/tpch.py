"""Distinct counts on TPC-H `lineitem`, from Parquet and in memory, beside the engines' built-ins."""

from functools import partial

import datafusion
import duckdb
import polars as pl
from common import (
    datafusion_with,
    duckdb_with,
    held_to_avx2,
    in_sql,
    lineitem,
    mean_and_worst,
    ms,
    only_read,
    publish,
    race,
)

import polars_sketch as sketch

QUERIES = [
    ("returnflag linestatus", "orderkey"),
    ("shipmode", "partkey"),
    ("shipdate shipmode", "orderkey"),
    ("linenumber", "orderkey partkey suppkey shipmode"),
    ("shipinstruct", "comment"),
    ("shipdate", "partkey"),
    ("suppkey linenumber", "partkey"),
    ("comment", "suppkey"),
]
COLUMNS = [[[f"l_{name}" for name in side.split()] for side in query] for query in QUERIES]
# With 8.6 million groups DuckDB and DataFusion need more memory than is safe, so Polars is the only peer.
TOO_MANY_FOR_SQL = ["l_comment"]
PEERS = ["Polars", "DuckDB", "DataFusion"]


def load() -> pl.DataFrame:
    return pl.read_parquet(lineitem(), columns=sorted({name for keys, values in COLUMNS for name in keys + values}))


def ours(source: pl.DataFrame | pl.LazyFrame, keys: list[str], values: list[str]) -> pl.DataFrame:
    result = sketch.group_by(source, keys).agg(sketch.hll(values).sketch.estimate())
    return result if isinstance(result, pl.DataFrame) else result.collect()


def in_polars(source: pl.DataFrame | pl.LazyFrame, keys: list[str], values: list[str]) -> pl.DataFrame:
    return source.lazy().group_by(keys).agg(pl.col(values).approx_n_unique()).collect()


def sql(function: str, keys: list[str], values: list[str]) -> str:
    counts = [f"{function}({name}) {name}" for name in values]
    return f"select {', '.join(keys + counts)} from t group by {', '.join(keys)}"


def seconds_of_each(source: pl.DataFrame | pl.LazyFrame) -> list[list[float]]:
    """For each query, the time of each engine that runs it. For a file, that of only reading comes first."""
    if isinstance(source, pl.DataFrame):
        duck, fusion = duckdb_with(source), datafusion_with(source)
    else:
        duck, fusion = duckdb.connect(), datafusion.SessionContext()
        duck.sql(f"create view t as from '{lineitem()}'")
        fusion.register_parquet("t", lineitem())
    times = []
    for keys, values in COLUMNS:
        rivals = [partial(only_read, source.select(keys + values))] if isinstance(source, pl.LazyFrame) else []
        rivals += [partial(engine, source, keys, values) for engine in (ours, in_polars)]
        if keys == TOO_MANY_FOR_SQL:
            times.append(race(rivals, 2, 1))
            continue
        peers = [(duck, "approx_count_distinct"), (fusion, "approx_distinct")]
        times.append(race([*rivals, *(in_sql(engine, sql(name, keys, values)) for engine, name in peers)], 5, 1))
    return times


def measure() -> tuple[list[list[float]], list[list[float]]]:
    return seconds_of_each(pl.scan_parquet(lineitem())), seconds_of_each(load())


def speeds_of(parquet: list[list[float]], memory: list[list[float]]) -> tuple[list[float], list[float]]:
    """Return our speed over the fastest peer for each query, from Parquet and in memory."""
    return (
        [min(peers) / our_time for _, our_time, *peers in parquet],
        [min(peers) / our_time for our_time, *peers in memory],
    )


def main() -> None:
    parquet, memory = measure()
    speeds, speeds_on_avx2 = speeds_of(parquet, memory), speeds_of(*held_to_avx2(__file__, "measure"))
    rows = []
    for query, (reading, our_time, *peers), *ratios in zip(QUERIES, parquet, *speeds, strict=True):
        names = (", ".join(f"`{name}`" for name in side.split()) for side in query)
        fastest_time, fastest = min(zip(peers, PEERS, strict=False))
        times = ms(reading), ms(our_time), f"{fastest}, {ms(fastest_time)}"
        rows.append([*names, *times, *(f"{ratio:.2f}" for ratio in ratios)])
    rows.append(["Geometric mean (worst)", *[""] * 4, *map(mean_and_worst, speeds)])
    rows.append(["The same on AVX2", *[""] * 4, *map(mean_and_worst, speeds_on_avx2)])
    publish("tpch", ["Keys", "Values", "Only reading", "Ours", "The fastest other", "Speed", "Speed in memory"], rows)


if __name__ == "__main__":
    main()
