"""Reads the input columns of a query, and broadcasts two inputs to the same length.

`interface` is the base class of the kinds that support the query. If a column has raw values instead of sketches, the
error suggests a builder of such a kind.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_sketch.batch import querying
from polars_sketch.batch.querying import K
from polars_sketch.batch.reading import CachedReader, read
from polars_sketch.columns.buffers import unnamed
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Flags
from polars_sketch.core.spans import NULL, Spans
from polars_sketch.expr.options import as_single_expr, literal
from polars_sketch.expr.shapes import map_elementwise
from polars_sketch.expr.typed import Columns, SketchExpr
from polars_sketch.kinds.contract import Kind, Sketches
from polars_sketch.stream.stored import stored_spans


def ask(
    column: pl.Series, query: str, interface: type[K], answer: Callable[[K, Sketches], Any], like: Any = 0.0
) -> NDArray[Any]:
    """Like `querying.query_each`, for a Series that may not hold sketches at all."""
    return querying.query_each(stored_spans(column, interface), query, interface, answer, like)


def read_column(column: pl.Series, interface: type[Kind]) -> Sketches:
    return read(stored_spans(column, interface), interface)


def aligned(interface: type[Kind], *columns: pl.Series) -> list[Spans]:
    """Return the columns of sketches with equal lengths. Polars passes a scalar as a single row, which is repeated."""
    lengths = {len(column) for column in columns} - {1}
    if len(lengths) > 1:
        raise SketchError(
            f"the columns must have one length, got {' and '.join(str(len(column)) for column in columns)} rows"
        )
    count, spans = max(lengths, default=1), [stored_spans(column, interface) for column in columns]
    return [
        column_spans if len(column_spans) == count else column_spans[np.zeros(count, np.int64)]
        for column_spans in spans
    ]


def look_up(column: Columns, value: Any, dtype: Any, function: Callable[..., pl.Series]) -> SketchExpr:
    """Call `function(sketches, values, reader)` on batches. Often all values are looked up in one large sketch."""
    sketches = as_single_expr(column)
    if sketches.meta.is_literal(allow_aliasing=True) and len(constant_sketch := pl.select(sketches).to_series()) == 1:
        # If the sketch were an input, Polars would copy it for each batch.
        result = map_elementwise(
            [literal(value)],
            dtype,
            _call_with_constant_sketch,
            function,
            constant_sketch,
            CachedReader(is_constant=True),
        )
        return cast(SketchExpr, result.alias(constant_sketch.name))
    return map_elementwise([sketches, literal(value)], dtype, function, CachedReader(is_constant=False))


def _call_with_constant_sketch(
    values: pl.Series, function: Callable[..., pl.Series], constant_sketch: pl.Series, reader: CachedReader
) -> pl.Series:
    return function(constant_sketch, values, reader)


def paired(sketches: pl.Series, values: pl.Series, interface: type[Kind] = Kind) -> tuple[Spans, pl.Series, Flags]:
    """Prepare for `querying.look_up`. Returns the sketches, the values, and the rows where neither is null.

    A single value is repeated for each sketch. A single sketch is not repeated.
    """
    spans, values = stored_spans(sketches, interface), unnamed(values)
    if len(values) == 1 != len(spans):
        values = values.new_from_index(0, len(spans))
    if len(spans) not in (1, len(values)):
        raise SketchError(f"the two columns must have one length, got {len(spans)} and {len(values)} rows")
    valid = np.full(len(values), spans.sizes != NULL)
    return spans, values, valid & values.is_not_null().to_numpy() if values.has_nulls() else valid
