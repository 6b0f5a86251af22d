"""The state of `mean`, `var` and `std`: each group's count, and its total or else its mean and squared deviations."""

from typing import Any

import polars as pl

from polars_sketch.columns.buffers import unnamed
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import UInt32s
from polars_sketch.stream.planning.operations import Plain
from polars_sketch.stream.states.piled import PiledState, by_group
from polars_sketch.stream.states.state import Feed

_MICROS_A_DAY = 86_400_000_000
_COUNT, _TOTAL, _MEAN, _SQUARES, _VALUE = map(pl.col, ["count", "total", "mean", "squares", "value"])


class MomentsState(PiledState):
    """Parts are joined as in Chan, Golub and LeVeque (1979), which loses nothing to a large mean."""

    def __init__(self, name: str, operation: Plain) -> None:
        super().__init__()
        self._name, self._operation = name, operation
        self._dtype: Any = pl.Float64

    def prepare(self, feed: Feed) -> tuple[Any, pl.DataFrame]:
        assert feed.input.values is not None
        rows = pl.DataFrame({"group": feed.numbers, "value": self._as_floats(feed.input.values.series())}).drop_nulls()
        parts = [pl.len().cast(pl.Float64).alias("count"), _VALUE.sum().alias("total")]
        if self._operation.name != "mean":
            parts += [(_VALUE.var(ddof=0) * pl.len()).alias("squares"), _VALUE.first()]
        part = by_group(rows, parts, feed.group_count)
        if self._operation.name != "mean":
            # Dividing a total can miss a constant by a hair, and would then give it a spread.
            mean = pl.when(_SQUARES == 0).then(_VALUE).otherwise(_TOTAL / _COUNT)
            part = part.select("group", _COUNT, mean.alias("mean"), _SQUARES)
        return feed.input.dtype, part

    def commit(self, prepared: list[tuple[Any, pl.DataFrame]], count: int) -> None:
        for self._dtype, part in prepared:
            self._pile(part, count)

    def merge(self, series: pl.Series, numbers: UInt32s, count: int) -> None:
        raise SketchError(f"the stored {self._operation.name} {self._name!r} cannot be resumed")

    def result(self, order: UInt32s, count: int) -> pl.Series:
        name, ddof = self._operation.name, self._operation.ddof
        found = _TOTAL / _COUNT if name == "mean" else _SQUARES / (_COUNT - ddof)
        found = pl.when(ddof < _COUNT).then(found.sqrt() if name == "std" else found)
        values = self._totals(order, count).select(found).to_series()
        return (self._as_ticks(values) if self._dtype.is_temporal() else values).cast(self._dtype)

    def _as_ticks(self, values: pl.Series) -> pl.Series:
        if (values.abs() > 2.0**63).any():
            raise SketchError(
                f"the output {self._name!r} lies beyond the range of {self._dtype}; cast to numbers first"
            )
        # As a float, the greatest time has become 2^63.
        return values.cast(pl.Int128).clip(upper_bound=2**63 - 1).cast(pl.Int64)

    def _as_floats(self, values: pl.Series) -> pl.Series:
        dtype, name = values.dtype, self._operation.name
        if dtype.is_numeric() or dtype in (pl.Boolean, pl.Null):
            return values.cast(pl.Float64)
        if dtype.is_temporal() and (name == "mean" or (name == "std" and dtype == pl.Duration)):
            ticks = unnamed(values).to_physical().cast(pl.Float64)
            return ticks * _MICROS_A_DAY if dtype == pl.Date else ticks
        raise SketchError(f"the output {self._name!r} takes the {name} of {dtype} values; cast them to numbers")

    def _reductions(self) -> list[pl.Expr]:
        if self._operation.name == "mean":
            return [_COUNT.sum(), _TOTAL.sum()]
        offsets = _MEAN - _MEAN.first()
        shift = (_COUNT * offsets).sum() / _COUNT.sum()
        return [_COUNT.sum(), _MEAN.first() + shift, (_SQUARES + _COUNT * (offsets - shift) ** 2).sum()]
