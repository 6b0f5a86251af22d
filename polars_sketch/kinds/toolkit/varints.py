"""Unsigned LEB128 varints: 7 bits in each byte, lowest first, with the top bit set in every byte but the last."""

from polars_sketch.core.jit import Bytes, BytesOut, inline
from polars_sketch.core.memory import read_u8

MAX_VARINT_SIZE = 9  # The bytes that a number of 63 bits needs.


@inline
def read_varint(body: Bytes, at: int) -> tuple[int, int]:
    """Return the number at offset `at`, and the offset after it. The number is -1 if it is truncated or too long."""
    if at < len(body) and body[at] < 0x80:
        return read_u8(body, at), at + 1
    number = 0
    for digit in range(min(MAX_VARINT_SIZE, len(body) - at)):
        byte = read_u8(body, at + digit)
        number |= (byte & 0x7F) << 7 * digit
        if byte < 0x80:
            return number, at + digit + 1
    return -1, len(body)


@inline
def write_varint(out: BytesOut, at: int, number: int) -> int:
    """Write a non-negative number at offset `at`, and return the offset after it."""
    while number >= 0x80:
        out[at] = number & 0x7F | 0x80
        at, number = at + 1, number >> 7
    out[at] = number
    return at + 1
