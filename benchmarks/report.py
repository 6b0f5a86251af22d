"""The aggregations of a daily report on a Parquet file of events, beside the engines' built-ins and only reading."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import duckdb
import numpy as np
import polars as pl
from common import held_to_avx2, in_sql, mean_and_worst, ms, only_read, publish, race

import polars_sketch as sketch

ROWS, DAYS, COUNTRIES, USERS, PAGES = 12_000_000, 365, 60, 1_500_000, 50_000


class Work(NamedTuple):
    """The same question for each engine."""

    ours: list[pl.Expr]
    polars: list[pl.Expr]
    sql: str

    def __add__(self, other: Any) -> "Work":
        return Work(self.ours + other.ours, self.polars + other.polars, f"{self.sql}, {other.sql}")


_PLAIN = [pl.len(), pl.sum("bytes"), pl.mean("latency").alias("mean"), pl.max("latency").alias("max")]
_USERS = [pl.col("user").approx_n_unique()], 'approx_count_distinct("user")'
_P99 = [pl.col("latency").quantile(0.99)], "approx_quantile(latency, 0.99)"
PLAIN = Work(_PLAIN, _PLAIN, "count(*), sum(bytes), avg(latency), max(latency)")
HLL = Work([sketch.hll("user").sketch.estimate()], *_USERS)
P99 = Work([sketch.exp_histogram("latency").sketch.quantile(0.99)], *_P99)
TOP = Work(
    [sketch.approx_top_k("page", k=10)], [pl.col("page").value_counts(sort=True).head(10)], "approx_top_k(page, 10)"
)
WORKS = {
    "`len`, `sum`, `mean`, `max`": PLAIN,
    "`hll` of users": HLL,
    "`theta` of users": Work([sketch.theta("user").sketch.estimate()], *_USERS),
    "p99, `exp_histogram`": P99,
    "p99, `kll`": Work([sketch.kll("latency").sketch.quantile(0.99)], *_P99),
    "Top 10 pages": TOP,
    "The first two, and p99": PLAIN + HLL + P99,
}
KEYS = {
    "country": ([pl.col("country")], "country"),
    "date, country": ([pl.col("ts").dt.date(), pl.col("country")], "ts::date, country"),
}
QUERIES = [(name, keys) for name in WORKS for keys in KEYS]


def events_file() -> Path:
    """A year of page views in order of time. It is made once, in the folder for temporary files."""
    path = Path(tempfile.gettempdir()) / "polars-sketch-events.parquet"
    if path.exists():
        return path
    random = np.random.default_rng(0)

    def skewed(names: pl.Series) -> pl.Series:
        shares = 1 / np.arange(1, len(names) + 1)
        return names.gather(random.choice(len(names), ROWS, p=shares / shares.sum()))

    digits = pl.Series([random.bytes(16) for _ in range(USERS)]).bin.encode("hex")
    ids = digits.str.replace("(.{8})(.{4})(.{4})(.{4})", "$1-$2-$3-$4-")
    micros = np.sort(random.integers(0, DAYS * 86_400_000_000, ROWS))
    columns = {
        "ts": pl.Series(np.datetime64("2025-01-01", "us") + micros),
        "country": skewed(pl.Series([chr(65 + at // 8) + chr(65 + at % 8) for at in range(COUNTRIES)])),
        "user": ids.gather(random.integers(0, USERS, ROWS)),
        "page": skewed(pl.Series([f"/products/item-{at}" for at in range(PAGES)])),
        "latency": random.lognormal(3, 1, ROWS),
        "bytes": random.integers(200, 100_000, ROWS),
    }
    pl.DataFrame(columns).write_parquet(path.with_suffix(".partial"))
    return path.with_suffix(".partial").rename(path)


def rivals(source: pl.LazyFrame, duck: Any, keys: str, work: Work) -> list[Callable[[], Any]]:
    """Only reading, and then ours, Polars and DuckDB."""
    by, sql_keys = KEYS[keys]
    columns = dict.fromkeys(name for expr in work.polars for name in expr.meta.root_names())
    return [
        partial(only_read, source.select(*by, *columns)),
        lambda: sketch.group_by(source, by).agg(work.ours).collect(),
        source.group_by(by).agg(work.polars).collect,
        in_sql(duck, f"select {sql_keys}, {work.sql} from events group by all"),
    ]


def measure() -> list[list[float]]:
    source, duck = pl.scan_parquet(events_file()), duckdb.connect()
    duck.sql(f"create view events as from '{events_file()}'")
    return [race(rivals(source, duck, keys, WORKS[name]), rounds=5, repeats=1) for name, keys in QUERIES]


def main() -> None:
    times = measure()
    speeds, speeds_on_avx2 = (
        [min(peers) / our_time for _, our_time, *peers in level] for level in (times, held_to_avx2(__file__, "measure"))
    )
    rows = [
        [*query, *map(ms, seconds), f"{speed:.2f}"]
        for query, seconds, speed in zip(QUERIES, times, speeds, strict=True)
    ]
    rows.append(["Geometric mean (worst)", *[""] * 5, mean_and_worst(speeds)])
    rows.append(["The same on AVX2", *[""] * 5, mean_and_worst(speeds_on_avx2)])
    publish("report", ["Aggregations", "Keys", "Only reading", "Ours", "Polars", "DuckDB", "Speed"], rows)


if __name__ == "__main__":
    main()
