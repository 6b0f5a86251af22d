"""Returns the values that sketches have kept, in the dtype that the user asks for."""

from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns.as_text import as_text
from polars_sketch.columns.buffers import binary_series
from polars_sketch.columns.canonical import Values, canonical, label_of
from polars_sketch.columns.restore import restore
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Flags, Ints
from polars_sketch.core.spans import Rows, Spans, group_id_of_each_row, group_sums
from polars_sketch.core.value_types import DECIMAL, FLOAT


def kept_values(values: Values, group_offsets: Ints, labels: Spans, shown: Rows, dtype: Any) -> pl.Series:
    """Return the values in the rows `shown` as `dtype`.

    Each sketch has one group of the values, and a label that names their type. A sketch without values has no label.
    """
    mixed = _is_mixed(values, group_offsets, labels) if dtype == pl.String else np.zeros(len(labels), np.bool_)
    names = [label.decode(errors="replace") for label in binary_series(labels[~mixed]).drop_nulls().unique().sort()]
    if not mixed.any():
        return _restore_exactly(values[shown], names, dtype)
    # Check the unmixed sketches as if they were alone, so that the result does not depend on how Polars batches the
    # column.
    _restore_exactly(values[shown][~mixed[group_id_of_each_row(group_offsets)][shown]], names, dtype)
    return as_text(values[shown])


def tags_in(tags: Ints, group_offsets: Ints) -> Ints:
    """Return, for each group, a bit mask of the type tags that it has."""
    tag_masks, is_non_empty = np.zeros(len(group_offsets) - 1, np.int64), np.diff(group_offsets) > 0
    tag_masks[is_non_empty] = np.bitwise_or.reduceat(1 << tags, group_offsets[:-1][is_non_empty])
    return tag_masks


def _is_mixed(values: Values, group_offsets: Ints, labels: Spans) -> Flags:
    """Return which sketches hold values that fit no single dtype: mixed labels, or floats with very long numbers."""
    mixed, has_floats = labels.sizes == 0, group_sums(values.tags == FLOAT, group_offsets) > 0
    if (has_floats & ~mixed).any():
        round_tripped = canonical(restore(values, pl.Float64()))
        mixed |= has_floats & (group_sums(~round_tripped.spans.equals(values.spans), group_offsets) > 0)
    return mixed


def _restore_exactly(values: Values, labels: list[str], dtype: Any) -> pl.Series:
    """Return the values as `dtype`. Raises if that would change any of them. An empty label means mixed types."""
    expected_label = label_of(dtype)
    for label in labels:
        # A field that held only nulls fits any dtype, so such values are judged by their bytes alone.
        if label not in ("", expected_label) and "Null" not in label:
            raise SketchError(f"the sketch holds {_describe(label, values)}, not {dtype}; pass their dtype to items()")
    try:
        series = restore(values, dtype)
        round_tripped = canonical(series)
        if round_tripped.spans.equals(values.spans).all() and np.array_equal(round_tripped.tags, values.tags):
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
