"""The reducers for numbers, Booleans and times, which convert a column to slots (see `slots.py`) and back."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import masked_series, set_nulls, unnamed
from polars_sketch.columns.chunks import INT64, INT128, PHYSICAL_TYPES, WIDENED, ColumnView
from polars_sketch.columns.digits import MAX_DECIMAL_DIGITS
from polars_sketch.columns.restore import from_wide_words, from_words
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import INT_MAX, Flags, IntRows, UInt32s
from polars_sketch.core.moments import rounded_totals
from polars_sketch.stream.planning.operations import Builtin
from polars_sketch.stream.states.builtin import slots
from polars_sketch.stream.states.builtin.partial_aggregates import PartialAggregate, Reducer
from polars_sketch.stream.states.state import GroupedInput

_WIDE = pl.Int128, pl.UInt128, pl.Decimal
# The largest total of each dtype that is checked for overflow.
_MAX_TOTALS: dict[Any, int] = {
    pl.Int64: 2**63 - 1,
    pl.Duration: 2**63 - 1,
    pl.Int128: 2**127 - 1,
    pl.Decimal: 10**MAX_DECIMAL_DIGITS - 1,
}
_SIGN_BIT = -(2**63)

MIN_ROWS_PER_SLOT = 2  # With fewer rows than this for each active group, reducing a morsel would not shrink it.
# If successive rows update the same slot, the CPU must wait for each update before the next. So when there are few
# groups, each group gets several slots, called lanes, which its rows use in rotation.
_LANES = 4
_MAX_GROUPS_FOR_LANES = 256
_MIN_ROWS_FOR_LANES = 1 << 14


def fits_a_slot(dtype: Any) -> bool:
    return bool(dtype.is_numeric() or dtype.is_temporal() or dtype == pl.Boolean)


def is_wide(dtype: Any) -> bool:
    """Return whether the dtype's values have 128 bits."""
    return isinstance(dtype, _WIDE)


def widened(values: ColumnView) -> ColumnView:
    """Return the values in a dtype that kernels can read."""
    return values.cast(WIDENED[type(values.dtype)]) if type(values.dtype) in WIDENED else values


def source_of(values: ColumnView | None, flips: tuple[int, int], keeps_nulls: bool = False) -> slots.Source:
    """Describe a `widened` column for a kernel. The caller must keep the column alive."""
    if values is None:
        return slots.Source(0, 0, INT64, *flips, keeps_nulls)
    form = INT128 if is_wide(values.dtype) else PHYSICAL_TYPES[type(values.dtype)]
    return slots.Source(*values.position(), form, *flips, keeps_nulls)


def sort_key_flips(dtype: Any, *, is_min: bool) -> tuple[int, int]:
    """Return the bits to invert in a value's low and high word, so that the extreme has the largest unsigned key."""
    every_bit = -1 if is_min else 0
    top_word = every_bit if dtype in (pl.UInt64, pl.UInt128) else every_bit ^ _SIGN_BIT
    return (every_bit, top_word) if is_wide(dtype) else (top_word, 0)


def reduce_to_slots(
    rule: int,
    values: ColumnView | None,
    grouped_input: GroupedInput,
    flips: tuple[int, int] = (0, 0),
    *,
    keeps_nulls: bool = False,
) -> PartialAggregate:
    """Return a morsel's partial results as slots.

    Outputs that need the same slots share them, as `sum` and `mean` do.
    """
    key = rule, None if values is None else values.origin, flips, keeps_nulls
    return grouped_input.compute_once(key, partial(_run_kernel, rule, values, grouped_input, flips, keeps_nulls))


def _run_kernel(
    rule: int, values: ColumnView | None, grouped_input: GroupedInput, flips: tuple[int, int], keeps_nulls: bool
) -> PartialAggregate:
    active = grouped_input.active_groups()
    values = None if values is None else widened(values)
    lanes = _lanes_for(rule, len(active), len(grouped_input.group_ids))
    group_ids = (
        np.arange(active.start, active.stop, dtype=np.uint32).repeat(lanes) if lanes else grouped_input.group_ids
    )
    words = np.zeros((len(group_ids), slots.width_of(rule)), np.int64)
    source = source_of(values, flips, keeps_nulls)
    slots.reduce_rows(rule, source, grouped_input.group_ids, active.start, lanes, words.reshape(-1))
    return PartialAggregate(group_ids, words)


