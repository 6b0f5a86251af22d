"""Short ways to build and query single sketches."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl

import polars_sketch as sketch

ROOT = Path(__file__).parent.parent


def build(builder, values, dtype=None, **options):
    series = values if isinstance(values, pl.Series) else pl.Series(values, dtype=dtype)
    return series.to_frame("v").select(builder("v", **options)).item()


def column(sketches):
    return pl.DataFrame({"s": pl.Series(sketches, dtype=pl.Binary)})


def merged(sketches, **options):
    return column(sketches).select(sketch.merge("s", **options)).item()


def ask(query, stored, *arguments):
    return column([stored]).select(query("s", *arguments)).to_series().to_list()[0]


def ask_pair(query, left, right):
    return column([left]).with_columns(other=pl.lit(right, pl.Binary)).select(query("s", "other")).item()


def count(stored):
    return ask(sketch.estimate, stored)


def trials(builder, n, number, **options):
    """`number` independent sketches, in column "s", of `n` distinct values each."""
    starts = np.arange(number) * n + (n << 32)
    step = max(4_000_000 // n, 1)
    lists = pl.int_ranges("start", pl.col("start") + n).list.agg(builder(pl.element(), **options))
    return pl.concat(pl.DataFrame({"start": starts[at : at + step]}).select(s=lists) for at in range(0, number, step))


def run_python(*arguments, timeout=600, **environment):
    """The output of a new interpreter, which must succeed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, "PYTHONUTF8": "1", **environment},
        capture_output=True,
        encoding="utf-8",
        timeout=timeout,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
