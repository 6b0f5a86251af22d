"""Hashes values as BigQuery, PostgreSQL, Trino and Redis do. Their rules for which values are equal apply, not ours."""

from typing import Any, cast

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import unnamed, validity
from polars_sketch.columns.canonical import as_words, physical_words
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.hash_by_dtype import HashFunction, hash_column
from polars_sketch.columns.hashing import NO_COUPONS, hash_strings
from polars_sketch.columns.string_views import low_bytes
from polars_sketch.columns.time_units import ticks_in
from polars_sketch.core import murmur, murmur2
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import INT_MAX, NAN_BITS, Ints, IntsOut, inline, kernel, u64
from polars_sketch.core.memory import prefetch
from polars_sketch.core.spans import SpanArrays, span_at
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.core.value_types import BIGQUERY_BYTES, BIGQUERY_INT64

POSTGRES_BY_INT_SIZE = {2: Token.POSTGRES_SMALLINT, 4: Token.POSTGRES_INTEGER, 8: Token.POSTGRES}
_INT_SIZES = {token: size for size, token in POSTGRES_BY_INT_SIZE.items()}
SYSTEMS = Token.BIGQUERY, Token.TRINO, Token.REDIS, *_INT_SIZES

_TEXT, _BINARY = (pl.String, pl.Categorical, pl.Enum, pl.Null), (pl.Binary,)
_FLOATS = pl.Float32, pl.Float64
# Each system's name for messages, and the dtypes other than integers whose hash in that system is known.
_SUPPORTED_DTYPES: dict[Token, tuple[str, tuple[Any, ...]]] = {
    Token.BIGQUERY: ("BigQuery", (*_TEXT, *_BINARY)),
    **dict.fromkeys(_INT_SIZES, ("PostgreSQL", (*_TEXT, *_BINARY, *_FLOATS, pl.Boolean, pl.Date, pl.Datetime))),
    Token.TRINO: ("Trino", (*_TEXT, *_BINARY, *_FLOATS)),
    Token.REDIS: ("Redis", (*_TEXT, *_BINARY)),
}
_DAYS_TO_2000 = 10_957
_REAL_NAN_BITS = 0x7FC00000  # PostgreSQL's 'NaN'::real. Every NaN is one value, whatever its sign and payload.
_BYTES_AHEAD = 2048  # A column's strings are mostly contiguous, so prefetching this far ahead loads later strings.
_ZEROS = u64(0x3030303030303030)  # Eight ASCII zeros.


def check_supported(dtype: Any, system: Token) -> None:
    name, supported_dtypes = _SUPPORTED_DTYPES[system]
    if not dtype.is_integer() and not isinstance(dtype, supported_dtypes):
        # A cast to Int64 would join the numbers that differ only in their fractions.
        wider = "Float32" if dtype.is_float() and pl.Float32 in supported_dtypes else "String"
        raise SketchError(
            f"how {name} hashes values of dtype {dtype} is not known; "
            f"cast them to {wider if dtype.is_numeric() else 'Int64 or String'}, here and there"
        )


def system_tokens(series: pl.Series, system: Token, *, parallel: bool) -> Tokens:
    """Convert the values to strings or words by the system's rules, and hash them with its hash function."""
    check_supported(series.dtype, system)
    values, word_size = unnamed(series).drop_nulls() if series.has_nulls() else series, 0
    is_long_text = system is Token.REDIS and values.dtype.is_integer() and not _all_within(values, 0, 10**16 - 1)
    if is_long_text or values.dtype == pl.Null:
        values = values.cast(pl.String)
    if not isinstance(values.dtype, (*_TEXT, *_BINARY)):
        words, word_size = _words(values, system)
        values = pl.Series(words)
    hashes = hash_column(ColumnView(values), _hash_of(system, word_size), parallel=parallel)
    item_type = 0 if system is not Token.BIGQUERY else BIGQUERY_INT64 if word_size else BIGQUERY_BYTES
    return Tokens(hashes, item_type=item_type, present=validity(series))


def _hash_of(system: Token, word_size: int) -> HashFunction:
    if system is Token.BIGQUERY:
        return HashFunction(of_words=_fingerprint_words, of_spans=_fingerprint_spans)
    if system is Token.REDIS:
        return HashFunction(of_words=_murmur2_decimals, of_spans=_murmur2_spans)
    return HashFunction(
        of_views=lambda chunk, row, out: hash_strings(chunk, row, 0, True, NO_COUPONS, out),
        of_words=lambda words, out: _murmur3_words(words, word_size, out),
    )


def _all_within(integers: pl.Series, lowest: int, highest: int) -> bool:
    return not len(integers) or lowest <= cast(int, integers.min()) <= cast(int, integers.max()) <= highest


