"""Distinct counts on TPC-H `lineitem`, in memory and from Parquet, beside the engines' built-ins."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import polars as pl
from common import DOCS, datafusion_with, duckdb_with, geometric_mean, in_sql, lineitem, ms, publish, race, timed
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
MOST_SQL_GROUPS = 1_000_000
ENGINES = ["sketch.group_by", "Polars", "DuckDB", "DataFusion"]
AVX2 = {"POLARS_SKETCH_LEVEL": "avx2"}


def load() -> pl.DataFrame:
    return pl.read_parquet(lineitem(), columns=sorted({name for keys, values in COLUMNS for name in keys + values}))


def ours(source: pl.DataFrame | pl.LazyFrame, keys: list[str], values: list[str]) -> pl.DataFrame:
    result = sketch.group_by(source, keys).agg(sketch.hll(values).sketch.estimate())
    return result if isinstance(result, pl.DataFrame) else result.collect()


def in_polars(source: pl.DataFrame | pl.LazyFrame, keys: list[str], values: list[str]) -> pl.DataFrame:
    return source.lazy().group_by(keys).agg(pl.col(values).approx_n_unique()).collect()


def sql(function: str, table: str, keys: list[str], values: list[str]) -> str:
    counts = [f"{function}({name}) {name}" for name in values]
    return f"select {', '.join(keys + counts)} from {table} group by {', '.join(keys)}"


def seconds_to_read(frame: pl.DataFrame) -> float:
    """To take the maximum over as many bytes as the columns' buffers hold, on all cores."""
    size = 0
    for column in frame:
        lengths = column.str.len_bytes().cast(pl.Int64) if column.dtype == pl.String else None
        size += column.estimated_size() if lengths is None else 16 * len(column) + lengths.filter(lengths > 12).sum()
    parts = np.array_split(np.ones(int(size) // 8, np.int64), pl.thread_pool_size())
    with ThreadPoolExecutor(len(parts)) as pool:
        return timed(lambda: list(pool.map(np.max, parts)))[0]


def over_polars() -> list[float]:
    frame, ratios = load(), []
    for keys, values in COLUMNS:
        pair = partial(ours, frame, keys, values), partial(in_polars, frame, keys, values)
        own, theirs = race(pair, *((2, 1) if keys == ["l_comment"] else (3, 2)))
        ratios.append(theirs / own)
    return ratios


def draw(times: list[list[float]]) -> None:
    """The README's chart, of each engine's speed on the queries that all of them run."""
    whole = np.array([seconds for seconds in times if len(seconds) == len(ENGINES)])
    speeds = [geometric_mean(whole[:, 1] / own) for own in whole.T]
    figure, axes = plt.subplots(figsize=(5.2, 3.6), layout="constrained")
    axes.bar_label(axes.barh(ENGINES, speeds, color=["C0", "gray", "gray", "gray"]), fmt="%.2f", padding=3)
    axes.set(title="Distinct counts on TPC-H, in memory", xlabel=f"Speed over Polars, mean of {len(whole)} queries")
    axes.margins(x=0.12)
    axes.invert_yaxis()
    figure.savefig(DOCS / "speed.png", dpi=80)


def main() -> None:
    command = [sys.executable, __file__, "over-polars"]
    held_to_avx2 = json.loads(subprocess.check_output(command, env={**os.environ, **AVX2}))
    frame, path = load(), lineitem()
    duck, fusion = duckdb_with(frame), datafusion_with(frame)
    duck.sql(f"create view p as from '{path}'")
    fusion.register_parquet("p", path)
    for name, source, table in [("tpch", frame, "t"), ("tpch-parquet", pl.scan_parquet(path), "p")]:
        rows, times, ratios, avx2_ratios = [], [], [], []
        for (keys, values), over_polars_on_avx2 in zip(COLUMNS, held_to_avx2, strict=True):
            own = partial(ours, source, keys, values)
            groups = len(own())
            many = groups > MOST_SQL_GROUPS
            seconds = race([own, partial(in_polars, source, keys, values)], *((2, 1) if many else (4, 2)))
            peers = [] if many else [(duck, "approx_count_distinct"), (fusion, "approx_distinct")]
            seconds += race((in_sql(engine, sql(function, table, keys, values)) for engine, function in peers), 3, 1)
            times.append(seconds)
            ratios.append(min(seconds[1:]) / seconds[0])
            avx2_ratios.append(over_polars_on_avx2 * min(seconds[1:]) / seconds[1])
            names = (", ".join(f"`{name[2:]}`" for name in side) for side in (keys, values))
            rows.append([*names, *map(ms, seconds), *["", ""] * many, f"{ratios[-1]:.2f}"])
            if source is frame:
                serial = serial_share(own, 2 if many else 8)
                reads = seconds[0] / seconds_to_read(frame.select(keys + values))
                rows[-1] += [f"{groups:,}", f"{reads:.1f}", f"{serial:.0%}"]
        header = ["Keys", "Values", "`sketch.group_by`", "Polars", "DuckDB", "DataFusion", "Speed over the fastest"]
        means = {"Geometric mean": ratios}
        if source is frame:
            header += ["Groups", "Times one read", "Serial or GIL"]
            means["The same, held to AVX2"] = avx2_ratios
            draw(times)
        for label, own_ratios in means.items():
            rows.append([label, *[""] * 5, f"**{geometric_mean(own_ratios):.2f}**", *[""] * (len(header) - 7)])
        publish(name, header, rows, "duckdb", "datafusion")


if __name__ == "__main__":
    if sys.argv[1:] == ["over-polars"]:
        print(json.dumps(over_polars()))
    else:
        main()
