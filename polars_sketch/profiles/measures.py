"""How far apart the states of pairs of columns are."""

import contextlib
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.batch import querying
from polars_sketch.core.errors import DtypeChangedError, SketchError
from polars_sketch.core.jit import Floats, Ints
from polars_sketch.core.spans import Spans
from polars_sketch.kinds.contract import Sketches
from polars_sketch.kinds.interfaces import ComparesDistributions
from polars_sketch.kinds.quantile.comparing import Side, kolmogorov_smirnov, psi_of_quantile_bins
from polars_sketch.kinds.quantile.kll.kind import Kll
from polars_sketch.kinds.quantile.steps import Steps
from polars_sketch.kinds.toolkit.pairs import row_wise
from polars_sketch.profiles.column_types import ColumnType, merged_type
from polars_sketch.profiles.converting import comparable_top
from polars_sketch.profiles.ranks import in_common_terms, is_rounded, listed_steps, narrowed
from polars_sketch.profiles.report import distinct_counts
from polars_sketch.profiles.states import ProfileStates, Types
from polars_sketch.profiles.values import complete_lists

MEASURES = "distance", "lower", "upper", "psi", "null_change", "n_unique_ratio"
_BINS = 10
_DECIMALS = 14  # As floats, 0.8 less 0.7 would pass a threshold of 0.1.


def measured_pairs(reference: ProfileStates, current: ProfileStates, old: Ints, new: Ints) -> pl.DataFrame:
    """For pairs of rows. What cannot be told is null."""
    left, right = reference[old], current[new]
    found, cannot_be_compared = np.full((4, len(old)), np.nan), np.zeros(len(old), np.bool_)
    has_values = (left.counts > 0) & (right.counts > 0)
    for first, second, rows in left.types.paired(right.types):
        rows, common = rows[has_values[rows]], merged_type(first, second)
        rows = rows[old[rows].argsort(kind="stable")]  # Each reference is then unpacked once for many rows.
        if common is None:
            cannot_be_compared[rows] = True
        elif first.has_quantiles and second.has_quantiles:
            found[:, rows] = _by_ranks(left[rows], right[rows], common, (first.dtype, second.dtype))
        elif len(rows):
            try:
                tops = (
                    comparable_top(side.parts.top[rows], old_type, common)
                    for side, old_type in [(left, first), (right, second)]
                )
                found[:, rows] = _contrasted(*tops)
            except DtypeChangedError:
                cannot_be_compared[rows] = True
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = [(one.nulls + one.nans) / (one.nulls + one.counts) for one in (left, right)]
        before, after = (
            np.where(one.is_known, one.counts, np.nan) for one in map(distinct_counts, (reference, current))
        )
        ratios = np.where(before[old] > 0, after[new] / before[old], np.nan)
    columns = [*np.round([*found, gaps[1] - gaps[0]], _DECIMALS) + 0.0, ratios]
    measures = [pl.Series(name, one, nan_to_null=True) for name, one in zip(MEASURES, columns, strict=True)]
    return pl.DataFrame([*measures, pl.Series("cannot_be_compared", cannot_be_compared)])


def _by_ranks(left: ProfileStates, right: ProfileStates, common: ColumnType, dtypes: tuple[Any, Any]) -> Floats:
    (order, groups), types = row_wise(2, len(left)), Types([common], np.zeros(len(left), np.int64))
    ranks = in_common_terms(ProfileStates.concat([left, right])[order], groups, types)
    # The 0.1 of a Float32 is not that of a Float64, yet nothing has changed.
    shortest = next((one for one in (pl.Float16, pl.Float32) if one in dtypes), None)
    if shortest and dtypes[0] != dtypes[1] and not any(one.is_integer() for one in dtypes):
        ranks = narrowed(ranks, shortest)
    first, second = ranks[groups[:-1]], ranks[groups[:-1] + 1]
    found, rounded = _contrasted(first, second), np.flatnonzero(is_rounded(first, types))
    found[:, rounded] = _contrasted(first[rounded], second[rounded], rounded=True)
    listed = rounded[complete_lists(left.parts.top[rounded])[1] & complete_lists(right.parts.top[rounded])[1]]
    if len(listed):
        with contextlib.suppress(SketchError):  # If no dtype holds the values of both, the bounds stay wide.
            found[:, listed] = _by_lists(left.parts.top[listed], right.parts.top[listed], common)
    return found


def _by_lists(left: Spans, right: Spans, common: ColumnType) -> tuple[Floats, ...]:
    """Exactly, for sketches that list all of their values."""
    count, (groups, keys, totals) = len(left), listed_steps(Spans.concat([left, right]), common.kept)[0]
    sides = []
    for own in groups[: count + 1], groups[count:]:
        rows, ends = slice(own[0], own[-1]), np.column_stack([own[:-1], own[1:] - 1])
        sides.append(Side(Steps(own - own[0], keys[rows], totals[rows]), keys[ends], np.zeros(count)))
    (first, second), which = sides, np.arange(count)
    distances = kolmogorov_smirnov(first, which, second, np.zeros(count, np.bool_))
    return *distances, psi_of_quantile_bins(first.steps, which, second.steps, _BINS)


def _contrasted(left: Spans, right: Spans, *, rounded: bool = False) -> Floats:
    """The distance, its bounds and the stability index. They are NaN where a side is empty."""

    def answer(kind: ComparesDistributions, first: Sketches, which: Ints, second: Sketches) -> tuple[Floats, ...]:
        measure = partial(Kll().distance, rounded=True) if rounded else kind.distance
        return *measure(first, which, second), kind.psi(first, which, second, _BINS)

    found, filled = querying.contrast(left, right, "drift", answer, width=4)
    return np.where(filled, found, np.nan)
