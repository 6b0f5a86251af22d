"""The warning for a value that is looked up among kept values of another sort."""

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


class _Sorts(NamedTuple):
    """What some sketches keep."""

    labels: list[str]  # Each only once. An empty one stands for values of several dtypes.
    label_numbers: Ints
    tags: Ints  # For each sketch, a bit for each tag among its values.


def warn_of_other_sort(
    query: str, kind: Kind, sketches: Sketches, which: Ints, dtype: pl.DataType, tags: Bytes, asked: Flags
) -> None:
    """Probes of this dtype and these tags meet the sketches that `which` names. Only the rows `asked` count.

    The kept values are gone through once for all batches, and the rows only if some sketch lacks the sort.
    """
    if not isinstance(kind, ListsItems):
        return
    kept, label = sketches.once(_sorts_in), label_of(dtype)

    def warn_if_any(suspects: Flags, rows: Flags, held: str | None = None) -> None:
        met = which[rows & suspects[which]]
        if len(met):
            held = held or f"{kept.labels[kept.label_numbers[met[0]]] or 'several other sorts of'} values"
            warnings.warn(
                f"{query}() got a value of dtype {dtype}, but the sketch keeps none of that sort: it has {held}. "
                "Give the value the dtype of the sketched column",
                SketchWarning,
                stacklevel=3,
            )

    differs = np.array([bool(one) and not in_one_category(one, label) for one in kept.labels])[kept.label_numbers]
    # Of a mixed sketch only the tags are known, by which a Date looks like a number.
    is_mixed = np.array([not one for one in kept.labels])[kept.label_numbers]
    lacking = differs | (is_mixed & (kept.tags != 0) & (kept.tags & tag_bits(label) == 0))
    if lacking.any():
        warn_if_any(lacking, asked)
    if dtype.is_float() or dtype.is_decimal():
        # Whole numbers are the same in both, but no fraction of a float equals that of a Decimal.
        own, other, name = (FLOAT, DECIMAL, "Decimal") if dtype.is_float() else (DECIMAL, FLOAT, "float")
        if (lacking := kept.tags & _FRACTIONS == 1 << other).any():
            warn_if_any(lacking, asked & (tags == own), f"{name} fractions")


def _sorts_in(sketches: Sketches) -> _Sorts:
    kind = KINDS[sketches.headers["kind"][0]]
    assert isinstance(kind, ListsItems)
    entries, groups, labels = kind.items(sketches)
    each = binary_series(labels)
    distinct = each.unique().sort()
    numbers = distinct.search_sorted(each).to_numpy().astype(np.int64)
    return _Sorts(
        [one.decode(errors="replace") for one in distinct], numbers, tags_in(value_tag(entries[:, SHAPE]), groups)
    )
