"""Builds the table of differences between two profiles."""

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import frame_of, scatter_rows, unnamed
from polars_sketch.profiles.grouping import group_indices
from polars_sketch.profiles.measures import MEASURES, measure_drift
from polars_sketch.profiles.table import Profile, check_keys, concat_labels

DRIFT_COLUMNS = "change", *MEASURES, "drifted"


def drift_between(reference: Profile, current: Profile, threshold: float) -> pl.DataFrame:
    """Return the result of `sketch.drift`: a row for each group and column, with its measures and the verdict."""
    check_keys(current.keys, DRIFT_COLUMNS, "the drift")
    reference, current = reference.without(current.keys), current.without(reference.keys)
    reference = reference.rolled_up([name for name in current.keys if name in reference.keys])
    current = current.merged()
    labels, reference_rows, current_rows = _match_rows(reference, current)
    is_in_both = reference_rows.is_not_null() & current_rows.is_not_null()
    measured = measure_drift(
        reference.states,
        current.states,
        *(rows.filter(is_in_both).to_numpy() for rows in (reference_rows, current_rows)),
    )
    measures = scatter_rows(measured, is_in_both.to_numpy())
    change = (
        pl.when(reference_rows.is_null()).then(pl.lit("added")).when(current_rows.is_null()).then(pl.lit("missing"))
    )
    measures = measures.select(change.when("cannot_be_compared").then(pl.lit("dtype")).alias("change"), *MEASURES)
    exceeds_threshold = (pl.col("lower") > threshold) | (pl.col("null_change").abs() > threshold)
    drifted = (
        pl.when(pl.col("change").is_not_null() | exceeds_threshold)
        .then(True)
        .when(pl.col("upper") <= threshold)
        .then(False)
    )
    return labels.hstack(measures.with_columns(drifted=drifted))


def _match_rows(reference: Profile, current: Profile) -> tuple[pl.DataFrame, pl.Series, pl.Series]:
    """Return the labels of the result, and each label's row in the reference and in the current profile, or null.

    Rows are matched on the keys that both profiles have, and on the column's name. If a group of the reference matches
    no current group, all its columns are missing. Its labels then have null for the keys that only `current` has.
    """
    current_count, reference_labels = len(current.columns), reference.labels.to_dict()
    padded = [
        reference_labels.get(label.name, unnamed(label).clear(len(reference.columns)).alias(label.name))
        for label in current.labels
    ]
    labels = concat_labels([current.labels, frame_of(padded)])
    # `pair` identifies the values of the shared keys, and `group` the values of all keys of `current`.
    rows = pl.DataFrame(
        {
            "pair": group_indices(labels, reference.keys),
            "group": group_indices(labels, current.keys),
            "column": labels.get_column("column"),
            "row": np.arange(labels.height),
        }
    )
    current_rows, reference_rows = rows[:current_count], rows[current_count:]
    unmatched = reference_rows.join(current_rows, on="pair", how="anti")
    # Each group of the result takes its keys from its first row. It should have every column that the reference has for
    # the same shared keys.
    first_rows = pl.concat([current_rows, unmatched]).group_by("group").agg(pl.first("pair"), first=pl.min("row"))
    expected = first_rows.join(reference_rows, on="pair").select("group", "column", old=pl.col("row") - current_count)
    matches = current_rows.select("group", "column", new="row").join(
        expected, on=["group", "column"], how="full", coalesce=True
    )
    matches = matches.join(first_rows, on="group").sort("group", "new", "old", nulls_last=True)
    return labels[matches["first"]].replace_column(labels.width - 1, matches["column"]), matches["old"], matches["new"]
