"""A cube on a year of events in thousands of files, beside engines that read all files again."""

import os
import statistics
import tempfile
from datetime import date, timedelta
from pathlib import Path

import chdb
import duckdb
import numpy as np
import polars as pl
from common import in_new_process, ms, publish, race, timed
from deltalake import DeltaTable
from report import COUNTRIES, DAYS, PAGES, USERS

import polars_sketch as sketch
from polars_sketch.tables.listing import list_files

ROWS, FILES_A_DAY = 120_000_000, 10
FIRST_DAY = date(2025, 1, 1)
KEYS = [pl.col("ts").dt.date().alias("day"), "country"]
MEASURES = [sketch.hll("user"), sketch.exp_histogram("latency"), pl.len(), pl.sum("bytes")]
ROUNDS = 3

FIRST_LOAD = """
import re, sys, time
import polars as pl, polars_sketch as sketch

files, cube = sys.argv[1:]
keys = [pl.col("ts").dt.date().alias("day"), "country"]
measures = [sketch.hll("user"), sketch.exp_histogram("latency"), pl.len(), pl.sum("bytes")]
start = time.perf_counter()
if cube:
    sketch.Cube(cube, measures, by=keys).sync(files)
else:
    sketch.group_by(pl.scan_parquet(files), keys).agg(measures).collect()
print(time.perf_counter() - start, int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024)
"""


def event_folders() -> tuple[Path, Path]:
    """The same events in one file a day, and in ten. They are made once, in the folder for temporary files."""
    root = Path(tempfile.gettempdir()) / "polars-sketch-event-files"
    folders = root / "daily", root / "split"
    if (root / "complete").exists():
        return folders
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
        events.write_parquet(folders[0] / str(day) / "0.parquet", mkdir=True)
        for number, part in enumerate(events.iter_slices(-(-rows // FILES_A_DAY))):
            part.write_parquet(folders[1] / str(day) / f"{number}.parquet", mkdir=True)
    (root / "complete").touch()
    return folders


def first_load(files: Path, cube: Path | str = "") -> tuple[float, str]:
    """The seconds and the peak memory of a first sync, or without a cube, of one `sketch.group_by`."""
    seconds, peak = map(float, in_new_process(FIRST_LOAD, files, cube).split())
    return seconds, f"{peak / 1e6:,.0f} MB"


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


def speed(scratch: Path) -> None:
    daily, split = event_folders()
    for file in split.rglob("*.parquet"):
        file.read_bytes()  # This brings it into the system's cache.
    scan_seconds, scan_memory = first_load(split)
    sync_seconds, sync_memory = first_load(split, scratch / "split")
    _, half_memory = first_load(split / "2025-0[1-6]-*", scratch / "half")
    first_load(daily, scratch / "daily")
    cubes = [sketch.Cube(scratch / name, MEASURES, by=KEYS) for name in ("split", "daily")]
    rollup, rollup_of_few = race([lambda cube=cube: yearly(cube) for cube in cubes])
    idle, listing = race([lambda: cubes[0].sync(split), lambda: list_files([str(split)], print)])
    size = sum(map(os.path.getsize, DeltaTable(scratch / "split").file_uris()))
    peers = one_more_day(scratch / "split", split)
    day = peers.pop("cube")
    rows = [
        ["One more day: `sync` and a roll-up", ms(day), f"{name}: {ms(seconds)}", f"{seconds / day:.0f} times as fast"]
        for name, seconds in sorted(peers.items(), key=lambda peer: peer[1])
    ]
    for job, ours, other, seconds in [
        ("A `sync` with nothing to do", idle, "Only listing the files", listing),
        ("The first `sync`", sync_seconds, "`sketch.group_by`", scan_seconds),
        ("A roll-up", rollup, "A cube of the same rows in 365 files", rollup_of_few),
    ]:
        rows.append([job, ms(ours), f"{other}: {ms(seconds)}", f"{ours / seconds:.2f} times as long"])
    rows.append(["Peak memory of the first `sync`", sync_memory, f"Half of the files: {half_memory}", ""])
    rows.append(["", "", f"`sketch.group_by`: {scan_memory}", ""])
    source_size = sum(file.stat().st_size for file in split.rglob("*.parquet"))
    rows.append(["Size on disk", f"{size / 1e6:,.0f} MB", f"The files: {source_size / 1e6:,.0f} MB", ""])
    publish("cube", ["Job", "The cube", "Compared with", "The cube is"], rows, "deltalake", "duckdb", "chdb")


def ageing(scratch: Path) -> None:
    day = pl.read_parquet(min(event_folders()[0].iterdir()))
    cube, file = sketch.Cube(scratch / "old", MEASURES, by=KEYS), None
    sync_times, rollup_times, rows = [], [], []
    for count in range(1, 1001):
        if file:
            file.unlink()
        file = scratch / "events" / f"{count}.parquet"
        day.sample(1000, seed=count).write_parquet(file, mkdir=True)
        sync_times.append(timed(lambda: cube.sync(scratch / "events", missing="keep"), 1)[0])
        rollup_times.append(timed(lambda: yearly(cube), 1)[0])
        if count in (10, 100, 1000):
            medians = (ms(statistics.median(times[-10:])) for times in (sync_times, rollup_times))
            rows.append([f"{count:,}", len(DeltaTable(scratch / "old").file_uris()), *medians])
    publish("cube-age", ["Syncs so far", "Live files", "A `sync`", "A roll-up"], rows, "deltalake")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        speed(Path(name))
        ageing(Path(name))
