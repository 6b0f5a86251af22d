"""The values that a sketch kept, as the dtype that a user asks for."""

from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns.as_text import as_text
from polars_sketch.columns.buffers import binary_series
from polars_sketch.columns.canonical import Values, canonical, label_of
from polars_sketch.columns.restore import restore
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Flags, Ints
from polars_sketch.core.spans import Rows, Spans, group_of_each, group_sums
from polars_sketch.core.value_types import DECIMAL, FLOAT


def kept_values(values: Values, groups: Ints, labels: Spans, shown: Rows, dtype: Any) -> pl.Series:
    """Those that are `shown` as `dtype`. Each sketch has a group of the values, and a label unless it has none."""
    mixed = _is_mixed(values, groups, labels) if dtype == pl.String else np.zeros(len(labels), np.bool_)
    names = [one.decode(errors="replace") for one in binary_series(labels[~mixed]).drop_nulls().unique().sort()]
    if not mixed.any():
        return _unchanged(values[shown], names, dtype)
    # The other sketches fare as they would alone, so that no answer depends on how Polars cuts the column.
    _unchanged(values[shown][~mixed[group_of_each(groups)][shown]], names, dtype)
    return as_text(values[shown])


def tags_in(tags: Ints, groups: Ints) -> Ints:
    """For each group, a bit for each tag that it has."""
    found, filled = np.zeros(len(groups) - 1, np.int64), np.diff(groups) > 0
    found[filled] = np.bitwise_or.reduceat(1 << tags, groups[:-1][filled])
    return found


def _is_mixed(values: Values, groups: Ints, labels: Spans) -> Flags:
    """The sketches whose values no one dtype holds: those of several labels, or floats beside other long numbers."""
    mixed, has_floats = labels.sizes == 0, group_sums(values.tags == FLOAT, groups) > 0
    if (has_floats & ~mixed).any():
        again = canonical(restore(values, pl.Float64()))
        mixed |= has_floats & (group_sums(~again.spans.equals(values.spans), groups) > 0)
    return mixed


def _unchanged(values: Values, labels: list[str], dtype: Any) -> pl.Series:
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
        f"the sketch holds {stored}, and {dtype} cannot hold them all unchanged; pass their dtype to items(), "
        "or pl.String if no one dtype holds them"
    )


def _describe(label: str, values: Values) -> str:
    if label != "number":
        return f"{label} values" if label else "values of several dtypes"
    if (values.tags == FLOAT).any():
        return "floats (Float64 or Float32)"
    return "Decimal values" if (values.tags == DECIMAL).any() else "whole numbers (Int64 or another integer dtype)"
