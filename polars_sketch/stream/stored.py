"""Reading a column of stored sketches as bytes, and noticing when such a column is passed to a builder."""

import warnings
from typing import Any

import polars as pl

from polars_sketch.batch.advice import advice_to_build_first
from polars_sketch.batch.reading import advice_for_encoded_text, are_all_valid
from polars_sketch.columns.buffers import spans_of, storage_of, unnamed
from polars_sketch.columns.tokenize import check_dtype
from polars_sketch.core.errors import SketchError, SketchWarning
from polars_sketch.core.spans import Spans
from polars_sketch.kinds.contract import Kind

_SAMPLE_ROWS = 4


def stored_spans(series: pl.Series, interface: type[Kind] = Kind) -> Spans:
    """Return the values of a Binary column as spans. An all-null Null or String column is accepted too.

    Any other dtype raises an error that suggests a remedy. `interface` is what the calling query needs of a kind, and
    determines which builder the error suggests.
    """
    dtype = series.dtype
    if isinstance(dtype, pl.BaseExtension):
        return stored_spans(series.ext.storage(), interface)
    if dtype == pl.Binary:
        return spans_of(series)
    if dtype in (pl.Null, pl.String) and series.null_count() == len(series):  # An empty CSV column is read as String.
        return Spans.nulls(len(series))
    remedy = None
    if isinstance(dtype, pl.List | pl.Array) and dtype.inner == pl.Binary:
        namespace = "list" if dtype == pl.List else "arr"
        remedy = f"merge each list of sketches with .{namespace}.agg(pl.element().sketch.merge()), or explode it"
    elif dtype == pl.String:
        remedy = advice_for_encoded_text(series.drop_nulls()[0].encode())
    remedy = remedy or advice_to_build_first(interface, lambda kind: _accepts_dtype(kind, dtype))
    raise SketchError(f"expected a Binary column of sketches, but {series.name or 'the input'!r} is {dtype}; {remedy}")


def _accepts_dtype(kind: Kind, dtype: Any) -> bool:
    try:
        check_dtype(dtype, kind.token)
    except SketchError:
        return False
    return True


def may_hold_sketches(dtype: Any) -> bool:
    return isinstance(dtype, pl.Binary | pl.BaseExtension)


def looks_like_sketches(series: pl.Series) -> bool:
    """Return whether a builder's input seems to hold stored sketches, judging by its first few values."""
    series = storage_of(series)
    if series.dtype != pl.Binary or series.null_count() == len(series):
        return False
    first_valid_row = unnamed(series).is_not_null().arg_max() if series.has_nulls() else 0
    return are_all_valid(spans_of(series.slice(first_valid_row or 0, _SAMPLE_ROWS)))


def warn_input_holds_sketches(name: str) -> None:
    warnings.warn(holds_sketches_message(name), SketchWarning, stacklevel=2)


def holds_sketches_message(name: str) -> str:
    return (
        f"the input of {name!r} holds stored sketches, and a builder counts each as one value. To count what is "
        "in them, use sketch.merge in its place, or Accumulator.merge in place of update"
    )
