"""Telling whether a signed total has outgrown its dtype, whatever the order of its rows.

Totals wrap around, which is harmless as long as the true one fits in the end. So where one could wrap, a rough total in
floats is kept beside it. The two are far apart exactly if the true total does not fit.
"""

from typing import Any, cast

import polars as pl

from polars_sketch.columns.buffers import unnamed
from polars_sketch.core.errors import SketchError

SAFE_REACH = 0.99  # Below 1, as a reach is added up in floats.
_GREATEST: dict[Any, int] = {pl.Int64: 2**63 - 1, pl.Duration: 2**63 - 1, pl.Int128: 2**127 - 1, pl.Decimal: 10**38 - 1}
_EXACT = pl.col("value").to_physical()


def reach_of(totals: pl.Series) -> float:
    """The share of its dtype's range that the largest takes; 0 for floats, and for unsigned totals, which may wrap."""
    if (greatest := _GREATEST.get(type(totals.dtype))) is None:
        return 0.0
    numbers = unnamed(totals).to_physical()
    return max(cast(int, numbers.max() or 0), -cast(int, numbers.min() or 0)) / greatest


def with_rough(part: pl.DataFrame) -> pl.DataFrame:
    """A part without a rough total has not wrapped."""
    return part if "rough" in part.columns else part.with_columns(rough=_EXACT.cast(pl.Float64))


def without_rough(name: str, totals: pl.DataFrame) -> pl.DataFrame:
    """Raises unless every total is the true one."""
    if "rough" not in totals.columns:
        return totals
    dtype = totals.schema["value"]
    greatest = _GREATEST[type(dtype)]
    is_wrong = (pl.col("rough") - _EXACT.cast(pl.Float64)).abs() > float(greatest)
    if dtype == pl.Decimal:  # Its digits end before its bits do.
        is_wrong |= ~_EXACT.is_between(pl.lit(-greatest, pl.Int128), pl.lit(greatest, pl.Int128))
    if totals.select(is_wrong.any()).item():
        raise overflow_error(name, dtype)
    return totals.drop("rough")


def overflow_error(name: str, dtype: Any) -> SketchError:
    wider = "Int128" if dtype == pl.Int64 else "a coarser unit or Int128" if dtype == pl.Duration else "Float64"
    wrapping = ", or to UInt64 if it is meant to wrap around" if dtype == pl.Int64 else ""
    return SketchError(f"the total {name!r} overflows {dtype}; sum a column cast to {wider} instead{wrapping}")
