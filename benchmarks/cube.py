"""A cube on a year of events in thousands of files, beside engines that read all files again."""

import tempfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
from report import COUNTRIES, DAYS, PAGES, USERS

ROWS, FILES_A_DAY = 120_000_000, 10
FIRST_DAY = date(2025, 1, 1)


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
