"""How time grows with ten times the rows, the groups or the stored sketches."""

from functools import partial

import numpy as np
import polars as pl
from common import aggregate, events, ms, publish, race
from merging import stored

import polars_sketch as sketch


def one_giant(scale: int) -> pl.DataFrame:
    """Nine rows in ten in one group, and the others two to a group."""
    rows = np.random.default_rng(0).permutation(2_000_000 * scale)
    return events(0, rows=len(rows)).with_columns(k=np.where(rows < len(rows) // 10, rows // 2, -1))


CASES = {
    "Rows, 2 to 20 million, in 100 groups": lambda scale: events(100, rows=2_000_000 * scale),
    "Groups of 20 rows, 100,000 to 1,000,000": lambda scale: events(100_000 * scale, rows=2_000_000 * scale),
    "The same with sorted keys": lambda scale: events(100_000 * scale, rows=2_000_000 * scale).sort("k"),
    "One giant group among 100,000 to 1,000,000 tiny ones": one_giant,
    "Stored `hll` sketches, 5,000 to 50,000, merged": lambda scale: stored(sketch.hll, 5000 * scale),
}


def main() -> None:
    rows = []
    for name, make in CASES.items():
        frames = make(1), make(10)
        expr = sketch.merge("s") if "s" in frames[0].columns else sketch.hll("v")
        keys = ["k"] if "k" in frames[0].columns else []
        plain = race(aggregate(frame, expr).collect for frame in frames)
        flat = race(partial(sketch.group_by(frame, *keys).agg, expr) for frame in frames)
        exact = race((aggregate(frame, pl.col("v").n_unique()).collect for frame in frames), 2) if keys else []
        rows.append(
            [name, *(f"{ms(t[0])} to {ms(t[1])} ({t[1] / t[0]:.1f})" if t else "" for t in (plain, flat, exact))]
        )
    publish("scaling", ["Ten times the", "Expression", "`sketch.group_by`", "Polars' `n_unique`"], rows)


if __name__ == "__main__":
    main()
