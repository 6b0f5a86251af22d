"""Formats shares, counts and values briefly, for the reasons of drift and for reports."""

from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import masked_series, storage_of, unnamed
from polars_sketch.columns.canonical import TEXT
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Flags, IntRows
from polars_sketch.profiles.column_types import ColumnType
from polars_sketch.profiles.ranks import values_of_whole_items
from polars_sketch.profiles.value_texts import format_values

_MAX_CHARACTERS = 40
_DIGITS = 3  # A float is rounded to this many digits, unless that would make it equal to another value of its row.


def percent_text(share: pl.Expr) -> pl.Expr:
    """Format a share as a percentage. Only a share of exactly 0 or 1 is written as 0% or 100%."""
    percent = share * 100
    rounded = pl.when(percent.is_between(10, 99)).then(percent.round(0)).otherwise(percent.round(1))
    return (
        pl.when(percent.is_between(1e-9, 0.05))
        .then(pl.lit("<0.1%"))
        .when(percent.is_between(99.95, 100 - 1e-9))
        .then(pl.lit(">99.9%"))
        .otherwise(rounded.cast(pl.String).str.strip_suffix(".0") + "%")
    )


def listed_percent_text(share: pl.Expr, may_be_unlisted: pl.Expr) -> pl.Expr:
    """Format a value's share from a `top` sketch. A value that the sketch has dropped has under a thousandth."""
    return pl.when(share == 0, may_be_unlisted).then(pl.lit("<0.1%")).otherwise(percent_text(share))


def count_text(count: pl.Expr) -> pl.Expr:
    """Format a whole number with commas between its thousands."""
    backwards = count.cast(pl.UInt64).cast(pl.String).str.reverse().str.replace_all(r"(\d{3})", "${1},")
    return backwards.str.reverse().str.strip_prefix(",")


def short_values(texts: pl.Series, dtype: Any) -> pl.Series:
    """Shorten formatted values to a few words. Text is put in quotes, so that an empty text or a space can be seen."""
    text = pl.col("text")
    is_long = text.str.len_chars() > _MAX_CHARACTERS
    short = pl.when(is_long).then(text.str.head(_MAX_CHARACTERS - 3) + "...").otherwise(text)
    return texts.to_frame("text").select("'" + short + "'" if isinstance(dtype, TEXT) else short).to_series()


def printable(text: str) -> str:
    """Return the text with Python's escapes for characters that are invisible, or that control how text is shown."""
    if text.isprintable():
        return text
    return "".join(
        character if character.isprintable() else character.encode("unicode_escape").decode() for character in text
    )


def key_texts(key: pl.Series) -> pl.Series:
    """Format the values of a key for people. A null is written as "null"."""
    return without_zero_fraction(unnamed(format_values(unnamed(storage_of(key))))).fill_null("null")


def pluralize(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def format_items(items: IntRows, are_real: Flags, column_type: ColumnType) -> list[pl.Series]:
    """Format a table of `kll` items, column by column. The rows that `are_real` marks hold the bits of floats."""
    width, dtype = items.shape[1], column_type.sketched_dtype
    words, is_real = items.ravel(), are_real.repeat(width)
    floats = masked_series(words.view(np.float64), is_real)
    try:
        texts = format_floats(floats, width)
        if dtype.is_temporal():  # Times that fit no common unit are seconds as floats.
            in_milliseconds = pl.Duration("ms") if dtype == pl.Duration else pl.Datetime("ms")
            texts = format_values((floats * 1000).cast(pl.Int64, strict=False).cast(in_milliseconds)).fill_null(texts)
        if not dtype.is_float():
            whole = column_type.from_sketched_dtype(values_of_whole_items(words, ~is_real, dtype))
            texts = texts.fill_null(format_values(whole))
    except pl.exceptions.InvalidOperationError:
        raise SketchError(f"a profile's state is damaged: it holds no values of {column_type.name}") from None
    if isinstance(dtype, pl.Datetime):
        # A fraction of a second is shown only in a row whose times all lie within one second.
        whole_seconds = pl.col("text").str.replace(r"\.\d+", "")
        is_needed = whole_seconds.n_unique().over(pl.int_range(pl.len()) // width) == 1
        texts = texts.to_frame("text").select(pl.when(is_needed).then("text").otherwise(whole_seconds)).to_series()
    texts = without_zero_fraction(texts)
    return [texts.gather_every(width, column) for column in range(width)]


def without_zero_fraction(texts: pl.Series) -> pl.Series:
    """Remove the fraction of a second from formatted datetimes, where that fraction is zero."""
    return texts.str.replace(r"^(\d{4}-\d\d-\d\d \d\d:\d\d:\d\d)\.0+(\D|$)", "${1}${2}")


def format_floats(floats: pl.Series, width: int) -> pl.Series:
    """Format floats with the fewest digits, in steps of `_DIGITS`, that keep each row's different values different."""
    table = floats.fill_null(0).to_numpy().reshape(-1, width)
    chosen, is_settled, ascending = table.copy(), np.zeros(len(table), np.bool_), np.sort(table)
    for digits in range(_DIGITS, 16, _DIGITS):
        rounded = _rounded(pl.Series(table.ravel()), digits).to_numpy().reshape(table.shape)
        in_order = np.sort(rounded)
        fits = ((in_order[:, 1:] == in_order[:, :-1]) == (ascending[:, 1:] == ascending[:, :-1])).all(axis=1)
        chosen[fits & ~is_settled] = rounded[fits & ~is_settled]
        is_settled |= fits
        if is_settled.all():
            break
    return masked_series(chosen.ravel(), floats.is_not_null().to_numpy()).cast(pl.String).str.strip_suffix(".0")


def _rounded(floats: pl.Series, digits: int) -> pl.Series:
    """Round to some significant digits, but keep all digits before the point of a number that is written in full."""
    value = pl.col("value")
    keeps_whole = value.abs().is_between(10.0 ** (digits - 1), 1e15)
    rounded = pl.when(keeps_whole).then(value.round(0)).otherwise(value.round_sig_figs(digits))
    return floats.to_frame("value").select(pl.when(rounded.is_finite()).then(rounded).otherwise(value)).to_series()
