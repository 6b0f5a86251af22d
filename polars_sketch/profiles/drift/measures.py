"""Measures how far apart pairs of profile states are, and collects what the verdicts and their reasons need."""

import contextlib
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_sketch.core.errors import DtypeChangedError
from polars_sketch.core.jit import Floats, Ints
from polars_sketch.core.spans import offsets_of
from polars_sketch.core.threads import TASK_BYTES, run_all, weighted_slices
from polars_sketch.profiles.column_types import ColumnType
from polars_sketch.profiles.converting import common_types, comparable_states
from polars_sketch.profiles.drift.numbers import compare_numbers
from polars_sketch.profiles.drift.values import compare_values
from polars_sketch.profiles.readable import distinct_counts
from polars_sketch.profiles.states import ProfileStates

MEASURES = "distance", "lower", "upper", "psi", "null_change", "n_unique_ratio"
_BINS = 10
# A task costs about 10 ms in Python, so it gets more sketches than usual. A state's findings count as some bytes too.
_TASK_BYTES, _PAIR_BYTES = 4 * TASK_BYTES, 500
DECIMALS = 14  # Measures are rounded, because in floats 0.8 - 0.7 would exceed a threshold of 0.1.
# An upper bound on the distinct values of both sides together, as an expression of the result of `measure_drift`.
MOST_DISTINCT = pl.coalesce("old_distinct", "old_rows") + pl.coalesce("new_distinct", "new_rows")

# What a comparison finds. A column is null where it does not apply. "old" is the reference, and "new" the current side.
_FINDINGS = {
    **dict.fromkeys(["distance", "lower", "upper", "psi"], pl.Float64),
    "cannot_be_compared": pl.Boolean,
    "exceeds_chance": pl.Boolean,
    # From `values.py`.
    "max_excess": pl.Float64,  # An upper bound on the distance minus its mean by chance. It is 1 without a sample.
    "new_values_share": pl.Float64,  # The share of the new rows whose value the old side is not known to have.
    "value": pl.String,  # The value whose share has changed most. A true share may be larger by up to its slack.
    **dict.fromkeys(["old_value_share", "old_value_slack", "new_value_share", "new_value_slack"], pl.Float64),
    # From `numbers.py`. Text has extremes too.
    **dict.fromkeys(["old_min", "old_median", "old_max", "new_min", "new_median", "new_max"], pl.String),
    "widest_gap": pl.String,  # The value at which the distance is reached.
    **dict.fromkeys(["old_at_gap", "new_at_gap"], pl.Float64),  # The shares of the rows up to that value.
    "gap_at_median": pl.Float64,  # The difference between the shares of the rows up to the old median.
    **dict.fromkeys(["old_far_share", "new_far_share", "new_far_share_if_moved"], pl.Float64),  # See `ranges.py`.
    **dict.fromkeys(["old_later_share", "new_later_share"], pl.Float64),  # The shares above the old 99th percentile.
    "moved_back_share": pl.Float64,  # The distance, counting only the values up to which the new side has more rows.
    **dict.fromkeys(["old_span", "new_span"], pl.Float64),  # From the 1st percentile to the 99th.
    "years_forward": pl.Float64,  # For dates and datetimes, the time from the old maximum to the new median.
    "is_whole_number": pl.Boolean,  # True for integers, and for Decimals without decimal places.
    "distinct_in_both": pl.Float64,  # For whole numbers that have moved, the distinct values of both sides together.
}


class _Task(NamedTuple):
    """Some pairs of states with the same types, which one thread compares."""

    old_type: ColumnType
    new_type: ColumnType
    common: ColumnType | None
    rows: Ints


