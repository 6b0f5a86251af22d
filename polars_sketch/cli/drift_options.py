"""The flags of `drift` that say what counts as drift."""

import argparse
import contextlib
import math
from collections.abc import Collection

from polars_sketch.profiles.drift.options import DEFAULT_THRESHOLD, DriftOptions


def add_drift_options(parser: argparse.ArgumentParser) -> None:
    about = (
        f"the share of the rows that must differ, in all columns or in one (default: {DEFAULT_THRESHOLD}); repeatable"
    )
    parser.add_argument(
        "--threshold", type=_threshold, action="append", default=[], metavar="[COLUMN=]SHARE", help=about
    )
    about = "a column to leave out; repeatable"
    parser.add_argument("--ignore", action="append", default=[], metavar="COLUMN", help=about)
    about = "count it as drift if NEW has this many times more or fewer rows than OLD"
    parser.add_argument("--rows", type=_factor, metavar="FACTOR", help=about)


def drift_options(arguments: argparse.Namespace, columns: Collection[str]) -> DriftOptions:
    """Return the options. A name that is no column's exact name may differ from one in letter case, as for `--by`."""
    exact, by_folded_name = set(columns), {name.casefold(): name for name in sorted(columns)}

    def column(name: str) -> str:
        return name if name in exact else by_folded_name.get(name.casefold(), name)

    options = DriftOptions(
        dict(arguments.threshold).get(None, DEFAULT_THRESHOLD),
        {column(name): share for name, share in arguments.threshold if name is not None},
        list(map(column, arguments.ignore)),
        arguments.rows,
    )
    options.check_names(columns, arguments.by, flag_prefix="--")
    return options


def _threshold(text: str) -> tuple[str | None, float]:
    """Return the column, or None for all columns, and the share."""
    name, equals_sign, share = text.rpartition("=")
    with contextlib.suppress(ValueError):
        if 0 <= float(share) <= 1:
            return name if equals_sign else None, float(share)
    raise argparse.ArgumentTypeError(f"must be a number from 0 to 1, perhaps after a column and '=', got {text!r}")


def _factor(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 1 <= float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a number from 1 up, such as 2 for half or twice the rows, got {text!r}")
