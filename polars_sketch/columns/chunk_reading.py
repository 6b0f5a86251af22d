"""The helpers with which kernels read a column in place.

A `chunk` is the address of an `ArrowArray`. The `ArrowArray`s of one column are adjacent in memory, and
`ColumnView.position` gives the first. A `row` counts from the start of its chunk.
"""

import ctypes

from polars_sketch.columns.chunks import INT32, UINT32
from polars_sketch.core.arrow_abi import POINTER_SIZE, VALIDITY_BUFFER, VALUES_BUFFER, ArrowArray
from polars_sketch.core.jit import IntsOut, helper, inline
from polars_sketch.core.memory import (
    CACHE_LINE,
    address_of,
    bytes_at,
    prefetch,
    read_u8,
    view_i32,
    view_i64,
    word_at,
    write_bytes,
)
from polars_sketch.core.spans import bytes_of

# A kernel cannot use a ctypes struct, so it reads the fields at their byte offsets.
_LENGTH = ArrowArray.length.offset
_NULL_COUNT = ArrowArray.null_count.offset
_OFFSET = ArrowArray.offset.offset
_BUFFERS = ArrowArray.buffers.offset
_ARRAY_SIZE = ctypes.sizeof(ArrowArray)

_BYTES_AHEAD = 2048  # How far beyond the rows that are being read we prefetch.
_PAIR_SIZE = 16
_BITS_AT_ONCE = 32  # The number of validity bits that are loaded together.
_BYTES_AT_ONCE = _BITS_AT_ONCE // 8 + 1  # One more, as those bits may start inside a byte.


@inline
def locate_row(chunk: int, row: int) -> tuple[int, int, int]:
    """Find a row that may lie in a later chunk. The row must exist.

    Returns its chunk, its index in that chunk, and the number of rows that the chunk has from there on.
    """
    while row >= word_at(chunk + _LENGTH):
        chunk, row = chunk + _ARRAY_SIZE, row - word_at(chunk + _LENGTH)
    return chunk, row, word_at(chunk + _LENGTH) - row


@inline
def buffer_of(chunk: int, number: int) -> int:
    """Return the address of one of a chunk's buffers. It is 0 for a validity bitmap that is omitted."""
    return word_at(word_at(chunk + _BUFFERS) + POINTER_SIZE * number)


@inline
def values_at(chunk: int, row: int, width: int) -> int:
    """Return the address of a row's value or view. Each of those takes `width` bytes."""
    return buffer_of(chunk, VALUES_BUFFER) + (word_at(chunk + _OFFSET) + row) * width


@inline
def has_nulls(chunk: int) -> bool:
    return word_at(chunk + _NULL_COUNT) != 0 and buffer_of(chunk, VALIDITY_BUFFER) != 0


@inline
def is_valid_at(chunk: int, row: int) -> bool:
    bitmap = buffer_of(chunk, VALIDITY_BUFFER)
    bit = word_at(chunk + _OFFSET) + row
    return bitmap == 0 or read_u8(bytes_at(bitmap + (bit >> 3), 1), 0) >> (bit & 7) & 1 == 1


@helper
def load_validity(chunk: int, row: int, count: int, valid: IntsOut) -> bool:
    """Set `valid` to -1 for a value and 0 for a null, and return True. If the chunk has no nulls, only return False.

    The `count` rows must lie in the chunk. `valid` must hold that count, rounded up to `_BITS_AT_ONCE`.
    """
    if not has_nulls(chunk):
        return False
    first = word_at(chunk + _OFFSET) + row
    bitmap = bytes_at(buffer_of(chunk, VALIDITY_BUFFER), (first + count + 7) >> 3)
    for start in range(0, count, _BITS_AT_ONCE):
        bit = first + start
        bits = 0
        for at in range(min(_BYTES_AT_ONCE, len(bitmap) - (bit >> 3))):
            bits |= read_u8(bitmap, (bit >> 3) + at) << 8 * at
        for at in range(_BITS_AT_ONCE):
            valid[start + at] = -(bits >> (bit & 7) + at & 1)
    return True


@inline
def prefetch_run(address: int, size: int) -> None:
    """Start loading `size` bytes into the cache.

    Kernels read a run of rows at once and then compute for a long time. The processor's own prefetching does not
    recognise that pattern.
    """
    end = address + size
    while address < end:
        prefetch(address)
        address += CACHE_LINE


@inline
def load_words(chunk: int, row: int, count: int, form: int, words: IntsOut) -> None:
    """Fill `words` from `count` rows of the chunk, with integers widened to 64 bits or with the bits of floats.

    The words of null rows are arbitrary.
    """
    if INT32 <= form <= UINT32:
        narrow = view_i32(bytes_at(values_at(chunk, row, 4), 4 * count), 0, count)
        prefetch_run(address_of(narrow) + _BYTES_AHEAD, 4 * count)
        mask = -1 if form == INT32 else 0xFFFFFFFF
        for at in range(count):
            words[at] = narrow[at] & mask
    else:
        prefetch_run(values_at(chunk, row, 8) + _BYTES_AHEAD, 8 * count)
        write_bytes(bytes_of(words), 0, bytes_at(values_at(chunk, row, 8), 8 * count))


@inline
def load_pairs(chunk: int, row: int, count: int, first_words: IntsOut, second_words: IntsOut) -> None:
    """Like `load_words`, for values of two words: string views, or 128-bit numbers."""
    words = view_i64(bytes_at(values_at(chunk, row, _PAIR_SIZE), _PAIR_SIZE * count), 0, 2 * count)
    for at in range(count):
        first_words[at], second_words[at] = words[2 * at], words[2 * at + 1]
    prefetch_run(address_of(words) + 2 * _BYTES_AHEAD, _PAIR_SIZE * count)
