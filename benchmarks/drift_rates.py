"""How often `drift` raises a false alarm, and how often it detects a fault, over seeded trials."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from common import publish

import polars_sketch as sketch

TRIALS, TRIALS_AT_ONCE = 1000, 50
Random = np.random.Generator
# Gives the values of one day. The reference is day 0, and the current table is day 1.
Column = Callable[[Random, int, int], Any]


class Case(NamedTuple):
    name: str
    column: Column
    rows: tuple[int, int]
    fault: str = ""
    damage: Callable[[Random, pl.Series], Any] = lambda random, values: values


def amounts(random: Random, rows: int, day: int) -> Any:
    return random.lognormal(4, 1, rows)


def texts(draw: Callable[[Random, int], Any]) -> Column:
    return lambda random, rows, day: "v" + pl.Series(draw(random, rows)).cast(pl.String)


def ids(random: Random, rows: int, day: int) -> Any:
    return day * 2 * rows + random.permutation(2 * rows)[:rows]


def times(random: Random, rows: int, day: int) -> Any:
    return pl.Series((20_000 + day) * 86_400_000 + random.integers(0, 86_400_000, rows)).cast(pl.Datetime("ms"))


def in_some_rows(share: float, change: Callable[[pl.Series], Any]) -> Callable[[Random, pl.Series], Any]:
    return lambda random, values: pl.select(
        pl.when(pl.Series(random.random(len(values)) < share)).then(change(values)).otherwise(values)
    ).to_series()


pages = texts(lambda random, rows: random.zipf(1.2, rows) % 10**7)
codes = texts(lambda random, rows: random.integers(0, 3000, rows))
countries = texts(lambda random, rows: random.zipf(1.7, rows) % 20)
tokens = texts(lambda random, rows: random.integers(0, 2**62, rows))
in_upper_case = in_some_rows(0.15, lambda values: values.str.to_uppercase())
DAYS, UNEQUAL, SMALL = (10_000, 10_000), (200_000, 50_000), (20_000, 30)
CASES = [
    Case("Amounts", amounts, DAYS),
    Case("Amounts", amounts, DAYS, "Half as much again", lambda random, values: values * 1.5),
    Case("Amounts", amounts, DAYS, "2% are null", in_some_rows(0.02, lambda values: None)),
    Case("Amounts", amounts, DAYS, "2% are multiplied by -1,000,000", in_some_rows(0.02, lambda values: values * -1e6)),
    Case("Skewed text", pages, UNEQUAL),
    Case("Skewed text", pages, (200_000, 1000)),
    Case("Skewed text", pages, UNEQUAL, "15% are one new value", in_some_rows(0.15, lambda values: pl.lit("XX"))),
    Case("Skewed text", pages, UNEQUAL, "15% are in upper case", in_upper_case),
    Case("Skewed text", pages, (200_000, 1000), "15% are in upper case", in_upper_case),
    Case("3,000 codes", codes, (30_000, 30_000)),
    Case("3,000 codes", codes, (30_000, 30_000), "15% are in upper case", in_upper_case),
    Case("Growing ids", ids, DAYS),
    Case("Growing ids", ids, DAYS, "Each is loaded twice", lambda random, values: pl.concat([values, values])),
    Case("Timestamps", times, DAYS),
    Case(
        "Timestamps",
        times,
        DAYS,
        "2% are in 1970",
        in_some_rows(0.02, lambda values: (values.cast(pl.Int64) // 1000).cast(values.dtype)),
    ),
    Case("Random tokens", tokens, DAYS),
    Case("Random tokens", tokens, DAYS, "15% are empty", in_some_rows(0.15, lambda values: pl.lit(""))),
    Case("Amounts", amounts, SMALL),
    Case("Amounts", amounts, SMALL, "Twice as much", lambda random, values: values * 2),
    Case("Amounts", amounts, SMALL, "Five times as much", lambda random, values: values * 5),
    Case("20 countries", countries, SMALL),
    Case("20 countries", countries, SMALL, "Half are one new value", in_some_rows(0.5, lambda values: pl.lit("XX"))),
]


def verdicts(case: Case, seeds: range) -> pl.Series:
    """Run one trial for each seed. Each is a group of the two profiles."""
    references, currents = [], []
    for seed in seeds:
        random = np.random.default_rng(seed)
        old, new = (pl.Series(case.column(random, rows, day)) for day, rows in enumerate(case.rows))
        if old.dtype == pl.String:  # Other values have other hashes, so each trial samples different ones.
            old, new = f"{seed}:" + old, f"{seed}:" + new
        references.append(pl.DataFrame({"trial": seed, "v": old}))
        currents.append(pl.DataFrame({"trial": seed, "v": case.damage(random, new)}))
    return sketch.drift(*(sketch.profile(pl.concat(side), by="trial") for side in (references, currents)))["drifted"]


def row_of(case: Case) -> list[str]:
    drifted = pl.concat(
        verdicts(case, range(start, start + TRIALS_AT_ONCE)) for start in range(0, TRIALS, TRIALS_AT_ONCE)
    )
    shares = (count / TRIALS for count in (drifted.sum(), drifted.null_count(), (~drifted).sum()))
    return [case.name, "{:,} and {:,}".format(*case.rows), case.fault or "None", *(f"{share:.1%}" for share in shares)]


if __name__ == "__main__":
    publish(
        "rates",
        ["Column", "Rows", "Fault", "Drifted", "Unclear", "Not drifted"],
        map(row_of, CASES),
        page="profiles.md",
    )
