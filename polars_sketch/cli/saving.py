"""Writing the files of `--save` and `--html`, without ever destroying the user's data."""

import contextlib
import os
import shutil
from collections.abc import Callable
from pathlib import Path

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.profiles.table import is_profile
from polars_sketch.reports.report import holds_report
from polars_sketch.tables.formats import CSV_SUFFIXES, JSON_SUFFIXES


def check_output_paths(profile: Path | None, report: Path | None) -> None:
    """Raise if a profile or a report cannot be saved. Call it before reading the files, which may take long."""
    for path, what, is_replaceable in (profile, "profile", _holds_profile), (report, "report", holds_report):
        if path is None:
            continue
        if path.is_dir() or not path.absolute().parent.is_dir():
            raise SketchError(f"cannot save to {path}: it must be a file in a folder that exists")
        if path.suffix.lower() in CSV_SUFFIXES | JSON_SUFFIXES:
            stored_as = "Parquet" if what == "profile" else "HTML"
            raise SketchError(
                f"cannot save to {path}: a {what} is stored as {stored_as}. For JSON to read, pass --json"
            )
        if path.exists() and not (path.is_file() and (not path.stat().st_size or is_replaceable(path))):
            raise SketchError(f"will not overwrite {path}, which is no {what}")
    if profile and report and profile.resolve() == report.resolve():
        raise SketchError(f"--save and --html both name {report}")


def save(write: Callable[[Path], None], path: Path) -> None:
    """Write a file atomically, so that an old file stays intact until the new file is complete."""
    path = path.resolve()
    unfinished = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        write(unfinished)
        if path.exists():
            shutil.copymode(path, unfinished)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _holds_profile(path: Path) -> bool:
    with contextlib.suppress(pl.exceptions.PolarsError):
        return is_profile(pl.scan_parquet(path.absolute(), glob=False).collect_schema())
    return False
