"""Aggregations of numbers, Booleans and times: from a Series to slots, and back."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import masked_series, nulled, unnamed
from polars_sketch.columns.chunks import FORMS, INT64, INT128, WIDENED, ColumnView
from polars_sketch.columns.digits import MOST_DECIMAL_DIGITS
from polars_sketch.columns.restore import from_wide_words, from_words
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import INT_MAX, Flags, IntRows, UInt32s
from polars_sketch.core.moments import rounded_totals
from polars_sketch.stream.planning.operations import Builtin
from polars_sketch.stream.states.builtin import slots
from polars_sketch.stream.states.builtin.partial_aggregates import PartialAggregate, Reducer
from polars_sketch.stream.states.state import GroupedInput

_WIDE = pl.Int128, pl.UInt128, pl.Decimal
_GREATEST: dict[Any, int] = {
    pl.Int64: 2**63 - 1,
    pl.Duration: 2**63 - 1,
    pl.Int128: 2**127 - 1,
    pl.Decimal: 10**MOST_DECIMAL_DIGITS - 1,
}
_SIGN_BIT = -(2**63)

_ROWS_A_SLOT = 2  # With fewer rows than this for each active group, reducing a piece would not shorten it.
# Successive rows of one group wait for each other's result. Spread over four slots, they do not.
_LANES = 4
_MOST_GROUPS_IN_LANES = 256
_ROWS_FOR_LANES = 1 << 14


def fits_a_slot(dtype: Any) -> bool:
    return bool(dtype.is_numeric() or dtype.is_temporal() or dtype == pl.Boolean)


def is_wide(dtype: Any) -> bool:
    return isinstance(dtype, _WIDE)


def slots_of(
    rule: int,
    values: ColumnView | None,
    feed: GroupedInput,
    flips: tuple[int, int] = (0, 0),
    *,
    keeps_nulls: bool = False,
) -> PartialAggregate:
    """A piece's partial results. Outputs that need the same share them, as `sum` and `mean` do."""
    key = rule, None if values is None else values.origin, flips, keeps_nulls
    return feed.once(key, partial(_reduced, rule, values, feed, flips, keeps_nulls))


def _reduced(
    rule: int, values: ColumnView | None, feed: GroupedInput, flips: tuple[int, int], keeps_nulls: bool
) -> PartialAggregate:
    active = feed.active_groups()
    position, form = (0, 0), INT64  # A source without a column.
    if values is not None:
        values = values.cast(WIDENED[type(values.dtype)]) if type(values.dtype) in WIDENED else values
        position = values.position()
        form = INT128 if is_wide(values.dtype) else FORMS[type(values.dtype)]
    lanes = _lanes_for(rule, len(active), len(feed.numbers))
    numbers = np.arange(active.start, active.stop, dtype=np.uint32).repeat(lanes) if lanes else feed.numbers
    words = np.zeros((len(numbers), slots.width_of(rule)), np.int64)
    source = slots.Source(*position, form, *flips, keeps_nulls)
    slots.take_in_rows(rule, source, feed.numbers, active.start, lanes, words.reshape(-1))
    return PartialAggregate(numbers, words)


def _lanes_for(rule: int, groups: int, rows: int) -> int:
    """How many slots each active group gets; 0 if each row gets one."""
    if rows < _ROWS_A_SLOT * groups:
        return 0
    keeps_order = rule in (slots.FIRST, slots.LAST)
    return _LANES if groups <= _MOST_GROUPS_IN_LANES and rows >= _ROWS_FOR_LANES and not keeps_order else 1


class SlotReducer(Reducer):
    """Reduces in slots. A joined part has one for every group, in order, and so its `numbers` are empty."""

    def __init__(self, rule: int, dtype: Any) -> None:
        self.rule, self._dtype = rule, dtype

    def part(self, values: ColumnView | None, feed: GroupedInput) -> PartialAggregate:
        return slots_of(self.rule, values, feed)

    def joined(self, known: PartialAggregate | None, parts: Sequence[PartialAggregate], count: int) -> PartialAggregate:
        if known and not parts and len(known.values) == count:
            return known
        words = np.zeros((count, slots.width_of(self.rule)), np.int64)
        if known:
            words[: len(known.values)] = known.values
        for part in parts:
            slots.take_in_slots(self.rule, part.numbers, part.values.reshape(-1), words.reshape(-1))
        return PartialAggregate(np.empty(0, np.uint32), words)

    def as_rows(self, part: PartialAggregate) -> tuple[UInt32s, pl.Series]:
        self.check(part)
        numbers = part.numbers if len(part.numbers) else np.arange(len(part.values), dtype=np.uint32)
        met = part.values.any(axis=1)
        return numbers[met], self.values_in(part.values[met])

    def results(self, known: PartialAggregate, order: UInt32s, count: int) -> pl.Series:
        return self.values_in(known.values.take(order, axis=0))

    def values_in(self, words: IntRows) -> pl.Series:
        """What these slots stand for."""
        if is_wide(self._dtype):
            return from_wide_words(words[:, :2], self._dtype)
        return from_words(words[:, 0].copy(), self._dtype)

    def _values_where(self, words: IntRows, valid: Flags) -> pl.Series:
        # What a slot without a value holds may be out of the dtype's range.
        values = SlotReducer.values_in(self, words if valid.all() else words * valid[:, None])
        return values if valid.all() else nulled(values, np.flatnonzero(~valid))


