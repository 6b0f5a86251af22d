"""The options of a comparison, which the functions and the command share."""

import difflib
import numbers
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import polars as pl

from polars_sketch.core.errors import SketchError

DEFAULT_THRESHOLD = 0.1


@dataclass(frozen=True)
class DriftOptions:
    threshold: float = DEFAULT_THRESHOLD  # For the columns that are not in `column_thresholds`.
    column_thresholds: Mapping[str, float] = field(default_factory=dict)
    ignored: Collection[str] = ()
    max_rows_factor: float | None = None

    @staticmethod
    def of(threshold: Any, ignore: Any) -> "DriftOptions":
        """Check the arguments of `sketch.drift`."""
        ignored = list(ignore) if isinstance(ignore, Iterable) and not isinstance(ignore, str) else [ignore]
        if not all(isinstance(name, str) for name in ignored):
            raise SketchError(f"ignore must be the name of a column or a list of names, got {ignore!r}")
        if not isinstance(threshold, Mapping):
            return DriftOptions(_checked_share(threshold, "threshold"), ignored=ignored)
        shares = {name: _checked_share(share, f"the threshold of {name!r}") for name, share in threshold.items()}
        return DriftOptions(column_thresholds=shares, ignored=ignored)

    def check_names(self, columns: Collection[str], keys: Collection[str], flag_prefix: str = "") -> None:
        """Raise if an option names something that is not among `columns`."""
        known = set(columns)
        for option, names in ("threshold", self.column_thresholds), ("ignore", self.ignored):
            for name in (name for name in names if name not in known):
                if name in keys:
                    raise SketchError(f"{flag_prefix}{option} names {name!r}, which is a key and is not compared")
                similar = difflib.get_close_matches(str(name), known, 1)
                hint = f"; did you mean {similar[0]!r}?" if similar else ""
                raise SketchError(f"{flag_prefix}{option} names {name!r}, but no such column was found{hint}")

    def thresholds_of(self, columns: pl.Series) -> pl.Series:
        return columns.replace_strict(self.column_thresholds, default=self.threshold, return_dtype=pl.Float64)


def _checked_share(share: Any, name: str) -> float:
    if isinstance(share, bool) or not (isinstance(share, numbers.Real) and 0 <= cast(float, share) <= 1):
        raise SketchError(f"{name} must be a number from 0 to 1, got {share!r}")
    return float(share)
