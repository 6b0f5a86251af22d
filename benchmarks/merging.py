"""Merging stored sketches, beside a `datasketches` union loop."""

from collections.abc import Callable
from functools import partial

import datasketches
import numpy as np
import polars as pl
from common import megabytes, ms, publish, race
from compactness import merged_cpc, telling

import polars_sketch as sketch

VALUES = 10_000


def stored(builder: Callable[..., pl.Expr], number: int) -> pl.DataFrame:
    """Sketches of 10,000 values each, none shared."""
    lists = pl.int_ranges("start", pl.col("start") + VALUES).list.agg(builder(pl.element()))
    starts = pl.DataFrame({"start": np.arange(number) * VALUES})
    return pl.concat([some.select(s=lists) for some in starts.iter_slices(1000)], rechunk=True)


def hll_loop(serialized_sketches: list[bytes]) -> float:
    union = datasketches.hll_union(12)
    for serialized in serialized_sketches:
        union.update(datasketches.hll_sketch.deserialize(serialized))
    return union.get_estimate()


def theta_loop(serialized_sketches: list[bytes]) -> float:
    union = datasketches.theta_union(12)
    for serialized in serialized_sketches:
        union.update(datasketches.compact_theta_sketch.deserialize(serialized))
    return union.get_result().get_estimate()


def cpc_loop(serialized_sketches: list[bytes]) -> float:
    union = datasketches.cpc_union(11)
    for serialized in serialized_sketches:
        union.update(datasketches.cpc_sketch.deserialize(serialized))
    return union.get_result().get_estimate()


def serialized_cpc_sketches(number: int) -> list[bytes]:
    """CPC sketches of the same values as `stored` has."""
    first = pl.int_range(VALUES, eager=True)
    return [merged_cpc(telling(first + at * VALUES, 11), 11)[1] for at in range(number)]


def main() -> None:
    rows = []
    kinds = [
        (sketch.hll, hll_loop, 50_000),
        (sketch.compact_count, cpc_loop, 50_000),
        (sketch.theta, theta_loop, 10_000),
    ]
    for builder, loop, number in kinds:
        frame = stored(builder, number)
        serialized_sketches = serialized_cpc_sketches(number) if loop is cpc_loop else frame["s"].to_list()
        merge, unite = partial(frame.select, sketch.merge("s").sketch.estimate()), partial(loop, serialized_sketches)
        assert abs(merge().item() / unite() - 1) < (0.02 if loop is cpc_loop else 0.005)
        ours, theirs = race([merge, unite])
        name = f"{number:,} `{builder.__name__}`, {megabytes(frame['s'].bin.size().sum())}"
        rows.append([name, ms(ours), ms(theirs), f"{theirs / ours:.1f}"])
    publish("merging", ["Sketches", "`merge`", "The loop", "Speed"], rows)


if __name__ == "__main__":
    main()
