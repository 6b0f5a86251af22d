"""Builds profile states from values that are in memory."""

import numpy as np
import polars as pl

from polars_sketch.batch.building import build
from polars_sketch.columns.buffers import storage_of, validity
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.digits import nearest_floats
from polars_sketch.core.jit import Ints
from polars_sketch.core.moments import moments_of
from polars_sketch.core.spans import Spans, group_sums
from polars_sketch.kinds.profile import DISTINCT, EXTREMES, MEAN, NANS, NULLS, RANKS, STATISTICS_COUNT, TOP, VALUES
from polars_sketch.profiles.column_types import ColumnType
from polars_sketch.profiles.extremes import extremes_of, text_extremes_of
from polars_sketch.profiles.long_values import cut_long_values
from polars_sketch.profiles.ranks import MAX_UNWEIGHTED_ROWS, ranks_of
from polars_sketch.profiles.samples import samples_of
from polars_sketch.profiles.states import ColumnSketches, ProfileStates, Types, empty_sketches
from polars_sketch.profiles.value_counts import count_values
from polars_sketch.stream.tokens import build_from_values, tokens_for


def states_of(values: pl.Series, column_type: ColumnType, group_offsets: Ints) -> ProfileStates:
    """Return a profile state for each group of the values."""
    group_count, valid = len(group_offsets) - 1, validity(values)
    values = column_type.to_sketched_dtype(storage_of(values))
    statistics = np.zeros((group_count, STATISTICS_COUNT), np.int64)
    statistics[:, VALUES] = np.diff(group_offsets) if valid is None else group_sums(valid, group_offsets)
    statistics[:, NULLS] = np.diff(group_offsets) - statistics[:, VALUES]

    is_hashed = values.dtype != pl.Object
    value_counts = (
        count_values(values, group_offsets) if is_hashed and statistics[:, VALUES].min() > MAX_UNWEIGHTED_ROWS else None
    )
    values, group_offsets, weights = value_counts or (values, group_offsets, None)
    second_input = None if weights is None else ColumnView(pl.Series(weights))
    if values.dtype.is_numeric():
        floats = nearest_floats(values)
        if values.dtype.is_float() and (is_nan := values.is_nan().fill_null(False).to_numpy()).any():
            statistics[:, NANS] = group_sums(is_nan if weights is None else is_nan * weights, group_offsets)
        statistics[:, MEAN:] = moments_of(floats, group_offsets, weights)
    hashed_values = values if is_hashed else pl.Series(dtype=pl.Null).clear(len(values))
    distinct = build_from_values(DISTINCT, hashed_values, group_offsets)
    tokens = tokens_for(TOP, ColumnView(hashed_values), second_input)
    top = build(TOP, tokens, group_offsets)
    if column_type.dtype == pl.String:
        extremes = text_extremes_of(tokens, group_offsets)
    else:
        extremes = (
            extremes_of(values, group_offsets) if column_type.has_extremes else empty_sketches(EXTREMES, group_count)
        )
    if column_type.cuts_long_values:
        top, extremes = cut_long_values(TOP, top), cut_long_values(EXTREMES, extremes)
    sketches = ColumnSketches(
        distinct,
        top,
        ranks_of(values, group_offsets, second_input)
        if column_type.has_quantiles
        else empty_sketches(RANKS, group_count),
        extremes,
        Spans.nulls(group_count) if column_type.has_quantiles else samples_of(tokens, group_offsets, top, distinct),
    )
    return ProfileStates(Types([column_type], np.zeros(group_count, np.int64)), statistics, sketches)
