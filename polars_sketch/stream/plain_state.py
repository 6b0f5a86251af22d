"""What is kept for a sum, a minimum or a maximum. Counts are sums of ones."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.core.jit import UInt32s
from polars_sketch.stream.dtypes import common_dtype

# Totals are kept wider than Polars gives them, so that a long stream neither wraps nor drifts.
_WIDER: dict[Any, Any] = {pl.UInt32: pl.UInt64, pl.Int32: pl.Int64, pl.Float32: pl.Float64, pl.Float16: pl.Float64}
_FEW_ROWS = 1 << 12


class PlainState:
    """Frames of groups and partial results, which Polars reduces again whenever they pile up."""

    def __init__(self, name: str, reduction: str) -> None:
        self._name, self._reduction = name, reduction
        self._dtype: Any = pl.Null()
        self._parts: list[pl.DataFrame] = []
        self._rows = 0

    def prepare(self, series: pl.Series, numbers: UInt32s) -> tuple[Any, pl.DataFrame]:
        wider = _WIDER.get(series.dtype.base_type()) if self._reduction == "sum" else None
        values = series if wider is None else series.cast(wider)
        part = pl.DataFrame({"group": numbers, "value": values})
        # A copy either way: the rows may lie in a NumPy array that the caller fills again.
        return series.dtype, self._reduce(part) if len(part) > _FEW_ROWS else part[np.arange(len(part))[::-1]]

    def commit(self, prepared: list[tuple[Any, pl.DataFrame]], count: int) -> None:
        for dtype, part in prepared:
            self._dtype = common_dtype(self._name, self._dtype, dtype)
            self._parts.append(part)
            self._rows += len(part) + 64
        if self._rows > 3 * count + 16 * _FEW_ROWS:
            self._flush()

    def merge(self, series: pl.Series, numbers: UInt32s, count: int) -> None:
        self.commit([self.prepare(series, numbers)], count)

    def result(self, count: int) -> pl.Series:
        self._flush()
        totals = self._parts[0].sort("group")["value"]
        if len(totals) < count:  # The one group of no keys, before any row.
            totals = self._parts[0].select(getattr(pl.col("value"), self._reduction)()).to_series()
        narrow = totals.cast(self._dtype, strict=False)
        return narrow if narrow.null_count() == totals.null_count() else totals

    def checkpoint(self) -> Callable[[], "PlainState"]:
        saved, parts = copy.copy(self), len(self._parts)

        def restore() -> PlainState:
            del saved._parts[parts:]
            return saved

        return restore

    def _reduce(self, part: pl.DataFrame) -> pl.DataFrame:
        if part.schema["value"] == pl.Null:
            return part.unique("group")
        return part.group_by("group").agg(getattr(pl.col("value"), self._reduction)())

    def _flush(self) -> None:
        reduced = self._reduce(pl.concat(self._parts, how="vertical_relaxed"))
        self._parts, self._rows = [reduced], len(reduced)
