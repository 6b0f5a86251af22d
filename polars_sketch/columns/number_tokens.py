"""Converts numbers and durations to the NUMBER tokens that `stats` takes."""

from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import validity
from polars_sketch.columns.digits import nearest_floats
from polars_sketch.core.errors import SketchError
from polars_sketch.core.tokens import Tokens


def check_number(dtype: Any) -> None:
    """Refuse a dtype that cannot give NUMBER tokens."""
    if dtype.is_numeric() or dtype in (pl.Boolean, pl.Duration, pl.Null):
        return
    remedy = "cast the column to one of those"
    if dtype.is_temporal():
        remedy = "subtract a starting point to get a Duration, or cast the column to a number"
    raise SketchError(f"stats takes numbers, Booleans and durations, got dtype {dtype}; {remedy}")


def number_tokens(series: pl.Series) -> Tokens:
    """Return a token for each value that is not null."""
    words, present = nearest_floats(series).view(np.int64), validity(series)
    return Tokens(words if present is None else words[present], present=present, is_borrowed=present is None)
