"""Converts a column to the tokens that a builder takes."""

from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns.bloom_tokens import BLOOM_HASH
from polars_sketch.columns.buffers import fixed_width, storage_dtype, storage_of, unnamed, validity
from polars_sketch.columns.canonical import canonical, label_of
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.hash_by_dtype import Hashes, HashFunction, hash_column, is_hashed_in_place
from polars_sketch.columns.hashing import NO_COUPONS, NO_HASHES, hash_numbers, hash_spans, hash_strings
from polars_sketch.columns.number_tokens import check_number, number_tokens
from polars_sketch.columns.ordered import check_measure, item_type_of, measures, ordinals
from polars_sketch.columns.other_systems import SYSTEMS, check_supported, system_tokens
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Bytes, IntRowsOut, Ints, kernel
from polars_sketch.core.spans import SpanArrays
from polars_sketch.core.tokens import (
    ADDRESS,
    HASH,
    MAX_DIMENSIONS,
    MAX_KEPT_VALUE,
    MAX_MAGNITUDE,
    SHAPE,
    VALUE_COLUMNS,
    Token,
    Tokens,
    shape_of,
)


def check_dtype(dtype: Any, token: Token) -> None:
    """Refuse a dtype that cannot give this form of token."""
    if token in SYSTEMS:
        check_supported(storage_dtype(dtype), token)
    elif token in (Token.MEASURE, Token.ORDINAL):
        (check_measure if token is Token.MEASURE else item_type_of)(storage_dtype(dtype))
    elif token is Token.NUMBER:
        check_number(storage_dtype(dtype))
    elif token is not Token.VECTOR or dtype == pl.Null:
        label_of(dtype)
    elif not (isinstance(dtype, pl.Array) and dtype.inner.is_numeric() and 1 <= dtype.size <= MAX_DIMENSIONS):
        raise SketchError(
            f"expected an Array column of 1 to {MAX_DIMENSIONS} numbers a row, got {dtype}; "
            "make one with pl.concat_arr(...) or .list.to_array(width)"
        )


def tokenize(column: ColumnView, token: Token, seed: int, *, parallel: bool = False) -> Tokens:
    """Return the column's tokens. For PAIR tokens this gives only the hashes, and `with_numbers` adds the numbers."""
    if token in (Token.COUPON, Token.HASH, Token.PAIR):
        return Tokens(hash_column(column, _murmur3(seed, as_coupons=token is Token.COUPON), parallel=parallel))
    check_dtype(column.dtype, token)
    series = column.series()
    if token is Token.VALUE:
        return _value_tokens(column, series, seed)
    series = storage_of(series)
    if token is Token.BLOOM:
        return Tokens(hash_column(ColumnView(series), BLOOM_HASH, parallel=parallel))
    if token in SYSTEMS:
        return system_tokens(series, token, parallel=parallel)
    if token is Token.NUMBER:
        return number_tokens(series)
    return {Token.VECTOR: _vector_tokens, Token.MEASURE: measures, Token.ORDINAL: ordinals}[token](series)


def _murmur3(seed: int, *, as_coupons: bool) -> HashFunction:
    def outputs(out: Hashes) -> tuple[Hashes, Hashes]:
        return (out, NO_HASHES) if as_coupons else (NO_COUPONS, out)

    return HashFunction(
        of_views=lambda chunk, row, out: hash_strings(chunk, row, seed, False, *outputs(out)),
        of_numbers=lambda chunk, row, form, out: hash_numbers(chunk, row, form, seed, *outputs(out)),
        of_spans=lambda spans, out: hash_spans(spans.addresses, spans.sizes, seed, *outputs(out)),
        dtype=np.uint32 if as_coupons else np.int64,
    )


def _value_tokens(column: ColumnView, series: pl.Series, seed: int) -> Tokens:
    values, rows = canonical(series), np.empty((len(series), VALUE_COLUMNS), np.int64)
    if is_hashed_in_place(series.dtype):
        hashes = hash_column(column, _murmur3(seed, as_coupons=False), parallel=False)
    else:  # Reuse the canonical bytes that were just computed.
        hashes = np.empty(len(series), np.int64)
        hash_spans(values.spans.addresses, values.spans.sizes, seed, NO_COUPONS, hashes)
    if (longest := _fill_value_tokens(hashes, values.spans.arrays, values.tags, rows)) > MAX_KEPT_VALUE:
        raise SketchError(
            f"a sketch that keeps values takes none over {MAX_KEPT_VALUE} bytes, got one of {longest}; "
            "sketch a key or a prefix of it"
        )
    return Tokens(rows, label_of(series.dtype), values.spans)


@kernel
def _fill_value_tokens(hashes: Ints, spans: SpanArrays, tags: Bytes, rows: IntRowsOut) -> int:
    """Write a VALUE token for each value. Returns the size of the longest."""
    longest = 0
    for row in range(len(hashes)):
        rows[row, HASH], rows[row, ADDRESS] = hashes[row], spans.addresses[row]
        rows[row, SHAPE], longest = shape_of(spans.sizes[row], tags[row]), max(longest, spans.sizes[row])
    return longest


def _vector_tokens(series: pl.Series) -> Tokens:
    if not isinstance(series.dtype, pl.Array):
        return Tokens(np.empty((len(series), 0)))
    width, valid = series.dtype.size, validity(series)
    elements = unnamed(series).drop_nulls().explode(empty_as_null=False, keep_nulls=False).cast(pl.Float64)
    rows = fixed_width(elements, np.float64).reshape(-1, width)
    extremes = np.array([rows.min(initial=0), rows.max(initial=0)])
    if elements.has_nulls() or not (np.abs(extremes) <= MAX_MAGNITUDE).all():
        bad_value = "null" if elements.has_nulls() else extremes[np.abs(extremes).argmax()]
        raise SketchError(
            f"vectors must hold finite numbers (no NaN, infinite or null element) of at most {MAX_MAGNITUDE}, "
            f"got {'NaN' if bad_value != bad_value else bad_value}; filter those rows out or fill them"
        )
    if valid is None:
        return Tokens(rows, is_borrowed=True)
    padded = np.full((len(series), width), np.nan)
    padded[valid] = rows
    return Tokens(padded)
