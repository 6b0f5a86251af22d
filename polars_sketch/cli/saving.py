"""`--save`, which must never cost the user a file."""

import contextlib
import os
import shutil
from pathlib import Path

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.profiles.table import is_profile
from polars_sketch.tables.formats import CSV_SUFFIXES, JSON_SUFFIXES


def check_save_path(path: Path) -> None:
    """For before the files are read, which may take long."""
    if path.is_dir() or not path.absolute().parent.is_dir():
        raise SketchError(f"cannot save to {path}: it must be a file in a folder that exists")
    if path.suffix.lower() in CSV_SUFFIXES | JSON_SUFFIXES:
        raise SketchError(f"cannot save to {path}: a profile is stored as Parquet. For JSON to read, pass --json")
    if path.exists() and not (path.is_file() and _is_safe_to_overwrite(path)):
        raise SketchError(f"will not overwrite {path}, which is no profile")


def save(frame: pl.DataFrame, path: Path) -> None:
    """The old profile stays until the new one is whole."""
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
    with contextlib.suppress(pl.exceptions.PolarsError):
        return not path.stat().st_size or is_profile(pl.scan_parquet(path.absolute(), glob=False).collect_schema())
    return False
