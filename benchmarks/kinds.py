"""How fast each distinct counter builds, beside `theta`, on the two shapes with 100 groups."""

from functools import partial

from common import aggregate, events, ms, publish, race

import polars_sketch as sketch

OPTIONS = {name: {} for name in ("theta", "hll", "pcsa", "loglog", "mincount", "linear_count", "recordinality")}
OPTIONS["threshold"] = {"t": 100_000}


def main() -> None:
    columns = []
    for frame in (events(100), events(100, strings=True)):
        builders = [getattr(sketch, name)("v", **options) for name, options in OPTIONS.items()]
        plain = [aggregate(frame, builder).collect for builder in builders]
        flat = [partial(sketch.group_by(frame, "k").agg, builder) for builder in builders]
        for queries in (plain, flat):
            seconds = race(queries, rounds=3)
            columns.append([f"{ms(elapsed)} ({elapsed / seconds[0]:.2f})" for elapsed in seconds])
    header = ["Kind", "Int64, expression", "Int64, flat memory", "String, expression", "String, flat memory"]
    publish("kinds", header, zip((f"`{name}`" for name in OPTIONS), *columns, strict=True))


if __name__ == "__main__":
    main()
