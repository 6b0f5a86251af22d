"""Queries on 10 million rows in memory, beside the same queries in Polars alone."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from common import as_emails, ms, publish, race
from polars.testing import assert_frame_equal

import polars_sketch as sketch

ROWS, USERS = 10_000_000, 1_000_000
GROUP_COUNTS = (0, 100, 10_000, 1_000_000)
MICROSECONDS_PER_YEAR = 365 * 86_400 * 10**6
amount, user = pl.col("amount"), pl.col("user")


class Case(NamedTuple):
    """Two ways to answer one question. If `sort_by` is not None, the results must be equal after sorting by it."""

    name: str
    ours: Callable[[], pl.DataFrame]
    theirs: pl.LazyFrame
    sort_by: list[str] | None = None


def make_events(group_count: int) -> pl.DataFrame:
    """A year of events in the order of their times. No two have the same time or amount."""
    random = np.random.default_rng(0)
    times = pl.Series(np.arange(ROWS) * (MICROSECONDS_PER_YEAR // ROWS)).cast(pl.Datetime("us", "Europe/Oslo"))
    columns = {"time": times, "user": random.integers(0, USERS, ROWS), "amount": random.permutation(ROWS) / 100}
    keys = random.integers(-(2**62), 2**62, max(group_count, 1))
    frame = pl.DataFrame({**columns, "key": random.choice(keys, ROWS)})
    return frame.with_columns(as_emails("user").alias("email")).rechunk()


def grouped_cases(frame: pl.DataFrame, keys: list[str]) -> Iterator[Case]:
    def in_polars(*aggs: pl.Expr) -> pl.LazyFrame:
        return frame.lazy().group_by(keys).agg(aggs) if keys else frame.lazy().select(aggs)

    def ours(*aggs: pl.Expr) -> Callable[[], pl.DataFrame]:
        return partial(sketch.group_by(frame, keys).agg, aggs)

    count, p99 = sketch.hll(user).sketch.estimate(), sketch.exp_histogram(amount).sketch.quantile(0.99)
    yield Case("`hll`, against `n_unique`", ours(count), in_polars(user.n_unique()))
    yield Case("`hll`, against `approx_n_unique`", ours(count), in_polars(user.approx_n_unique()))
    yield Case("The same in Polars' own `group_by`", in_polars(count).collect, in_polars(user.approx_n_unique()))
    yield Case("`exp_histogram`, against `quantile`", ours(p99), in_polars(amount.quantile(0.99)))
    stats = sketch.stats(amount).sketch
    moments = ours(stats.mean(), stats.std().alias("std")), in_polars(amount.mean(), amount.std().alias("std"))
    yield Case("`stats`, against `mean` and `std`", *moments, keys)
    latest = pl.col("email").max_by("time")
    yield Case("`max_by` of text, by time", ours(latest), in_polars(latest), keys)


def window_case(frame: pl.DataFrame, keys: list[str]) -> Case:
    options: dict[str, Any] = {"every": "1d", "group_by": keys or None}
    ours = partial(sketch.group_by_dynamic(frame, "time", **options).agg, pl.len(), amount.sum())
    theirs = frame.lazy().group_by_dynamic("time", **options).agg(pl.len(), amount.sum())
    return Case("A count and a sum in daily windows", ours, theirs, [*keys, "time"])


def membership_cases(frame: pl.DataFrame) -> Iterator[Case]:
    for name, column in [("integers below a million", "user"), ("text", "email")]:
        members = frame.filter(user % 5 == 0).select(pl.col(column).unique())
        bloom = pl.lit(members.select(sketch.bloom(column, capacity=members.height)).item())
        ours = frame.lazy().select(sketch.contains(bloom, pl.col(column))).collect
        theirs = frame.lazy().select(pl.col(column).is_in(members[column].implode()))
        yield Case(f"`contains`, against `is_in`: {name}", ours, theirs)


def cases(group_count: int) -> Iterator[Case]:
    frame, keys = make_events(group_count), ["key"] if group_count else []
    yield from grouped_cases(frame, keys)
    if group_count <= 100:
        yield window_case(frame, keys)
    if not group_count:
        yield from membership_cases(frame)


def measure(case: Case) -> str:
    """Return our time, and our speed over the faster of Polars' two engines."""
    _, ours, theirs, sort_by = case
    if sort_by is not None:
        assert_frame_equal(*(result.sort(sort_by) if sort_by else result for result in (ours(), theirs.collect())))
    engines = [partial(theirs.collect, engine=engine) for engine in ("in-memory", "streaming")]
    our_time, *their_times = race([ours, *engines], rounds=3, repeats=1)
    return f"{ms(our_time)} ({min(their_times) / our_time:.2f})"


def main() -> None:
    cells: dict[str, dict[int, str]] = {}
    for group_count in GROUP_COUNTS:
        for case in cases(group_count):
            cells.setdefault(case.name, {})[group_count] = measure(case)
    header = ["Query", *(f"{count:,} groups" if count else "No keys" for count in GROUP_COUNTS)]
    rows = [[name, *(row.get(count, "") for count in GROUP_COUNTS)] for name, row in cells.items()]
    publish("in-memory", header, rows)


if __name__ == "__main__":
    main()
