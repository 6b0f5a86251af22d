"""Frequency sketches of 20 million Zipf-distributed strings in 100 groups, beside exact counts and peers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import datasketches
import numpy as np
import polars as pl
from common import POSSIBLE_VALUES, ROWS, as_emails, duckdb_with, events, in_sql, ms, publish, race, timed

import polars_sketch as sketch


def in_datasketches(groups: list[list[str]], new_sketch: Callable[[], Any]) -> None:
    """Its rows come already grouped and as Python strings, which is not timed."""
    for values in groups:
        update = new_sketch().update
        for value in values:
            update(value)


def main() -> None:
    values = np.random.default_rng(0).zipf(1.2, ROWS) % POSSIBLE_VALUES
    frame = events(100).with_columns(v=values).with_columns(as_emails("v")).rechunk()
    queries = {"Polars `group_by(key, value).len()`, exact": frame.lazy().group_by("k", "v").len().collect}
    for name in ("approx_top_k", "frequent_items", "count_sketch", "count_min", "distinct_sample", "ams", "exact"):
        queries[f"`{name}`"] = partial(sketch.group_by(frame, "k").agg, getattr(sketch, name)("v"))
    duck, sql = duckdb_with(frame), "select k, approx_top_k(v, {}) from t group by k"
    queries["DuckDB `approx_top_k(v, 10)`"] = in_sql(duck, sql.format(10))
    seconds = dict(zip(queries, race(queries.values(), rounds=5, repeats=1), strict=True))
    seconds["DuckDB `approx_top_k(v, 1024)`"] = timed(in_sql(duck, sql.format(1024)), 1)[0]

    groups = frame.group_by("k").agg(pl.col("v"))["v"].to_list()
    for name, new_sketch in {
        "frequent_strings_sketch(11)": partial(datasketches.frequent_strings_sketch, 11),
        "count_min_sketch(5, 4096)": partial(datasketches.count_min_sketch, 5, 4096),
    }.items():
        seconds[f"`datasketches.{name}`, one thread"] = timed(partial(in_datasketches, groups, new_sketch), 1)[0]

    exact = next(iter(seconds.values()))
    rows = [[name, ms(elapsed), f"{exact / elapsed:.2f}"] for name, elapsed in seconds.items()]
    publish("frequencies", ["", "Time", "Speed over Polars' exact count"], rows, "duckdb", "datasketches")


if __name__ == "__main__":
    main()
