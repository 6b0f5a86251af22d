"""The token that a Bloom filter takes from each value, which comes from XXH64 of the value's canonical bytes."""

from polars_sketch.columns.hash_by_dtype import HashFunction
from polars_sketch.core import xxhash
from polars_sketch.core.jit import Ints, IntsOut, i64, inline, kernel, u64
from polars_sketch.core.spans import NULL, SpanArrays, span_at


@inline
def _token(digest: int) -> int:
    """Keep the top 25 bits, which select a block even in the largest filter, and the low 32, which select its bits."""
    return i64(digest >> u64(39) << u64(33) | (digest & u64(0xFFFFFFFF)) << u64(1) | u64(1))


@kernel
def _tokens_of_words(words: Ints, out: IntsOut) -> None:
    """Write the token of each 8-byte value."""
    for row in range(len(out)):
        out[row] = _token(xxhash.hash_word(words[row]))


@kernel
def _tokens_of_spans(spans: SpanArrays, out: IntsOut) -> None:
    """Write the token of each byte string, and 0 for a null."""
    for row in range(len(out)):
        out[row] = 0 if spans.sizes[row] == NULL else _token(xxhash.hash_bytes(span_at(spans, row)))


BLOOM_HASH = HashFunction(of_words=_tokens_of_words, of_spans=_tokens_of_spans)
