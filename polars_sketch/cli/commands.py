"""The commands `profile` and `drift`. Each returns the text to print and the exit status."""

import argparse
import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from polars_sketch.cli import views
from polars_sketch.cli.drift_options import add_drift_options, drift_options
from polars_sketch.cli.inputs import Reader
from polars_sketch.cli.options import add_file_options, file_options
from polars_sketch.cli.saving import check_output_paths, save
from polars_sketch.cli.terminal import Notes
from polars_sketch.core.errors import DtypeChangedError, SketchError
from polars_sketch.profiles.drift.comparison import DRIFT_COLUMNS, compare
from polars_sketch.profiles.readable import as_frame
from polars_sketch.profiles.table import PROFILE_COLUMNS
from polars_sketch.reports.report import drift_report, profile_report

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
    add_drift_options(drift)
    for parser in profile, drift:
        parser.add_argument("--by", action="append", default=[], metavar="COLUMN", help="a key to group by; repeatable")
        parser.add_argument("--json", action="store_true", help="print a list of rows, with every digit")
        parser.add_argument("--html", type=Path, metavar="PATH", help="also write a report; it holds some real values")
        add_file_options(parser)


def _profile(arguments: argparse.Namespace, notes: Notes) -> tuple[str, int]:
    _check_by(arguments.by, PROFILE_COLUMNS)
    check_output_paths(arguments.save, arguments.html)
    with _with_command_line_advice():
        (profile,) = Reader(arguments.by, file_options(arguments), notes, arguments.save).profiles(arguments.files)
    profile = profile.sorted_by_keys()
    frame = as_frame(profile)
    if arguments.save:
        save(frame.write_parquet, arguments.save)
    if arguments.html:
        save(profile_report(profile, _source_name(arguments.files)).write_html, arguments.html)
    return views.as_json(frame.drop("state")) if arguments.json else views.profile_text(profile, frame), 0


def _drift(arguments: argparse.Namespace, notes: Notes) -> tuple[str, int]:
    _check_by(arguments.by, (*PROFILE_COLUMNS, *DRIFT_COLUMNS))
    check_output_paths(None, arguments.html)
    reader = Reader(arguments.by, file_options(arguments), notes)
    with _with_command_line_advice():
        old, new = reader.profiles([arguments.old], [arguments.new])
        for name, side in (arguments.old, old), (arguments.new, new):
            if not side.states.rows.any():
                raise SketchError(f"{name} has no rows, so nothing can be compared")
        options = drift_options(arguments, [*old.columns.unique(), *new.columns.unique()])
        old, new = old.without(reader.merged_keys), new.sorted_by_keys().without(reader.merged_keys)
        comparison = compare(old, new, options).most_drifted_first()
    frame = comparison.as_frame()
    if frame.is_empty():
        raise SketchError("no column is left to compare")
    changed = comparison.findings.with_columns(frame["column"]).filter(change="dtype")
    for name, before, now in changed.select("column", "old_dtype", "new_dtype").unique(maintain_order=True).rows():
        advice = "if it is text that a CSV has made a number of, pass --text"
        notes.add(arguments.new, f"{name!r} was {before} and is {now}; {advice}")
    if arguments.html:
        save(
            drift_report(comparison, _source_name([arguments.old]), _source_name([arguments.new])).write_html,
            arguments.html,
        )
    return views.as_json(frame) if arguments.json else views.drift_text(comparison), int(frame["drifted"].any())


def _source_name(names: list[str]) -> str:
    """Return how a report names a table. A URL loses its user and its query, which may hold credentials."""
    name = names[0]
    if "://" in name:
        url = urlsplit(name)
        name = f"{url.scheme}://{url.netloc.rpartition('@')[2]}{url.path}"
    return name + f" and {len(names) - 1:,} more" * (len(names) > 1)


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