def _lanes_for(rule: int, group_count: int, row_count: int) -> int:
    """Return the number of slots for each active group, or 0 if each row should get a separate slot."""
    if row_count < MIN_ROWS_PER_SLOT * group_count:
        return 0
    keeps_order = rule in (slots.FIRST, slots.LAST)
    return (
        _LANES if group_count <= _MAX_GROUPS_FOR_LANES and row_count >= _MIN_ROWS_FOR_LANES and not keeps_order else 1
    )


class SlotReducer(Reducer):
    """A reducer whose partial results are slots.

    After `merge_all`, there is one slot for every group, in the order of the ids, and so `group_ids` is empty.
    """

    def __init__(self, rule: int, dtype: Any) -> None:
        self.rule, self._dtype = rule, dtype

    def reduce(self, values: ColumnView | None, grouped_input: GroupedInput) -> PartialAggregate:
        return reduce_to_slots(self.rule, values, grouped_input)

    def merge_all(
        self, merged: PartialAggregate | None, partial_aggregates: Sequence[PartialAggregate], group_count: int
    ) -> PartialAggregate:
        if merged and not partial_aggregates and len(merged.values) == group_count:
            return merged
        words = np.zeros((group_count, slots.width_of(self.rule)), np.int64)
        if merged:
            words[: len(merged.values)] = merged.values
        for partial_aggregate in partial_aggregates:
            slots.merge_slots(
                self.rule, partial_aggregate.group_ids, partial_aggregate.values.reshape(-1), words.reshape(-1)
            )
        return PartialAggregate(np.empty(0, np.uint32), words)

    def as_rows(self, partial_aggregate: PartialAggregate) -> tuple[UInt32s, pl.Series]:
        self.check_overflow(partial_aggregate)
        group_ids = (
            partial_aggregate.group_ids
            if len(partial_aggregate.group_ids)
            else np.arange(len(partial_aggregate.values), dtype=np.uint32)
        )
        is_used = partial_aggregate.values.any(axis=1)
        return group_ids[is_used], self.decode(partial_aggregate.values[is_used])

    def results(self, merged: PartialAggregate, order: UInt32s, group_count: int) -> pl.Series:
        return self.decode(merged.values.take(order, axis=0))

    def decode(self, words: IntRows) -> pl.Series:
        """Return the values that these slots hold."""
        if is_wide(self._dtype):
            return from_wide_words(words[:, :2], self._dtype)
        return from_words(words[:, 0].copy(), self._dtype)

    def _decode_with_nulls(self, words: IntRows, valid: Flags) -> pl.Series:
        """Return the values that these slots hold, with a null wherever `valid` is false."""
        # The words of a slot without a value may be outside the dtype's range, so they are zeroed.
        values = SlotReducer.decode(self, words if valid.all() else words * valid[:, None])
        return values if valid.all() else set_nulls(values, np.flatnonzero(~valid))


