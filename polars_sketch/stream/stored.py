"""A column that should hold sketches, as bytes."""

import polars as pl

from polars_sketch.columns.buffers import spans_of
from polars_sketch.core.errors import SketchError
from polars_sketch.core.spans import Spans
from polars_sketch.sketches.reading import BUILD_FIRST, remedy_for_text


def stored_spans(series: pl.Series) -> Spans:
    """The bytes of a Binary column. Any other dtype gets an error with the likely remedy."""
    dtype = series.dtype
    if isinstance(dtype, pl.BaseExtension):
        return stored_spans(series.ext.storage())
    if dtype == pl.Binary:
        return spans_of(series)
    if dtype == pl.Null:
        return Spans.nulls(len(series))
    remedy = None
    if isinstance(dtype, pl.List | pl.Array) and dtype.inner == pl.Binary:
        namespace = "list" if dtype == pl.List else "arr"
        remedy = f"merge each list of sketches with .{namespace}.agg(pl.element().sketch.merge()), or explode it"
    elif dtype == pl.String and series.null_count() < len(series):
        remedy = remedy_for_text(series.drop_nulls()[0].encode())
    raise SketchError(
        f"expected a Binary column of sketches, but {series.name or 'the input'!r} is {dtype}; {remedy or BUILD_FIRST}"
    )
