"""A column as the tokens that a builder takes."""

from typing import Any, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_sketch.columns.bloom_tokens import bloom_tokens
from polars_sketch.columns.buffers import fixed_width, masked_series, unnamed, validity
from polars_sketch.columns.canonical import as_words, canonical, label_of
from polars_sketch.columns.chunks import FORMS, VIEWS, WIDENED, ColumnView
from polars_sketch.columns.hashing import NO_COUPONS, NO_HASHES, hash_numbers, hash_spans, hash_strings
from polars_sketch.columns.ordered import check_measure, item_type_of, measures, ordinals
from polars_sketch.columns.other_systems import SYSTEMS, check_known, system_tokens
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Bytes, IntRowsOut, Ints, kernel
from polars_sketch.core.spans import SpanArrays
from polars_sketch.core.threads import TASK_ROWS, even_slices, run_all
from polars_sketch.core.tokens import ADDRESS, HASH, MAX_DIMENSIONS, MAX_KEPT_VALUE, MAX_MAGNITUDE, SHAPE, Token, Tokens

# Canonical bytes take several times a token's room, so a long column is converted in pieces.
_PIECE_ROWS = 1 << 22
_MANY_ROWS = 1 << 15
_AS_THEY_ARE = {pl.Int64, pl.Int32, pl.UInt32, pl.Date, pl.Float64, pl.String, pl.Binary}
_WIDENED = WIDENED | dict.fromkeys([pl.Categorical, pl.Enum], pl.String)


def check_dtype(dtype: Any, token: Token) -> None:
    """Refuse a dtype that cannot give this form of token."""
    if token in SYSTEMS:
        check_known(_storage_of(dtype), token)
    elif token in (Token.MEASURE, Token.ORDINAL):
        (check_measure if token is Token.MEASURE else item_type_of)(_storage_of(dtype))
    elif token is not Token.VECTOR or dtype == pl.Null:
        label_of(dtype)
    elif not (isinstance(dtype, pl.Array) and dtype.inner.is_numeric() and 1 <= dtype.size <= MAX_DIMENSIONS):
        raise SketchError(
            f"expected an Array column of 1 to {MAX_DIMENSIONS} numbers a row, got {dtype}; "
            "make one with pl.concat_arr(...) or .list.to_array(width)"
        )


def tokenize(column: ColumnView, token: Token, seed: int, *, int_size: int = 8, parallel: bool = False) -> Tokens:
    """A PAIR token gets only its first half here."""
    if token in (Token.COUPON, Token.HASH, Token.PAIR):
        out = np.empty(len(column), np.uint32 if token is Token.COUPON else np.int64)
        for piece in even_slices(len(column), _PIECE_ROWS):
            own = out[piece]
            _hash_into(own, column[piece], seed, even_slices(len(own), TASK_ROWS if parallel else _PIECE_ROWS))
        return Tokens(out)
    check_dtype(column.dtype, token)
    series = column.series()
    if token is Token.VALUE:
        return _values(column, series, seed)
    series = series.ext.storage() if isinstance(series.dtype, pl.BaseExtension) else series
    if token is Token.BLOOM:
        return bloom_tokens(series, parallel=parallel)
    if token in SYSTEMS:
        return system_tokens(series, token, int_size, parallel=parallel)
    return {Token.VECTOR: _vectors, Token.MEASURE: measures, Token.ORDINAL: ordinals}[token](series)


def _storage_of(dtype: Any) -> Any:
    return dtype.ext_storage() if isinstance(dtype, pl.BaseExtension) else dtype


