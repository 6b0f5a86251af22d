"""Canonical bytes of numbers that are not plain 64-bit integers.

Each number gets a cell of three words: the low and high half of a signed 128-bit integer, and a
decimal scale. Its canonical bytes are the first 8, 16 or 17 bytes of the cell.
"""

import math

from polars_sketch.core.jit import NAN_BITS, BytesOut, Floats, IntRowsOut, IntsOut, i64, inline, kernel, u64
from polars_sketch.core.memory import read_i64, read_u8, read_u16, scale_to
from polars_sketch.core.spans import SpanArrays, bytes_of, span_at
from polars_sketch.core.value_types import DECIMAL, FLOAT, INTEGER

CELL_WORDS = 3
_HALF = u64(0xFFFFFFFF)


@inline
def _negate(low: int, high: int) -> tuple[int, int]:
    return ~low + u64(1), ~high + u64(low == u64(0))


@inline
def _divide_by_ten(low: int, high: int) -> tuple[int, int, int]:
    """Long division of an unsigned 128-bit number: the quotient's halves and the remainder."""
    ten, half = u64(10), u64(32)
    middle = (high % ten) << half | low >> half
    bottom = (middle % ten) << half | low & _HALF
    return (middle // ten) << half | bottom // ten, high // ten, bottom % ten


@inline
def _integer_size(low: int, high: int, unsigned: bool) -> int:
    # From 2^127 on, 16 bytes would be those of a negative number.
    if unsigned and high < 0:
        return 17
    return 8 if high == low >> 63 else 16


@kernel
def reduce_wide(cells: IntRowsOut, scale: int, unsigned: bool, sizes: IntsOut, tags: BytesOut) -> None:
    """Make the 128-bit integers in `cells` canonical. They count units of 10^-scale, and lose their trailing zeros."""
    for row in range(len(cells)):
        low, high = u64(cells[row, 0]), u64(cells[row, 1])
        negative = scale > 0 and cells[row, 1] < 0
        if negative:
            low, high = _negate(low, high)
        digits = scale
        while digits > 0:
            next_low, next_high, remainder = _divide_by_ten(low, high)
            if remainder:
                break
            low, high = next_low, next_high
            digits -= 1
        if negative:
            low, high = _negate(low, high)
        cells[row, 0], cells[row, 1], cells[row, 2] = i64(low), i64(high), digits
        sizes[row] = 17 if digits else _integer_size(i64(low), i64(high), unsigned)
        tags[row] = DECIMAL if digits else INTEGER


@kernel
def reduce_floats(values: Floats, cells: IntRowsOut, sizes: IntsOut, tags: BytesOut) -> None:
    """Make floats canonical. A whole float becomes the equal integer, if any integer dtype can hold that."""
    raw = bytes_of(values)
    for row in range(len(values)):
        value = values[row]
        sizes[row], tags[row] = 8, INTEGER
        if -(2.0**63) <= value < 2.0**63 and value == math.floor(value):
            cells[row, 0] = i64(value)
        elif abs(value) >= 2.0**63 and -(2.0**127) <= value < 2.0**128:
            high = u64(abs(value) / 2.0**64)
            low = u64(abs(value) - high * 2.0**64)
            if value < 0:
                low, high = _negate(low, high)
            cells[row, 0], cells[row, 1], cells[row, 2] = i64(low), i64(high), 0
            sizes[row] = _integer_size(i64(low), i64(high), value > 0)
        else:
            cells[row, 0] = read_i64(raw, 8 * row) if value == value else NAN_BITS
            tags[row] = FLOAT


@kernel
def expand(spans: SpanArrays, scale: int, cells: IntRowsOut) -> None:
    """Convert canonical numbers to cells that count units of 10^-scale. Leftover nanoseconds go in the third word."""
    for row in range(len(spans.sizes)):
        number = span_at(spans, row)
        first = read_i64(number, 0) if len(number) >= 8 else 0
        low, high = u64(first), u64(read_i64(number, 8) if len(number) >= 16 else first >> 63)
        stored_scale = read_u8(number, 16) if len(number) == 17 else 0
        for _ in range(scale - stored_scale):
            low, high = low * u64(10), high * u64(10) + u64(scale_to(low, 10))
        cells[row, 0], cells[row, 1] = i64(low), i64(high)
        cells[row, 2] = read_u16(number, 8) if len(number) == 10 else 0
