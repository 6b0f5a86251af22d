"""Whole processes, from start to exit, in a new environment; and how long it takes to install one."""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import DOCS, lineitem, publish
from report import events_file

TURNS = 11
PEAK = r"""
print(next(int(line.split()[1]) * 1024 for line in open("/proc/self/status") if line.startswith("VmHWM")))"""
FRAME = 'pl.DataFrame({"k": [1, 2], "v": ["a", "b"]})'
OURS = "import polars as pl, polars_sketch as sketch\n"
ROLL_UP = 'group_by("k").agg(sketch.hll("v")).select(sketch.merge("v").sketch.estimate())'
TINY = f"{OURS}{FRAME}.{ROLL_UP}"


def seconds_for(*command: object, cwd: Path, **environment: str) -> tuple[float, str]:
    kept = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}
    start = time.perf_counter()
    output = subprocess.check_output(list(map(str, command)), cwd=cwd, env={**kept, **environment}, text=True)
    return time.perf_counter() - start, output


def install(clone: Path, venv: Path, **environment: str) -> float:
    """The README's first command: the install and the example."""
    if not venv.exists():
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
    commands = ["-m", "pip", "install", "--quiet", ".[examples]"], ["examples/flights.py"]
    return sum(seconds_for(venv / "bin" / "python", *command, cwd=clone, **environment)[0] for command in commands)


def installs(folder: Path) -> Path:
    """Returns the last environment."""
    rows = []
    for name, environment in [("With `cc`", {}), ("With no C compiler", {"CC": "no-such-program"})]:
        clone, venv, other = (folder / f"{name}-{len(rows)}" for name in ("clone", "venv", "other"))
        subprocess.run(["git", "clone", "--quiet", DOCS.parent, clone], check=True)
        first, *later = (install(clone, target_venv, **environment) for target_venv in (venv, venv, other))
        rows.append([name, f"{first:.0f} s", *(f"{seconds:.0f} s ({seconds / first:.2f})" for seconds in later)])
    publish("install", ["The README's first command", "First", "Again", "Again, into a new environment"], rows)
    return venv


def scripts(venv: Path, folder: Path) -> None:
    def run(program: str, **environment: str) -> tuple[float, float]:
        seconds, peak = seconds_for(venv / "bin" / "python", "-c", program + PEAK, cwd=folder, **environment)
        return seconds, float(peak)

    def first_and_second() -> list[tuple[float, float]]:
        """From a new copy of what was installed, with a new home folder."""
        with tempfile.TemporaryDirectory() as home:
            shutil.copytree(next(venv.glob("lib/*/site-packages/polars_sketch")), Path(home, "polars_sketch"))
            return [run(TINY, PYTHONPATH=home, HOME=home) for _ in range(2)]

    bare = f'import numpy, polars as pl\n{FRAME}.group_by("k").agg(pl.col("v").n_unique()).select(pl.sum("v"))'
    scan = f'pl.scan_parquet("{lineitem()}")'
    count = f'{OURS}{scan}.sketch.group_by("l_shipmode").agg(sketch.approx_n_unique("l_partkey")).collect()'
    theirs = f'import polars as pl\n{scan}.group_by("l_shipmode").agg(pl.col("l_partkey").%s()).collect()'
    events = f'pl.scan_parquet("{events_file()}")'
    report = '.group_by(pl.col("ts").dt.date(), "country").agg(pl.len(), pl.sum("bytes"), pl.mean("latency"), %s)'
    our_report = f"{OURS}{events}.sketch{report}.collect()" % 'sketch.approx_n_unique("user")'
    their_report = f"import polars as pl\n{events}{report}.collect()" % 'pl.col("user").approx_n_unique()'
    contests = {
        ("The first script ever", "A later one"): first_and_second,
        ("Tiny", "Polars and NumPy alone"): lambda: [run(TINY), run(bare)],
        ("Tiny, in `sketch.group_by`", "The same"): lambda: [run(f"{OURS}{FRAME}.sketch.{ROLL_UP}"), run(bare)],
        ("The count", "Polars' `approx_n_unique`"): lambda: [run(count), run(theirs % "approx_n_unique")],
        ("The same", "Polars' exact `n_unique`"): lambda: [run(count), run(theirs % "n_unique")],
        ("The report", "Polars' `approx_n_unique`"): lambda: [run(our_report), run(their_report)],
    }
    rows = []
    for (name, peer), contest in contests.items():
        turns = [contest() for _ in range(TURNS)]
        cells = (
            [statistics.median(samples) for samples in zip(*side, strict=True)] for side in zip(*turns, strict=True)
        )
        our_cell, other = (f"{seconds:.2f} s, {peak / 1e6:.0f} MB" for seconds, peak in cells)
        ratios = (statistics.median(ours[at] / peers[at] for ours, peers in turns) for at in range(2))
        rows.append([name, our_cell, peer, other, *(f"{ratio:.2f}" for ratio in ratios)])
    publish("start", ["Script", "Takes", "Beside", "Takes", "Time over it", "Memory over it"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        scripts(installs(Path(scratch)), Path(scratch))
