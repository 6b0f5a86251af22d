"""Short ways to build and query single sketches."""

import itertools
import os
import struct
import subprocess
import sys
from pathlib import Path

import mmh3
import numpy as np
import polars as pl
import pytest

import polars_sketch as sketch

ROOT = Path(__file__).parent.parent
# Even without a dashboard, Dask's scheduler would take port 8787 for its health checks.
LOCAL_DASK = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}

# The marks of further seeds or sizes of a test that also runs by default. CI runs them on one version of Polars.
EXHAUSTIVE = [pytest.mark.slow, pytest.mark.newest_polars]


def slow_if(is_slow, *values, **options):
    """A test's parameters, marked as slow if the condition holds."""
    return pytest.param(*values, marks=[pytest.mark.slow] if is_slow else [], **options)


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


def zipf(rows, seed=0, exponent=1.3):
    return np.random.default_rng(seed).zipf(exponent, rows) % 1_000_000


def over_seeds(builder, values, number, **options):
    """Sketches of the same values under `number` seeds, in column "s"."""
    frame = pl.DataFrame({"v": values})
    wide = frame.select(builder("v", seed=1000 + at, **options).alias(str(at)) for at in range(number))
    return column(wide.row(0))


def resealed(stored):
    """Make the length and checksum of a sketch in our own format fit its bytes, as docs/formats.md defines them."""
    covered = struct.pack("<I", len(stored)) + stored[16:]
    checksum = mmh3.hash64(covered, int.from_bytes(stored[4:8], "little"), signed=False)[0] % 2**32
    return stored[:8] + struct.pack("<I", checksum) + covered


def state_parts(stored):
    """The dtype, the four sketches and the sample in the state of a profile, as docs/formats.md gives them."""
    ends = [*np.cumsum([120, *struct.unpack_from("<5q", stored, 80)]), len(stored)]
    return [stored[start:end] for start, end in itertools.pairwise(ends)]


def with_parts(stored, parts):
    return resealed(stored[:80] + struct.pack("<5q", *map(len, parts[:5])) + b"".join(parts))


def assert_within_bound(stored, data, rank):
    values, basis = np.array(ask(sketch.singular_values, stored)), np.array(ask(sketch.components, stored))
    assert len(values) == len(basis) <= rank
    assert np.allclose(basis @ basis.T, np.eye(len(basis)))
    missed = np.linalg.eigvalsh(data.T @ data - basis.T * values**2 @ basis)
    squares = np.linalg.svd(data, compute_uv=False) ** 2
    rounding = 1e-12 * squares[0]
    assert missed.min() >= -rounding
    assert missed.max() <= min(squares[j:].sum() / (rank - j) for j in range(rank)) + rounding


def resealed_compact(stored):
    """The same for `compact_count`, whose header is its own."""
    body = stored[next((at for at in range(9, len(stored)) if stored[at] < 0x80), len(stored)) + 1 :]
    digits = [len(body) >> shift & 0x7F for shift in range(0, max(len(body).bit_length(), 1), 7)]
    covered = bytes([*(digit | 0x80 for digit in digits[:-1]), digits[-1]]) + body
    checksum = mmh3.hash64(covered, int.from_bytes(stored[1:5], "little"), signed=False)[0] % 2**32
    return stored[:5] + struct.pack("<I", checksum) + covered
