"""The state of those of Polars' own aggregations whose partial result is one value of the output's dtype."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import binary_series, fixed_width, own_copy, spans_of, unnamed
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Ints, IntsOut, UInt32s, i64, kernel, u64
from polars_sketch.stream.dtypes import can_sum, cast_exactly, common_dtype, is_void
from polars_sketch.stream.planning.operations import COUNTS, TOTALS, Plain
from polars_sketch.stream.sources.pieces import Input
from polars_sketch.stream.states import overflow
from polars_sketch.stream.states.piled import PiledState, by_group
from polars_sketch.stream.states.state import Feed

# Totals are kept wider than Polars gives them, so that a long stream neither wraps nor drifts.
_WIDER: dict[Any, Any] = {pl.UInt32: pl.UInt64, pl.Int32: pl.Int64, pl.Float32: pl.Float64, pl.Float16: pl.Float64}
_FEW_ROWS = 1 << 12
_VALUE = pl.col("value")
_NO_VALUES = np.empty(0, np.int64)


class _Part(NamedTuple):
    dtype: Any
    rows: pl.DataFrame
    is_void: bool
    reach: float = 0.0  # The share of the dtype's range by which these rows can move a total.


class PlainState(PiledState):
    def __init__(self, name: str, operation: Plain) -> None:
        super().__init__()
        self._name, self._operation = name, operation
        self._is_total = operation.name in TOTALS
        self._is_logical = operation.name in ("any", "all")
        self._dtype: Any = (
            pl.get_index_type() if operation.name in COUNTS else pl.Boolean() if self._is_logical else pl.Null()
        )
        self._void, self.has_rows = True, False
        self._reach = 0.0  # No total takes more than this share of the dtype's range.
        self._parts = [pl.DataFrame(schema={"group": pl.UInt32, "value": self._kept_as(self._dtype)})]

    @property
    def dtype(self) -> Any:
        """That of the result. Before any row `first` and `last` have none, unlike after a row that is null."""
        return self._dtype if self.has_rows or self._operation.name not in ("first", "last") else pl.Null()

    def prepare(self, feed: Feed) -> _Part:
        numbers, values, dtype = feed.numbers, self._values_in(feed.input), feed.input.dtype
        if values is not None and feed.input.companion is not None:
            kept = unnamed(feed.input.companion.series()).fill_null(False)
            numbers, values = numbers[kept.to_numpy()], values.filter(kept)
        if values is not None and not self._is_total:
            dtype = values.dtype  # Polars may plan another dtype than it computes, as for `fill_null` of an Enum.
        wide = self._kept_as(dtype)
        values = None if values is None else values.cast(wide)
        reach, void = self._reach_of(values), values is not None and is_void(values)
        adds_up = feed.group_count <= len(numbers) // 2 and wide in (pl.Int64, pl.UInt64)
        if self._is_total and reach < overflow.SAFE_REACH and (values is None if feed.group_count == 1 else adds_up):
            totals = np.zeros(feed.group_count, np.int64)
            if feed.group_count == 1:
                totals[0] = len(numbers)
            else:
                _add_up(numbers, _NO_VALUES if values is None else _words_of(values), totals)
            groups = np.arange(len(totals), dtype=np.uint32)
            part = pl.DataFrame({"group": groups, "value": totals.view(np.uint64) if wide == pl.UInt64 else totals})
            return _Part(dtype, part, void, reach)
        values = pl.Series(np.ones(len(numbers), np.uint64)).cast(wide) if values is None else values
        return _Part(dtype, self._part_of(values, numbers, feed.group_count, reach), void, reach)

    def commit(self, prepared: list[_Part], count: int) -> None:
        for dtype, part, void, reach in prepared:
            common = self._common_dtype(dtype, void)
            self._void, self.has_rows = self._void and void, self.has_rows or len(part) > 0
            if common != self._dtype:
                self._flush()
                known, self._reach = self._cast(self._parts[0], common)
                self._parts, self._dtype = [known], common
            if dtype != common:
                part, reach = self._cast(part, common)
            self._reach += reach
            self._pile(part, count)

    def pause(self, count: int) -> None:
        if self._reach >= overflow.SAFE_REACH:
            self._flush()
            self._parts = [overflow.without_rough(self._name, self._parts[0])]
            self._reach = overflow.reach_of(self._parts[0]["value"])

    def merge(self, series: pl.Series, numbers: UInt32s, count: int, dtype: Any = None) -> None:
        """`dtype` is the one that these totals stand for. Without it, they may stand for no rows at all."""
        name = self._operation.name
        if name in ("first", "last") and dtype is None and series.dtype == pl.Null:
            return  # The only group of a result that has met no row.
        dtype = series.dtype if dtype is None else dtype
        fits = dtype == pl.Boolean if self._is_logical else can_sum(dtype) or name != "sum"
        if not (dtype.is_integer() if name in COUNTS else fits):
            raise SketchError(f"the stored column {self._name!r} is {dtype}, which no {name} gives")
        values = series.cast(self._kept_as(dtype))
        reach = self._reach_of(values)
        self.commit([_Part(dtype, self._part_of(values, numbers, count, reach), is_void(series), reach)], count)
        self.pause(count)

    def result(self, order: UInt32s, count: int) -> pl.Series:
        if self.dtype == pl.Null:
            return pl.Series(dtype=pl.Null).clear(len(order))
        self.pause(count)
        totals = self._totals(order, count)["value"]
        return totals.fill_null(strategy="zero") if self._is_total else totals

    def _values_in(self, given: Input) -> pl.Series | None:
        """What each row adds; None for a 1."""
        name = self._operation.name
        if name == "len":
            return None if given.companion is None else unnamed(given.companion.series())
        assert given.values is not None
        if name == "count" and not given.values.whole.has_nulls():
            return None
        values = unnamed(given.values.series())
        if name in COUNTS:
            return values.is_null() if name == "null_count" else values.is_not_null()
        if self._is_logical:
            values = values.cast(pl.Boolean)
            return values.fill_null(name == "all") if self._operation.skips_nulls else values
        return values.cast(given.dtype) if name == "sum" else values

    def _reach_of(self, values: pl.Series | None) -> float:
        return 0.0 if values is None or self._operation.name != "sum" else overflow.reach_of(values) * len(values)

    def _part_of(self, values: pl.Series, numbers: UInt32s, count: int, reach: float) -> pl.DataFrame:
        """In memory of its own: the rows may lie in an array that the caller fills again, or keep large ones alive."""
        part = pl.DataFrame({"group": numbers, "value": values})
        part = part if reach < overflow.SAFE_REACH else overflow.with_rough(part)
        if len(part) > _FEW_ROWS:
            part = self._reduced(part, count)
            if self._is_total or self._is_logical:
                return part
        if isinstance(values.dtype, pl.String | pl.Binary):
            return part.with_columns(value=binary_series(spans_of(part["value"]), is_text=values.dtype == pl.String))
        return part if values.dtype == pl.Object else own_copy(part)

    def _flush(self) -> None:
        if len(self._parts) == 1:  # The first is always reduced.
            return
        parts = self._parts if self._reach < overflow.SAFE_REACH else map(overflow.with_rough, self._parts)
        reduced = self._reduced(pl.concat(parts))
        self._parts, self._rows = [reduced], len(reduced)

    def _reduced(self, rows: pl.DataFrame, count: int | None = None) -> pl.DataFrame:
        dtype = rows["value"].dtype
        if "rough" not in rows.columns:
            return by_group(rows, self._reductions(dtype), count)
        try:
            return by_group(rows, [_VALUE.sum(), pl.sum("rough")])
        except pl.exceptions.ComputeError as error:  # Polars itself notices some overflows of a Decimal.
            raise overflow.overflow_error(self._name, dtype) from error

    def _reductions(self, dtype: Any = None) -> list[pl.Expr]:
        name = self._operation.name
        if (self._dtype if dtype is None else dtype) == pl.Null:
            return [_VALUE.first()]
        if self._is_logical:
            return [getattr(_VALUE, name)(ignore_nulls=False)]
        if name in ("first", "last"):
            return [getattr(_VALUE.drop_nulls() if self._operation.skips_nulls else _VALUE, name)()]
        return [_VALUE.sum() if self._is_total else getattr(_VALUE, name)()]

    def _kept_as(self, dtype: Any) -> Any:
        return _WIDER.get(dtype.base_type(), dtype) if self._is_total else dtype

    def _common_dtype(self, dtype: Any, void: bool) -> Any:
        is_extreme = self._operation.name in ("min", "max")
        return common_dtype(
            self._name, self._dtype, dtype, old_is_void=self._void, new_is_void=void, ordered=is_extreme
        )

    def _cast(self, part: pl.DataFrame, dtype: Any) -> tuple[pl.DataFrame, float]:
        """The part in another dtype, and its reach there."""
        part = overflow.without_rough(self._name, part)
        values = cast_exactly(part["value"].alias(self._name), self._kept_as(dtype))
        return part.with_columns(value=values), self._reach_of(values)


def _words_of(integers: pl.Series) -> Ints:
    return fixed_width(integers.fill_null(0) if integers.has_nulls() else integers, np.int64)


@kernel
def _add_up(numbers: UInt32s, values: Ints, totals: IntsOut) -> None:
    """With no values, each row adds 1. A total wraps around, as in Polars."""
    for row in range(len(numbers)):
        totals[numbers[row]] = i64(u64(totals[numbers[row]]) + u64(values[row] if len(values) else 1))
