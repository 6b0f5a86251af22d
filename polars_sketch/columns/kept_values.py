"""The values that a sketch kept, as the dtype that a user asks for."""

from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns.canonical import Values, canonical, label_of
from polars_sketch.columns.restore import restore
from polars_sketch.core.errors import SketchError
from polars_sketch.core.tokens import DECIMAL, FLOAT


def kept_values(values: Values, labels: list[str], dtype: Any) -> pl.Series:
    """The values as `dtype`, or an error unless every one comes back unchanged. An empty label means mixed types."""
    wanted = label_of(dtype)
    for label in labels:
        # A field that held only nulls fits any dtype, so such values are judged by their bytes alone.
        if label not in ("", wanted) and "Null" not in label:
            raise SketchError(f"the sketch holds {_describe(label, values)}, not {dtype}; pass their dtype to items()")
    try:
        series = restore(values, dtype)
        again = canonical(series)
        if again.spans.equals(values.spans).all() and np.array_equal(again.tags, values.tags):
            return series
    except pl.exceptions.PolarsError:
        pass
    stored = _describe(labels[0] if len(labels) == 1 else "", values)
    raise SketchError(
        f"the sketch holds {stored}, and {dtype} cannot hold them all unchanged; pass their dtype to items()"
    )


def _describe(label: str, values: Values) -> str:
    if label != "number":
        return f"{label} values" if label else "values of several dtypes"
    if (values.tags == FLOAT).any():
        return "floats (Float64 or Float32)"
    return "Decimal values" if (values.tags == DECIMAL).any() else "whole numbers (Int64 or another integer dtype)"
