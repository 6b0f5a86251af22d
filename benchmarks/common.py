"""Data, timing, and the tables that the docs show."""

import json
import math
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import datafusion
import duckdb
import numpy as np
import polars as pl

DOCS = Path(__file__).parent.parent / "docs"
# `all.py` sets this environment variable. Without it, a script leaves docs/benchmarks.md alone, so that the page's
# tables always come from one run.
WRITES_PAGE = "BENCHMARKS_WRITE_PAGE"
# Python code for the peak resident memory of its own process, in bytes. It works on Linux only.
PEAK_BYTES = 'next(int(line.split()[1]) * 1024 for line in open("/proc/self/status") if line.startswith("VmHWM"))'

Clock = Callable[[], float]


def as_emails(column: str) -> pl.Expr:
    return pl.format("user-{}@example.com", column).alias(column)


def timed(function: Callable[[], Any], repeats: int = 5, clock: Clock = time.perf_counter) -> tuple[float, Any]:
    """The best time in seconds, which leaves out compilation, and the result."""
    best, result = math.inf, None
    for _ in range(repeats):
        result = None
        start = clock()
        result = function()
        best = min(best, clock() - start)
    return best, result


def race(
    functions: Iterable[Callable[[], Any]], rounds: int = 5, repeats: int = 2, clock: Clock = time.perf_counter
) -> list[float]:
    """The best time of each. They take turns, so that a slow spell of the machine hits all alike."""
    rivals = list(functions)
    return np.min([[timed(function, repeats, clock)[0] for function in rivals] for _ in range(rounds)], axis=0).tolist()


def only_read(frame: pl.LazyFrame) -> None:
    """Have Polars decode the rows, and drop them."""
    frame.sink_batches(lambda batch: False, engine="streaming")


def in_new_process(program: str, *arguments: object, **environment: str) -> str:
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.check_output(command, env={**os.environ, **environment}, text=True)


def held_to_avx2(script: str, function: str) -> Any:
    """What a function of a benchmark returns in a new process, in which our kernels use nothing beyond AVX2."""
    program = f"import json, {Path(script).stem} as script; print(json.dumps(script.{function}()))"
    printed = in_new_process(program, POLARS_SKETCH_LEVEL="avx2", PYTHONPATH=os.pathsep.join(sys.path))
    # DuckDB draws the progress of a slow query on the lines before.
    return json.loads(printed.splitlines()[-1])


def geometric_mean(ratios: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(ratios)))))


def mean_and_worst(ratios: Sequence[float]) -> str:
    return f"**{geometric_mean(ratios):.2f}** ({min(ratios):.2f})"


def ms(seconds: float) -> str:
    return f"{seconds * 1000:,.0f} ms" if seconds >= 0.01 else f"{seconds * 1000:.2f} ms"


def machine(*packages: str) -> str:
    path = Path("/proc/cpuinfo")
    cpu_info = path.read_text() if path.exists() else ""
    model = re.search(r"model name\s*: (.*)", cpu_info)
    vectors = " with AVX-512" if "avx512dq" in cpu_info else " with AVX2" if "avx2" in cpu_info else ""
    versions = ", ".join(f"{name} {version(name)}" for name in ("polars", "numba", *packages))
    return f"{model[1] if model else platform.machine()}{vectors}, {os.cpu_count()} cores; {versions}."


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB"


def publish(
    name: str, header: Sequence[str], rows: Iterable[Sequence[object]], *packages: str, page: str | None = None
) -> None:
    """Print a table, and write it into the docs.

    It goes into `page`, above a line that names the machine and the versions of `packages`. Without a page, it goes
    into docs/benchmarks.md if `all.py` is running.
    """
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
    print(table, end="\n\n", flush=True)
    if page is not None:
        write_section(page, name, f"{table}\n\n{machine(*packages)}")
    elif WRITES_PAGE in os.environ:
        write_section("benchmarks.md", name, table)


def write_section(page: str, name: str, text: str) -> None:
    """Replace the text between two markers on a page of the docs."""
    before, opening, rest = (DOCS / page).read_text("utf-8").partition(f"<!-- {name} -->\n")
    _, closing, after = rest.partition(f"<!-- /{name} -->")
    if not closing:
        raise SystemExit(f"docs/{page} has no markers for {name!r}")
    (DOCS / page).write_text(f"{before}{opening}{text}\n{closing}{after}", "utf-8")


def lineitem() -> Path:
    """TPC-H's largest table at scale 2, as Parquet. It is made once, in the folder for temporary files."""
    folder = Path(tempfile.gettempdir()) / "polars-sketch-tpch-2"
    if not (folder / "lineitem.parquet").exists():
        command = ["tpchgen-cli", "parquet", "--scale-factor", "2", "--tables", "lineitem", "--output-dir", str(folder)]
        subprocess.run(command, check=True)
    return folder / "lineitem.parquet"


def duckdb_with(frame: pl.DataFrame) -> Any:
    """A connection with the table "t" in DuckDB's own storage."""
    connection = duckdb.connect()
    connection.from_arrow(frame.to_arrow()).create("t")
    return connection


def datafusion_with(frame: pl.DataFrame) -> Any:
    """A context with the table "t" as string views, in batches of its default size and one partition a core."""
    context, cores = datafusion.SessionContext(), os.cpu_count() or 1
    batches = frame.to_arrow(compat_level=pl.CompatLevel.newest()).to_batches(8192)
    context.register_record_batches("t", [batches[core::cores] for core in range(cores)])
    return context


def in_sql(engine: Any, sql: str) -> Callable[[], Any]:
    return lambda: engine.sql(sql).to_arrow_table()
