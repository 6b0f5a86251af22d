"""Kernels that hash a column. Each fills whichever of `coupons` and `hashes` is not empty."""

import numpy as np

from polars_sketch.core.jit import Ints, IntsOut, UInt32sOut, kernel
from polars_sketch.core.memory import bytes_at
from polars_sketch.core.murmur import digest, digest_word, to_coupon, to_hash
from polars_sketch.core.spans import NULL, Spans

NO_COUPONS = np.empty(0, np.uint32)
NO_HASHES = np.empty(0, np.int64)


@kernel
def hash_words(words: Ints, seed: int, coupons: UInt32sOut, hashes: IntsOut) -> None:
    for row in range(len(coupons)):
        h1, h2 = digest_word(words[row], seed)
        coupons[row] = to_coupon(h1, h2)
    for row in range(len(hashes)):
        hashes[row] = to_hash(digest_word(words[row], seed)[0])


@kernel
def hash_strings(addresses: Ints, sizes: Ints, seed: int, coupons: UInt32sOut, hashes: IntsOut) -> None:
    """Nulls give zero."""
    for row in range(len(sizes)):
        h1, h2 = digest(bytes_at(addresses[row], max(sizes[row], 0)), seed)
        if len(coupons):
            coupons[row] = 0 if sizes[row] == NULL else to_coupon(h1, h2)
        else:
            hashes[row] = 0 if sizes[row] == NULL else to_hash(h1)


def hashes_of(spans: Spans, seed: int) -> Ints:
    hashes = np.empty(len(spans), np.int64)
    hash_strings(spans.addresses, spans.sizes, seed, NO_COUPONS, hashes)
    return hashes
