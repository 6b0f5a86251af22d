"""Distinct counts on eight shapes of data, beside the engines' built-ins."""

import itertools

import polars as pl
from common import aggregate, events, geometric_mean, ms, publish, timed

import polars_sketch as sketch

SHAPES = list(itertools.product([False, True], [0, 100, 10_000, 1_000_000]))


def error(counts: pl.DataFrame, exact: pl.DataFrame) -> str:
    """The root mean square of the groups' relative errors."""
    found, true = (one.sort("k")["v"] if "k" in one.columns else one["v"] for one in (counts, exact))
    return f"{((found / true - 1) ** 2).mean() ** 0.5:.1%}"


def main() -> None:
    rows, over_exact, over_builtin = [], [], []
    for strings, groups in SHAPES:
        frame = events(groups, strings=strings)
        shape = f"{'String' if strings else 'Int64'}, {f'{groups:,}' if groups else 'no'} groups"
        exact_time, exact = timed(aggregate(frame, pl.col("v").n_unique()).collect, 3)
        builtin_time, builtin = timed(aggregate(frame, pl.col("v").approx_n_unique()).collect)
        plain_time, plain = timed(aggregate(frame, sketch.hll("v").sketch.estimate()).collect)
        over_exact.append(exact_time / plain_time)
        over_builtin.append(plain_time / builtin_time)
        rows.append(
            [
                shape,
                f"{ms(plain_time)} ({error(plain, exact)})",
                ms(exact_time),
                f"{ms(builtin_time)} ({error(builtin, exact)})",
                f"{over_exact[-1]:.1f}",
                f"{over_builtin[-1]:.2f}",
            ]
        )
    rows.append(
        ["Geometric mean", "", "", "", f"{geometric_mean(over_exact):.1f}", f"{geometric_mean(over_builtin):.2f}"]
    )
    header = [
        "Shape",
        "`hll`",
        "`n_unique`",
        "`approx_n_unique`",
        "Speed over `n_unique`",
        "Time over `approx_n_unique`",
    ]
    publish("expression", header, rows)


if __name__ == "__main__":
    main()
