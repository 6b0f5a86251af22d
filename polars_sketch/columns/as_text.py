"""Formats canonical values of mixed types as text.

Only each value's type tag is known, so a Date, for example, is shown as its number of days.
"""

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import binary_series, list_series
from polars_sketch.columns.canonical import MAX_DEPTH, Values
from polars_sketch.columns.restore import elements_of, restore
from polars_sketch.core.errors import SketchError
from polars_sketch.core.spans import Spans
from polars_sketch.core.value_types import BYTES, DECIMAL, FLOAT, INTEGER, LIST, NANOSECONDS, NULL_TAG, STRUCT

# A pattern for valid UTF-8 (RFC 3629) in hex digits. It is needed because Polars can only tell whether a whole column
# is valid.
_UTF8 = ("^(?:[0-7].|(?:c[2-9a-f]|d.)T|(?:e0[ab].|e[1-9abcef]T|ed[89].)T|(?:f0[9ab].|f[1-3]T|f48.)TT)*$").replace(
    "T", "[89ab]."
)
_MAX_NUMBER_SIZE = 17  # The size of an integer from 2^127 on, or of a Decimal with its scale.


def as_text(values: Values, depth: int = 0) -> pl.Series:
    if depth > MAX_DEPTH:
        raise SketchError(f"the sketch is damaged: it holds a value that nests over {MAX_DEPTH} levels deep")
    texts = pl.Series(dtype=pl.String).clear(len(values))
    # An encoding is a tag, together with whether the value has the maximum size.
    encodings = 2 * values.tags.astype(np.int64) + (values.spans.sizes == _MAX_NUMBER_SIZE)
    for encoding in np.unique(encodings).tolist():
        rows = encodings == encoding
        try:
            texts.scatter(
                np.flatnonzero(rows), _format_one_encoding(values[rows], encoding // 2, encoding % 2 == 1, depth)
            )
        except pl.exceptions.InvalidOperationError:
            raise SketchError("the sketch is damaged: it holds a number that no dtype has") from None
    return texts


def _format_one_encoding(values: Values, tag: int, is_widest: bool, depth: int) -> pl.Series:
    if tag == INTEGER:
        return restore(values, pl.UInt128() if is_widest else pl.Int128()).cast(pl.String)
    if tag == FLOAT:
        return restore(values, pl.Float64()).cast(pl.String)
    if tag == DECIMAL and is_widest:
        scales = Spans(
            values.spans.addresses + _MAX_NUMBER_SIZE - 1, np.ones(len(values), np.int64), values.spans
        ).packed()[0]
        return _with_decimal_point(restore(values, pl.Int128()), pl.lit(pl.Series(scales.astype(np.int64))))
    if tag == NANOSECONDS:
        return _with_decimal_point(restore(values, pl.Duration("ns")).to_physical(), pl.lit(3, pl.Int64))
    if tag in (LIST, STRUCT):
        elements, offsets = elements_of(values)
        opening, closing = "[]" if tag == LIST else "{}"
        return opening + list_series(as_text(elements, depth + 1), offsets).list.join(", ") + closing
    if tag == NULL_TAG:
        return pl.Series(["null"]).new_from_index(0, len(values))
    if tag == BYTES:
        return _text_or_hex(binary_series(values.spans), '"' if depth else "")
    raise SketchError("the sketch is damaged: it holds a value of no known sort")


def _with_decimal_point(units: pl.Series, scale: pl.Expr) -> pl.Series:
    """Format integers that count units of 10^-scale as decimal numbers."""
    text = pl.col("units").cast(pl.String)
    digits = text.str.strip_prefix("-").str.zfill(scale + 1)
    sign = pl.when(text.str.starts_with("-")).then(pl.lit("-")).otherwise(pl.lit(""))
    number = pl.concat_str(sign, digits.str.head(-scale), pl.lit("."), digits.str.tail(scale))
    return units.to_frame("units").select(number).to_series()


def _text_or_hex(strings: pl.Series, quote: str) -> pl.Series:
    try:
        return quote + strings.cast(pl.String) + quote
    except pl.exceptions.ComputeError:
        digits = strings.bin.encode("hex")
        is_text = digits.str.contains(_UTF8)
        return ("0x" + digits).scatter(is_text.arg_true(), quote + strings.filter(is_text).cast(pl.String) + quote)
