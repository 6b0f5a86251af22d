"""Counts the rows of each distinct value. A column with few distinct values is sketched faster from those counts."""

from typing import NamedTuple

import numpy as np
import polars as pl

from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import group_id_of_each_row, offsets_of
from polars_sketch.profiles.grouping import Grouping

_MIN_REPEATS = 12  # Sketching one counted value costs about as much as sketching this many rows.
# A sample of the rows shows whether counting is worth trying.
_SAMPLE_ROWS, _MIN_SAMPLED_REPEATS = 1 << 13, 3


class CountedValues(NamedTuple):
    """The distinct values of each group, with their counts."""

    values: pl.Series
    group_offsets: Ints
    counts: Ints


def count_values(values: pl.Series, group_offsets: Ints) -> CountedValues | None:
    """Count the distinct values of each group. Returns None if there are too many for counting to save time."""
    sample = values.gather_every(max(len(values) // _SAMPLE_ROWS, 1))
    if values.dtype.is_nested() or _MIN_SAMPLED_REPEATS * sample.n_unique() > len(sample):
        return None
    # The hash table is several times as fast for a Decimal's digits as an Int64 as it is for the Decimal.
    key = values.to_physical().cast(pl.Int64, strict=False) if values.dtype.is_decimal() else values
    keys = [key if key.null_count() == values.null_count() else values]
    grouping = Grouping.of(
        keys if len(group_offsets) == 2 else [*keys, pl.Series(group_id_of_each_row(group_offsets))], len(values)
    )
    if _MIN_REPEATS * len(grouping.order) > len(values):
        return None
    rows = grouping.example_rows[grouping.order]
    lengths = np.bincount(np.searchsorted(group_offsets, rows, side="right") - 1, minlength=len(group_offsets) - 1)
    return CountedValues(values.gather(rows), offsets_of(lengths), grouping.counts[grouping.order])
