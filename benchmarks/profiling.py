"""Profiles beside DuckDB and Polars, each in a process of its own (Linux)."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from common import PEAK_BYTES, in_new_process, lineitem, megabytes, publish

PROGRAM = f"""
import sys, time
path = sys.argv[1]
{{imports}}
start = time.perf_counter()
{{call}}
print(time.perf_counter() - start, {PEAK_BYTES})
"""
WAYS = {
    "`sketch.profile`": ("import polars as pl, polars_sketch as sketch", "sketch.profile(pl.scan_parquet(path))"),
    "Polars' `describe`": ("import polars as pl", "pl.scan_parquet(path).describe()"),
    "DuckDB's `SUMMARIZE`": (
        "import duckdb; duckdb.sql('set enable_progress_bar = false')",
        "duckdb.sql(f\"summarize from '{path}'\").fetchall()",
    ),
}


def mixed(rows: int, columns: int) -> pl.DataFrame:
    """A quarter each of floats, integers of 100 values and of 10,000, and texts of 10,000."""
    random = np.random.default_rng(0)
    makers = [
        lambda: random.normal(size=rows),
        lambda: random.integers(0, 100, rows),
        lambda: random.integers(0, 10_000, rows),
        lambda: pl.Series(random.integers(0, 10_000, rows)).cast(pl.String),
    ]
    return pl.DataFrame({f"c{at}": makers[at % 4]() for at in range(columns)})


def seconds_and_peak(imports: str, call: str, path: Path) -> tuple[float, ...]:
    return tuple(map(float, in_new_process(PROGRAM.format(imports=imports, call=call), path).split()))


def compare(path: Path) -> list[str]:
    rounds = [[seconds_and_peak(*way, path) for way in WAYS.values()] for _ in range(2)]
    return [f"{seconds:.1f} s, {megabytes(peak)}" for seconds, peak in map(min, *rounds)]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        mixed(50_000, 1000).write_parquet(wide := Path(folder) / "wide.parquet")
        rows = [["`lineitem`, 16 columns", *compare(lineitem())], ["50,000 rows, 1,000 columns", *compare(wide)]]
    publish("profile", ["Parquet file", *WAYS], rows)


if __name__ == "__main__":
    main()
