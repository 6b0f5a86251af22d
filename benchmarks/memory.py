"""Peak memory of the flat-memory path, reading Parquet, beside the plain expression and only reading."""

import tempfile
from pathlib import Path

from common import events, in_new_process, publish

PROGRAM = """
import re, sys, time
import polars as pl, polars_sketch as sketch

path, way = sys.argv[1:]
start = time.perf_counter()
events = pl.scan_parquet(path)
if way == "read":
    events.sink_batches(lambda batch: False, engine="streaming")
else:
    (events.sketch.group_by("k") if way == "flat" else events.group_by("k")).agg(sketch.hll("v")).collect()
print(int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024, time.perf_counter() - start)
"""
FILE_ROWS = 10_000_000


def measure(path: Path, way: str) -> str:
    """The fastest of three runs. The first may compile, and may find the files gone from the system's cache."""
    runs = [list(map(float, in_new_process(PROGRAM, path, way).split())) for _ in range(3)]
    peak, seconds = min(runs, key=lambda run: run[1])
    return f"{peak / 1e6:,.0f} MB, {seconds:.1f} s"


def main() -> None:
    table = []
    for rows, groups in [(30_000_000, 100), (300_000_000, 100), (20_000_000, 1_000_000)]:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            for at in range(rows // FILE_ROWS):
                events(groups, rows=FILE_ROWS, seed=at).write_parquet(folder / f"{at}.parquet")
            table.append([f"{rows:,}", f"{groups:,}", *(measure(folder, way) for way in ("read", "flat", "plain"))])
    publish("memory", ["Rows", "Groups", "Only reading", "`sketch.group_by`", "Plain `group_by`"], table)


if __name__ == "__main__":
    main()
