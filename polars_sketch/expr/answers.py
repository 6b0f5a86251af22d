"""The function behind each query: Series in, Series out."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import (
    binary_series,
    flatten,
    list_series,
    masked_series,
    spans_of,
    struct_series,
    validity,
)
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Floats
from polars_sketch.core.spans import Spans
from polars_sketch.sketches import merging, queries, reading
from polars_sketch.sketches.registry import KINDS, split_by_kind
from polars_sketch.stream.stored import stored_spans

BOUNDS = pl.Struct({"lower": pl.Float64, "upper": pl.Float64})
_PARAMETERS = {"lg_k": pl.Int64, "seed": pl.Int64}
INFO = pl.Struct({"kind": pl.String, **_PARAMETERS})


def _aligned(left: pl.Series, right: pl.Series) -> tuple[Spans, Spans]:
    """Two columns of one length. Polars hands over a scalar as a single row."""
    first, second = stored_spans(left), stored_spans(right)
    if len(first) == 1:
        first = first[np.zeros(len(second), np.int64)]
    elif len(second) == 1:
        second = second[np.zeros(len(first), np.int64)]
    check_lengths(len(first), len(second))
    return first, second


def check_lengths(first: int, second: int) -> None:
    if first != second:
        raise SketchError(f"the two columns must have one length, got {first} and {second} rows")


def merge(lists: pl.Series, _marker: pl.Series, lg_k: int | None) -> pl.Series:
    elements, groups = flatten(lists)
    return binary_series(merging.merge(stored_spans(elements), groups, lg_k))


def cum_merge(lists: pl.Series) -> pl.Series:
    elements, groups = flatten(lists)
    return list_series(binary_series(merging.running_merge(stored_spans(elements), groups)), groups)


def union(left: pl.Series, right: pl.Series) -> pl.Series:
    return binary_series(merging.union(*_aligned(left, right)))


def combine(left: pl.Series, right: pl.Series, query: str) -> pl.Series:
    return binary_series(queries.combine(*_aligned(left, right), query))


def compare(left: pl.Series, right: pl.Series, query: Callable[[Spans, Spans], Floats]) -> pl.Series:
    first, second = _aligned(left, right)
    return masked_series(query(first, second), queries.both_present(first, second))


def number(sketches: pl.Series, query: str, *options: Any) -> pl.Series:
    return masked_series(queries.ask(stored_spans(sketches), query, *options), validity(sketches))


def bounds(sketches: pl.Series, confidence: float) -> pl.Series:
    lower, upper = queries.bounds(stored_spans(sketches), confidence)
    return struct_series({"lower": pl.Series(lower), "upper": pl.Series(upper)}, validity(sketches))


def info(sketches: pl.Series) -> pl.Series:
    headers = reading.read(stored_spans(sketches)).headers
    values = {name: np.zeros(len(headers), dtype.to_python()) for name, dtype in _PARAMETERS.items()}
    for kind, rows in split_by_kind(headers):
        for name, found in {**kind.parameters(headers[rows]), "seed": headers["seed"][rows]}.items():
            values[name][rows] = found
    names = pl.Series([KINDS[code].name if code in KINDS else None for code in range(max(KINDS) + 1)])
    # No parameter but the seed can be 0, so 0 marks those that a kind lacks.
    fields = {name: masked_series(found, None if name == "seed" else found > 0) for name, found in values.items()}
    return struct_series({"kind": names.gather(headers["kind"].astype(np.uint32)), **fields}, validity(sketches))


def is_valid(sketches: pl.Series) -> pl.Series:
    if isinstance(sketches.dtype, pl.BaseExtension):
        sketches = sketches.ext.storage()
    sound = np.zeros(len(sketches), np.bool_)
    if sketches.dtype == pl.Binary:
        sound = reading.inspect(spans_of(sketches)).headers["fault"] == 0
    return masked_series(sound, validity(sketches))
