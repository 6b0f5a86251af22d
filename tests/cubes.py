"""Small cubes, and what one pass over their rows gives."""

import os
from pathlib import Path

import numpy as np
import polars as pl
from deltalake import DeltaTable
from polars.testing import assert_frame_equal

import polars_sketch as sketch

KEYS = ["day", "country"]
MEASURES = [sketch.hll("user", lg_k=6), pl.len(), pl.sum("n"), pl.mean("ms")]


def events(seed, rows=40, days=(0, 1, 2)):
    random = np.random.default_rng(seed)
    return pl.DataFrame(
        {
            "day": random.choice(days, rows),
            "country": pl.Series(["se", "no", None]).gather(random.integers(0, 3, rows)),
            "user": random.integers(0, 500, rows),
            "n": random.integers(-5, 100, rows),
            "ms": random.lognormal(3, 1, rows),
        }
    )


def new_cube(*more_measures, path="cube", **options):
    return sketch.Cube(path, MEASURES, *more_measures, by=KEYS, **options)


def save(path, frame):
    """Write a Parquet file, which appears at once."""
    path = Path(path)
    frame.write_parquet(unfinished := path.with_name(f".{path.name}"), mkdir=True)
    os.replace(unfinished, path)
    return frame


def actions(changes):
    """The result of a sync, by each file's path from the current folder."""
    return {os.path.relpath(source): action for source, action in changes.rows()}


def one_pass(frames, measures, by):
    """Polars' own aggregation."""
    rows = pl.concat(frames, how="diagonal_relaxed")
    return rows.group_by(by).agg(measures).sort(pl.nth(range(len(by)))) if by else rows.select(measures)


def assert_holds(cube, frames, measures=MEASURES, keys=KEYS):
    for by in keys, keys[-1:], []:
        assert_frame_equal(cube.rollup(by).collect(), one_pass(frames, measures, by), rel_tol=1e-12)


def version_of(path="cube"):
    return DeltaTable(path).version()


def files_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
