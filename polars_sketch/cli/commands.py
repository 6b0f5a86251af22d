"""`profile` and `drift`. Each returns what to print, and the exit status."""

import argparse
import os
import shutil
from pathlib import Path
from typing import Any

import polars as pl

from polars_sketch.cli import views
from polars_sketch.cli.inputs import Reader, scanned
from polars_sketch.cli.options import FileOptions, add_file_options
from polars_sketch.core.errors import SketchError
from polars_sketch.profiles.drift import drift_between
from polars_sketch.profiles.report import as_frame
from polars_sketch.profiles.table import is_profile

_FILES = "Parquet, CSV, JSON Lines or Arrow, a saved profile, a folder of Parquet files, or a glob in quotes"


def add_commands(commands: Any) -> None:
    about = "what each column of a table holds"
    profile = commands.add_parser("profile", help=about, description=f"Show {about}.")
    profile.set_defaults(run=_profile)
    profile.add_argument("files", nargs="+", metavar="FILE", help=f"{_FILES}; several are one table")
    profile.add_argument("--save", type=Path, metavar="PATH", help="store it as Parquet; it holds some real values")
    about = "how each column has changed between two tables"
    status = "It exits with 1 if a column has drifted, 0 if none has, and 2 on an error."
    drift = commands.add_parser("drift", help=about, description=f"Show {about}. {status}")
    drift.set_defaults(run=_drift)
    drift.add_argument("old", metavar="OLD", help=_FILES)
    drift.add_argument("new", metavar="NEW", help="the same")
    drift.add_argument("--threshold", type=_share, default=0.1, help="the distance that counts as drift (default: 0.1)")
    for parser in profile, drift:
        parser.add_argument("--by", action="append", default=[], metavar="COLUMN", help="a key to group by; repeatable")
        parser.add_argument("--json", action="store_true", help="print a list of rows, with every digit")
        add_file_options(parser)


def _profile(arguments: argparse.Namespace) -> tuple[str, int]:
    if arguments.save:
        _check_target(arguments.save)
    found = Reader(arguments.by, FileOptions.of(arguments)).profile(arguments.files)
    frame = as_frame(found)
    if arguments.save:
        _save(frame, arguments.save)
    return views.as_json(frame.drop("state")) if arguments.json else views.profile_text(found, frame), 0


def _drift(arguments: argparse.Namespace) -> tuple[str, int]:
    reader = Reader(arguments.by, FileOptions.of(arguments))
    old, new = reader.profile([arguments.old], needs_keys=False), reader.profile([arguments.new])
    for name, side in (arguments.old, old), (arguments.new, new):
        if not (side.states.counts + side.states.nulls).any():
            raise SketchError(f"{name} has no rows, so nothing can be compared")
    verdict = pl.col("drifted").replace_strict({True: 2, False: 0}, default=1)
    size = (
        pl.when(pl.col("change").is_null())
        .then(pl.max_horizontal("distance", pl.col("null_change").abs()))
        .otherwise(2)
    )
    frame = drift_between(old, new, arguments.threshold).sort(
        verdict, size, descending=True, nulls_last=True, maintain_order=True
    )
    text = views.as_json(frame) if arguments.json else views.drift_text(frame, new.keys, arguments.threshold)
    return text, int(frame["drifted"].any())


def _share(text: str) -> float:
    try:
        if 0 <= float(text) <= 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a number from 0 to 1, got {text!r}")


def _check_target(path: Path) -> None:
    """Before the files are read, which may take long."""
    if path.is_dir() or not path.absolute().parent.is_dir():
        raise SketchError(f"cannot save to {path}: it must be a file in a folder that exists")
    if path.suffix.lower() in (".csv", ".tsv", ".json", ".jsonl", ".ndjson"):
        raise SketchError(f"cannot save to {path}: a profile is stored as Parquet. For JSON to read, pass --json")
    if path.exists() and (not path.is_file() or path.stat().st_size):
        held = scanned(path) if path.is_file() else None
        if held is None or not is_profile(held.collect_schema()):
            raise SketchError(f"will not overwrite {path}, which is no profile")


def _save(frame: pl.DataFrame, path: Path) -> None:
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
