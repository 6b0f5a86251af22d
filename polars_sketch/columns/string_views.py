"""How kernels read and write Arrow's string views, in which Polars keeps String and Binary values.

A view has 16 bytes, which kernels load as two words, `first` and `second`. A short string lies in its view. A long one,
of more than `INLINE_SIZE` bytes, lies in one of its chunk's data buffers.

    Bytes   0 to 3   4 to 7                8 to 11               12 to 15
    Short   size     the string, and then padding
    Long    size     its first four bytes  the buffer's number   the offset in that buffer

The view under a null may hold anything.
"""

from polars_sketch.columns.chunk_reading import buffer_of
from polars_sketch.core.arrow_abi import FIRST_DATA_BUFFER
from polars_sketch.core.jit import Bytes, BytesOut, Ints, IntsOut, helper, i64, inline, u64
from polars_sketch.core.memory import bytes_at, read_u32, word_at, write_i64, write_u32
from polars_sketch.core.murmur import short_tail
from polars_sketch.core.spans import INLINE_SIZE

VIEW_SIZE = 16
HEAD_BYTES = 4  # The number of a string's bytes that are in the view's first word, whether the string is short or long.
_SIZE_BYTES = 4
_LOW_HALF = 0xFFFFFFFF


@inline
def size_in(first: int) -> int:
    """Return a string's size, given the first word of its view."""
    return first & _LOW_HALF


@inline
def is_long(first: int) -> bool:
    """Return whether a string is stored outside its view, given the view's first word."""
    return size_in(first) > INLINE_SIZE


@inline
def short_string_address(view: int) -> int:
    """Return the address of a short string, given the address of its view."""
    return view + _SIZE_BYTES


@inline
def long_string_address(chunk: int, second: int) -> int:
    """Return the address of a long string, given its chunk and the second word of its view."""
    return buffer_of(chunk, FIRST_DATA_BUFFER + (second & _LOW_HALF)) + (second >> 32)


@inline
def string_address(chunk: int, view: int, size: int) -> int:
    """Return the address of a string, given its chunk, the address of its view, and its size."""
    return long_string_address(chunk, word_at(view + 8)) if size > INLINE_SIZE else short_string_address(view)


@inline
def long_string(first: int, address: int) -> Bytes:
    """Return the bytes of a long string, given the first word of its view and its `long_string_address`."""
    return bytes_at(address, size_in(first))


@inline
def low_bytes(word: int, count: int) -> int:
    """Keep the first `count` bytes of a word, and clear the rest. `count` is clamped to the range from 0 to 8."""
    half = 4 * min(max(count, 0), 8)  # In two shifts, as one by 64 is undefined.
    return word & ~i64(~u64(0) << u64(half) << u64(half))


@inline
def short_string_words(first: int, second: int, size: int) -> tuple[int, int]:
    """Return a short string as two words, padded with zeros."""
    low = i64(u64(first) >> u64(32) | u64(second) << u64(32))
    return low_bytes(low, size), low_bytes(second >> 32, size - 8)


@inline
def canonical_view(first: int, second: int) -> tuple[int, int]:
    """Return a view's two words, with everything cleared that may differ between equal strings.

    That is the location of a long string, and the padding of a short one. Arrow requires zeros as padding, but not
    every producer writes them.
    """
    size = size_in(first)
    return low_bytes(first, _SIZE_BYTES + size), low_bytes(second, 0 if is_long(first) else size - HEAD_BYTES)


@helper
def list_long_rows(first_words: Ints, count: int, rows: IntsOut) -> int:
    """Write the indices of the long strings into `rows`, and return their number. This takes first words or sizes."""
    longest = 0
    for at in range(count):
        longest = max(longest, size_in(first_words[at]))
    long_count = 0
    if longest > INLINE_SIZE:
        # A branch on each size would be mispredicted wherever short and long strings mix.
        for at in range(count):
            rows[long_count] = at
            long_count += is_long(first_words[at])
    return long_count


@inline
def write_short_view(views: BytesOut, row: int, string: Bytes) -> None:
    """Write the view that holds a short string, padded with zeros."""
    view = VIEW_SIZE * row
    low, high = short_tail(string)
    write_u32(views, view, len(string))
    write_i64(views, view + _SIZE_BYTES, i64(low))
    write_u32(views, view + _SIZE_BYTES + 8, i64(high))


@inline
def write_long_view(views: BytesOut, row: int, string: Bytes, buffer: int, offset: int) -> None:
    """Write the view of a long string, which the caller copies to this offset of this data buffer."""
    view = VIEW_SIZE * row
    write_i64(views, view, len(string) | read_u32(string, 0) << 32)
    write_i64(views, view + 8, buffer | offset << 32)
