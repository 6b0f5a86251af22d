"""Kernels that hash a column. Each fills whichever of `coupons` and `hashes` is not empty."""

from typing import Any

import numpy as np

from polars_sketch.columns.buffers import VIEW_SIZE, resolve_view
from polars_sketch.core.jit import Bytes, Ints, IntsOut, UInt32sOut, allocating_kernel, helper, i64, kernel, u64
from polars_sketch.core.memory import bytes_at, read_i64
from polars_sketch.core.murmur import digest_word, finish, mix_block, tail_words, to_coupon, to_hash
from polars_sketch.core.spans import NULL, Spans

NO_COUPONS = np.empty(0, np.uint32)
NO_HASHES = np.empty(0, np.int64)

_RUN = 256
_H1, _H2, _BLOCK_LOW, _BLOCK_HIGH, _TAIL_LOW, _TAIL_HIGH = (lane * _RUN for lane in range(6))


@kernel
def hash_words(words: Ints, seed: int, coupons: UInt32sOut, hashes: IntsOut) -> None:
    for row in range(len(coupons)):
        h1, h2 = digest_word(words[row], seed)
        coupons[row] = to_coupon(h1, h2)
    for row in range(len(hashes)):
        hashes[row] = to_hash(digest_word(words[row], seed)[0])


@helper
def _hash_run(addresses: Ints, sizes: Ints, seed: int, lanes: Any, coupons: UInt32sOut, hashes: IntsOut) -> None:
    """Hash up to `_RUN` strings, with zero for a null.

    One string's hash is a long chain of multiplications. So the words of each one's last block and
    tail are first laid side by side in `lanes`, and then mixed with vector instructions.
    """
    for at in range(len(sizes)):
        data = bytes_at(addresses[at], max(sizes[at], 0))
        h1 = h2 = u64(seed)
        if len(data) >= 16:
            last, block = (len(data) & ~15) - 16, 0
            while block < last:
                h1, h2 = mix_block(h1, h2, u64(read_i64(data, block)), u64(read_i64(data, block + 8)))
                block += 16
            lanes[_BLOCK_LOW + at], lanes[_BLOCK_HIGH + at] = read_i64(data, last), read_i64(data, last + 8)
        lanes[_H1 + at], lanes[_H2 + at] = h1, h2
        lanes[_TAIL_LOW + at], lanes[_TAIL_HIGH + at] = tail_words(data)
    for at in range(min(len(sizes), _RUN)):
        h1, h2 = mix_block(lanes[_H1 + at], lanes[_H2 + at], lanes[_BLOCK_LOW + at], lanes[_BLOCK_HIGH + at])
        if sizes[at] < 16:
            h1 = h2 = u64(seed)
        lanes[_H1 + at], lanes[_H2 + at] = finish(h1, h2, lanes[_TAIL_LOW + at], lanes[_TAIL_HIGH + at], sizes[at])
    for at in range(len(coupons)):
        coupons[at] = to_coupon(lanes[_H1 + at], lanes[_H2 + at]) & -i64(sizes[at] != NULL)
    for at in range(len(hashes)):
        hashes[at] = to_hash(lanes[_H1 + at]) & -i64(sizes[at] != NULL)


@allocating_kernel
def hash_spans(addresses: Ints, sizes: Ints, seed: int, coupons: UInt32sOut, hashes: IntsOut) -> None:
    lanes = np.empty(6 * _RUN, np.uint64)
    for start in range(0, len(sizes), _RUN):
        run = slice(start, start + _RUN)
        _hash_run(addresses[run], sizes[run], seed, lanes, coupons[run], hashes[run])


@allocating_kernel
def hash_views(views: Bytes, bases: Ints, seed: int, coupons: UInt32sOut, hashes: IntsOut) -> None:
    """For Arrow string views, none of them null."""
    lanes, addresses, sizes = np.empty(6 * _RUN, np.uint64), np.empty(_RUN, np.int64), np.empty(_RUN, np.int64)
    rows = len(views) // VIEW_SIZE
    for start in range(0, rows, _RUN):
        count, run = min(rows - start, _RUN), slice(start, start + _RUN)
        for at in range(count):
            addresses[at], sizes[at] = resolve_view(views, bases, start + at)
        _hash_run(addresses, sizes[:count], seed, lanes, coupons[run], hashes[run])


def hashes_of(spans: Spans, seed: int) -> Ints:
    hashes = np.empty(len(spans), np.int64)
    hash_spans(spans.addresses, spans.sizes, seed, NO_COUPONS, hashes)
    return hashes
