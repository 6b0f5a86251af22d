"""Kernels that hash a column. Each fills whichever of `coupons` and `hashes` is not empty.

One value's hash is a long chain of multiplications. So the words of a run of values are laid side
by side in `lanes`, and go through it in stages: each loop uses vector instructions, and is short
enough for the processor to overlap its rounds.
"""

from typing import Any

import numpy as np

from polars_sketch.columns.chunk_reading import load_validity, load_words, prefetch_run, settled, values_at
from polars_sketch.columns.chunks import FLOAT64
from polars_sketch.columns.string_views import (
    VIEW_SIZE,
    list_long_rows,
    long_string_address,
    short_string_words,
    size_in,
)
from polars_sketch.core import murmur
from polars_sketch.core.jit import INT_MAX, NAN_BITS, Bytes, Ints, IntsOut, UInt32sOut, helper, i64, inline, kernel, u64
from polars_sketch.core.memory import (
    address_of,
    bytes_at,
    float_of,
    prefetch,
    read_i64,
    stack_ints,
    stack_words,
    view_i64,
)
from polars_sketch.core.spans import INLINE_SIZE, NULL

NO_COUPONS = np.empty(0, np.uint32)
NO_HASHES = np.empty(0, np.int64)

_RUN = 128
_H1, _H2, _BLOCK_LOW, _BLOCK_HIGH, _TAIL_LOW, _TAIL_HIGH, _SIZE, _LANES_END = (lane * _RUN for lane in range(8))
_BYTES_AHEAD = 2048


@inline
def _lay_out(data: Bytes, seed: int, lanes: Any, at: int) -> None:
    """A string's size, its last block with the state before it, and the words that hold its tail."""
    size = lanes[_SIZE + at] = len(data)
    if size < 16:
        lanes[_TAIL_LOW + at], lanes[_TAIL_HIGH + at] = murmur.short_tail(data)
        return
    prefetch(address_of(data) + _BYTES_AHEAD)
    last = (size & ~15) - 16
    if last:
        lanes[_H1 + at], lanes[_H2 + at] = murmur.state_after(data, last, seed)
    lanes[_BLOCK_LOW + at], lanes[_BLOCK_HIGH + at] = read_i64(data, last), read_i64(data, last + 8)
    lanes[_TAIL_LOW + at], lanes[_TAIL_HIGH + at] = read_i64(data, size - 16), read_i64(data, size - 8)


@helper
def _mix_strings(lanes: Any, count: int, seed: int, any_long: bool) -> None:
    """From what `_lay_out` leaves to the last state."""
    count = min(count, _RUN)  # Tells the compiler that the lanes do not overlap.
    if not any_long:
        for at in range(count):
            low, high = murmur.scramble_low(lanes[_TAIL_LOW + at]), murmur.scramble_high(lanes[_TAIL_HIGH + at])
            lanes[_H1 + at], lanes[_H2 + at] = murmur.add_tail(u64(seed), u64(seed), low, high, i64(lanes[_SIZE + at]))
        return
    for at in range(count):
        lanes[_BLOCK_LOW + at] = murmur.scramble_low(lanes[_BLOCK_LOW + at])
        lanes[_BLOCK_HIGH + at] = murmur.scramble_high(lanes[_BLOCK_HIGH + at])
    for at in range(count):
        low, high, size = lanes[_TAIL_LOW + at], lanes[_TAIL_HIGH + at], i64(lanes[_SIZE + at])
        if size >= 16:
            low, high = murmur.tail_among(low, high, size)
        lanes[_TAIL_LOW + at], lanes[_TAIL_HIGH + at] = murmur.scramble_low(low), murmur.scramble_high(high)
    for at in range(count):
        h1, h2, size = lanes[_H1 + at], lanes[_H2 + at], i64(lanes[_SIZE + at])
        if size < 32:
            h1 = h2 = u64(seed)
        h1, h2 = murmur.add_block(h1, h2, lanes[_BLOCK_LOW + at], lanes[_BLOCK_HIGH + at])
        if size < 16:
            h1 = h2 = u64(seed)
        lanes[_H1 + at], lanes[_H2 + at] = murmur.add_tail(h1, h2, lanes[_TAIL_LOW + at], lanes[_TAIL_HIGH + at], size)


@helper
def _finish(lanes: Any, count: int, whole: bool, coupons: UInt32sOut, hashes: IntsOut) -> None:
    for at in range(min(count, _RUN)):
        lanes[_H1 + at], lanes[_H2 + at] = murmur.finish(lanes[_H1 + at], lanes[_H2 + at])
    for at in range(len(coupons)):
        coupons[at] = murmur.to_coupon(lanes[_H1 + at], lanes[_H2 + at])
    for at in range(len(hashes)):
        hashes[at] = i64(lanes[_H1 + at]) if whole else murmur.to_hash(lanes[_H1 + at])


@helper
def _blank_nulls(valid: Ints, coupons: UInt32sOut, hashes: IntsOut) -> None:
    for at in range(len(coupons)):
        coupons[at] &= valid[at]
    for at in range(len(hashes)):
        hashes[at] &= valid[at]


