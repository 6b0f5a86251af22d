"""A cube on a year of events in thousands of files, beside engines that read all files again."""

import os
import tempfile
from datetime import date, timedelta
from pathlib import Path

import chdb
import duckdb
import numpy as np
import polars as pl
from common import PEAK_BYTES, in_new_process, megabytes, ms, publish, race
from deltalake import DeltaTable
from report import COUNTRIES, DAYS, PAGES, USERS

import polars_sketch as sketch
from polars_sketch.tables.listing import list_files

ROWS, FILES_A_DAY = 120_000_000, 10
FIRST_DAY = date(2025, 1, 1)
KEYS = [pl.col("ts").dt.date().alias("day"), "country"]
MEASURES = [sketch.hll("user"), sketch.exp_histogram("latency"), pl.len(), pl.sum("bytes")]
ROUNDS = 3

FIRST_LOAD = f"""
import sys, time
import polars as pl, polars_sketch as sketch

files, cube = sys.argv[1:]
keys = [pl.col("ts").dt.date().alias("day"), "country"]
measures = [sketch.hll("user"), sketch.exp_histogram("latency"), pl.len(), pl.sum("bytes")]
start = time.perf_counter()
if cube:
    sketch.Cube(cube, measures, by=keys).sync(files)
else:
    sketch.group_by(pl.scan_parquet(files), keys).agg(measures).collect()
print(time.perf_counter() - start, {PEAK_BYTES})
"""


def event_folder() -> Path:
    """Return a folder with ten files of events a day. It is made once, in the folder for temporary files."""
    root = Path(tempfile.gettempdir()) / "polars-sketch-event-files"
    folder = root / "split"
    if (root / "complete").exists():
        return folder
    random, rows = np.random.default_rng(0), ROWS // DAYS

    def skewed(names: pl.Series) -> pl.Series:
        shares = 1 / np.arange(1, len(names) + 1)
        return names.gather(random.choice(len(names), rows, p=shares / shares.sum()))

    digits = pl.Series([random.bytes(16) for _ in range(USERS)]).bin.encode("hex")
    ids = digits.str.replace("(.{8})(.{4})(.{4})(.{4})", "$1-$2-$3-$4-")
    countries = pl.Series([chr(65 + at // 8) + chr(65 + at % 8) for at in range(COUNTRIES)])
    pages = pl.Series([f"/products/item-{at}" for at in range(PAGES)])
    for day in (FIRST_DAY + timedelta(days) for days in range(DAYS)):
        events = pl.DataFrame(
            {
                "ts": pl.Series(np.datetime64(day, "us") + np.sort(random.integers(0, 86_400_000_000, rows))),
                "country": skewed(countries),
                "user": ids.gather(random.integers(0, USERS, rows)),
                "page": skewed(pages),
                "latency": random.lognormal(3, 1, rows),
                "bytes": random.integers(200, 100_000, rows),
            }
        )
        for number, part in enumerate(events.iter_slices(-(-rows // FILES_A_DAY))):
            part.write_parquet(folder / str(day) / f"{number}.parquet", mkdir=True)
    (root / "complete").touch()
    return folder


def first_load(files: Path, cube: Path | str = "") -> tuple[float, str]:
    """The seconds and the peak memory of a first sync, or without a cube, of one `sketch.group_by`."""
    seconds, peak = map(float, in_new_process(FIRST_LOAD, files, cube).split())
    return seconds, megabytes(peak)


def yearly(cube: sketch.Cube) -> pl.DataFrame:
    return cube.rollup("country").with_columns(sketch.estimate("user"), sketch.quantile("latency", 0.99)).collect()


def one_more_day(path: Path, folder: Path) -> dict[str, float]:
    """The best time of each engine. They take turns, and before each turn the cube forgets the last day."""
    files = f"{folder}/*/*.parquet"
    plain = [pl.col("user").approx_n_unique(), pl.col("latency").quantile(0.99), pl.len(), pl.sum("bytes")]

    def ours() -> None:
        cube = sketch.Cube(path, MEASURES, by=KEYS)
        assert cube.sync(folder).height == FILES_A_DAY
        assert yearly(cube)["len"].sum() == ROWS // DAYS * DAYS

    engines = {
        "cube": ours,
        "DuckDB": lambda: duckdb.sql(
            "select country, approx_count_distinct(user), approx_quantile(latency, 0.99), count(*), sum(bytes) "
            f"from '{files}' group by country"
        ).fetchall(),
        "Polars": lambda: pl.scan_parquet(files).group_by("country").agg(plain).collect(engine="streaming"),
        "chdb": lambda: chdb.query(
            "select country, uniqHLL12(user), quantileDD(0.01, 0.99)(latency), count(), sum(bytes) "
            f"from file('{files}') group by country"
        ),
    }
    rounds = []
    for _ in range(ROUNDS):
        for file in max(folder.iterdir()).iterdir():
            sketch.Cube(path, MEASURES, by=KEYS).drop(file)
        rounds.append(race(engines.values(), rounds=1, repeats=1))
    return dict(zip(engines, np.min(rounds, axis=0), strict=True))


def main(cube_path: Path) -> None:
    folder = event_folder()
    source_size = sum(len(file.read_bytes()) for file in folder.rglob("*.parquet"))  # This also caches the files.
    scan_seconds, scan_memory = first_load(folder)
    sync_seconds, sync_memory = first_load(folder, cube_path)
    cube = sketch.Cube(cube_path, MEASURES, by=KEYS)
    idle, listing = race([lambda: cube.sync(folder), lambda: list_files([str(folder)], print)])
    size = sum(map(os.path.getsize, DeltaTable(cube_path).file_uris()))
    peers = one_more_day(cube_path, folder)
    day = peers.pop("cube")
    others = (f"{name}: {peers[name]:.1f} s ({peers[name] / day:.0f})" for name in sorted(peers, key=peers.get))
    rows = [
        ["One more day: `sync` and a roll-up", ms(day), ", ".join(others)],
        ["A `sync` with nothing to do", ms(idle), f"Only listing the files: {ms(listing)}"],
        [
            "The first `sync`",
            f"{sync_seconds:.1f} s, {sync_memory}",
            f"`sketch.group_by`: {scan_seconds:.1f} s, {scan_memory}",
        ],
        ["Size on disk", megabytes(size), f"The files: {megabytes(source_size)}"],
    ]
    publish("cube", ["", "The cube", "Compared with"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch, "cube"))