class Total(SlotReducer):
    """Totals wrap around, which is harmless if the true one fits in the end. Unsigned ones may wrap, as in Polars."""

    def __init__(self, name: str, dtype: Any) -> None:
        super().__init__(
            slots.FLOAT_SUM if dtype.is_float() else slots.WIDE_SUM if is_wide(dtype) else slots.SUM, dtype
        )
        self._name = name
        self._greatest = _GREATEST.get(type(dtype))

    def values_in(self, words: IntRows) -> pl.Series:
        return pl.Series(self.as_floats(words)) if self.rule == slots.FLOAT_SUM else super().values_in(words)

    def as_floats(self, words: IntRows) -> Any:
        """The true totals, to a float's precision, in units of the dtype."""
        if self.rule == slots.FLOAT_SUM:
            return rounded_totals(words)
        if self.rule == slots.SUM:
            return words[:, 0] + words[:, 1] * 2.0**64
        # The low word is read as signed, so that a small negative total is no difference of two large numbers.
        return words[:, 0] + (words[:, 1] * 1.0 + (words[:, 0] < 0)) * 2.0**64 + words[:, 2] * 2.0**128

    def reach(self, part: PartialAggregate, *, is_joined: bool = False) -> float:
        if self._greatest is None:
            return 0.0
        sizes = np.abs(self.as_floats(part.values))
        return float(sizes.max(initial=0) if is_joined else sizes.sum()) / self._greatest

    def check(self, part: PartialAggregate) -> None:
        dtype = self._dtype
        if self._greatest is None:
            return
        # A Decimal's digits end before its bits do, and a total beyond them comes out as null.
        if part.values[:, -1].any() or (dtype == pl.Decimal and self.values_in(part.values).has_nulls()):
            wider = "Int128" if dtype == pl.Int64 else "a coarser unit or Int128" if dtype == pl.Duration else "Float64"
            wrapping = ", or to UInt64 if it is meant to wrap around" if dtype == pl.Int64 else ""
            raise SketchError(
                f"the total {self._name!r} overflows {dtype}; sum a column cast to {wider} instead{wrapping}"
            )


class Extreme(SlotReducer):
    """`max` and `min`. Both keep the greatest of unsigned keys, and for `min` those sort the other way."""

    def __init__(self, dtype: Any, *, is_least: bool) -> None:
        super().__init__(slots.WIDE_GREATEST if is_wide(dtype) else slots.GREATEST, dtype)
        every_bit = -1 if is_least else 0
        top_word = every_bit if dtype in (pl.UInt64, pl.UInt128) else every_bit ^ _SIGN_BIT
        self._flips = (every_bit, top_word) if is_wide(dtype) else (top_word, 0)

    def part(self, values: ColumnView | None, feed: GroupedInput) -> PartialAggregate:
        return slots_of(self.rule, values, feed, self._flips)

    def values_in(self, words: IntRows) -> pl.Series:
        plain = words[:, :2] ^ np.array(self._flips)
        if self._dtype.is_float():
            plain[:, 0] ^= plain[:, 0] >> 63 & INT_MAX
        return self._values_where(plain, words[:, -1] == slots.HAS_VALUE)


class Logical(Extreme):
    """`any` is the greatest and `all` the least. Where a null counts, it lies between False and True."""

    _NULL, _TRUE = 1, 2

    def __init__(self, operation: Builtin) -> None:
        super().__init__(pl.Int32(), is_least=operation.name == "all")
        self._of_nothing = operation.name == "all"  # The result for a group without values.
        self._skips_nulls = operation.skips_nulls

    def part(self, values: ColumnView | None, feed: GroupedInput) -> PartialAggregate:
        assert values is not None
        ranks = unnamed(values.series()).cast(pl.Boolean).cast(pl.Int32) * self._TRUE
        return super().part(ColumnView(ranks if self._skips_nulls else ranks.fill_null(self._NULL)), feed)

    def values_in(self, words: IntRows) -> pl.Series:
        ranks = super().values_in(words).fill_null(self._TRUE * self._of_nothing).to_numpy()
        return masked_series(ranks == self._TRUE, ranks != self._NULL)


class FirstOrLast(SlotReducer):
    def __init__(self, operation: Builtin, dtype: Any) -> None:
        super().__init__(slots.FIRST if operation.name == "first" else slots.LAST, dtype)
        self._keeps_nulls = not operation.skips_nulls

    def part(self, values: ColumnView | None, feed: GroupedInput) -> PartialAggregate:
        return slots_of(self.rule, values, feed, keeps_nulls=self._keeps_nulls)

    def values_in(self, words: IntRows) -> pl.Series:
        return self._values_where(words, words[:, -1] == slots.HAS_VALUE)
