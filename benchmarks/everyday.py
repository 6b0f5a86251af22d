"""`min_by`, `max_by`, `having`, time windows and `stats` on 10 million rows in memory, beside Polars' own."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from common import as_emails, ms, publish, race
from polars.testing import assert_frame_equal

import polars_sketch as sketch

ROWS = 10_000_000
GROUP_COUNTS = (0, 100, 10_000, 1_000_000)
MICROSECONDS_PER_YEAR = 365 * 86_400 * 10**6
amount = pl.col("amount")

# A query's name, the names of its keys, our way to run it, and Polars' way.
Case = tuple[str, list[str], Callable[[], pl.DataFrame], pl.LazyFrame]


def make_events(group_count: int) -> pl.DataFrame:
    """A year of events in the order of their times. No two have the same time or amount."""
    random = np.random.default_rng(0)
    times = pl.Series(np.arange(ROWS) * (MICROSECONDS_PER_YEAR // ROWS)).cast(pl.Datetime("us", "Europe/Oslo"))
    columns = {"time": times, "user": random.integers(0, 10**6, ROWS), "amount": random.permutation(ROWS) / 100}
    frame = pl.DataFrame({**columns, "key": random.integers(0, max(group_count, 1), ROWS)})
    return frame.with_columns(as_emails("user").alias("email")).rechunk()


def grouped_cases(frame: pl.DataFrame, keys: list[str]) -> Iterator[Case]:
    def in_polars(*aggs: pl.Expr) -> pl.LazyFrame:
        return frame.lazy().group_by(keys).agg(aggs) if keys else frame.lazy().select(aggs)

    grouped = sketch.group_by(frame, keys)
    for name, agg in {
        "`max_by` of a number": pl.col("user").max_by(amount),
        "`max_by` of text, by time": pl.col("email").max_by("time"),
        "`min_by`, compared by text": pl.col("user").min_by("email"),
    }.items():
        yield name, keys, partial(grouped.agg, agg), in_polars(agg)
    stats = sketch.stats(amount).sketch
    ours = partial(grouped.agg, stats.mean(), std=stats.std())
    yield "`stats`, against `mean` and `std`", keys, ours, in_polars(amount.mean(), amount.std().alias("std"))
    if keys:
        predicate = amount.mean() > 50_000
        theirs = frame.lazy().group_by(keys).having(predicate).agg(amount.sum())
        yield "`having` a mean, and a sum", keys, partial(grouped.having(predicate).agg, amount.sum()), theirs


def window_cases(frame: pl.DataFrame) -> Iterator[Case]:
    shuffled, aggs = frame.sample(fraction=1, shuffle=True, seed=0), [pl.len(), amount.sum()]
    for order, rows, sorted_rows in (
        ("sorted", frame, frame.lazy()),
        ("shuffled", shuffled, shuffled.lazy().sort("time")),
    ):
        for keys in ([], ["key"]):
            options: dict[str, Any] = {"every": "1d", "group_by": keys or None}
            ours = partial(sketch.group_by_dynamic(rows, "time", **options).agg, aggs)
            theirs = sorted_rows.group_by_dynamic("time", **options).agg(aggs)
            yield f"Daily windows, {order} rows", [*keys, "time"], ours, theirs


def measure(case: Case) -> str:
    """Check that the results agree. Return our time, and our speed over the faster of Polars' two engines."""
    _, keys, ours, theirs = case
    assert_frame_equal(*(result.sort(keys) if keys else result for result in (ours(), theirs.collect())))
    engines = [partial(theirs.collect, engine=engine) for engine in ("in-memory", "streaming")]
    our_time, *their_times = race([ours, *engines], rounds=3, repeats=1)
    return f"{ms(our_time)} ({min(their_times) / our_time:.2f})"


def main() -> None:
    cells: dict[str, dict[int, str]] = {}
    for group_count in GROUP_COUNTS:
        frame = make_events(group_count)
        for case in grouped_cases(frame, ["key"] if group_count else []):
            cells.setdefault(case[0], {})[group_count] = measure(case)
    for case in window_cases(make_events(100)):
        cells.setdefault(case[0], {})[100 if "key" in case[1] else 0] = measure(case)
    header = ["Query", *(f"{count:,} keys" if count else "No keys" for count in GROUP_COUNTS)]
    publish(
        "everyday", header, [[name, *(row.get(count, "") for count in GROUP_COUNTS)] for name, row in cells.items()]
    )


if __name__ == "__main__":
    main()
