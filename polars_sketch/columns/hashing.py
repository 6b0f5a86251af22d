"""The kernels that hash a column with MurmurHash3. Each fills whichever of `coupons` and `hashes` is not empty.

Hashing one value is a long chain of dependent multiplications. So the kernels hash a run of up to `_RUN` values
together, in stages. Each stage is a loop over the run that uses vector instructions, and its body is short enough for
the processor to overlap its iterations. The stages work on `lanes`, a scratch array that is divided into lanes. Each
lane holds one 64-bit word for every value of the run.

A short string lies within its Arrow view, and a long one does not (see `string_views.py`). `chunk_reading.py` explains
the arguments `chunk` and `row`.
"""

from typing import Any

import numpy as np

from polars_sketch.columns.chunk_reading import load_validity, load_words, locate_row, prefetch_run, values_at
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
    word_at,
)
from polars_sketch.core.spans import INLINE_SIZE, NULL

NO_COUPONS = np.empty(0, np.uint32)
NO_HASHES = np.empty(0, np.int64)

_BLOCK = 16  # MurmurHash3 takes a string in blocks of this many bytes. What is left over is its tail.
_NUMBER_BYTES = 8  # A number is hashed as a string of this size.
_RUN = 128  # The number of values that go through the stages together.
# Where each lane starts in `lanes`, and what it holds for each value:
#   _H1, _H2                  The hash's state. For a string of two or more blocks, it starts as the state after all
#                             blocks but the last.
#   _BLOCK_LOW, _BLOCK_HIGH   The string's last block, if it has one.
#   _TAIL_LOW, _TAIL_HIGH     Its last 16 bytes, which end with its tail. A shorter string is padded with zeros.
#   _SIZE                     Its size.
_H1, _H2, _BLOCK_LOW, _BLOCK_HIGH, _TAIL_LOW, _TAIL_HIGH, _SIZE, _LANES_END = (lane * _RUN for lane in range(8))
_BYTES_AHEAD = 2048  # How far ahead of the current position memory is prefetched.


@inline
def _lay_out(data: Bytes, seed: int, lanes: Any, at: int) -> None:
    """Fill element `at` of each lane from one string."""
    size = lanes[_SIZE + at] = len(data)
    if size < _BLOCK:
        lanes[_TAIL_LOW + at], lanes[_TAIL_HIGH + at] = murmur.short_tail(data)
        return
    prefetch(address_of(data) + _BYTES_AHEAD)
    last = (size & -_BLOCK) - _BLOCK  # Where the last whole block starts.
    if last:
        lanes[_H1 + at], lanes[_H2 + at] = murmur.state_after(data, last, seed)
    lanes[_BLOCK_LOW + at], lanes[_BLOCK_HIGH + at] = read_i64(data, last), read_i64(data, last + 8)
    lanes[_TAIL_LOW + at], lanes[_TAIL_HIGH + at] = read_i64(data, size - _BLOCK), read_i64(data, size - 8)


@inline
def _lay_out_short(words: Ints, count: int, lanes: Any) -> None:
    """Fill the tail lanes from the two `words` of each view. What a long string gets here is overwritten later."""
    for at in range(count):
        low, high = short_string_words(words[2 * at], words[2 * at + 1], i64(lanes[_SIZE + at]))
        lanes[_TAIL_LOW + at], lanes[_TAIL_HIGH + at] = low, high


