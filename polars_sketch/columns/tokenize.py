"""A column as the tokens that a builder takes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_sketch.columns.buffers import VIEW_SIZE, fixed_width, string_views, unnamed, validity
from polars_sketch.columns.canonical import as_strings, as_words, canonical, label_of
from polars_sketch.columns.hashing import NO_COUPONS, NO_HASHES, hash_spans, hash_views, hash_words, hashes_of
from polars_sketch.core.errors import SketchError
from polars_sketch.core.pool import pooled
from polars_sketch.core.threads import even_slices, run_all
from polars_sketch.core.tokens import ADDRESS, HASH, MAX_DIMENSIONS, MAX_KEPT_VALUE, MAX_MAGNITUDE, SHAPE, Token, Tokens

# Canonical bytes take several times a token's room, so a long column is converted in pieces.
_PIECE_ROWS = 1 << 22


def check_dtype(dtype: Any, token: Token) -> None:
    """Refuse a dtype that cannot give this form of token."""
    if token is not Token.VECTOR or dtype == pl.Null:
        label_of(dtype)
    elif not (isinstance(dtype, pl.Array) and dtype.inner.is_numeric() and 1 <= dtype.size <= MAX_DIMENSIONS):
        raise SketchError(
            f"expected an Array column of 1 to {MAX_DIMENSIONS} numbers a row, got {dtype}; "
            "make one with pl.concat_arr(...) or .list.to_array(width)"
        )


def tokenize(series: pl.Series, token: Token, seed: int) -> Tokens:
    check_dtype(series.dtype, token)
    if token is Token.VALUE:
        return _values(series, seed)
    if token is Token.VECTOR:
        return _vectors(series)
    out = pooled(np.uint32 if token is Token.COUPON else np.int64, len(series))
    for rows in even_slices(len(series), _PIECE_ROWS):
        _hash_into(out[rows], series[rows] if len(series) > _PIECE_ROWS else series, seed)
    return Tokens(out)


def _hash_into(out: NDArray[Any], series: pl.Series, seed: int) -> None:
    """Polars prepares the buffers on this thread, and then all threads hash them."""

    def in_parallel(hash_rows: Callable[..., None], inputs: Callable[[slice], tuple[Any, ...]]) -> None:
        def hash_some(rows: slice) -> None:
            outputs = (out[rows], NO_HASHES) if out.dtype == np.uint32 else (NO_COUPONS, out[rows])
            hash_rows(*inputs(rows), seed, *outputs)

        run_all(hash_some, even_slices(len(out)))

    if (words := as_words(series)) is not None:
        in_parallel(hash_words, lambda rows: (words[rows],))
        if (valid := validity(series)) is not None:
            out *= valid
    elif not series.has_nulls() and (strings := as_strings(series)) is not None:
        views, bases, _owner = string_views(strings)
        in_parallel(hash_views, lambda rows: (views[rows.start * VIEW_SIZE : rows.stop * VIEW_SIZE], bases))
    else:
        spans = canonical(series).spans
        in_parallel(hash_spans, lambda rows: (spans.addresses[rows], spans.sizes[rows]))


def _values(series: pl.Series, seed: int) -> Tokens:
    values = canonical(series)
    spans = values.spans
    if (longest := spans.sizes.max(initial=0)) > MAX_KEPT_VALUE:
        raise SketchError(
            f"a sketch that keeps values takes none over {MAX_KEPT_VALUE} bytes, got one of {longest}; "
            "sketch a key or a prefix of it"
        )
    rows = pooled(np.int64, len(series), 3)
    rows[:, HASH] = hashes_of(spans, seed)
    rows[:, ADDRESS] = spans.addresses
    rows[:, SHAPE] = spans.sizes << 8 | values.tags
    return Tokens(rows, label_of(series.dtype), spans)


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
        return Tokens(rows)
    padded = np.full((len(series), width), np.nan)
    padded[valid] = rows
    return Tokens(padded)
