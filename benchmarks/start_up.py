"""Whole processes, from start to exit, in a new environment; and how long it takes to install one."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import DOCS, PEAK_BYTES, lineitem, megabytes, ms, publish
from report import events_file

TURNS = 11
FRAME = 'pl.DataFrame({"k": [1, 2], "v": ["a", "b"]})'
OURS = "import polars as pl, polars_sketch as sketch\n"
ROLL_UP = 'group_by("k").agg(sketch.hll("v")).select(sketch.merge("v").sketch.estimate())'
TINY = f"{OURS}{FRAME}.{ROLL_UP}"
IMPORT = """
import time, numpy, polars
start = time.perf_counter()
import polars_sketch
print(time.perf_counter() - start)
"""
# With these, the new environment would not behave like a user's.
UNWANTED_VARIABLES = "PYTHONPATH", "NUMBA_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"


def seconds_for(*command: object, cwd: Path) -> tuple[float, str]:
    environment = {name: value for name, value in os.environ.items() if name not in UNWANTED_VARIABLES}
    start = time.perf_counter()
    output = subprocess.check_output(list(map(str, command)), cwd=cwd, env=environment, text=True)
    return time.perf_counter() - start, output


def install(clone: Path, python: Path) -> float:
    """Run the README's first command, which installs the package and runs an example."""
    commands = ["-m", "pip", "install", "--quiet", ".[examples]"], ["examples/flights.py"]
    return sum(seconds_for(python, *command, cwd=clone)[0] for command in commands)


def scripts(python: Path, folder: Path) -> list[list[str]]:
    def run(program: str) -> tuple[float, float]:
        seconds, peak = seconds_for(python, "-c", f"{program}\nprint({PEAK_BYTES})", cwd=folder)
        return seconds, float(peak)

    bare = f'import numpy, polars as pl\n{FRAME}.group_by("k").agg(pl.col("v").n_unique()).select(pl.sum("v"))'
    scan = f'pl.scan_parquet("{lineitem()}")'
    count = f'{OURS}{scan}.sketch.group_by("l_shipmode").agg(sketch.approx_n_unique("l_partkey")).collect()'
    theirs = f'import polars as pl\n{scan}.group_by("l_shipmode").agg(pl.col("l_partkey").%s()).collect()'
    events = f'pl.scan_parquet("{events_file()}")'
    report = '.group_by(pl.col("ts").dt.date(), "country").agg(pl.len(), pl.sum("bytes"), pl.mean("latency"), %s)'
    our_report = f"{OURS}{events}.sketch{report}.collect()" % 'sketch.approx_n_unique("user")'
    their_report = f"import polars as pl\n{events}{report}.collect()" % 'pl.col("user").approx_n_unique()'
    contests = [
        ("Two rows", TINY, "Polars and NumPy alone", bare),
        ("`partkey` by `shipmode`", count, "Polars' `approx_n_unique`", theirs % "approx_n_unique"),
        ("The same", count, "Polars' exact `n_unique`", theirs % "n_unique"),
        ("The daily report", our_report, "Polars' `approx_n_unique`", their_report),
    ]
    rows = []
    for name, our_program, peer, their_program in contests:
        turns = [(run(our_program), run(their_program)) for _ in range(TURNS)]
        our_cell, their_cell = (f"{seconds:.2f} s, {megabytes(peak)}" for seconds, peak in np.median(turns, axis=0))
        rows.append([name, our_cell, f"{peer}: {their_cell}"])
    return rows


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        clone, python = folder / "clone", folder / "venv" / "bin" / "python"
        subprocess.run(["git", "clone", "--quiet", DOCS.parent, clone], check=True)
        subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
        first, again = install(clone, python), install(clone, python)
        imports = [float(seconds_for(python, "-c", IMPORT, cwd=folder)[1]) for _ in range(TURNS)]
        rows = [
            ["The README's first command", f"{first:.0f} s", f"A second time: {again:.0f} s"],
            ["The import, after Polars and NumPy", ms(float(np.median(imports))), ""],
            *scripts(python, folder),
        ]
    publish("start", ["", "Ours", "Compared with"], rows)


if __name__ == "__main__":
    main()
