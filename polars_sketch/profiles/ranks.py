"""Converts a column's values to the items of its `kll` sketch, and back.

A profile state calls that sketch `ranks`, and its `frequent_items` sketch `top`.

Items are normally integers that count the dtype's own unit, such as cents or microseconds, so that no digit is lost.
They are floats for a column of floats. For any other column, a sketch falls back to floats if one of its integers would
not fit 64 bits. Its profile state is then called rounded.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_sketch.batch import querying
from polars_sketch.columns.buffers import masked_series
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.digits import from_units, nearest_floats, scaled_floats, shortest_decimals
from polars_sketch.columns.time_units import decimal_places
from polars_sketch.core.jit import Flags, Ints
from polars_sketch.core.spans import Spans, group_id_of_each_row, group_sums, offsets_of
from polars_sketch.core.value_types import REAL, WHOLE
from polars_sketch.kinds.contract import Sketches
from polars_sketch.kinds.interfaces import COUNT
from polars_sketch.kinds.profile import RANKS, item_types
from polars_sketch.kinds.quantile.kll import serialization
from polars_sketch.kinds.quantile.kll.kind import Kll
from polars_sketch.kinds.quantile.steps import Steps, step_indices_at
from polars_sketch.profiles.extremes import min_and_max
from polars_sketch.profiles.states import ProfileStates, Types
from polars_sketch.profiles.values import list_items, list_lengths_and_completeness
from polars_sketch.stream.tokens import build_from_values

# A `kll` that is built from values and their counts cannot tell whether it is still exact. So a group of up to this
# many rows is added row by row, without weights.
MAX_UNWEIGHTED_ROWS = 2 * RANKS.k
# If a product is below this when computed in floats, the exact product fits 64 bits.
_SAFE_MAGNITUDE = 2.0**63 - 2.0**12


class _Units(NamedTuple):
    """The meaning of integer items: an item stands for (item + `offset`) * 10^-`places`.

    For times, that value is in seconds. The offset lets a signed item hold a UInt64.
    """

    offset: int
    places: int

    @staticmethod
    def of(dtype: Any) -> "_Units":
        places = dtype.scale if dtype.is_decimal() else decimal_places(getattr(dtype, "time_unit", "s"), "s")
        return _Units(2**63 if dtype == pl.UInt64 else 0, places)

    def with_offset(self, items: Ints) -> pl.Series:
        """Return the items with the offset added."""
        return pl.Series(items.view(np.uint64) + np.uint64(self.offset) if self.offset else items)


def ranks_of(values: pl.Series, group_offsets: Ints, weights: ColumnView | None) -> Spans:
    """Build the `kll` sketch of each group of values."""

    def build(items: pl.Series) -> Spans:
        return build_from_values(RANKS, items, group_offsets, weights)

    if values.dtype.is_float():
        return build(values.cast(pl.Float64))
    if values.dtype == pl.UInt64:
        return build(values.reinterpret(signed=True) ^ pl.Series([-(2**63)]))
    items = values.to_physical().cast(pl.Int64, strict=False)
    if items.null_count() == values.null_count():
        return build(items)
    rounded = group_sums((items.is_null() & values.is_not_null()).to_numpy(), group_offsets) > 0
    return build(items).replace(rounded, build(pl.Series(nearest_floats(values)))[rounded])


def convert_to_common_units(states: ProfileStates, group_offsets: Ints, common_types: Types) -> Spans:
    """Return the states' `kll` sketches, with the same units throughout each group, so that they can be merged.

    `common_types` has each group's type. If one sketch of a group needs floats, all of them are converted to floats.
    """
    ranks, group_of_row = states.sketches.ranks, group_id_of_each_row(group_offsets)
    stored_types = item_types(ranks)
    as_floats = group_sums(stored_types == REAL, group_offsets) > 0
    conversions = []
    for state_type, common_type, rows in states.types.paired(common_types[group_of_row]):
        rows = rows[stored_types[rows] == WHOLE]
        before = _Units.of(state_type.sketched_dtype)
        after = _Units.of(common_type.sketched_dtype)
        as_floats[group_of_row[rows]] |= common_type.sketched_dtype.is_float()
        if after.places > before.places or (before.offset and not after.offset):
            ends = querying.query_each(ranks[rows], "profile", Kll, _min_and_max, (0, 0))
            sizes = np.abs(ends + float(before.offset)).max(axis=0) * 10.0 ** (after.places - before.places)
            as_floats[group_of_row[rows[sizes >= _SAFE_MAGNITUDE]]] = True
        conversions.append((rows, before, after))
    for rows, before, after in conversions:
        floats = as_floats[group_of_row[rows]]
        ranks = _convert_units(ranks, rows[floats], before, None)
        ranks = ranks if before == after else _convert_units(ranks, rows[~floats], before, after)
    return ranks


def quantiles(states: ProfileStates, dtype: Any, fractions: list[float]) -> list[pl.Series]:
    """Return a Series for each of `fractions`, such as 0.5 for the median, with that quantile of every state.

    `dtype` must be the `ColumnType.sketched_dtype` of all the states.
    """

    def read_quantiles(kind: Kll, sketches: Sketches) -> Ints:
        return np.vstack([kind.item_types(sketches), kind.quantile_table(sketches, fractions).T])

    stored_types, *words_by_fraction = querying.query_each(
        states.sketches.ranks, "profile", Kll, read_quantiles, np.zeros(len(fractions) + 1, np.int64)
    )
    if dtype.is_float():
        return [masked_series(words.view(np.float64), stored_types == REAL).cast(dtype) for words in words_by_fraction]
    columns = [values_of_whole_items(words, stored_types == WHOLE, dtype) for words in words_by_fraction]
    if len(rounded := np.flatnonzero(stored_types == REAL)):
        positions = np.where(
            stored_types == REAL,
            len(stored_types) + offsets_of(stored_types == REAL)[:-1],
            np.arange(len(stored_types)),
        )
        for index, fraction in enumerate(fractions):
            rounded_quantiles = _quantiles_of_rounded(
                states[rounded], dtype, fraction, words_by_fraction[index][rounded].view(np.float64)
            )
            columns[index] = pl.concat([columns[index], rounded_quantiles]).gather(positions)
    return columns


def values_of_whole_items(items: Ints, is_whole: Flags, dtype: Any) -> pl.Series:
    """Return the values that integer items stand for, and null where `is_whole` is false."""
    units = _Units.of(dtype).with_offset(items).gather(masked_series(np.arange(len(items)), is_whole))
    return units.cast(dtype) if dtype.is_temporal() else from_units(units, dtype)


def exact_steps(top: Spans, dtype: Any) -> tuple[Steps, pl.Series]:
    """Return the exact cumulative distribution of each `top` sketch, and the sorted distinct values of all of them.

    Each sketch must have kept all of its values. The `keys` of the distributions are indices into the sorted values.
    """
    values, entries, group_offsets = list_items(top, dtype)
    keys = values.rank("dense").cast(pl.Int64).to_numpy() - 1
    order = np.lexsort((keys, group_id_of_each_row(group_offsets)))
    totals = offsets_of(entries[order, COUNT])
    return Steps(
        group_offsets, keys[order], totals[1:] - totals[group_offsets[:-1]].repeat(np.diff(group_offsets))
    ), values.unique().sort()


def _quantiles_of_rounded(states: ProfileStates, dtype: Any, fraction: float, floats: Any) -> pl.Series:
    """Return one quantile of each rounded state, as `dtype`. `floats` has those quantiles as the `kll` gives them.

    If a state's `top` sketch has kept all of its values, the exact quantile is taken from there instead.
    """
    is_complete, positions = list_lengths_and_completeness(states.sketches.top)[1], np.zeros(len(states), np.int64)
    (steps, values), count = exact_steps(states.sketches.top[is_complete], dtype), is_complete.sum()
    positions[is_complete] = steps.keys[step_indices_at(steps, np.arange(count), np.full(count, float(fraction)))]
    approximate = shortest_decimals(floats, dtype).clip(*min_and_max(states.sketches.extremes, dtype))
    return values.gather(masked_series(positions, is_complete)).zip_with(pl.Series(is_complete), approximate)


def round_to_narrower_float(ranks: Spans, dtype: Any) -> Spans:
    """Round each item of the sketches of floats to a narrower float dtype."""

    def rounded(items: Ints) -> Ints:
        return pl.Series(items.view(np.float64)).cast(dtype).cast(pl.Float64).to_numpy().view(np.int64)

    return _map_items(ranks, np.flatnonzero(item_types(ranks) == REAL), rounded, REAL)


def is_rounded(ranks: Spans, types: Types) -> Flags:
    """Return which sketches hold floats although their column's dtype is not a float."""
    return (item_types(ranks) == REAL) & types.matches(lambda column_type: not column_type.sketched_dtype.is_float())


