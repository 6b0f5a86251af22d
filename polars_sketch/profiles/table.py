"""The internal form of a profile: a profile state for each group and column."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import frame_of, storage_of, unnamed
from polars_sketch.columns.dtype_rules import widened_dtype
from polars_sketch.columns.exact_casts import cast_exactly
from polars_sketch.core.errors import DtypeChangedError, SketchError
from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import offsets_of
from polars_sketch.profiles.grouping import group_indices
from polars_sketch.profiles.merging import merged_states
from polars_sketch.profiles.states import ProfileStates
from polars_sketch.stream.all_null_columns import is_all_null
from polars_sketch.stream.sources.foreign import describe_type

PROFILE_COLUMNS = (
    *("column", "dtype", "count", "null_count", "n_unique", "top", "nan_count"),
    *("min", "p50", "p99", "max", "mean", "std", "state"),
)


@dataclass(frozen=True)
class Profile:
    labels: pl.DataFrame  # The key columns, followed by "column", which has the name of the profiled column.
    states: ProfileStates

    @property
    def keys(self) -> list[str]:
        return self.labels.columns[:-1]

    @property
    def columns(self) -> pl.Series:
        return self.labels.get_column("column")

    def rows_by_group(self) -> Ints:
        """Return each group's number of rows, in the order of the groups' first rows. Its longest column decides."""
        groups = group_indices(self.labels, self.keys)
        cells = pl.DataFrame({"group": groups, "column": self.columns, "rows": self.states.rows})
        return (
            cells.group_by("group", "column")
            .sum()
            .group_by("group")
            .agg(pl.max("rows"))
            .sort("group")["rows"]
            .to_numpy()
        )

    def row_count(self) -> int:
        return int(self.rows_by_group().sum())

    def sorted_by_keys(self) -> "Profile":
        """Return the profile with its rows sorted by their keys, nulls last."""
        order = key_order(self.labels[:, :-1]) if self.keys else np.arange(len(self.columns))
        return Profile(self.labels[order], self.states[order])

    def with_keys(self, keys: Iterable[pl.Series]) -> "Profile":
        return Profile(frame_of([*keys, self.columns]), self.states)

    def without(self, columns: Sequence[str]) -> "Profile":
        is_kept = ~self.columns.is_in(columns)
        return Profile(self.labels.filter(is_kept), self.states[is_kept.to_numpy()])

    def rolled_up(self, keys: Sequence[str]) -> "Profile":
        """Keep only these keys, and merge the rows that then have equal labels."""
        return self.with_keys(map(self.labels.get_column, keys)).merged()

    def merged(self) -> "Profile":
        """Merge the rows that have equal labels. Groups and columns stay in the order of their first rows."""
        group_ids, column_ids = group_indices(self.labels, self.keys), group_indices(self.labels, ["column"])
        cells = group_ids * (column_ids.max(initial=0) + 1) + column_ids
        order, offsets = np.argsort(cells, kind="stable"), offsets_of(np.unique(cells, return_counts=True)[1])
        labels = self.labels[order[offsets[:-1]]]
        return Profile(labels, merged_states(self.states[order], offsets, labels.get_column("column")))

    @staticmethod
    def concat(profiles: Sequence["Profile"]) -> "Profile":
        return Profile(
            concat_labels([profile.labels for profile in profiles]),
            ProfileStates.concat([profile.states for profile in profiles]),
        )

    @staticmethod
    def read(frame: Any, role: str) -> "Profile":
        """Read a profile from a user's frame.

        Every column that is not one of `PROFILE_COLUMNS` is a key, in any position.
        """
        if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
            raise SketchError(
                f"{role} must be a profile in a Polars DataFrame or LazyFrame, got {describe_type(frame)}"
            )
        if not is_profile(frame.collect_schema()):
            raise SketchError(
                f"{role} is no profile, as it lacks a String column 'column' or a Binary column 'state'; "
                "make one of a table with sketch.profile"
            )
        rows = frame.collect() if isinstance(frame, pl.LazyFrame) else frame
        names, stored = rows.get_column("column").cast(pl.String), rows.get_column("state")
        if names.has_nulls() or stored.has_nulls():
            raise SketchError(f"{role} has a row whose 'column' or 'state' is null; drop such rows first")
        return Profile(
            frame_of([*(column for column in rows if column.name not in PROFILE_COLUMNS), names]),
            ProfileStates.read(stored),
        )


def key_order(keys: pl.DataFrame) -> Ints:
    """Return the row indices that sort the keys, nulls last. Equal rows keep their order."""
    plain = pl.DataFrame({str(index): storage_of(key) for index, key in enumerate(keys)})
    order = plain.with_row_index().sort(plain.columns, nulls_last=True, maintain_order=True)["index"]
    return order.cast(pl.Int64).to_numpy()


def is_profile(schema: pl.Schema) -> bool:
    return schema.get("column") in (pl.String, pl.Categorical, pl.Enum) and schema.get("state") == pl.Binary


def check_keys(keys: Iterable[str], reserved_names: Sequence[str] = PROFILE_COLUMNS, result: str = "a profile") -> None:
    for name in keys:
        if name in reserved_names:
            raise SketchError(f"the key {name!r} has the name of a column of {result}; rename it, as with alias")


def concat_labels(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Concatenate frames that have the same columns. A key's dtype may differ, if all values convert exactly."""
    if all(frame.schema == frames[0].schema for frame in frames):
        return pl.concat(frames)
    for frame in frames:
        if set(frame.columns) != set(frames[0].columns):
            raise SketchError(f"one part has the keys {frames[0].columns[:-1]}, and another {frame.columns[:-1]}")
    return frame_of(
        [functools.reduce(_append_keys, (frame.get_column(name) for frame in frames)) for name in frames[0].columns]
    )


def _append_keys(old: pl.Series, new: pl.Series) -> pl.Series:
    name, old, new = old.name, unnamed(old), unnamed(new)
    try:
        dtype = widened_dtype(
            name, old.dtype, new.dtype, old_is_all_null=is_all_null(old), new_is_all_null=is_all_null(new)
        )
        return pl.concat([cast_exactly(key, dtype) for key in (old, new)]).alias(name)
    except SketchError:
        raise DtypeChangedError(
            f"the key {name!r} has come both as {old.dtype} and as {new.dtype}; cast it to one dtype in all profiles"
        ) from None
