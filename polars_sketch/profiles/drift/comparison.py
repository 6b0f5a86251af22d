"""Builds the table of differences between two profiles."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import frame_of, scatter_rows, unnamed
from polars_sketch.profiles.drift.measures import MEASURES, measure_drift
from polars_sketch.profiles.drift.options import DriftOptions
from polars_sketch.profiles.drift.reasons import reason
from polars_sketch.profiles.drift.verdicts import with_verdicts
from polars_sketch.profiles.grouping import group_indices
from polars_sketch.profiles.table import Profile, check_keys, concat_labels

DRIFT_COLUMNS = "change", *MEASURES, "drifted", "reason", "rows_ratio"
# The most urgent comes first. "steady" is not drifted, and "empty" is a column in which nothing could be compared.
VERDICTS = "drifted", "unclear", "steady", "empty"


@dataclass(frozen=True)
class Comparison:
    """Two profiles and their differences. `labels` and `findings` have a row for each group and column."""

    reference: Profile  # It is rolled up to the keys that both profiles have.
    current: Profile
    whole_profiles: tuple[Profile, Profile]  # Both profiles as they were given, with the columns that are left out.
    options: DriftOptions
    labels: pl.DataFrame
    # The columns of `measures.py` and `verdicts.py`, and `reason`. `size` is the larger of the distance and the change
    # in nulls, and `verdict` is one of `VERDICTS`. `reference_row` and `current_row` are the profiles' rows.
    findings: pl.DataFrame

    def as_frame(self) -> pl.DataFrame:
        """Return the result of `sketch.drift`."""
        return self.labels.hstack(self.findings.select(DRIFT_COLUMNS))

    def row_counts(self) -> list[int]:
        return [profile.row_count() for profile in self.whole_profiles]

    def most_drifted_first(self) -> "Comparison":
        """Sort the rows: drifted, unclear, not drifted, and last those in which nothing could be compared."""
        keys = pl.col("verdict").cast(pl.Enum(VERDICTS)), pl.col("change").is_null(), -pl.col("size")
        order = self.findings.with_row_index().sort(keys, nulls_last=True, maintain_order=True)["index"]
        return replace(self, labels=self.labels[order], findings=self.findings[order])


def compare(reference: Profile, current: Profile, options: DriftOptions) -> Comparison:
    """Match the groups and columns of two profiles, measure how each pair differs, and judge it."""
    check_keys(current.keys, DRIFT_COLUMNS, "the drift")
    whole_profiles = reference, current
    reference, current = (
        reference.without([*current.keys, *options.ignored]),
        current.without([*reference.keys, *options.ignored]),
    )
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
    measures = measures.with_columns(
        change=change.when("cannot_be_compared").then(pl.lit("dtype")),
        threshold=options.thresholds_of(labels.get_column("column")),
        old_rows=pl.Series(reference.states.rows, dtype=pl.Float64).gather(reference_rows),
        new_rows=pl.Series(current.states.rows, dtype=pl.Float64).gather(current_rows),
        reference_row=reference_rows,
        current_row=current_rows,
        group=pl.Series(group_indices(labels, current.keys)),
    )
    lacks_side = (pl.col(name).is_null().all().over("group") for name in ("reference_row", "current_row"))
    measures = measures.with_columns(is_whole_group=pl.any_horizontal(lacks_side) & bool(reference.keys))
    size = pl.max_horizontal("distance", pl.col("null_change").abs())
    verdict = (
        pl.when("drifted")
        .then(pl.lit("drifted"))
        .when(~pl.col("drifted"))
        .then(pl.lit("steady"))
        .when(size > 0)
        .then(pl.lit("unclear"))
        .otherwise(pl.lit("empty"))
    )
    findings = with_verdicts(measures, options.max_rows_factor).with_columns(
        reason=reason(), size=size, verdict=verdict
    )
    return Comparison(reference, current, whole_profiles, options, labels, findings)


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