@inline
def _lay_out_equal_blocks(
    chunk: int, words: Ints, sizes: Ints, addresses: IntsOut, count: int, seed: int, lanes: Any
) -> None:
    """Fill the lanes for a run in which all strings have the same number of blocks, and at least one.

    That is the case for most ids, such as UUIDs. The strings then go through all their blocks together. `addresses` is
    scratch space.
    """
    count = min(count, _RUN)  # Tells the compiler that the lanes do not overlap.
    for at in range(count):
        address = addresses[at] = long_string_address(chunk, words[2 * at + 1])
        prefetch(address + _BYTES_AHEAD)
        lanes[_BLOCK_LOW + at], lanes[_BLOCK_HIGH + at] = word_at(address), word_at(address + 8)
        end = address + sizes[at]
        lanes[_TAIL_LOW + at], lanes[_TAIL_HIGH + at] = word_at(end - _BLOCK), word_at(end - 8)
    for block in range(1, sizes[0] // _BLOCK):
        for at in range(count):
            h1, h2 = (u64(seed), u64(seed)) if block == 1 else (lanes[_H1 + at], lanes[_H2 + at])
            low, high = murmur.scramble_low(lanes[_BLOCK_LOW + at]), murmur.scramble_high(lanes[_BLOCK_HIGH + at])
            lanes[_H1 + at], lanes[_H2 + at] = murmur.add_block(h1, h2, low, high)
        for at in range(count):
            address = addresses[at] + _BLOCK * block
            prefetch(address + _BYTES_AHEAD)
            lanes[_BLOCK_LOW + at], lanes[_BLOCK_HIGH + at] = word_at(address), word_at(address + 8)


@inline
def _lay_out_long(chunk: int, words: Ints, sizes: Ints, rows: IntsOut, count: int, seed: int, lanes: Any) -> None:
    """Fill the lanes of the `count` long strings that `rows` lists, whatever their sizes. It overwrites `rows`."""
    with_more_blocks = 0
    # Sizes vary from row to row, so this loop has no branch on them.
    for index in range(count):
        at = rows[index]
        string = bytes_at(long_string_address(chunk, words[2 * at + 1]), sizes[at])
        size = len(string)
        last = max((size & -_BLOCK) - _BLOCK, 0)
        prefetch(address_of(string) + _BYTES_AHEAD)
        low, high = read_i64(string, last), read_i64(string, min(last + 8, size - 8))
        lanes[_BLOCK_LOW + at], lanes[_BLOCK_HIGH + at] = low, high
        lanes[_TAIL_LOW + at] = read_i64(string, max(size - _BLOCK, 0))
        lanes[_TAIL_HIGH + at] = u64(read_i64(string, size - 8)) >> u64(8 * max(_BLOCK - size, 0))
        rows[with_more_blocks] = at
        with_more_blocks += size >= 2 * _BLOCK
    for index in range(with_more_blocks):
        at = rows[index]
        string = bytes_at(long_string_address(chunk, words[2 * at + 1]), sizes[at])
        lanes[_H1 + at], lanes[_H2 + at] = murmur.state_after(string, (len(string) & -_BLOCK) - _BLOCK, seed)


@helper
def _mix_strings(lanes: Any, count: int, seed: int, any_long: bool) -> None:
    """Mix each string's last block and its tail into its state. If `any_long` is false, all strings must be short."""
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
        if size >= _BLOCK:
            low, high = murmur.tail_from_last_16_bytes(low, high, size)
        lanes[_TAIL_LOW + at], lanes[_TAIL_HIGH + at] = murmur.scramble_low(low), murmur.scramble_high(high)
    for at in range(count):
        h1, h2, size = lanes[_H1 + at], lanes[_H2 + at], i64(lanes[_SIZE + at])
        if size < 2 * _BLOCK:
            h1 = h2 = u64(seed)
        h1, h2 = murmur.add_block(h1, h2, lanes[_BLOCK_LOW + at], lanes[_BLOCK_HIGH + at])
        if size < _BLOCK:
            h1 = h2 = u64(seed)
        lanes[_H1 + at], lanes[_H2 + at] = murmur.add_tail(h1, h2, lanes[_TAIL_LOW + at], lanes[_TAIL_HIGH + at], size)


@helper
def _finish(lanes: Any, count: int, all_bits: bool, coupons: UInt32sOut, hashes: IntsOut) -> None:
    """Turn the hash states in the lanes into the coupons or hashes of a run."""
    for at in range(min(count, _RUN)):
        lanes[_H1 + at], lanes[_H2 + at] = murmur.finish(lanes[_H1 + at], lanes[_H2 + at])
    for at in range(len(coupons)):
        coupons[at] = murmur.to_coupon(lanes[_H1 + at], lanes[_H2 + at])
    for at in range(len(hashes)):
        hashes[at] = i64(lanes[_H1 + at]) if all_bits else murmur.to_hash(lanes[_H1 + at])


@helper
def _zero_nulls(valid: Ints, coupons: UInt32sOut, hashes: IntsOut) -> None:
    """Zero the results of the nulls, given the masks from `load_validity`."""
    for at in range(len(coupons)):
        coupons[at] &= valid[at]
    for at in range(len(hashes)):
        hashes[at] &= valid[at]


@inline
def _make_floats_canonical(words: IntsOut, count: int) -> int:
    """Replace the bits of each whole float by that integer, so that 1.0 hashes like 1. Give each NaN the same bits.

    Return non-zero if some float is too large for an Int64, but small enough for a 128-bit integer. Such a float must
    hash like that integer, which one word cannot hold.
    """
    too_large = 0
    for at in range(count):
        value = float_of(words[at])
        too_large |= (abs(value) >= 2.0**63) & (abs(value) < 2.0**128)
        whole = i64(value) if abs(value) < 2.0**63 else 0
        words[at] = whole if whole == value else words[at] if value == value else NAN_BITS
    return too_large


@kernel
def hash_numbers(chunk: int, row: int, form: int, seed: int, coupons: UInt32sOut, hashes: IntsOut) -> bool:
    """Hash the rows of a column of numbers, starting at `chunk, row`. A null gives zero.

    The column must have a row for each element of the output. Returns False if some float has to be hashed as a 128-bit
    integer (see `_make_floats_canonical`). The output is then invalid.
    """
    lanes, words, valid = stack_words(_LANES_END), stack_ints(_RUN), stack_ints(_RUN)
    rows = len(coupons) + len(hashes)
    start = too_large = 0
    while start < rows:
        chunk, row, rows_left = locate_row(chunk, row)
        count = min(min(rows_left, rows - start), _RUN)
        load_words(chunk, row, count, form, words)
        if form == FLOAT64:
            too_large |= _make_floats_canonical(words, count)
        for at in range(count):
            low = murmur.scramble_low(u64(words[at]))
            lanes[_H1 + at], lanes[_H2 + at] = murmur.add_tail(u64(seed), u64(seed), low, u64(0), _NUMBER_BYTES)
        run_coupons, run_hashes = coupons[start : start + count], hashes[start : start + count]
        _finish(lanes, count, False, run_coupons, run_hashes)
        if load_validity(chunk, row, count, valid):
            _zero_nulls(valid, run_coupons, run_hashes)
        start, row = start + count, row + count
    return too_large == 0


@helper
def hash_in_runs(addresses: Ints, sizes: Ints, seed: int, coupons: UInt32sOut, hashes: IntsOut) -> None:
    """Do the work of `hash_spans`, for other kernels too. A size of `NULL` counts as an empty string here."""
    lanes = stack_words(_LANES_END)
    for start in range(0, len(sizes), _RUN):
        count = min(len(sizes) - start, _RUN)
        run = slice(start, start + _RUN)
        for at in range(count):
            _lay_out(bytes_at(addresses[u64(start + at)], max(sizes[u64(start + at)], 0)), seed, lanes, at)
        _mix_strings(lanes, count, seed, True)
        _finish(lanes, count, False, coupons[run], hashes[run])


@kernel
def hash_spans(addresses: Ints, sizes: Ints, seed: int, coupons: UInt32sOut, hashes: IntsOut) -> None:
    """Hash the byte strings at these addresses. A size of `NULL` gives zero. The output is as long as `sizes`."""
    hash_in_runs(addresses, sizes, seed, coupons, hashes)
    for row in range(len(coupons)):
        coupons[row] &= -i64(sizes[row] != NULL)
    for row in range(len(hashes)):
        hashes[row] &= -i64(sizes[row] != NULL)


@kernel
def hash_strings(chunk: int, row: int, seed: int, all_bits: bool, coupons: UInt32sOut, hashes: IntsOut) -> None:
    """Hash the rows of a column of string views, starting at `chunk, row`. A null gives zero.

    The column must have a row for each element of the output. A hash normally has 63 bits. With `all_bits`, it is the
    whole first word of MurmurHash3's result, which is what other systems use.
    """
    lanes, valid = stack_words(_LANES_END), stack_ints(_RUN)
    long_rows, addresses = stack_ints(_RUN), stack_ints(_RUN)
    sizes = view_i64(bytes_at(address_of(lanes) + 8 * _SIZE, 8 * _RUN), 0, _RUN)  # That lane, as signed numbers.
    rows = len(coupons) + len(hashes)
    start = 0
    while start < rows:
        chunk, row, rows_left = locate_row(chunk, row)
        count = min(min(rows_left, rows - start), _RUN)
        views = values_at(chunk, row, VIEW_SIZE)
        has_nulls = load_validity(chunk, row, count, valid)
        words = view_i64(bytes_at(views, VIEW_SIZE * count), 0, 2 * count)
        prefetch_run(views + _BYTES_AHEAD, VIEW_SIZE * count)
        shortest, longest = INT_MAX, 0
        for at in range(count):
            # The view under a null may point anywhere, so it counts as an empty string.
            size = lanes[_SIZE + at] = size_in(words[2 * at]) & (valid[at] if has_nulls else -1)
            shortest, longest = min(shortest, size), max(longest, size)
            long_rows[at] = at
        any_short, any_long = shortest <= INLINE_SIZE, longest > INLINE_SIZE
        if any_short:
            _lay_out_short(words, count, lanes)
        if shortest >= _BLOCK and shortest // _BLOCK == longest // _BLOCK:
            _lay_out_equal_blocks(chunk, words, sizes, addresses, count, seed, lanes)
        elif any_long:
            long_count = list_long_rows(sizes, count, long_rows) if any_short else count
            _lay_out_long(chunk, words, sizes, long_rows, long_count, seed, lanes)
        _mix_strings(lanes, count, seed, any_long)
        run_coupons, run_hashes = coupons[start : start + count], hashes[start : start + count]
        _finish(lanes, count, all_bits, run_coupons, run_hashes)
        if has_nulls:
            _zero_nulls(valid, run_coupons, run_hashes)
        start, row = start + count, row + count
