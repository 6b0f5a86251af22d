"""Profiles beside DuckDB, Polars and whylogs, each in a process of its own (Linux); and drift beside building.

whylogs needs NumPy 1. WHYLOGS_PYTHON names the interpreter of an environment that has it.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from common import lineitem, publish, race, timed

import polars_sketch as sketch

PROGRAM = """
import re, sys, time
path = sys.argv[1]
{imports}
start = time.perf_counter()
{call}
print(time.perf_counter() - start, int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024)
"""
WAYS = {
    "`sketch.profile`": ("import polars as pl, polars_sketch as sketch", "sketch.profile(pl.scan_parquet(path))"),
    "Polars' `describe`": ("import polars as pl", "pl.scan_parquet(path).describe()"),
    "DuckDB's `SUMMARIZE`": (
        "import duckdb; duckdb.sql('set enable_progress_bar = false')",
        "duckdb.sql(f\"summarize from '{path}'\").fetchall()",
    ),
}
# pandas would hold Decimals and Dates as Python objects, so it gets them as floats and timestamps.
WHYLOGS = """
file = pq.ParquetFile(path)
plain = lambda t: pa.float64() if pa.types.is_decimal(t) else pa.timestamp("ms") if pa.types.is_date(t) else t
schema = pa.schema([(field.name, plain(field.type)) for field in file.schema_arrow])
found = whylogs.core.DatasetProfile()
for batch in file.iter_batches(1 << 18):
    found.track(batch.cast(schema).to_pandas())
assert len(found.view().to_pandas()) == len(schema)
"""
NO_REPORTING = {"WHYLOGS_NO_ANALYTICS": "1", "DO_NOT_TRACK": "1"}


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


def seconds_and_peak(python: str, imports: str, call: str, path: Path) -> tuple[float, float]:
    command = [python, "-c", PROGRAM.format(imports=imports, call=call), str(path)]
    seconds, peak = subprocess.check_output(command, env=os.environ | NO_REPORTING, text=True).split()[-2:]
    return float(seconds), float(peak)


def beside_peers(paths: list[Path]) -> None:
    ways = {name: (sys.executable, *program) for name, program in WAYS.items()}
    cells: dict[str, list[str]] = {}
    for path in paths:
        rounds = [{name: seconds_and_peak(*way, path) for name, way in ways.items()} for _ in range(2)]
        best = {name: min(measurement[name] for measurement in rounds) for name in ways}
        if python := os.environ.get("WHYLOGS_PYTHON"):
            imports = "import pyarrow as pa, pyarrow.parquet as pq, whylogs.core"
            best["whylogs"] = seconds_and_peak(python, imports, WHYLOGS, path)
        ours = next(iter(best.values()))[0]
        for name, (seconds, peak) in best.items():
            cells.setdefault(name, []).extend([f"{seconds:.1f} s", f"{seconds / ours:.2f}", f"{peak / 1e6:,.0f} MB"])
    header = ["", "`lineitem`", "Over ours", "Peak memory", "1,000 columns", "Over ours", "Peak memory"]
    publish("profile", header, [[name, *row_cells] for name, row_cells in cells.items()], "duckdb")


def many_files(folder: Path) -> list[str]:
    """The command beside the library, on 5,000 files of 200 rows. Both are timed from start to exit."""
    for at, rows in enumerate(mixed(1_000_000, 4).iter_slices(200)):
        rows.write_parquet(folder / f"day={at // 10}" / f"{at}.parquet", mkdir=True)
    library = "import sys, polars as pl, polars_sketch as sketch; sketch.profile(pl.scan_parquet(sys.argv[1]))"
    commands = ["-m", "polars_sketch", "profile"], ["-c", library]
    runs = (partial(subprocess.check_output, [sys.executable, *command, folder]) for command in commands)
    by_command, by_library = race(runs, rounds=3, repeats=1)
    return [f"{by_command:.1f} s", f"{by_library:.1f} s", f"{by_command / by_library:.2f}"]


def a_year(rows_a_day: int) -> list[str]:
    rows = mixed(365 * rows_a_day, 50).with_columns(day=pl.int_range(pl.len()) // rows_a_day)
    building, daily = timed(lambda: sketch.profile(rows, by="day"), 2)
    references = sketch.merge_profiles(daily), daily.with_columns(pl.col("day") + 1), daily.rename({"day": "past"})
    times = race(
        [lambda reference=reference: sketch.drift(reference, daily) for reference in references], rounds=2, repeats=1
    )
    size = f"{daily['state'].bin.size().mean() / 1000:.1f} KB"
    return [f"{rows_a_day:,}", size, f"{building:.1f} s", *(f"{seconds / building:.2f}" for seconds in times)]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        mixed(50_000, 1000).write_parquet(wide := Path(folder) / "wide.parquet")
        beside_peers([lineitem(), wide])
        publish("files", ["The command", "`sketch.profile`", "Ratio"], [many_files(Path(folder) / "many")])
    header = ["Rows a day", "A state", "Building", "Against one profile", "The day before", "The year, with its merge"]
    publish("drift", header, map(a_year, (100, 1000, 10_000)))


if __name__ == "__main__":
    main()
