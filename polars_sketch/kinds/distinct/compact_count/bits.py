"""Bit streams, with the lowest bit of each byte first. A `position` is an offset in bits.

A `writer` is a tuple of the offset of the next byte, the pending bits, and the number of pending bits.
"""

from polars_sketch.core.jit import Bytes, BytesOut, i64, inline, u64
from polars_sketch.core.memory import read_i64, read_u8, trailing_zeros, write_i64

_PEEK_BITS = 57


@inline
def peek(data: Bytes, position: int) -> int:
    """Return at least the next `_PEEK_BITS` bits. Bits past the end of the data are zeros."""
    at = position >> 3
    if at + 8 <= len(data):
        return u64(read_i64(data, at)) >> u64(position & 7)
    word = 0
    for i in range(len(data) - at):
        word |= read_u8(data, at + i) << 8 * i
    return u64(word) >> u64(position & 7)


@inline
def read_bits(data: Bytes, position: int, width: int) -> int:
    """Return the `width` bits at `position`."""
    return i64(peek(data, position)) & (1 << width) - 1


@inline
def read_rice(data: Bytes, position: int, width: int) -> tuple[int, int]:
    """Read a Rice-coded number, and return it with the position after it.

    The code is the number's high part in unary (that many zeros, and then a one), followed by its `width` low bits.
    """
    high, word = 0, peek(data, position)
    while not word & u64(0xFFFFFF) and position < 8 * len(data):
        high, position = high + 24, position + 24
        word = peek(data, position)
    zeros = min(trailing_zeros(word), 24)
    return high + zeros << width | i64(word >> u64(zeros + 1)) & (1 << width) - 1, position + zeros + 1 + width


@inline
def read_two_rice(data: Bytes, position: int, first_width: int, second_width: int) -> tuple[int, int, int]:
    """Read two Rice-coded numbers, and return them with the position after them.

    Nearly always one `peek` has both, so that the second need not wait for a load.
    """
    word = peek(data, position)
    first_zeros = trailing_zeros(word)
    first_length = first_zeros + 1 + first_width
    rest = word >> u64(first_length & 63)
    second_zeros = trailing_zeros(rest)
    length = first_length + second_zeros + 1 + second_width
    if length <= _PEEK_BITS:
        first = first_zeros << first_width | i64(word >> u64(first_zeros + 1)) & (1 << first_width) - 1
        second = second_zeros << second_width | i64(rest >> u64(second_zeros + 1)) & (1 << second_width) - 1
        return first, second, position + length
    first, position = read_rice(data, position, first_width)
    second, position = read_rice(data, position, second_width)
    return first, second, position


@inline
def write_bits(out: BytesOut, writer: tuple[int, int, int], value: int, width: int) -> tuple[int, int, int]:
    """Append the `width` bits of `value`, at most 56, and return the new writer.

    This may overwrite the next 8 bytes.
    """
    at, word, bit_count = writer
    word, bit_count = word | value << bit_count, bit_count + width
    write_i64(out, at, word)
    return at + (bit_count >> 3), word >> (bit_count & ~7), bit_count & 7


@inline
def write_rice(out: BytesOut, writer: tuple[int, int, int], value: int, width: int) -> tuple[int, int, int]:
    """Append `value` in the code that `read_rice` reads, and return the new writer."""
    zeros = value >> width
    while zeros > 24:
        writer, zeros = write_bits(out, writer, 0, 24), zeros - 24
    return write_bits(out, writer, (2 * (value & (1 << width) - 1) + 1) << zeros, zeros + 1 + width)


@inline
def end_offset(writer: tuple[int, int, int]) -> int:
    """Return the byte offset after the last bit that was written."""
    return writer[0] + (writer[2] > 0)
