"""Computes a MinHash signature for each text, and the band keys of each signature."""

import numpy as np

from polars_sketch.batch.compatibility import merged_headers
from polars_sketch.batch.querying import require_interface
from polars_sketch.batch.reading import read, task_slices
from polars_sketch.columns.shingle_hashes import hash_shingles, max_shingles
from polars_sketch.columns.words import has_unspaced_word
from polars_sketch.core.jit import Flags, Ints, IntsOut, UInt32sOut, kernel
from polars_sketch.core.memory import bytes_at
from polars_sketch.core.spans import NULL, SpanArrays, Spans, offsets_of
from polars_sketch.core.threads import run_all
from polars_sketch.core.tokens import Tokens
from polars_sketch.kinds.contract import NO_KIND, Headers, SketchArrays, SketchConfig, Sketches
from polars_sketch.kinds.similarity.minhash.bands import band_key, band_width
from polars_sketch.kinds.similarity.minhash.kind import MinHash, slots_of
from polars_sketch.kinds.toolkit.envelope import body_at
from polars_sketch.kinds.toolkit.extending import build_from_tokens
from polars_sketch.search.tasks import CancelCheck, run_cancellable, slices_by_size


def text_signatures(texts: Spans, config: SketchConfig, check_cancelled: CancelCheck) -> Spans:
    """Return the signature of each text's shingles. `config.extra` says how texts are shingled. A null gives a null."""

    def sign_slice(row_slice: slice) -> Spans:
        slice_texts = texts[row_slice]
        hashes = np.empty(max_shingles(np.maximum(slice_texts.sizes, 0), config.extra).sum(), np.int64)
        hash_offsets = np.zeros(len(slice_texts) + 1, np.int64)
        _hash_texts(slice_texts.arrays, config.extra, config.seed, hashes, hash_offsets)
        return build_from_tokens(
            config.kind, config.output_headers(len(slice_texts)), Tokens(hashes[: hash_offsets[-1]]), hash_offsets
        )

    if not len(texts):
        return texts
    return Spans.concat(run_cancellable(sign_slice, slices_by_size(texts.sizes), check_cancelled)).null_unless(
        texts.sizes != NULL
    )


@kernel
def _hash_texts(texts: SpanArrays, shingle: int, seed: int, hashes: IntsOut, hash_offsets: IntsOut) -> None:
    """Write the shingle hashes of all texts back to back, and their offsets. The first offset must already be 0."""
    for row in range(len(texts.sizes)):
        text = bytes_at(texts.addresses[row], max(texts.sizes[row], 0))
        hash_offsets[row + 1] = hash_offsets[row] + hash_shingles(
            text, shingle, False, seed, hashes[hash_offsets[row] :]
        )


def any_unspaced_word(texts: Spans, min_characters: int, check_cancelled: CancelCheck) -> bool:
    """Return whether any word in the texts has at least `min_characters` characters of a script without spaces."""
    slices = slices_by_size(texts.sizes)
    return any(
        run_cancellable(
            lambda row_slice: _any_unspaced_word(texts[row_slice].arrays, min_characters), slices, check_cancelled
        )
    )


@kernel
def _any_unspaced_word(texts: SpanArrays, min_characters: int) -> bool:
    """Return whether `has_unspaced_word` is true for any of the texts."""
    for row in range(len(texts.sizes)):
        if texts.sizes[row] > 0 and has_unspaced_word(bytes_at(texts.addresses[row], texts.sizes[row]), min_characters):
            return True
    return False


def read_signatures(spans: Spans, query: str) -> tuple[Sketches, Headers]:
    """Validate signatures and check that they are comparable. Return them, and their common header."""
    signatures = read(spans, MinHash)
    require_interface(signatures.headers, query, MinHash)
    return signatures, merged_headers(signatures.headers, np.zeros(len(spans), np.int64), 1)


def have_values(headers: Headers) -> Flags:
    """Return which signatures are neither null nor empty."""
    return (headers["kind"] != NO_KIND) & ~headers["empty"]


def band_keys(spans: Spans, threshold: float) -> tuple[Ints, Ints]:
    """Return the band keys of all signatures back to back, and each row's offsets. An empty signature has no keys."""
    signatures, common_header = read_signatures(spans, "bands")
    has_values = have_values(signatures.headers)
    if not has_values.any():
        return np.empty(0, np.int64), offsets_of(has_values)
    k, non_empty = int(common_header["k"][0]), signatures[has_values]
    width = band_width(k, threshold)
    keys = np.empty((len(non_empty), k // width), np.int64)
    run_all(
        lambda row_slice: _write_band_keys(
            non_empty[row_slice].arrays, width, np.empty(k, np.uint32), keys[row_slice].reshape(-1)
        ),
        task_slices(non_empty.spans),
    )
    return keys.reshape(-1), offsets_of(has_values) * (k // width)


@kernel
def _write_band_keys(signatures: SketchArrays, width: int, slot_buffer: UInt32sOut, keys: IntsOut) -> None:
    """Write the band keys of each signature. None may be null or empty, and each must have `len(slot_buffer)` slots."""
    bands = len(slot_buffer) // width
    for row in range(len(signatures.sizes)):
        slots = slots_of(body_at(signatures, row), signatures.headers[row].dense, slot_buffer)
        for band in range(bands):
            keys[row * bands + band] = band_key(slots, band, width)
