"""Converting a pandas column of Python objects to an Arrow array, without changing any value.

PyArrow infers the type of dates and times from the first value. It then truncates a later datetime to a date, drops
nanoseconds and time zones, and reads a number among them as ticks. So the values of each Python class are converted
separately here.
"""

import datetime as dt
import itertools
import operator
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from polars_sketch.columns.dtype_rules import common_dtype
from polars_sketch.columns.exact_casts import cast_exactly
from polars_sketch.core.errors import DtypeChangedError, SketchError

_Objects: TypeAlias = NDArray[np.object_]
_TEMPORAL_CLASSES = (dt.date, dt.time, dt.timedelta, np.datetime64, np.timedelta64)


def objects_as_arrow(objects: _Objects) -> pa.Array:
    """Convert the objects to an Arrow array, with a null for each value that pandas regards as missing.

    Raise a SketchError or a PyArrow error if no single dtype can hold them.
    """
    import pandas as pd

    # Text is the usual case, and this test is much faster than listing the classes.
    is_text = pd.api.types.infer_dtype(objects) == "string"
    if not is_text and any(issubclass(cls, _TEMPORAL_CLASSES) for cls in set(map(type, objects)) - {type(pd.NaT)}):
        valid = pd.notna(objects)
        return _insert_nulls(_convert_temporal(objects[valid]), valid) if valid.any() else pa.nulls(len(objects))
    array = pa.array(objects, from_pandas=True)
    if not (pa.types.is_nested(array.type) and _holds_temporal(array.type)):
        return array
    valid = np.asarray(array.is_valid())
    valid_values = objects[valid]
    if pa.types.is_struct(array.type):
        keys = list(dict.fromkeys(itertools.chain.from_iterable(valid_values)))
        fields = [
            objects_as_arrow(np.fromiter(map(operator.methodcaller("get", key), valid_values), object)) for key in keys
        ]
        return _insert_nulls(pa.StructArray.from_arrays(fields, keys), valid)
    elements = objects_as_arrow(np.fromiter(itertools.chain.from_iterable(valid_values), object))
    return _insert_nulls(pa.LargeListArray.from_arrays(np.cumsum([0, *map(len, valid_values)]), elements), valid)


def _holds_temporal(arrow_type: Any) -> bool:
    inner = (arrow_type.field(i).type for i in range(arrow_type.num_fields))
    return pa.types.is_temporal(arrow_type) or any(map(_holds_temporal, inner))


def _insert_nulls(valid_values: pa.Array, valid: NDArray[np.bool_]) -> pa.Array:
    """Return an array with the values at the positions where `valid` is true, and nulls elsewhere."""
    return valid_values.take(pa.array(np.cumsum(valid) - 1, mask=~valid))


def _convert_temporal(objects: _Objects) -> pa.Array:
    """Convert non-null dates, times or durations class by class, and cast them exactly to a common dtype."""
    has_zone = np.fromiter(map(operator.is_not, _attributes(objects, "tzinfo"), itertools.repeat(None)), np.bool_)
    class_ids = 2 * np.fromiter(map(id, map(type, objects)), np.uint64) + has_zone
    rows_per_class = [np.flatnonzero(class_ids == class_id) for class_id in np.unique(class_ids)]
    series_per_class = [_convert_one_class(objects[class_rows]) for class_rows in rows_per_class]
    dtype = series_per_class[0].dtype
    for series in series_per_class:
        if (wider := common_dtype(dtype, series.dtype)) is None:
            raise SketchError(f"it holds both {dtype} and {series.dtype}")
        dtype = wider
    try:
        return (
            pl.concat(cast_exactly(series, dtype) for series in series_per_class)
            .gather(np.concatenate(rows_per_class).argsort())
            .to_arrow()
        )
    except DtypeChangedError:
        raise SketchError(f"some of its values need {dtype}, which others do not fit") from None


def _convert_one_class(objects: _Objects) -> pl.Series:
    if isinstance(objects[0], dt.time) and objects[0].tzinfo is not None:
        raise SketchError("Polars has no dtype for a time of day with a zone")
    array = pa.array(objects)
    if any(_attributes(objects, "nanosecond")):  # Only pandas' Timestamp and Timedelta have nanoseconds.
        array = pa.array(objects, pa.timestamp("ns", array.type.tz))
    elif any(_attributes(objects, "nanoseconds")):
        array = pa.array(objects, pa.duration("ns"))
    return pl.Series(array)


def _attributes(objects: _Objects, name: str) -> Iterator[Any]:
    """Yield each object's attribute `name`, or None for an object that lacks it."""
    return map(getattr, objects, itertools.repeat(name), itertools.repeat(None))
