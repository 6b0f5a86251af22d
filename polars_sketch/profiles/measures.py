"""Measures how far apart pairs of profile states are."""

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
from polars_sketch.kinds.toolkit.pairs import interleaving_order
from polars_sketch.profiles.column_types import ColumnType, merged_type
from polars_sketch.profiles.converting import comparable_top
from polars_sketch.profiles.ranks import convert_to_common_units, exact_steps, is_rounded, round_to_narrower_float
from polars_sketch.profiles.readable import distinct_counts
from polars_sketch.profiles.states import ProfileStates, Types
from polars_sketch.profiles.values import list_lengths_and_completeness

MEASURES = "distance", "lower", "upper", "psi", "null_change", "n_unique_ratio"
_BINS = 10
_DECIMALS = 14  # Measures are rounded, because in floats 0.8 - 0.7 would exceed a threshold of 0.1.


def measure_drift(
    reference: ProfileStates, current: ProfileStates, reference_rows: Ints, current_rows: Ints
) -> pl.DataFrame:
    """Return the `MEASURES` for each pair of a reference row and a current row. A measure that is unknown is null."""
    left, right = reference[reference_rows], current[current_rows]
    measurements = np.full((4, len(reference_rows)), np.nan)
    cannot_be_compared = np.zeros(len(reference_rows), np.bool_)
    has_values = (left.counts > 0) & (right.counts > 0)
    for left_type, right_type, rows in left.types.paired(right.types):
        rows, common = rows[has_values[rows]], merged_type(left_type, right_type)
        rows = rows[reference_rows[rows].argsort(kind="stable")]  # Each reference is then unpacked once for many rows.
        if common is None:
            cannot_be_compared[rows] = True
        elif left_type.has_quantiles and right_type.has_quantiles:
            measurements[:, rows] = _compare_quantile_sketches(
                left[rows], right[rows], common, (left_type.dtype, right_type.dtype)
            )
        elif len(rows):
            try:
                tops = (
                    comparable_top(side.sketches.top[rows], old_type, common)
                    for side, old_type in [(left, left_type), (right, right_type)]
                )
                measurements[:, rows] = _compare_sketches(*tops)
            except DtypeChangedError:
                cannot_be_compared[rows] = True
    with np.errstate(divide="ignore", invalid="ignore"):
        missing_shares = [(side.nulls + side.nans) / (side.nulls + side.counts) for side in (left, right)]
        before, after = (
            np.where(estimate.is_known, estimate.counts, np.nan)
            for estimate in map(distinct_counts, (reference, current))
        )
        ratios = np.where(before[reference_rows] > 0, after[current_rows] / before[reference_rows], np.nan)
    columns = [*np.round([*measurements, missing_shares[1] - missing_shares[0]], _DECIMALS) + 0.0, ratios]
    measures = [pl.Series(name, values, nan_to_null=True) for name, values in zip(MEASURES, columns, strict=True)]
    return pl.DataFrame([*measures, pl.Series("cannot_be_compared", cannot_be_compared)])


def _compare_quantile_sketches(
    left: ProfileStates, right: ProfileStates, common: ColumnType, dtypes: tuple[Any, Any]
) -> Floats:
    """Return the distance, its bounds and the stability index for columns that have quantiles."""
    (order, group_offsets), types = interleaving_order(2, len(left)), Types([common], np.zeros(len(left), np.int64))
    ranks = convert_to_common_units(ProfileStates.concat([left, right])[order], group_offsets, types)
    # 0.1 as a Float32 differs from 0.1 as a Float64, but that is not drift. So compare in the narrower dtype.
    narrowest_float = next((dtype for dtype in (pl.Float16, pl.Float32) if dtype in dtypes), None)
    if narrowest_float and dtypes[0] != dtypes[1] and not any(dtype.is_integer() for dtype in dtypes):
        ranks = round_to_narrower_float(ranks, narrowest_float)
    first, second = ranks[group_offsets[:-1]], ranks[group_offsets[:-1] + 1]
    measurements, rounded = _compare_sketches(first, second), np.flatnonzero(is_rounded(first, types))
    measurements[:, rounded] = _compare_sketches(first[rounded], second[rounded], rounded=True)
    complete_rows = rounded[
        list_lengths_and_completeness(left.sketches.top[rounded])[1]
        & list_lengths_and_completeness(right.sketches.top[rounded])[1]
    ]
    if len(complete_rows):
        with contextlib.suppress(SketchError):  # If no dtype holds the values of both, the bounds stay wide.
            measurements[:, complete_rows] = _compare_complete_lists(
                left.sketches.top[complete_rows], right.sketches.top[complete_rows], common
            )
    return measurements


def _compare_complete_lists(left: Spans, right: Spans, common: ColumnType) -> tuple[Floats, ...]:
    """Compute the measures exactly, for sketches of top values that list all of their values."""
    count, (group_offsets, keys, totals) = len(left), exact_steps(Spans.concat([left, right]), common.sketched_dtype)[0]
    sides = []
    for side_offsets in group_offsets[: count + 1], group_offsets[count:]:
        rows = slice(side_offsets[0], side_offsets[-1])
        ends = np.column_stack([side_offsets[:-1], side_offsets[1:] - 1])
        sides.append(Side(Steps(side_offsets - side_offsets[0], keys[rows], totals[rows]), keys[ends], np.zeros(count)))
    (first, second), left_rows = sides, np.arange(count)
    distances = kolmogorov_smirnov(first, left_rows, second, np.zeros(count, np.bool_))
    return *distances, psi_of_quantile_bins(first.steps, left_rows, second.steps, _BINS)


def _compare_sketches(left: Spans, right: Spans, *, rounded: bool = False) -> Floats:
    """Return the distance, its bounds and the stability index. They are NaN where either sketch is empty."""

    def compare(kind: ComparesDistributions, first: Sketches, left_rows: Ints, second: Sketches) -> tuple[Floats, ...]:
        measure = partial(Kll().distance, rounded=True) if rounded else kind.distance
        return *measure(first, left_rows, second), kind.psi(first, left_rows, second, _BINS)

    measurements, has_values = querying.compare_distributions(left, right, "drift", compare, width=4)
    return np.where(has_values, measurements, np.nan)