def _hash_into(out: NDArray[Any], column: ColumnView, seed: int, slices: list[slice]) -> None:
    """Polars prepares the buffers on this thread, and then any thread hashes a slice of them."""
    if isinstance(column.dtype, pl.Categorical | pl.Enum) and len(column) >= _MANY_ROWS:
        codes = column.codes().series()
        used = cast(int, codes.max() or 0) + 1
        if codes.null_count() < len(codes) and used <= len(codes) // 8:
            # Hash each category once. The place after them is for nulls.
            names = pl.Series(np.arange(used)).cast(codes.dtype).cat.to(column.dtype).cast(pl.String)
            known = np.zeros(used + 1, out.dtype)
            _hash_into(known[:used], ColumnView(names), seed, [slice(0, used)])
            places = codes.cast(pl.UInt32).fill_null(used) if codes.has_nulls() else codes
            out[:] = pl.Series(known).gather(places).to_numpy()
            return
    if (direct := _in_hashable_form(column)) is not None:
        form, (chunk, first) = FORMS[type(direct.dtype)], direct.position()

        def hash_in_place(rows: slice) -> bool:
            if form == VIEWS:
                hash_strings(chunk, first + rows.start, seed, False, *_outputs(out[rows]))
            return form == VIEWS or hash_numbers(chunk, first + rows.start, form, seed, *_outputs(out[rows]))

        if all(run_all(hash_in_place, slices)):
            return
    label_of(column.dtype)
    spans = canonical(column.series()).spans
    run_all(lambda rows: hash_spans(spans.addresses[rows], spans.sizes[rows], seed, *_outputs(out[rows])), slices)


def _in_hashable_form(column: ColumnView) -> ColumnView | None:
    """The column as 64-bit numbers or as strings, if its canonical values are those."""
    base = type(column.dtype)
    if base in _AS_THEY_ARE or getattr(column.dtype, "time_unit", None) == "us":
        return column
    if base in _WIDENED:
        return column.cast(_WIDENED[base])
    series = column.series()
    words = as_words(series)
    return None if words is None else ColumnView(masked_series(words, validity(series)))


def _outputs(out: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    return (out, NO_HASHES) if out.dtype == np.uint32 else (NO_COUPONS, out)


def _values(column: ColumnView, series: pl.Series, seed: int) -> Tokens:
    values, hashes, rows = canonical(series), np.empty(len(series), np.int64), np.empty((len(series), 3), np.int64)
    if type(series.dtype) in _AS_THEY_ARE:
        _hash_into(hashes, column, seed, [slice(0, len(series))] if len(series) else [])
    else:
        hash_spans(values.spans.addresses, values.spans.sizes, seed, NO_COUPONS, hashes)
    if (longest := _fill_value_tokens(hashes, values.spans.arrays, values.tags, rows)) > MAX_KEPT_VALUE:
        raise SketchError(
            f"a sketch that keeps values takes none over {MAX_KEPT_VALUE} bytes, got one of {longest}; "
            "sketch a key or a prefix of it"
        )
    return Tokens(rows, label_of(series.dtype), values.spans)


@kernel
def _fill_value_tokens(hashes: Ints, spans: SpanArrays, tags: Bytes, rows: IntRowsOut) -> int:
    """Returns the size of the longest value."""
    longest = 0
    for row in range(len(hashes)):
        rows[row, HASH], rows[row, ADDRESS] = hashes[row], spans.addresses[row]
        rows[row, SHAPE], longest = spans.sizes[row] << 8 | tags[row], max(longest, spans.sizes[row])
    return longest


def _vectors(series: pl.Series) -> Tokens:
    if not isinstance(series.dtype, pl.Array):
        return Tokens(np.empty((len(series), 0)))
    width, valid = series.dtype.size, validity(series)
    elements = unnamed(series).drop_nulls().explode(empty_as_null=False, keep_nulls=False).cast(pl.Float64)
    rows = fixed_width(elements, np.float64).reshape(-1, width)
    extremes = np.array([rows.min(initial=0), rows.max(initial=0)])
    if elements.has_nulls() or not (np.abs(extremes) <= MAX_MAGNITUDE).all():
        found = "null" if elements.has_nulls() else extremes[np.abs(extremes).argmax()]
        raise SketchError(
            f"vectors must hold finite numbers (no NaN, infinite or null element) of at most {MAX_MAGNITUDE}, "
            f"got {'NaN' if found != found else found}; filter those rows out or fill them"
        )
    if valid is None:
        return Tokens(rows, is_borrowed=True)
    padded = np.full((len(series), width), np.nan)
    padded[valid] = rows
    return Tokens(padded)
