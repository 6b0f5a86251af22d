"""Streams of bits, the lowest of each byte first. A position counts bits."""

from polars_sketch.core.jit import Bytes, BytesOut, i64, inline, u64
from polars_sketch.core.memory import read_i64, read_u8, trailing_zeros, write_i64


@inline
def peek(data: Bytes, position: int) -> int:
    """At least the next 57 bits. Past the end they are zeros."""
    at = position >> 3
    if at + 8 <= len(data):
        return u64(read_i64(data, at)) >> u64(position & 7)
    word = 0
    for i in range(len(data) - at):
        word |= read_u8(data, at + i) << 8 * i
    return u64(word) >> u64(position & 7)


@inline
def read_bits(data: Bytes, position: int, width: int) -> int:
    return i64(peek(data, position)) & (1 << width) - 1


@inline
def read_rice(data: Bytes, position: int, width: int) -> tuple[int, int]:
    """A number as so many zeros for its high part, a one, and its `width` low bits; and the position after it."""
    high, word = 0, peek(data, position)
    while not word & u64(0xFFFFFF) and position < 8 * len(data):
        high, position = high + 24, position + 24
        word = peek(data, position)
    zeros = min(trailing_zeros(word), 24)
    return high + zeros << width | i64(word >> u64(zeros + 1)) & (1 << width) - 1, position + zeros + 1 + width


@inline
def write_bits(out: BytesOut, writer: tuple[int, int, int], value: int, width: int) -> tuple[int, int, int]:
    """Append up to 56 bits. A writer is the next byte, the bits that wait, and how many those are."""
    at, word, bit_count = writer
    word, bit_count = word | value << bit_count, bit_count + width
    write_i64(out, at, word)
    return at + (bit_count >> 3), word >> (bit_count & ~7), bit_count & 7


@inline
def write_rice(out: BytesOut, writer: tuple[int, int, int], value: int, width: int) -> tuple[int, int, int]:
    zeros = value >> width
    while zeros > 24:
        writer, zeros = write_bits(out, writer, 0, 24), zeros - 24
    return write_bits(out, writer, (2 * (value & (1 << width) - 1) + 1) << zeros, zeros + 1 + width)


@inline
def end_offset(writer: tuple[int, int, int]) -> int:
    return writer[0] + (writer[2] > 0)