def _words(values: pl.Series, system: Token) -> tuple[Ints, int]:
    """Return each value in the low bytes of a word, and the number of those bytes."""
    dtype, int_size = values.dtype, _INT_SIZES.get(system, 8)
    if dtype == pl.Float32 and system in _INT_SIZES:
        reals = values.to_numpy()
        return np.where(np.isnan(reals), _REAL_NAN_BITS, reals.view(np.int32)).astype(np.int64), 4
    if dtype.is_float():
        floats = values.cast(pl.Float64).to_numpy()
        return np.where(np.isnan(floats), NAN_BITS, floats.view(np.int64)), 8
    if dtype == pl.Boolean:
        return physical_words(values), 1
    if dtype == pl.Date:
        return physical_words(values) - _DAYS_TO_2000, 4
    if dtype == pl.Datetime:
        if (micros := as_words(values)) is None:
            raise SketchError("PostgreSQL's timestamps are whole microseconds in 64 bits; cast to pl.Datetime('us')")
        return micros - _DAYS_TO_2000 * ticks_in("D", "us"), 8
    limit = 1 << 8 * int_size - 1
    if (int_size < 8 or dtype in (pl.UInt64, pl.Int128, pl.UInt128)) and not _all_within(values, -limit, limit - 1):
        fit_in_8 = _all_within(values, -INT_MAX - 1, INT_MAX)
        raise SketchError(
            f"{_SUPPORTED_DTYPES[system][0]} hashes these integers as {int_size} bytes with a sign, "
            "and some do not fit; "
            f"{'pass a larger int_size' if fit_in_8 else 'cast them to String'}, here and there alike"
        )
    return physical_words(values), int_size


@kernel
def _murmur3_words(words: Ints, size: int, out: IntsOut) -> None:
    """Write PostgreSQL's and Trino's hash of the low `size` bytes of each word."""
    for row in range(len(out)):
        low = murmur.scramble_low(u64(low_bytes(words[row], size)))
        h1, h2 = murmur.add_tail(u64(0), u64(0), low, u64(0), size)
        out[row] = murmur.finish(h1, h2)[0]


@kernel
def _fingerprint_words(words: Ints, out: IntsOut) -> None:
    """Write BigQuery's hash of each 8-byte integer."""
    for row in range(len(out)):
        out[row] = murmur2.fingerprint_of_word(u64(words[row]))


@inline
def _digits(number: int) -> int:
    """Return the eight decimal digits of a number under 10^8, one per byte, with the first digit in the lowest byte."""
    # The digits are split three times: into groups of 4, then 2, then 1. Each multiplication and shift divides all
    # groups in the word at once, by 10,000, by 100 and by 10.
    high = number * u64(109_951_163) >> u64(40)
    fours = high | number - high * u64(10_000) << u64(32)
    high = fours * u64(10_486) >> u64(20) & u64(0x0000007F0000007F)
    twos = high | fours - high * u64(100) << u64(16)
    high = twos * u64(103) >> u64(10) & u64(0x000F000F000F000F)
    return high | twos - high * u64(10) << u64(8)


@inline
def _as_text(number: int) -> tuple[int, int]:
    """Return the text of a number under 10^8 without leading zeros, and the text's size."""
    size = 1
    for limit in (10, 100, 1000, 10_000, 100_000, 1_000_000, 10_000_000):
        size += number >= u64(limit)
    return (_digits(number) | _ZEROS) >> u64(64 - 8 * size), size


@kernel
def _murmur2_decimals(words: Ints, out: IntsOut) -> None:
    """Write Redis' hash of the decimal text of each number. All numbers must be at least 0 and under 10^16."""
    largest = 0
    for row in range(len(out)):
        largest = max(largest, words[row])
    if largest < 10**8:  # Each text fits one word.
        for row in range(len(out)):
            text, length = _as_text(u64(words[row]))
            out[row] = murmur2.murmur_of_words(text, u64(0), length, murmur2.REDIS_SEED)
        return
    for row in range(len(out)):
        head, rest = u64(words[row]) // u64(10**8), u64(words[row]) % u64(10**8)
        low, length = _as_text(head if head else rest)
        tail, shift = _digits(rest) | _ZEROS if head else u64(0), u64(4 * length)
        low, high = low | tail << shift << shift, tail >> u64(64 - 8 * length)
        out[row] = murmur2.murmur_of_words(low, high, length + 8 * (head != 0), murmur2.REDIS_SEED)


@kernel
def _fingerprint_spans(spans: SpanArrays, out: IntsOut) -> None:
    """Write BigQuery's hash of each string. No string may be null."""
    for row in range(len(out)):
        prefetch(spans.addresses[row] + _BYTES_AHEAD)
        out[row] = murmur2.fingerprint_of_bytes(span_at(spans, row))


@kernel
def _murmur2_spans(spans: SpanArrays, out: IntsOut) -> None:
    """Write Redis' hash of each string. No string may be null."""
    for row in range(len(out)):
        prefetch(spans.addresses[row] + _BYTES_AHEAD)
        out[row] = murmur2.murmur_of_bytes(span_at(spans, row), murmur2.REDIS_SEED)
