"""What a Bloom filter takes from each value: XXH64 of its canonical bytes."""

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import validity
from polars_sketch.columns.canonical import as_words, canonical, label_of
from polars_sketch.core import xxhash
from polars_sketch.core.jit import Ints, IntsOut, i64, inline, kernel, u64
from polars_sketch.core.spans import NULL, SpanArrays, span_at
from polars_sketch.core.threads import even_slices, run_all
from polars_sketch.core.tokens import Tokens


def bloom_tokens(series: pl.Series, *, parallel: bool) -> Tokens:
    label_of(series.dtype)
    out, slices = np.empty(len(series), np.int64), even_slices(len(series))
    if (words := as_words(series)) is not None:
        run_all(lambda rows: _of_words(words[rows], out[rows]), slices, parallel=parallel)
        if (valid := validity(series)) is not None:
            out *= valid
    else:
        spans = canonical(series).spans
        run_all(lambda rows: _of_spans(spans[rows].arrays, out[rows]), slices, parallel=parallel)
    return Tokens(out)


@inline
def _token(digest: int) -> int:
    """The top 25 bits choose among the most blocks that a filter has, and the low 32 the bits in a block."""
    return i64(digest >> u64(39) << u64(33) | (digest & u64(0xFFFFFFFF)) << u64(1) | u64(1))


@kernel
def _of_words(words: Ints, out: IntsOut) -> None:
    for row in range(len(out)):
        out[row] = _token(xxhash.of_word(words[row]))


@kernel
def _of_spans(spans: SpanArrays, out: IntsOut) -> None:
    for row in range(len(out)):
        out[row] = 0 if spans.sizes[row] == NULL else _token(xxhash.of_bytes(span_at(spans, row)))
