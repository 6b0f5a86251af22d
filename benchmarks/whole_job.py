"""Building a daily cube, storing it and rolling it up, beside the two engines that can store and merge sketches."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import chdb
import duckdb
import polars as pl
from common import megabytes, ms, only_read, publish, race
from report import events_file

import polars_sketch as sketch

TOP = 10
FOR_SPEED = {"compression": "lz4", "row_group_size": 2048}


class Engine(NamedTuple):
    """One engine's two steps. The roll-up has the columns `country`, `users`, `p99`, and perhaps `top`."""

    name: str
    build: Callable[[], object]
    roll_up: Callable[[], pl.DataFrame]
    stored: Path


def ours(events: Path, stored: Path, with_top: bool, storing: dict[str, Any] | None = None) -> Engine:
    measures = [sketch.hll("user"), sketch.exp_histogram("latency"), pl.len(), pl.sum("bytes")]
    answers = [
        sketch.merge("user").sketch.estimate().alias("users"),
        sketch.merge("latency").sketch.quantile(0.99).alias("p99"),
        pl.sum("len", "bytes"),
    ]
    if with_top:
        measures.append(sketch.frequent_items("page"))
        answers.append(sketch.merge("page").sketch.items(limit=TOP).alias("top"))

    def build() -> None:
        daily = sketch.group_by(pl.scan_parquet(events), pl.col("ts").dt.date(), "country").agg(measures)
        daily.sink_parquet(stored, **storing or {})

    def roll_up() -> pl.DataFrame:
        return sketch.group_by(pl.scan_parquet(stored), "country").agg(answers).collect()

    return Engine("polars-sketch, stored for speed" if storing else "polars-sketch", build, roll_up, stored)


def clickhouse(events: Path, stored: Path, with_top: bool, load_factor: int = 3) -> Engine:
    """`topK` keeps `TOP * load_factor` values. 3 is its default."""
    top_k = f"({TOP}, {load_factor})"
    build = f"""
        insert into function file('{stored}', Native)
        select toDate(ts) day, country, uniqHLL12State(user) users, quantileDDState(0.01, 0.99)(latency) p99,
            count() len, sum(bytes) total {f", topKState{top_k}(page) top" if with_top else ""}
        from file('{events}', Parquet) group by day, country
        settings engine_file_truncate_on_insert = 1
    """
    roll_up = f"""
        select country, uniqHLL12Merge(users) users, quantileDDMerge(0.01, 0.99)(p99) p99, sum(len), sum(total)
            {f", topKMerge{top_k}(top) top" if with_top else ""}
        from file('{stored}', Native) group by country
    """
    name = f"chdb, {TOP * load_factor:,} pages kept" if with_top else "chdb"
    return Engine(name, lambda: chdb.query(build), lambda: pl.DataFrame(chdb.query(roll_up, "ArrowTable")), stored)


def duck(events: Path, stored: Path, with_top: bool) -> Engine:
    """The database stays open, so the roll-up finds its table in memory."""
    connection = duckdb.connect(stored)
    connection.sql("set enable_progress_bar = false")
    build = f"""
        create or replace table daily as
        select ts::date as day, country, approx_count_distinct("user") export_state as users,
            approx_quantile(latency, 0.99) export_state as p99, count(*) as len, sum(bytes) as total
            {f", approx_top_k(page, {TOP}) export_state as top" if with_top else ""}
        from '{events}' group by all;
        checkpoint
    """
    roll_up = f"""
        select country, finalize(combine_aggr(users)) as users, finalize(combine_aggr(p99)) as p99, sum(len), sum(total)
            {", finalize(combine_aggr(top)) as top" if with_top else ""}
        from daily group by country
    """
    return Engine("DuckDB", lambda: connection.sql(build), lambda: connection.sql(roll_up).pl(), stored)


def exact_answers(events: Path) -> pl.DataFrame:
    top = pl.col("page").value_counts(sort=True).head(TOP).struct.field("page")
    answers = {"users": pl.col("user").n_unique(), "p99": pl.col("latency").quantile(0.99), "top": top}
    return pl.scan_parquet(events).group_by("country").agg(**answers).sort("country").collect()


def errors(result: pl.DataFrame, exact: pl.DataFrame) -> list[str]:
    """Return the root mean square of the relative errors of the users and of p99, and the share of top pages missed."""
    result = result.sort("country")
    assert result["country"].equals(exact["country"])
    cells = [f"{((result[name] / exact[name] - 1) ** 2).mean() ** 0.5:.1%}" for name in ("users", "p99")]
    if "top" not in result:
        return [*cells, ""]
    pages = result["top"]
    if pages.dtype.inner == pl.Struct:  # Ours come with their counts.
        pages = pages.list.eval(pl.element().struct.field("value"))
    return [*cells, f"{exact['top'].list.set_difference(pages).list.len().mean() / TOP:.1%}"]


def compare(folder: Path, exact: pl.DataFrame, with_top: bool) -> list[list[str]]:
    makers = [
        ours,
        partial(ours, storing=FOR_SPEED),
        clickhouse,
        *[partial(clickhouse, load_factor=100)] * with_top,
        duck,
    ]
    engines = [make(events_file(), folder / f"{i}.db", with_top) for i, make in enumerate(makers)]
    race((engine.build for engine in engines), rounds=1, repeats=1)
    sizes = [engine.stored.stat().st_size for engine in engines]  # DuckDB's file grows when a table is replaced.
    builds = race((engine.build for engine in engines), rounds=4, repeats=1)
    roll_ups = race((engine.roll_up for engine in engines), rounds=4, repeats=2)
    rows = [["**With top pages**" if with_top else "**Without top pages**", *[""] * 6]]
    for engine, size, build, roll_up in zip(engines, sizes, builds, roll_ups, strict=True):
        times = (
            ms(seconds) if engine in engines[:2] else f"{ms(seconds)} ({seconds / our_seconds:.1f})"
            for seconds, our_seconds in [(build, builds[0]), (roll_up, roll_ups[0])]
        )
        rows.append([engine.name, *times, megabytes(size), *errors(engine.roll_up(), exact)])
    inputs = pl.scan_parquet(events_file()).drop([] if with_top else "page"), pl.scan_parquet(engines[0].stored)
    return [*rows, ["Polars, only reading", *map(ms, race(partial(only_read, source) for source in inputs)), *[""] * 4]]


def main() -> None:
    exact, rows = exact_answers(events_file()), []
    for with_top in (False, True):
        with tempfile.TemporaryDirectory() as folder:
            rows += compare(Path(folder), exact, with_top)
    header = ["", "Build and store", "Roll up", "Stored", "Error of users", "Error of p99", "Top pages missed"]
    publish("whole-job", header, rows)


if __name__ == "__main__":
    main()
