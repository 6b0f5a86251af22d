"""Row by row: signatures from texts, and the keys of bands from signatures."""

import numpy as np

from polars_sketch.batch.compatibility import merged_headers
from polars_sketch.batch.querying import require
from polars_sketch.batch.reading import read, task_slices
from polars_sketch.columns.shingle_hashes import hash_shingles, most_shingles
from polars_sketch.columns.words import has_unspaced_word
from polars_sketch.core.jit import Flags, Ints, IntsOut, UInt32sOut, kernel
from polars_sketch.core.memory import bytes_at
from polars_sketch.core.spans import NULL, SpanArrays, Spans, offsets_of
from polars_sketch.core.threads import run_all
from polars_sketch.core.tokens import Tokens
from polars_sketch.kinds.contract import NO_KIND, Headers, SketchArrays, SketchConfig, Sketches
from polars_sketch.kinds.similarity.minhash.bands import band_key, band_width
from polars_sketch.kinds.similarity.minhash.kind import MinHash, slots_in
from polars_sketch.kinds.toolkit.envelope import body_at
from polars_sketch.kinds.toolkit.extending import built
from polars_sketch.search.tasks import Watch, run_watched, slices_by_size


def text_signatures(texts: Spans, config: SketchConfig, watch: Watch) -> Spans:
    """The signature of each text's shingles, which the recipe's `extra` describes. A null gives null."""

    def sign_some(some: slice) -> Spans:
        own = texts[some]
        hashes = np.empty(most_shingles(np.maximum(own.sizes, 0), config.extra).sum(), np.int64)
        groups = np.zeros(len(own) + 1, np.int64)
        _hash_texts(own.arrays, config.extra, config.seed, hashes, groups)
        return built(config.kind, config.output_headers(len(own)), Tokens(hashes[: groups[-1]]), groups)

    if not len(texts):
        return texts
    return Spans.concat(run_watched(sign_some, slices_by_size(texts.sizes), watch)).null_unless(texts.sizes != NULL)


@kernel
def _hash_texts(texts: SpanArrays, shingle: int, seed: int, hashes: IntsOut, groups: IntsOut) -> None:
    """Lay the hashes of all texts' shingles end to end, and write their offsets after the first, which is 0."""
    for row in range(len(texts.sizes)):
        text = bytes_at(texts.addresses[row], max(texts.sizes[row], 0))
        groups[row + 1] = groups[row] + hash_shingles(text, shingle, False, seed, hashes[groups[row] :])


def any_unspaced_word(texts: Spans, least: int, watch: Watch) -> bool:
    """Whether a word of some text has at least so many characters of scripts without spaces."""
    slices = slices_by_size(texts.sizes)
    return any(run_watched(lambda some: _any_unspaced_word(texts[some].arrays, least), slices, watch))


@kernel
def _any_unspaced_word(texts: SpanArrays, least: int) -> bool:
    """Whether `has_unspaced_word` holds for any of the texts."""
    for row in range(len(texts.sizes)):
        if texts.sizes[row] > 0 and has_unspaced_word(bytes_at(texts.addresses[row], texts.sizes[row]), least):
            return True
    return False


def read_signatures(spans: Spans, query: str) -> tuple[Sketches, Headers]:
    """Validated signatures that all compare with each other, and the one header that they have in common."""
    signatures = read(spans, MinHash)
    require(signatures.headers, query, MinHash)
    return signatures, merged_headers(signatures.headers, np.zeros(len(spans), np.int64), 1)


def are_filled(headers: Headers) -> Flags:
    """Which are neither null nor empty."""
    return (headers["kind"] != NO_KIND) & ~headers["empty"]


def band_keys(spans: Spans, threshold: float) -> tuple[Ints, Ints]:
    """The keys of all signatures end to end, and each row's offsets among them. An empty one has none."""
    signatures, common = read_signatures(spans, "bands")
    is_filled = are_filled(signatures.headers)
    if not is_filled.any():
        return np.empty(0, np.int64), offsets_of(is_filled)
    k, filled = int(common["k"][0]), signatures[is_filled]
    width = band_width(k, threshold)
    keys = np.empty((len(filled), k // width), np.int64)
    run_all(
        lambda some: _write_band_keys(filled[some].arrays, width, np.empty(k, np.uint32), keys[some].reshape(-1)),
        task_slices(filled.spans),
    )
    return keys.reshape(-1), offsets_of(is_filled) * (k // width)


@kernel
def _write_band_keys(signatures: SketchArrays, width: int, room: UInt32sOut, keys: IntsOut) -> None:
    """Write the keys of each signature in turn. None may be null or empty, and all have as many slots as `room`."""
    bands = len(room) // width
    for row in range(len(signatures.sizes)):
        slots = slots_in(body_at(signatures, row), signatures.headers[row].dense, room)
        for band in range(bands):
            keys[row * bands + band] = band_key(slots, band, width)
