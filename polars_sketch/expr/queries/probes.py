"""Warns when a value is looked up in a sketch whose values are of a type that it can never equal."""

import warnings
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import binary_series
from polars_sketch.columns.canonical import label_of
from polars_sketch.columns.kept_values import tags_in
from polars_sketch.columns.value_categories import in_one_category, tag_bits
from polars_sketch.core.errors import SketchWarning
from polars_sketch.core.jit import Bytes, Flags, Ints
from polars_sketch.core.tokens import SHAPE, value_tag
from polars_sketch.core.value_types import DECIMAL, FLOAT
from polars_sketch.kinds.contract import Kind, Sketches
from polars_sketch.kinds.interfaces import ListsItems
from polars_sketch.kinds.registry import KINDS

_FRACTIONS = 1 << FLOAT | 1 << DECIMAL


class _StoredTypes(NamedTuple):
    """The types of the values that some sketches keep."""

    labels: list[str]  # The distinct labels. An empty label stands for values of several dtypes.
    label_indices: Ints
    tags: Ints  # For each sketch, a bit mask of the type tags of its values.


def warn_of_type_mismatch(
    query: str,
    kind: Kind,
    sketches: Sketches,
    sketch_indices: Ints,
    dtype: pl.DataType,
    tags: Bytes,
    is_valid_probe: Flags,
) -> None:
    """Warn if a looked-up value cannot match any value of its sketch.

    `dtype` and `tags` describe the looked-up values, and `sketch_indices` has the sketch of each. The sketches' values
    are examined once for all batches. The rows are examined only if some sketch has no value of a matching type.
    """
    if not isinstance(kind, ListsItems):
        return
    stored_types, label = sketches.cached(_stored_types_of), label_of(dtype)

    def warn_if_any(is_mismatch: Flags, rows: Flags, description: str | None = None) -> None:
        mismatches = sketch_indices[rows & is_mismatch[sketch_indices]]
        if len(mismatches):
            first_label = stored_types.labels[stored_types.label_indices[mismatches[0]]]
            description = description or f"{first_label or 'several other sorts of'} values"
            warnings.warn(
                f"{query}() got a value of dtype {dtype}, but the sketch keeps none of that sort: "
                f"it has {description}. Give the value the dtype of the sketched column",
                SketchWarning,
                stacklevel=3,
            )

    differs = np.array(
        [bool(stored_label) and not in_one_category(stored_label, label) for stored_label in stored_types.labels]
    )[stored_types.label_indices]
    # A mixed sketch records only type tags, in which a Date looks like a number.
    is_mixed = np.array([not stored_label for stored_label in stored_types.labels])[stored_types.label_indices]
    lacking = differs | (is_mixed & (stored_types.tags != 0) & (stored_types.tags & tag_bits(label) == 0))
    if lacking.any():
        warn_if_any(lacking, is_valid_probe)
    if dtype.is_float() or dtype.is_decimal():
        # A whole number is the same value as a float and as a Decimal. A number with a fraction is not.
        probe_tag, other_tag, name = (FLOAT, DECIMAL, "Decimal") if dtype.is_float() else (DECIMAL, FLOAT, "float")
        if (lacking := stored_types.tags & _FRACTIONS == 1 << other_tag).any():
            warn_if_any(lacking, is_valid_probe & (tags == probe_tag), f"{name} fractions")


def _stored_types_of(sketches: Sketches) -> _StoredTypes:
    kind = KINDS[sketches.headers["kind"][0]]
    assert isinstance(kind, ListsItems)
    entries, offsets, labels = kind.items(sketches)
    label_series = binary_series(labels)
    distinct = label_series.unique().sort()
    indices = distinct.search_sorted(label_series).to_numpy().astype(np.int64)
    return _StoredTypes(
        [label.decode(errors="replace") for label in distinct], indices, tags_in(value_tag(entries[:, SHAPE]), offsets)
    )