@kernel
def hash_numbers(chunk: int, row: int, form: int, seed: int, coupons: UInt32sOut, hashes: IntsOut) -> bool:
    """For a column of numbers. Gives up, with False, at a float whose canonical value may not fit 64 bits."""
    lanes, words, valid = stack_words(_LANES_END), stack_ints(_RUN), stack_ints(_RUN)
    start, rows, too_large = 0, len(coupons) + len(hashes), 0
    while start < rows:
        chunk, row, left = settled(chunk, row)
        count = min(min(left, rows - start), _RUN)
        load_words(chunk, row, count, form, words)
        for at in range(count if form == FLOAT64 else 0):
            value = float_of(words[at])
            too_large |= (abs(value) >= 2.0**63) & (abs(value) < 2.0**128)
            whole = i64(value) if abs(value) < 2.0**63 else 0
            words[at] = whole if whole == value else words[at] if value == value else NAN_BITS
        for at in range(count):
            low = murmur.scramble_low(u64(words[at]))
            lanes[_H1 + at], lanes[_H2 + at] = murmur.add_tail(u64(seed), u64(seed), low, u64(0), 8)
        own_coupons, own_hashes = coupons[start : start + count], hashes[start : start + count]
        _finish(lanes, count, False, own_coupons, own_hashes)
        if load_validity(chunk, row, count, valid):
            _blank_nulls(valid, own_coupons, own_hashes)
        start, row = start + count, row + count
    return too_large == 0


@kernel
def hash_spans(addresses: Ints, sizes: Ints, seed: int, coupons: UInt32sOut, hashes: IntsOut) -> None:
    """Gives zero for a null."""
    lanes = stack_words(_LANES_END)
    for start in range(0, len(sizes), _RUN):
        count, run = min(len(sizes) - start, _RUN), slice(start, start + _RUN)
        for at in range(count):
            _lay_out(bytes_at(addresses[u64(start + at)], max(sizes[u64(start + at)], 0)), seed, lanes, at)
        _mix_strings(lanes, count, seed, True)
        _finish(lanes, count, False, coupons[run], hashes[run])
    for row in range(len(coupons)):
        coupons[row] &= -i64(sizes[row] != NULL)
    for row in range(len(hashes)):
        hashes[row] &= -i64(sizes[row] != NULL)


@kernel
def hash_strings(chunk: int, row: int, seed: int, whole: bool, coupons: UInt32sOut, hashes: IntsOut) -> None:
    """For a column of string views. With `whole`, a hash is all 64 bits of h1, as other systems take it."""
    lanes, valid, long_rows = stack_words(_LANES_END), stack_ints(_RUN), stack_ints(_RUN)
    sizes = view_i64(bytes_at(address_of(lanes) + 8 * _SIZE, 8 * _RUN), 0, _RUN)
    start, rows = 0, len(coupons) + len(hashes)
    while start < rows:
        chunk, row, left = settled(chunk, row)
        count, views = min(min(left, rows - start), _RUN), values_at(chunk, row, VIEW_SIZE)
        has_nulls = load_validity(chunk, row, count, valid)
        words = view_i64(bytes_at(views, VIEW_SIZE * count), 0, 2 * count)
        prefetch_run(views + _BYTES_AHEAD, VIEW_SIZE * count)
        shortest, longest = INT_MAX, 0
        for at in range(count):
            # The view under a null may point anywhere.
            size = lanes[_SIZE + at] = size_in(words[2 * at]) & (valid[at] if has_nulls else -1)
            shortest, longest, long_rows[at] = min(shortest, size), max(longest, size), at
        for at in range(count if shortest <= INLINE_SIZE else 0):
            low, high = short_string_words(words[2 * at], words[2 * at + 1], i64(lanes[_SIZE + at]))
            lanes[_TAIL_LOW + at], lanes[_TAIL_HIGH + at] = low, high
        long = count if longest > INLINE_SIZE else 0
        if shortest <= INLINE_SIZE < longest:
            long = list_long_rows(sizes, count, long_rows)
        longer = 0
        for listed in range(long if shortest >> 4 == 1 == longest >> 4 else 0):
            # All have one block, as most ids and addresses do.
            string = bytes_at(long_string_address(chunk, words[2 * listed + 1]), sizes[listed])
            prefetch(address_of(string) + _BYTES_AHEAD)
            lanes[_BLOCK_LOW + listed], lanes[_BLOCK_HIGH + listed] = read_i64(string, 0), read_i64(string, 8)
            lanes[_TAIL_LOW + listed] = read_i64(string, len(string) - 16)
            lanes[_TAIL_HIGH + listed] = read_i64(string, len(string) - 8)
        for listed in range(0 if shortest >> 4 == 1 == longest >> 4 else long):
            # Sizes vary from row to row, so this loop has no branch on them.
            at = long_rows[listed]
            string = bytes_at(long_string_address(chunk, words[2 * at + 1]), sizes[at])
            size, last = len(string), max((len(string) & ~15) - 16, 0)
            prefetch(address_of(string) + _BYTES_AHEAD)
            lanes[_BLOCK_LOW + at], lanes[_BLOCK_HIGH + at] = (
                read_i64(string, last),
                read_i64(string, min(last + 8, size - 8)),
            )
            lanes[_TAIL_LOW + at] = read_i64(string, max(size - 16, 0))
            lanes[_TAIL_HIGH + at] = u64(read_i64(string, size - 8)) >> u64(8 * max(16 - size, 0))
            long_rows[longer] = at
            longer += size >= 32
        for listed in range(longer):
            at = long_rows[listed]
            string = bytes_at(long_string_address(chunk, words[2 * at + 1]), sizes[at])
            lanes[_H1 + at], lanes[_H2 + at] = murmur.state_after(string, (len(string) & ~15) - 16, seed)
        _mix_strings(lanes, count, seed, long > 0)
        own_coupons, own_hashes = coupons[start : start + count], hashes[start : start + count]
        _finish(lanes, count, whole, own_coupons, own_hashes)
        if has_nulls:
            _blank_nulls(valid, own_coupons, own_hashes)
        start, row = start + count, row + count
