"""Distinct counts on TPC-H `lineitem`, from Parquet and in memory, beside the engines' built-ins."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import datafusion
import duckdb
import matplotlib.pyplot as plt
import numpy as np
import polars as pl
from common import (
    DOCS,
    datafusion_with,
    duckdb_with,
    geometric_mean,
    held_to_avx2,
    in_sql,
    lineitem,
    mean_and_worst,
    ms,
    only_read,
    publish,
    race,
    timed,
)
from serial_share import serial_share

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
ENGINES = ["sketch.group_by", "Polars", "DuckDB", "DataFusion"]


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


def seconds_to_read(frame: pl.DataFrame) -> float:
    """To take the maximum over as many bytes as the columns' buffers hold, on all cores."""
    size = 0
    for column in frame:
        lengths = column.str.len_bytes().cast(pl.Int64) if column.dtype == pl.String else None
        size += column.estimated_size() if lengths is None else 16 * len(column) + lengths.filter(lengths > 12).sum()
    parts = np.array_split(np.ones(int(size) // 8, np.int64), pl.thread_pool_size())
    with ThreadPoolExecutor(len(parts)) as pool:
        return timed(lambda: list(pool.map(np.max, parts)))[0]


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


def draw(times: list[list[float]]) -> None:
    """The README's chart, of each engine's speed on the queries that all of them run."""
    whole = np.array([seconds for seconds in times if len(seconds) == len(ENGINES)])
    speeds = [geometric_mean(whole[:, 1] / column) for column in whole.T]
    figure, axes = plt.subplots(figsize=(5.2, 3.6), layout="constrained")
    axes.bar_label(axes.barh(ENGINES, speeds, color=["C0", "gray", "gray", "gray"]), fmt="%.2f", padding=3)
    axes.set(title="Distinct counts on TPC-H, in memory", xlabel=f"Speed over Polars, mean of {len(whole)} queries")
    axes.margins(x=0.12)
    axes.invert_yaxis()
    figure.savefig(DOCS / "speed.png", dpi=80)


def table(times: list[list[float]], times_on_avx2: list[list[float]], our_index: int) -> list[list[str]]:
    """`our_index` is our place among each query's times."""
    ratios = [
        [min(seconds[our_index + 1 :]) / seconds[our_index] for seconds in level] for level in (times, times_on_avx2)
    ]
    rows = []
    for query, seconds, *speeds in zip(QUERIES, times, *ratios, strict=True):
        names = (", ".join(f"`{name}`" for name in side.split()) for side in query)
        missing = [""] * (our_index + len(ENGINES) - len(seconds))
        rows.append([*names, *map(ms, seconds), *missing, *(f"{speed:.2f}" for speed in speeds)])
    return [*rows, ["Geometric mean (worst)", *[""] * (1 + our_index + len(ENGINES)), *map(mean_and_worst, ratios)]]


def main() -> None:
    parquet_on_avx2, memory_on_avx2 = held_to_avx2(__file__, "measure")
    parquet, memory = measure()
    header = ["`sketch.group_by`", *ENGINES[1:], "Speed over the fastest", "On AVX2"]
    rows = table(parquet, parquet_on_avx2, 1)
    publish("tpch-parquet", ["Keys", "Values", "Only reading", *header], rows, "duckdb", "datafusion")

    frame, rows = load(), table(memory, memory_on_avx2, 0)
    for row, (keys, values), seconds in zip(rows, COLUMNS, memory, strict=False):
        our_query = partial(ours, frame, keys, values)
        reads = seconds[0] / seconds_to_read(frame.select(keys + values))
        row += [
            f"{len(our_query()):,}",
            f"{reads:.1f}",
            f"{serial_share(our_query, 2 if keys == TOO_MANY_FOR_SQL else 8):.0%}",
        ]
    rows[-1] += [""] * 3
    header = ["Keys", "Values", *header, "Groups", "Times one read", "Serial or GIL"]
    publish("tpch", header, rows, "duckdb", "datafusion")
    draw(memory)


if __name__ == "__main__":
    main()
