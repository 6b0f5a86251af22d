"""How one profile differs from another."""

from functools import partial

import numpy as np
import polars as pl

from polars_sketch.batch import asking
from polars_sketch.columns.buffers import spread_out
from polars_sketch.core.jit import Floats, Ints
from polars_sketch.core.spans import Spans
from polars_sketch.kinds.contract import Sketches
from polars_sketch.kinds.interfaces import ComparesDistributions
from polars_sketch.kinds.quantile.kll.kind import Kll
from polars_sketch.kinds.toolkit.pairs import row_wise
from polars_sketch.profiles.column_types import compared_type
from polars_sketch.profiles.grouping import numbered
from polars_sketch.profiles.ranks import in_common_terms, is_rounded
from polars_sketch.profiles.report import distinct_counts
from polars_sketch.profiles.states import States, Types
from polars_sketch.profiles.table import Profile, check_keys, stacked

_MEASURES = "distance", "lower", "upper", "psi", "null_change", "n_unique_ratio"
_OWN_COLUMNS = "change", *_MEASURES, "drifted"
_BINS = 10
_DECIMALS = 14  # As floats, 0.8 less 0.7 would pass a threshold of 0.1.


def drift_between(reference: Profile, current: Profile, threshold: float) -> pl.DataFrame:
    check_keys(current.keys, _OWN_COLUMNS, "the drift")
    reference, current = reference.without(current.keys), current.without(reference.keys)
    reference = reference.rolled_up([name for name in current.keys if name in reference.keys])
    current = current.merged()
    labels, old, new = _paired(reference, current)
    both = old.is_not_null() & new.is_not_null()
    measured = _measured(reference.states, current.states, *(one.filter(both).to_numpy() for one in (old, new)))
    found = spread_out(measured, both.to_numpy())
    change = pl.when(old.is_null()).then(pl.lit("added")).when(new.is_null()).then(pl.lit("missing"))
    found = found.select(change.when("is_other_sort").then(pl.lit("dtype")).alias("change"), *_MEASURES)
    is_far = (pl.col("lower") > threshold) | (pl.col("null_change").abs() > threshold)
    drifted = pl.when(pl.col("change").is_not_null() | is_far).then(True).when(pl.col("upper") <= threshold).then(False)
    return labels.hstack(found.with_columns(drifted=drifted))


def _paired(reference: Profile, current: Profile) -> tuple[pl.DataFrame, pl.Series, pl.Series]:
    """The labels of the result, and for each its row on both sides, or null.

    Each group of `current` meets the columns that the reference has under the keys that they share. A group of the
    reference that none meets is missing as a whole, and has null for the keys that only `current` has.
    """
    count, known = len(current.columns), reference.labels.to_dict()
    padded = [known.get(one.name, one.clear(len(reference.columns))) for one in current.labels]
    labels = stacked([current.labels, pl.DataFrame(padded)])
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
    firsts = pl.concat([new, unmet]).group_by("group").agg(pl.first("pair"), first=pl.min("row"))
    expected = firsts.join(old, on="pair").select("group", "column", old=pl.col("row") - count)
    found = new.select("group", "column", new="row").join(expected, on=["group", "column"], how="full", coalesce=True)
    found = found.join(firsts, on="group").sort("group", "new", "old", nulls_last=True)
    return labels[found["first"]].replace_column(labels.width - 1, found["column"]), found["old"], found["new"]


def _measured(reference: States, current: States, old: Ints, new: Ints) -> pl.DataFrame:
    """For pairs of rows. What cannot be told is null."""
    left, right = reference[old], current[new]
    found, is_other_sort = np.full((4, len(old)), np.nan), np.zeros(len(old), np.bool_)
    has_values = (left.counts > 0) & (right.counts > 0)
    for first, second, rows in left.types.paired(right.types):
        rows, common = rows[has_values[rows]], compared_type(first, second)
        rows = rows[old[rows].argsort(kind="stable")]  # Each reference is then unpacked once for many rows.
        if common is None:
            is_other_sort[rows] = True
        elif first.has_quantiles and second.has_quantiles:
            found[:, rows] = _by_ranks(left[rows], right[rows], Types([common], np.zeros(len(rows), np.int64)))
        else:
            found[:, rows] = _contrasted(left.parts.top[rows], right.parts.top[rows])
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = [(one.nulls + one.nans) / (one.nulls + one.counts) for one in (left, right)]
        before, after = (
            np.where(one.is_known, one.counts, np.nan) for one in map(distinct_counts, (reference, current))
        )
        ratios = np.where(before[old] > 0, after[new] / before[old], np.nan)
    columns = [*np.round([*found, gaps[1] - gaps[0]], _DECIMALS) + 0.0, ratios]
    measures = [pl.Series(name, one, nan_to_null=True) for name, one in zip(_MEASURES, columns, strict=True)]
    return pl.DataFrame([*measures, pl.Series("is_other_sort", is_other_sort)])


def _by_ranks(left: States, right: States, common: Types) -> Floats:
    order, groups = row_wise(2, len(left))
    ranks = in_common_terms(States.concat([left, right])[order], groups, common)
    first, second = ranks[groups[:-1]], ranks[groups[:-1] + 1]
    found, rounded = _contrasted(first, second), is_rounded(first, common)
    found[:, rounded] = _contrasted(first[rounded], second[rounded], rounded=True)
    return found


def _contrasted(left: Spans, right: Spans, *, rounded: bool = False) -> Floats:
    """The distance, its bounds and the stability index. They are NaN where a side is empty."""

    def answer(kind: ComparesDistributions, first: Sketches, which: Ints, second: Sketches) -> tuple[Floats, ...]:
        measure = partial(Kll().distance, rounded=True) if rounded else kind.distance
        return *measure(first, which, second), kind.psi(first, which, second, _BINS)

    found, filled = asking.contrast(left, right, "drift", answer, width=4)
    return np.where(filled, found, np.nan)
