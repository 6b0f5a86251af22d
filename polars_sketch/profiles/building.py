"""The states of some groups of values that are in memory."""

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import storage_of, validity
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.digits import nearest_floats
from polars_sketch.core.jit import Ints
from polars_sketch.core.moments import moments_of
from polars_sketch.core.spans import group_sums
from polars_sketch.kinds.profile import DISTINCT, EXTREMES, MEAN, NANS, NULLS, NUMBERS, RANKS, TOP, VALUES
from polars_sketch.profiles.column_types import ColumnType
from polars_sketch.profiles.ranks import MOST_UNWEIGHTED_ROWS, ranks_of
from polars_sketch.profiles.states import ColumnSketches, ProfileStates, Types, empty_sketches
from polars_sketch.profiles.tally import tallied
from polars_sketch.profiles.values import extremes_of
from polars_sketch.stream.tokens import built_from


def states_of(values: pl.Series, column_type: ColumnType, groups: Ints) -> ProfileStates:
    count, valid = len(groups) - 1, validity(values)
    values = column_type.as_kept(storage_of(values))
    numbers = np.zeros((count, NUMBERS), np.int64)
    numbers[:, VALUES] = np.diff(groups) if valid is None else group_sums(valid, groups)
    numbers[:, NULLS] = np.diff(groups) - numbers[:, VALUES]

    is_hashed = values.dtype != pl.Object
    tally = tallied(values, groups) if is_hashed and numbers[:, VALUES].min() > MOST_UNWEIGHTED_ROWS else None
    values, groups, weights = tally or (values, groups, None)
    second_input = None if weights is None else ColumnView(pl.Series(weights))
    if values.dtype.is_numeric():
        floats = nearest_floats(values)
        if values.dtype.is_float() and (is_nan := values.is_nan().fill_null(False).to_numpy()).any():
            numbers[:, NANS] = group_sums(is_nan if weights is None else is_nan * weights, groups)
        numbers[:, MEAN:] = moments_of(floats, groups, weights)
    parts = ColumnSketches(
        built_from(DISTINCT, values, groups) if is_hashed else empty_sketches(DISTINCT, count),
        built_from(TOP, values, groups, second_input) if is_hashed else empty_sketches(TOP, count),
        ranks_of(values, groups, second_input) if column_type.has_quantiles else empty_sketches(RANKS, count),
        extremes_of(values, groups) if column_type.has_extremes else empty_sketches(EXTREMES, count),
    )
    return ProfileStates(Types([column_type], np.zeros(count, np.int64)), numbers, parts)
