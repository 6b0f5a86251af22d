"""Attaches a builder's second input, such as its weights, to the tokens of its rows."""

from dataclasses import replace
from typing import cast

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import unnamed, validity
from polars_sketch.columns.digits import nearest_floats
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Ints
from polars_sketch.core.tokens import MAX_WEIGHT, Tokens

_FOR_FRACTIONS = (
    '; scale the weights and round them, as in weight=(pl.col("w") * 1000).round(), '
    "and divide the counts that you read by the same factor"
)


def with_weights(tokens: Tokens, weights: pl.Series) -> Tokens:
    """Append each row's weight to its token. Rows whose weight is null or 0 are dropped."""
    counts = _whole_numbers(weights)
    present = counts > 0 if tokens.present is None else (counts > 0) & tokens.present
    token_weights = counts if tokens.present is None else counts[tokens.present]
    rows = np.column_stack([tokens.rows, token_weights])
    if present.all():
        return replace(tokens, rows=rows, weighted=True, is_borrowed=False)
    return replace(tokens, rows=rows[token_weights > 0], weighted=True, present=present, is_borrowed=False)


def with_numbers(keys: Tokens, numbers: pl.Series) -> Tokens:
    """Make PAIR tokens of keys and numbers. If a number is null, its key counts as null."""
    if numbers.null_count() < len(numbers) and not numbers.dtype.is_numeric() and numbers.dtype != pl.Boolean:
        raise SketchError(f"the value of a tuple_sketch must be a number, got dtype {numbers.dtype}; cast it")
    valid = validity(numbers)
    floats = np.zeros(len(numbers)) if numbers.null_count() == len(numbers) else nearest_floats(numbers)
    return Tokens(np.column_stack([keys.rows if valid is None else keys.rows * valid, floats.view(np.int64)]))


def _whole_numbers(weights: pl.Series) -> Ints:
    if weights.null_count() == len(weights):
        return np.zeros(len(weights), np.int64)
    if not weights.dtype.is_numeric() and weights.dtype != pl.Boolean:
        raise SketchError(f"a weight must be a whole number from 0, got a column of dtype {weights.dtype}")
    raw_weights = unnamed(weights)
    counts = raw_weights.cast(pl.Int64, strict=False)
    is_out_of_range = (
        counts.null_count() > raw_weights.null_count()
        or not 0 <= cast(int, counts.min()) <= cast(int, counts.max()) <= MAX_WEIGHT
    )
    if is_out_of_range or not (
        raw_weights.dtype.is_integer() or counts.cast(raw_weights.dtype, strict=False).equals(raw_weights)
    ):
        fits = counts.is_between(0, MAX_WEIGHT) & (counts.cast(raw_weights.dtype, strict=False) == raw_weights)
        first = raw_weights.filter(~fits.fill_null(False)).drop_nulls()[0]
        advice = _FOR_FRACTIONS if 0 < first < MAX_WEIGHT else ""
        raise SketchError(f"a weight must be a whole number from 0 to 2^62, got {first}{advice}")
    return (counts.fill_null(0) if counts.has_nulls() else counts).to_numpy()