def measure_drift(
    reference: ProfileStates, current: ProfileStates, reference_rows: Ints, current_rows: Ints
) -> pl.DataFrame:
    """Compare each pair of a reference row and a current row. A measure that is unknown is null.

    The result has the `MEASURES`, the `_FINDINGS`, and each side's counts.
    """
    counts = _counts(reference).select(pl.all().name.prefix("old_"))[reference_rows]
    counts = counts.hstack(_counts(current).select(pl.all().name.prefix("new_"))[current_rows])
    most_distinct = counts.select(MOST_DISTINCT)
    findings = _compare(reference, reference_rows, current[current_rows], most_distinct.to_series().to_numpy())
    rounded = (pl.col("distance", "lower", "upper", "psi", "null_change").round(DECIMALS) + 0.0).fill_nan(None)
    return (
        counts.hstack(findings)
        .with_columns(null_change=pl.col("new_null_share") - pl.col("old_null_share"))
        .with_columns(
            rounded,
            n_unique_ratio=pl.when(pl.col("old_distinct") > 0).then(pl.col("new_distinct") / pl.col("old_distinct")),
            rows_ratio=pl.when(pl.col("old_rows") > 0).then(pl.col("new_rows") / pl.col("old_rows")),
        )
    )


def _counts(states: ProfileStates) -> pl.DataFrame:
    """Return each state's dtype, its rows, how many of them are neither null nor NaN, and its distinct count."""
    distinct, rows, values = distinct_counts(states), pl.col("rows"), pl.col("values")
    columns = {
        "dtype": states.types.names(),
        "rows": states.rows * 1.0,
        "values": (states.counts - states.nans) * 1.0,
        "has_nans": states.nans > 0,
        "distinct": np.where(distinct.is_known, distinct.counts, np.nan),
    }
    return pl.DataFrame(columns, nan_to_null=True).with_columns(
        null_share=pl.when(rows > 0).then((rows - values) / rows)
    )


def _compare(reference: ProfileStates, reference_rows: Ints, new: ProfileStates, most_distinct: Floats) -> pl.DataFrame:
    """Return the `_FINDINGS` for each new state and its row of the reference."""
    old = reference[reference_rows]
    has_values, has_numbers = (old.counts > 0) & (new.counts > 0), (old.counts > old.nans) & (new.counts > new.nans)
    old_sizes, new_sizes = (side.sketches.top.sizes + side.sketches.ranks.sizes + _PAIR_BYTES for side in (old, new))
    tasks = []
    for old_type, new_type, common, rows in common_types(reference, reference_rows, new):
        by_quantiles = common is not None and old_type.has_quantiles and new_type.has_quantiles
        rows = rows[(has_numbers if by_quantiles else has_values)[rows]]
        rows = rows[reference_rows[rows].argsort(kind="stable")]  # Each reference is then unpacked once for many rows.
        if len(rows) and (common is None or common.dtype != pl.Object):
            is_first_use = np.diff(reference_rows[rows], prepend=-1) > 0
            slices = weighted_slices(offsets_of(new_sizes[rows] + old_sizes[rows] * is_first_use), _TASK_BYTES)
            tasks += [_Task(old_type, new_type, common, rows[part]) for part in slices]

    def compare(task: _Task) -> pl.DataFrame:
        old_type, new_type, common, rows = task
        if common is not None:
            if old_type.has_quantiles and new_type.has_quantiles:
                return compare_numbers(old[rows], new[rows], common, _BINS)
            old_rows, old_states = np.unique(reference_rows[rows], return_inverse=True)
            with contextlib.suppress(DtypeChangedError):
                old_side = comparable_states(reference[old_rows], old_type, common)
                new_side = comparable_states(new[rows], new_type, common)
                return compare_values(old_side, old_states, new_side, common, most_distinct[rows], _BINS)
        return pl.DataFrame({"cannot_be_compared": np.ones(len(rows), np.bool_)})

    parts = run_all(compare, tasks)
    positions = np.zeros(len(new), np.int64)
    compared_rows = np.concatenate([positions[:0], *(task.rows for task in tasks)])
    positions[compared_rows] = np.arange(len(compared_rows)) + 1
    return pl.concat([pl.DataFrame(schema=_FINDINGS).clear(1), *parts], how="diagonal")[positions]
