"""Peak memory of `sketch.group_by` on Parquet files, beside only reading them and Polars' own `group_by` (Linux)."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from common import PEAK_BYTES, in_new_process, megabytes, publish
from report import ROWS, events_file

PROGRAM = f"""
import sys
import polars as pl, polars_sketch as sketch

way, query, *paths = sys.argv[1:]
rows, (keys, aggs) = pl.scan_parquet(paths), eval(query)
if way == "read":
    columns = dict.fromkeys(name for expr in keys + aggs for name in expr.meta.root_names())
    rows.select(*columns).sink_batches(lambda batch: False, engine="streaming")
else:
    (rows.sketch if way == "ours" else rows).group_by(keys).agg(aggs).collect()
print({PEAK_BYTES})
"""
COUNT = '[pl.col("key")], [sketch.hll("value")]'
REPORT = (
    '[pl.col("ts").dt.date(), pl.col("country")], [pl.len(), pl.sum("bytes"), pl.mean("latency"), sketch.hll("user")]'
)
FILE_ROWS, POSSIBLE_VALUES = 10_000_000, 5_000_000


def peaks(query: str, paths: list[Path]) -> list[str]:
    """Return the median of three runs for each way."""
    return [
        megabytes(np.median([int(in_new_process(PROGRAM, way, query, *paths)) for _ in range(3)]))
        for way in ("read", "ours", "polars")
    ]


def write_integers(path: Path, groups: int) -> None:
    random = np.random.default_rng(0)
    keys = random.choice(random.integers(-(2**62), 2**62, groups), FILE_ROWS)
    pl.DataFrame({"key": keys, "value": random.integers(0, POSSIBLE_VALUES, FILE_ROWS)}).write_parquet(path)


def main() -> None:
    table = []
    with tempfile.TemporaryDirectory() as folder:
        for groups, copies in [(100, 3), (100, 30), (1_000_000, 2)]:
            write_integers(path := Path(folder, "integers.parquet"), groups)
            name = f"`hll` of integers in {groups:,} groups"
            table.append([name, f"{copies * FILE_ROWS:,}", *peaks(COUNT, [path] * copies)])
    for copies in (1, 4, 8):
        table.append(["The daily report", f"{copies * ROWS:,}", *peaks(REPORT, [events_file()] * copies)])
    publish(
        "memory",
        ["Query", "Rows", "Only reading", "`sketch.group_by`", "The same sketches in Polars' own `group_by`"],
        table,
    )


if __name__ == "__main__":
    main()
