"""Computes the human-readable columns of a profile from its states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_sketch.batch import querying
from polars_sketch.columns.buffers import list_series, masked_series, struct_series
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Flags, Ints
from polars_sketch.core.spans import offsets_of
from polars_sketch.kinds.interfaces import COUNT, SLACK
from polars_sketch.profiles.column_types import ColumnType
from polars_sketch.profiles.extremes import min_and_max
from polars_sketch.profiles.ranks import quantiles
from polars_sketch.profiles.samples import has_dropped_values
from polars_sketch.profiles.states import ProfileStates
from polars_sketch.profiles.table import Profile
from polars_sketch.profiles.value_texts import format_entries, format_values
from polars_sketch.profiles.values import list_lengths_and_completeness, most_frequent_entries

_TOP_SHOWN = 3
_TOP = pl.List(pl.Struct({"value": pl.String, "count": pl.UInt64}))
_SHARES = {"p50": 0.5, "p99": 0.99}
_ORDER_STATISTICS = "min", *_SHARES, "max"


class DistinctCounts(NamedTuple):
    counts: Ints
    is_exact: Flags
    is_known: Flags


def as_frame(profile: Profile) -> pl.DataFrame:
    """Return a profile as the DataFrame that users get."""
    states, number_counts = profile.states, profile.states.counts - profile.states.nans
    is_number = states.types.matches(lambda column_type: column_type.dtype.is_numeric())
    columns = {
        **counts_and_top(states),
        "nan_count": pl.Series(states.nans, dtype=pl.UInt64),
        **order_statistics(states, lambda column_type: column_type.has_extremes, format_values, pl.String),
        "mean": masked_series(states.means, is_number & (number_counts > 0)),
        "std": masked_series(
            np.sqrt(states.squares / np.maximum(number_counts - 1, 1)), is_number & (number_counts > 1)
        ),
        "state": states.stored(),
    }
    return profile.labels.hstack(pl.DataFrame(columns))


def counts_and_top(states: ProfileStates) -> dict[str, pl.Series]:
    distinct = distinct_counts(states)
    return {
        "dtype": states.types.names(),
        "count": pl.Series(states.counts, dtype=pl.UInt64),
        "null_count": pl.Series(states.nulls, dtype=pl.UInt64),
        "n_unique": masked_series(distinct.counts.view(np.uint64), distinct.is_known),
        **_by_type(states, {"top": _TOP}, lambda column_type: column_type.dtype != pl.Object, _top),
    }


def distinct_counts(states: ProfileStates) -> DistinctCounts:
    """Return each state's number of distinct values, whether that is exact, and whether it is known at all."""
    counts = np.minimum(np.rint(querying.estimate(states.sketches.distinct)), states.counts).astype(np.int64)
    listed_rows, is_exact = np.flatnonzero(~has_dropped_values(states.sketches.top)), np.zeros(len(states), np.bool_)
    lengths, is_exact[listed_rows] = list_lengths_and_completeness(states.sketches.top[listed_rows])
    counts[is_exact] = lengths[is_exact[listed_rows]]
    is_hashed = states.types.matches(lambda column_type: column_type.dtype != pl.Object)
    return DistinctCounts(counts, is_exact, is_hashed & ~states.lack_distinct_count)


def order_statistics(
    states: ProfileStates, is_shown: Callable[[ColumnType], bool], show: Callable[[pl.Series], pl.Series], dtype: Any
) -> dict[str, pl.Series]:
    """Return the minimum, the quantiles and the maximum. `show` converts values from their own dtype to `dtype`."""

    def of_one_type(typed_states: ProfileStates, column_type: ColumnType) -> list[pl.Series]:
        minimum, maximum = min_and_max(typed_states.sketches.extremes, column_type.sketched_dtype)
        nulls = [minimum.clear(len(typed_states))] * len(_SHARES)
        middle = (
            quantiles(typed_states, column_type.sketched_dtype, list(_SHARES.values()))
            if column_type.has_quantiles
            else nulls
        )
        return [show(column_type.from_sketched_dtype(values)) for values in (minimum, *middle, maximum)]

    return _by_type(states, dict.fromkeys(_ORDER_STATISTICS, dtype), is_shown, of_one_type)


def _top(states: ProfileStates, column_type: ColumnType) -> list[pl.Series]:
    """Return the most frequent values, but only those whose count exceeds its possible error."""
    top = states.sketches.top
    entries, group_offsets = most_frequent_entries(top, _TOP_SHOWN)
    is_reliable = entries[:, COUNT] > entries[:, SLACK]
    fields = {
        "value": format_entries(entries, top.owners, column_type).filter(is_reliable),
        "count": pl.Series(entries[is_reliable, COUNT], dtype=pl.UInt64),
    }
    return [list_series(struct_series(fields, None), offsets_of(is_reliable)[group_offsets])]


def _by_type(
    states: ProfileStates,
    schema: dict[str, Any],
    applies: Callable[[ColumnType], bool],
    compute: Callable[[ProfileStates, ColumnType], list[pl.Series]],
) -> dict[str, pl.Series]:
    """Compute columns for the states of one type at a time. They are null for the types where `applies` is false."""
    frames, positions, count = [pl.DataFrame(schema=schema).clear(1)], np.zeros(len(states), np.int64), 1
    for column_type, rows in states.types:
        if applies(column_type):
            try:
                frames.append(pl.DataFrame(dict(zip(schema, compute(states[rows], column_type), strict=True))))
            except pl.exceptions.InvalidOperationError:
                raise SketchError(f"a profile's state is damaged: it holds no values of {column_type.name}") from None
            positions[rows], count = count + np.arange(len(rows)), count + len(rows)
    return pl.concat(frames)[positions].to_dict()
