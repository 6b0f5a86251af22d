"""The 99th percentile of 20 million log-normal floats, and merging stored quantile sketches, beside the peers."""

from functools import partial

import datasketches
import numpy as np
import polars as pl
from common import ROWS, aggregate, datafusion_with, duckdb_with, events, geometric_mean, in_sql, ms, publish, race

import polars_sketch as sketch

Q = 0.99
BUILDERS = (sketch.exp_histogram, sketch.kll)


def in_datasketches(groups: list[np.ndarray]) -> list[float]:
    """Its rows come already grouped, which is not timed."""
    found = []
    for values in groups:
        kll = datasketches.kll_doubles_sketch(200)
        kll.update(values)
        found.append(kll.get_quantile(Q, inclusive=True))
    return found


def in_key_order(result: object) -> pl.Series:
    frame = pl.DataFrame({"v": result} if isinstance(result, list) else result)
    return (frame.sort("k") if "k" in frame.columns else frame)["v"]


def building() -> None:
    rows, ratios = [], []
    for groups in (0, 100, 10_000):
        frame = events(groups).with_columns(v=np.random.default_rng(0).lognormal(3, 1, ROWS))
        keys, v = frame.drop("v").columns, pl.col("v")
        parts = frame.sort("k", maintain_order=True).partition_by("k") if keys else [frame]
        sql = f"select {'k, ' * len(keys)}{{}}(v, {Q}) v from t{' group by k' * len(keys)}"
        queries = [
            *(partial(sketch.group_by(frame, keys).agg, builder("v").sketch.quantile(Q)) for builder in BUILDERS),
            aggregate(frame, v.quantile(Q, "equiprobable")).collect,
            aggregate(frame, v.approx_quantile(Q)).collect,
            in_sql(duckdb_with(frame), sql.format("approx_quantile")),
            in_sql(datafusion_with(frame), sql.format("approx_percentile_cont")),
            partial(in_datasketches, [part["v"].to_numpy(writable=True) for part in parts]),
        ]
        found = [in_key_order(query()) for query in queries]
        seconds = [*race(queries[:3], rounds=3), *race(queries[3:], rounds=2, repeats=1)]
        errors = [((result / found[2] - 1) ** 2).mean() ** 0.5 for result in found]
        ratios.append([min(seconds[2:6]) / seconds[0], min(seconds[2:6]) / seconds[1], seconds[6] / seconds[1]])
        cells = (f"{ms(elapsed)} ({error:.1%})" for elapsed, error in zip(seconds, errors, strict=True))
        rows.append([f"{groups:,}" if groups else "None", *cells, *(f"{ratio:.2f}" for ratio in ratios[-1])])
    rows.append(
        ["Geometric mean", *[""] * 7, *(f"**{geometric_mean(column):.2f}**" for column in zip(*ratios, strict=True))]
    )
    header = ["Groups", "`exp_histogram`", "`kll`", "Polars, exact", "Polars, approximate", "DuckDB", "DataFusion"]
    header += [
        "`datasketches`",
        "`exp_histogram` over the fastest engine",
        "`kll` over it",
        "`kll` over `datasketches`",
    ]
    publish("quantiles", header, rows, "duckdb", "datafusion", "datasketches")


def kll_loop(serialized_sketches: list[bytes]) -> float:
    merged = datasketches.kll_doubles_sketch(200)
    for serialized in serialized_sketches:
        merged.merge(datasketches.kll_doubles_sketch.deserialize(serialized))
    return merged.get_quantile(Q, inclusive=True)


def merging() -> None:
    random, number, each = np.random.default_rng(0), 50_000, 1000
    frame = pl.DataFrame({"k": np.arange(number).repeat(each), "v": random.lognormal(3, 1, number * each)})
    stored = frame.sketch.group_by("k").agg(builder("v").alias(builder.__name__) for builder in BUILDERS)
    queries = {
        f"`{name}`": partial(stored.select, sketch.merge(name).sketch.quantile(Q)) for name in stored.columns[1:]
    }
    queries["`datasketches` KLL loop"] = partial(kll_loop, stored["kll"].to_list())
    seconds, true = race(queries.values(), rounds=3), frame["v"].quantile(Q)
    errors = [abs(np.asarray(query()).item() / true - 1) for query in queries.values()]
    rows = [
        [name, ms(elapsed), f"{error:.1%}", f"{seconds[-1] / elapsed:.2f}"]
        for name, elapsed, error in zip(queries, seconds, errors, strict=True)
    ]
    publish(
        "quantile-merging",
        ["50,000 sketches of 1,000 values", "Time", "Error", "Speed over the loop"],
        rows,
        "datasketches",
    )


if __name__ == "__main__":
    building()
    merging()