def _min_and_max(kind: Kll, sketches: Sketches) -> Ints:
    return kind.quantile_table(sketches, [0, 1]).T


def _convert_units(ranks: Spans, rows: Ints, before: _Units, after: _Units | None) -> Spans:
    """Convert some sketches of integer items to other units, or to floats if `after` is None."""

    def convert(items: Ints) -> Ints:
        if after is None:
            return scaled_floats(before.with_offset(items), before.places).view(np.int64)
        # The result fits, so it does no harm if an intermediate value wraps around.
        factor = np.uint64(10 ** (after.places - before.places) % 2**64)
        return ((items.view(np.uint64) + np.uint64(before.offset)) * factor - np.uint64(after.offset)).view(np.int64)

    return _map_items(ranks, rows, convert, REAL if after is None else WHOLE)


def _map_items(ranks: Spans, rows: Ints, convert: Callable[[Ints], Ints], item_type: int) -> Spans:
    """Apply `convert` to the items of some sketches. `convert` must preserve their order."""
    if not len(rows):
        return ranks
    copies, item_spans = ranks[rows].copy(), Spans.nulls(len(rows))
    serialization.find_items(copies.arrays, *item_spans.arrays)
    serialization.replace_items(copies.arrays, convert(item_spans.packed()[0].view(np.int64)), item_type)
    return ranks.replace(rows, copies)