class Total(SlotReducer):
    """Reduces `sum` and the counts.

    An integer total may wrap around on the way, which is harmless if the true total fits in the end. An unsigned total
    may also end up wrapped, as in Polars.
    """

    def __init__(self, name: str, dtype: Any) -> None:
        super().__init__(
            slots.FLOAT_SUM if dtype.is_float() else slots.WIDE_SUM if is_wide(dtype) else slots.SUM, dtype
        )
        self._name = name
        self._max_total = _MAX_TOTALS.get(type(dtype))

    def decode(self, words: IntRows) -> pl.Series:
        return pl.Series(self.as_floats(words)) if self.rule == slots.FLOAT_SUM else super().decode(words)

    def as_floats(self, words: IntRows) -> Any:
        """Return the true totals as floats, in the dtype's physical units."""
        if self.rule == slots.FLOAT_SUM:
            return rounded_totals(words)
        if self.rule == slots.SUM:
            return words[:, 0] + words[:, 1] * 2.0**64
        # The low word is read as signed, so that a small negative total is not the difference of two large floats.
        return words[:, 0] + (words[:, 1] * 1.0 + (words[:, 0] < 0)) * 2.0**64 + words[:, 2] * 2.0**128

    def range_fraction(self, partial_aggregate: PartialAggregate, *, is_merged: bool = False) -> float:
        if self._max_total is None:
            return 0.0
        sizes = np.abs(self.as_floats(partial_aggregate.values))
        return float(sizes.max(initial=0) if is_merged else sizes.sum()) / self._max_total

    def check_overflow(self, partial_aggregate: PartialAggregate) -> None:
        dtype = self._dtype
        if self._max_total is None:
            return
        # A Decimal runs out of digits before it runs out of bits. A total with too many digits decodes as null.
        if partial_aggregate.values[:, -1].any() or (
            dtype == pl.Decimal and self.decode(partial_aggregate.values).has_nulls()
        ):
            wider = "Int128" if dtype == pl.Int64 else "a coarser unit or Int128" if dtype == pl.Duration else "Float64"
            wrapping = ", or to UInt64 if it is meant to wrap around" if dtype == pl.Int64 else ""
            raise SketchError(
                f"the total {self._name!r} overflows {dtype}; sum a column cast to {wider} instead{wrapping}"
            )


class Extreme(SlotReducer):
    """Reduces `max` and `min`. Both keep the largest unsigned sort key; for `min`, the keys are inverted."""

    def __init__(self, dtype: Any, *, is_min: bool) -> None:
        super().__init__(slots.WIDE_MAX if is_wide(dtype) else slots.MAX, dtype)
        self._flips = sort_key_flips(dtype, is_min=is_min)

    def reduce(self, values: ColumnView | None, grouped_input: GroupedInput) -> PartialAggregate:
        return reduce_to_slots(self.rule, values, grouped_input, self._flips)

    def decode(self, words: IntRows) -> pl.Series:
        value_words = words[:, :2] ^ np.array(self._flips)
        if self._dtype.is_float():
            value_words[:, 0] ^= value_words[:, 0] >> 63 & INT_MAX
        return self._decode_with_nulls(value_words, words[:, -1] == slots.HAS_VALUE)


class Logical(Extreme):
    """Reduces `any` as a maximum and `all` as a minimum. If nulls are not skipped, they rank between False and True."""

    _NULL, _TRUE = 1, 2

    def __init__(self, operation: Builtin) -> None:
        super().__init__(pl.Int32(), is_min=operation.name == "all")
        self._empty_result = operation.name == "all"  # The result for a group without values.
        self._skips_nulls = operation.skips_nulls

    def reduce(self, values: ColumnView | None, grouped_input: GroupedInput) -> PartialAggregate:
        assert values is not None
        ranks = unnamed(values.series()).cast(pl.Boolean).cast(pl.Int32) * self._TRUE
        return super().reduce(ColumnView(ranks if self._skips_nulls else ranks.fill_null(self._NULL)), grouped_input)

    def decode(self, words: IntRows) -> pl.Series:
        ranks = super().decode(words).fill_null(self._TRUE * self._empty_result).to_numpy()
        return masked_series(ranks == self._TRUE, ranks != self._NULL)


class FirstOrLast(SlotReducer):
    """Reduces `first` and `last`."""

    def __init__(self, operation: Builtin, dtype: Any) -> None:
        super().__init__(slots.FIRST if operation.name == "first" else slots.LAST, dtype)
        self._keeps_nulls = not operation.skips_nulls

    def reduce(self, values: ColumnView | None, grouped_input: GroupedInput) -> PartialAggregate:
        return reduce_to_slots(self.rule, values, grouped_input, keeps_nulls=self._keeps_nulls)

    def decode(self, words: IntRows) -> pl.Series:
        return self._decode_with_nulls(words, words[:, -1] == slots.HAS_VALUE)
