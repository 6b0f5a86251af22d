"""The fixed cost of a query, on 1,000 rows."""

import polars as pl
from common import aggregate, events, ms, publish, race, timed

import polars_sketch as sketch


def main() -> None:
    frame, count = events(10, rows=1000), sketch.estimate("v")
    queries = {
        "Polars' `approx_n_unique`, lazy": lambda: aggregate(frame, pl.col("v").approx_n_unique()).collect(),
        "Expression, lazy": lambda: aggregate(frame, sketch.hll("v").sketch.estimate()).collect(),
        "`sketch.group_by`, eager": lambda: frame.sketch.group_by("k").agg(sketch.hll("v")).with_columns(count),
        "`sketch.group_by`, lazy": lambda: (
            frame.lazy().sketch.group_by("k").agg(sketch.hll("v")).with_columns(count).collect()
        ),
    }
    seconds = dict(zip(queries, race(queries.values(), rounds=100, repeats=20), strict=True))
    native = next(iter(seconds.values()))
    rows = [[name, ms(elapsed), ms(elapsed - native)] for name, elapsed in seconds.items()]
    live = sketch.Accumulator(sketch.hll("v"), by="k")
    live.update(events(1_000_000, rows=2_000_000))
    rows.append(["`Accumulator.update`, beside 865,000 groups", ms(timed(lambda: live.update(frame), 500)[0]), ""])
    publish("small", ["1,000 rows in 10 groups", "Time", "Over Polars' own"], rows)


if __name__ == "__main__":
    main()
