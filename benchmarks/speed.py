"""Distinct counts on eight shapes of data, beside the engines' built-ins."""

import itertools
from functools import partial

import polars as pl
from common import aggregate, datafusion_with, duckdb_with, events, geometric_mean, in_sql, ms, publish, race, timed

import polars_sketch as sketch

SHAPES = list(itertools.product([False, True], [0, 100, 10_000, 1_000_000]))


def sql(frame: pl.DataFrame, function: str) -> str:
    grouped = "k" in frame.columns
    return f"select k, {function}(v) v from t group by k" if grouped else f"select {function}(v) v from t"


def in_flat_memory(frame: pl.DataFrame) -> pl.DataFrame:
    keys = frame.drop("v").columns
    return sketch.group_by(frame, *keys).agg(sketch.hll("v").sketch.estimate())


def with_error(seconds: float, counts: object, exact: pl.DataFrame) -> str:
    """The time, and the root mean square of the groups' relative errors."""
    found, true = (side.sort("k")["v"] if "k" in side.columns else side["v"] for side in (pl.DataFrame(counts), exact))
    return f"{ms(seconds)} ({((found / true - 1) ** 2).mean() ** 0.5:.1%})"


def main() -> None:
    plain_rows, flat_rows, ratios = [], [], []
    for strings, groups in SHAPES:
        frame = events(groups, strings=strings)
        shape = f"{'String' if strings else 'Int64'}, {f'{groups:,}' if groups else 'no'} groups"
        queries = [
            aggregate(frame, pl.col("v").n_unique()).collect,
            aggregate(frame, sketch.hll("v").sketch.estimate()).collect,
            partial(in_flat_memory, frame),
            aggregate(frame, pl.col("v").approx_n_unique()).collect,
            in_sql(duckdb_with(frame), sql(frame, "approx_count_distinct")),
            in_sql(datafusion_with(frame), sql(frame, "approx_distinct")),
        ]
        exact, *counts = (query() for query in queries)
        exact_time, times = timed(queries[0], 2)[0], race(queries[1:], *((2, 1) if groups > 10_000 else (4, 2)))
        plain, flat, *peers = (
            (elapsed, with_error(elapsed, found, exact)) for elapsed, found in zip(times, counts, strict=True)
        )
        polars = peers[0]
        ratios.append([exact_time / plain[0], plain[0] / polars[0], min(peers)[0] / flat[0]])
        plain_rows.append([shape, plain[1], ms(exact_time), polars[1], *(f"{ratio:.2f}" for ratio in ratios[-1][:2])])
        flat_rows.append([shape, flat[1], *(text for _, text in peers), f"{ratios[-1][2]:.2f}"])
    means = [f"**{geometric_mean(column):.2f}**" for column in zip(*ratios, strict=True)]
    publish(
        "flat",
        ["Shape", "`sketch.group_by`", "Polars", "DuckDB", "DataFusion", "Speed over the fastest"],
        [*flat_rows, ["Geometric mean", "", "", "", "", means[2]]],
        "duckdb",
        "datafusion",
    )
    publish(
        "expression",
        ["Shape", "`hll`", "`n_unique`", "`approx_n_unique`", "Speed over `n_unique`", "Time over `approx_n_unique`"],
        [*plain_rows, ["Geometric mean", "", "", "", *means[:2]]],
    )


if __name__ == "__main__":
    main()
