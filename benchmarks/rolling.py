"""Rolling merges of daily sketches, by the length of the window."""

from functools import partial

import polars as pl
from common import ms, publish, race
from report import events_file

import polars_sketch as sketch

DAYS = 7, 30, 90
BUILDERS = {
    "hll": "user",
    "theta": "user",
    "compact_count": "user",
    "exp_histogram": "latency",
    "kll": "latency",
    "frequent_items": "page",
}


def rolled(daily: pl.DataFrame, days: int) -> pl.DataFrame:
    return daily.rolling("day", period=f"{days}d", group_by="country").agg(sketch.merge("sketch"))


def main() -> None:
    grouped, rows = sketch.group_by(pl.scan_parquet(events_file()), "country", day=pl.col("ts").dt.date()), []
    for name, column in BUILDERS.items():
        daily = grouped.agg(sketch=getattr(sketch, name)(column)).collect().sort("country", "day")
        seconds = race([partial(rolled, daily, days) for days in DAYS], rounds=4)
        first, last = (rolled(daily, days)["sketch"].bin.size().cast(pl.Int64).sum() for days in (DAYS[0], DAYS[-1]))
        rows.append([f"`{name}`", *map(ms, seconds), f"{seconds[-1] / seconds[0]:.1f}", f"{last / first:.1f}"])
    header = ["Kind", *(f"{days} days" for days in DAYS), "Time, 90 over 7", "Bytes of the result, 90 over 7"]
    publish("rolling", header, rows)


if __name__ == "__main__":
    main()
