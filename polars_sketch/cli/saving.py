"""Saving a profile for `--save`, without ever destroying the user's data."""

import contextlib
import os
import shutil
from pathlib import Path

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.profiles.table import is_profile
from polars_sketch.tables.formats import CSV_SUFFIXES, JSON_SUFFIXES


def check_save_path(path: Path) -> None:
    """Raise if a profile cannot be saved at this path. Call it before reading the files, which may take long."""
    if path.is_dir() or not path.absolute().parent.is_dir():
        raise SketchError(f"cannot save to {path}: it must be a file in a folder that exists")
    if path.suffix.lower() in CSV_SUFFIXES | JSON_SUFFIXES:
        raise SketchError(f"cannot save to {path}: a profile is stored as Parquet. For JSON to read, pass --json")
    if path.exists() and not (path.is_file() and _is_safe_to_overwrite(path)):
        raise SketchError(f"will not overwrite {path}, which is no profile")


def save(frame: pl.DataFrame, path: Path) -> None:
    """Write the profile atomically, so that an old profile stays intact until the new file is complete."""
    path = path.resolve()
    unfinished = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        frame.write_parquet(unfinished)
        if path.exists():
            shutil.copymode(path, unfinished)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _is_safe_to_overwrite(path: Path) -> bool:
    """Return whether the file is empty or is a saved profile."""
    with contextlib.suppress(pl.exceptions.PolarsError):
        return not path.stat().st_size or is_profile(pl.scan_parquet(path.absolute(), glob=False).collect_schema())
    return False
