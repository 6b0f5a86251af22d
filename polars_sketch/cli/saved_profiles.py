"""Reading saved profiles that are among the files of a table."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_sketch.kinds.profile import NULLS
from polars_sketch.profiles.grouping import group_indices
from polars_sketch.profiles.scanning import profile_of
from polars_sketch.profiles.table import Profile
from polars_sketch.tables.table import is_pandas_index
from polars_sketch.tables.text.names import Names


def saved_profile(scan: pl.LazyFrame, names: Names) -> Profile:
    """Read a saved profile, and rename its keys and columns to match the command's other files."""
    saved = Profile.read(scan, "it")
    saved = saved.without(list(filter(is_pandas_index, saved.columns.unique())))
    matched = names.matched([*saved.keys, *saved.columns.unique(maintain_order=True)], is_text=False)
    labels = saved.labels.with_columns(saved.columns.replace(matched))
    return Profile(labels.rename({key: matched[key] for key in saved.keys}), saved.states)


def with_null_columns(saved: Profile, names: Sequence[str]) -> Profile:
    """Add an all-null column to a saved profile for each of `names` that it lacks, as for any other file."""
    missing = pl.Series("column", names, pl.String).filter(
        ~pl.Series(names, dtype=pl.String).is_in(saved.columns.implode())
    )
    if missing.is_empty():
        return saved
    first_rows = np.unique(group_indices(saved.labels, saved.keys), return_index=True)[1]
    rows = first_rows.repeat(len(missing))
    states = profile_of([pl.DataFrame({"": [None]})], []).states[np.zeros(len(rows), np.int64)]
    states.statistics[:, NULLS] = saved.rows_by_group().repeat(len(missing))
    labels = saved.labels[rows].with_columns(missing.gather(np.arange(len(rows)) % len(missing)))
    return Profile.concat([saved, Profile(labels, states)])
