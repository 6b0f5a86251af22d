"""Builds shingles: the runs of consecutive characters or tokens."""

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import binary_series, flatten, list_series, spans_of, validity
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import Spans, offsets_of


def shingles(series: pl.Series, k: int) -> pl.Series:
    if isinstance(series.dtype, pl.List):
        tokens, rows = flatten(series)
        starts, shingle_offsets = _starts(rows, k)
        picked = tokens.gather((starts[:, None] + np.arange(k if len(starts) else 0)).ravel())
        runs = list_series(picked, np.arange(len(starts) + 1) * k)
    elif isinstance(series.dtype, pl.String | pl.Categorical | pl.Null):
        text, offsets = spans_of(series.cast(pl.String)).packed()
        # In UTF-8, every byte except those of the form 10xxxxxx begins a character.
        characters = np.append(np.flatnonzero(text & 0xC0 != 0x80), len(text))
        starts, shingle_offsets = _starts(np.searchsorted(characters, offsets), k)
        substrings = Spans(text.ctypes.data + characters[starts], characters[starts + k] - characters[starts], text)
        runs = binary_series(substrings).cast(pl.String).cast(series.dtype)
    else:
        raise SketchError(
            f"shingles takes a String column or a List of tokens, got {series.dtype}; cast it to one of those"
        )
    return list_series(runs, shingle_offsets, validity(series))


def _starts(rows: Ints, k: int) -> tuple[Ints, Ints]:
    """Return where each shingle starts among all elements, and the offsets of each row's shingles."""
    counts = np.maximum(np.diff(rows) - (k - 1), 0)
    shingle_offsets = offsets_of(counts)
    return np.arange(shingle_offsets[-1]) + np.repeat(rows[:-1] - shingle_offsets[:-1], counts), shingle_offsets
