"""The commands `profile` and `drift`. Each returns the text to print and the exit status."""

import argparse
import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from polars_sketch.cli import views
from polars_sketch.cli.inputs import Reader
from polars_sketch.cli.options import add_file_options, file_options
from polars_sketch.cli.saving import check_save_path, save
from polars_sketch.cli.terminal import Notes
from polars_sketch.core.errors import DtypeChangedError, SketchError
from polars_sketch.profiles.drift import DRIFT_COLUMNS, drift_between
from polars_sketch.profiles.readable import as_frame
from polars_sketch.profiles.table import PROFILE_COLUMNS, Profile

_FILES = "Parquet, CSV, JSON Lines, Arrow or Delta, a saved profile, a folder, a URL, or a glob in quotes"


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
    drift.add_argument(
        "--threshold", type=_parse_fraction, default=0.1, help="the distance that counts as drift (default: 0.1)"
    )
    for parser in profile, drift:
        parser.add_argument("--by", action="append", default=[], metavar="COLUMN", help="a key to group by; repeatable")
        parser.add_argument("--json", action="store_true", help="print a list of rows, with every digit")
        add_file_options(parser)


def _profile(arguments: argparse.Namespace, notes: Notes) -> tuple[str, int]:
    _check_by(arguments.by, PROFILE_COLUMNS)
    if arguments.save:
        check_save_path(arguments.save)
    with _with_command_line_advice():
        profile = _sort_by_keys(
            *Reader(arguments.by, file_options(arguments), notes, arguments.save).profiles(arguments.files)
        )
    frame = as_frame(profile)
    if arguments.save:
        save(frame, arguments.save)
    return views.as_json(frame.drop("state")) if arguments.json else views.profile_text(profile, frame), 0


def _drift(arguments: argparse.Namespace, notes: Notes) -> tuple[str, int]:
    _check_by(arguments.by, (*PROFILE_COLUMNS, *DRIFT_COLUMNS))
    reader = Reader(arguments.by, file_options(arguments), notes)
    with _with_command_line_advice():
        old, new = reader.profiles([arguments.old], [arguments.new])
        for name, side in (arguments.old, old), (arguments.new, new):
            if not (side.states.counts + side.states.nulls).any():
                raise SketchError(f"{name} has no rows, so nothing can be compared")
        old, new = old.without(reader.merged_keys), _sort_by_keys(new).without(reader.merged_keys)
        frame = _most_drifted_first(drift_between(old, new, arguments.threshold))
    for name in frame.filter(change="dtype")["column"].unique(maintain_order=True):
        before, now = (
            " and ".join(value_type.name for value_type, _ in side.states.types[(side.columns == name).to_numpy()])
            for side in (old, new)
        )
        notes.add(
            arguments.new,
            f"{name!r} was {before} and is {now}; if it is text that a CSV has made a number of, pass --text",
        )
    text = views.as_json(frame) if arguments.json else views.drift_text(frame, new.keys, arguments.threshold)
    return text, int(frame["drifted"].any())


def _check_by(keys: list[str], taken: Sequence[str]) -> None:
    """Raise if a key has the name of one of the result's own columns."""
    for key in keys:
        if key in taken:
            raise SketchError(f"the result has a column {key!r} of its own; write the key as --by {key.capitalize()}")


@contextlib.contextmanager
def _with_command_line_advice() -> Iterator[None]:
    """Reword the error for a changed dtype. The library suggests a cast, which a user of the command cannot do."""
    try:
        yield
    except DtypeChangedError as error:
        raise SketchError(
            f"{error.cause}; in a CSV, --text reads a column as text, and --null skips a value"
        ) from error


def _sort_by_keys(profile: Profile) -> Profile:
    """Return the profile with its rows sorted by their keys, nulls last."""
    if not profile.keys:
        return profile
    keys = pl.DataFrame({str(i): key for i, key in enumerate(profile.labels.get_columns()[:-1])})
    order = keys.with_row_index().sort(keys.columns, nulls_last=True, maintain_order=True)["index"]
    return Profile(profile.labels[order], profile.states[order.cast(pl.Int64).to_numpy()])


def _most_drifted_first(frame: pl.DataFrame) -> pl.DataFrame:
    verdict = pl.col("drifted").replace_strict({True: 2, False: 0}, default=1)
    size = pl.max_horizontal("distance", pl.col("null_change").abs())
    order = verdict, pl.col("change").is_not_null(), size
    return frame.sort(order, descending=True, nulls_last=True, maintain_order=True)


def _parse_fraction(text: str) -> float:
    try:
        if 0 <= float(text) <= 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a number from 0 to 1, got {text!r}")
