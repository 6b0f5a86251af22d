"""Unsigned LEB128 numbers: 7 bits a byte, the lowest first, with the top bit set in all bytes but the last."""

from polars_sketch.core.jit import Bytes, BytesOut, inline
from polars_sketch.core.memory import read_u8

MAX_VARINT_SIZE = 9  # bytes at most, for 63 bits


@inline
def read_varint(body: Bytes, at: int) -> tuple[int, int]:
    """The number and the position after it; -1 for a number that is cut off or too long."""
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
    while number >= 0x80:
        out[at] = number & 0x7F | 0x80
        at, number = at + 1, number >> 7
    out[at] = number
    return at + 1
