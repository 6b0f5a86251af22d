"""How one profile differs from another."""

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import frame_of, spread_out, unnamed
from polars_sketch.profiles.grouping import numbered
from polars_sketch.profiles.measures import MEASURES, measured_pairs
from polars_sketch.profiles.table import Profile, check_keys, stacked

DRIFT_COLUMNS = "change", *MEASURES, "drifted"


def drift_between(reference: Profile, current: Profile, threshold: float) -> pl.DataFrame:
    check_keys(current.keys, DRIFT_COLUMNS, "the drift")
    reference, current = reference.without(current.keys), current.without(reference.keys)
    reference = reference.rolled_up([name for name in current.keys if name in reference.keys])
    current = current.merged()
    labels, old, new = _paired(reference, current)
    both = old.is_not_null() & new.is_not_null()
    measured = measured_pairs(reference.states, current.states, *(one.filter(both).to_numpy() for one in (old, new)))
    found = spread_out(measured, both.to_numpy())
    change = pl.when(old.is_null()).then(pl.lit("added")).when(new.is_null()).then(pl.lit("missing"))
    found = found.select(change.when("cannot_be_compared").then(pl.lit("dtype")).alias("change"), *MEASURES)
    is_far = (pl.col("lower") > threshold) | (pl.col("null_change").abs() > threshold)
    drifted = pl.when(pl.col("change").is_not_null() | is_far).then(True).when(pl.col("upper") <= threshold).then(False)
    return labels.hstack(found.with_columns(drifted=drifted))


def _paired(reference: Profile, current: Profile) -> tuple[pl.DataFrame, pl.Series, pl.Series]:
    """The labels of the result, and for each its row on both sides, or null.

    Each group of `current` meets the columns that the reference has under the keys that they share. A group of the
    reference that none meets is missing as a whole, and has null for the keys that only `current` has.
    """
    count, known = len(current.columns), reference.labels.to_dict()
    padded = [known.get(one.name, unnamed(one).clear(len(reference.columns)).alias(one.name)) for one in current.labels]
    labels = stacked([current.labels, frame_of(padded)])
    # Rows with equal shared keys have one `pair`, and those with equal keys of `current` one `group`.
    rows = pl.DataFrame(
        {
            "pair": numbered(labels, reference.keys),
            "group": numbered(labels, current.keys),
            "column": labels.get_column("column"),
            "row": np.arange(labels.height),
        }
    )
    new, old = rows[:count], rows[count:]
    unmet = old.join(new, on="pair", how="anti")
    # Each group of the result takes its keys from its first row, and expects the columns of its pair.
    firsts = pl.concat([new, unmet]).group_by("group").agg(pl.first("pair"), first=pl.min("row"))
    expected = firsts.join(old, on="pair").select("group", "column", old=pl.col("row") - count)
    found = new.select("group", "column", new="row").join(expected, on=["group", "column"], how="full", coalesce=True)
    found = found.join(firsts, on="group").sort("group", "new", "old", nulls_last=True)
    return labels[found["first"]].replace_column(labels.width - 1, found["column"]), found["old"], found["new"]
