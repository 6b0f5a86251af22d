"""The compact KLL format. This package stores the item type in byte 7, which DataSketches ignores.

In kernels, an item is represented by a *key*: an int64 that sorts in the same order as the item.
"""

from typing import Any

from polars_sketch.core.jit import INFINITY_BITS, INT_MAX, Bytes, BytesOut, Ints, IntsOut, helper, i64, inline, kernel
from polars_sketch.core.memory import (
    bits_of,
    float_of,
    read_f32,
    read_i64,
    read_u8,
    read_u16,
    read_u32,
    write_f32,
    write_i64,
    write_u32,
)
from polars_sketch.core.spans import SpanArrays, span_at
from polars_sketch.core.value_types import NARROW, REAL, TIME_NANOS, WHOLE
from polars_sketch.kinds.contract import SketchArrays
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.datasketches import KLL_FAMILY

MIN_K, MAX_K = 8, 65535
MAX_LEVELS = 61
MAX_ROWS = 2**60
ITEM_TYPE_AT, HAS_ITEM_TYPE = 7, 0x80

_EMPTY, _SORTED, _SINGLE = 1, 2, 4
_MIN_CAPACITY = 8
_MAX_DEPTH_ABOVE_MIN = 24  # Deeper levels have the minimum capacity, even with the largest k.
# The byte offsets of the header's fields. A sketch of zero or one rows has only the first 8 bytes of the header.
_PREAMBLE_INTS = 0
_VERSION = 1
_FAMILY = 2
_FLAGS = 3
_K = 4
_M = 6
_ROWS = 8
_MIN_K_AT = 16
_LEVEL_COUNT = 18
_STARTS = 20
_SHORT_HEADER = 8
MAX_HEADER = _STARTS + 4 * MAX_LEVELS + 16


@inline
def capacity_at(k: int, depth: int) -> int:
    """Return the capacity of the level `depth` below the top: k (2/3)^depth, rounded half up, and at least 8."""
    if depth > _MAX_DEPTH_ABOVE_MIN:
        return _MIN_CAPACITY
    power = 1
    for _ in range(depth):
        power *= 3
    return max(((2 * k << depth) // power + 1) >> 1, _MIN_CAPACITY)


@helper
def capacity_of(k: int, levels: int) -> int:
    """Return the total capacity of a sketch with this many levels."""
    total = 0
    for depth in range(levels):
        total += capacity_at(k, depth)
    return total


@inline
def key_of(word: int, is_real: bool) -> int:
    """Convert an int64 or a float's bits to its key, or a key back. -0.0 becomes 0.0."""
    if not is_real:
        return word
    return 0 if word == -INT_MAX - 1 else word ^ word >> 63 & INT_MAX


@inline
def level_count(serialized: Bytes) -> int:
    return 1 if read_u8(serialized, _FLAGS) & _SINGLE else read_u8(serialized, _LEVEL_COUNT)


@inline
def min_k(serialized: Bytes) -> int:
    """Return the k that determines the sketch's error, or MAX_K if the sketch has never been compacted."""
    return read_u16(serialized, _MIN_K_AT) if level_count(serialized) > 1 else MAX_K


@inline
def items_at(serialized: Bytes) -> int:
    """Return the offset of the items: the minimum, the maximum and then the levels, or else the single item."""
    return _SHORT_HEADER if read_u8(serialized, _FLAGS) & _SINGLE else _STARTS + 4 * level_count(serialized)


@inline
def level_range(serialized: Bytes, level: int, entries: int) -> tuple[int, int]:
    """Return the start and end positions of a level's items, for `read_key`."""
    if read_u8(serialized, _FLAGS) & _SINGLE:
        return 0, 1
    first = read_u32(serialized, _STARTS) - 2
    end = read_u32(serialized, _STARTS + 4 * level + 4) - first if level + 1 < level_count(serialized) else entries + 2
    return read_u32(serialized, _STARTS + 4 * level) - first, end


@inline
def read_key(serialized: Bytes, start: int, item_type: int, position: int) -> int:
    """Return the key of the item at `position`, among the items that begin at the byte offset `start`."""
    is_real = item_type & ~NARROW == REAL
    if not item_type & NARROW:
        return key_of(read_i64(serialized, start + 8 * position), is_real)
    if is_real:
        return key_of(bits_of(read_f32(serialized, start + 4 * position)), True)
    return (read_u32(serialized, start + 4 * position) ^ 2**31) - 2**31


@inline
def type_of(serialized: Bytes) -> int:
    """Return the item type, including the NARROW flag."""
    return read_u8(serialized, ITEM_TYPE_AT) ^ HAS_ITEM_TYPE


@inline
def extremes_of(serialized: Bytes) -> tuple[int, int]:
    """Return the keys of the minimum and the maximum."""
    start, last = items_at(serialized), 0 if read_u8(serialized, _FLAGS) & _SINGLE else 1
    return read_key(serialized, start, type_of(serialized), 0), read_key(serialized, start, type_of(serialized), last)


@inline
def _check_levels(serialized: Bytes, header: Any) -> int:
    """Validate the levels' boundaries, order and total weight, and return the error code."""
    start, item_type, rows = items_at(serialized), type_of(serialized), 0
    minimum, maximum = extremes_of(serialized)
    is_invalid = header.extra == REAL and not -1 - INFINITY_BITS <= minimum <= maximum <= INFINITY_BITS
    for level in range(level_count(serialized)):
        first, end = level_range(serialized, level, header.entries)
        if not first <= end <= header.entries + 2 or end - first > (MAX_ROWS - rows) >> level:
            return faults.BAD_LAYOUT
        rows, previous = rows + (end - first << level), minimum
        for position in range(first, end):
            key = read_key(serialized, start, item_type, position)
            is_invalid |= (key < previous) | (key > maximum)
            previous = key if level else minimum
    return faults.BAD_CONTENT if is_invalid or rows != header.weight else faults.VALID


@inline
def _check_sketch(serialized: Bytes, header: Any) -> int:
    """Validate one sketch, fill in its header, and return the error code."""
    version, flags, header.k = read_u8(serialized, _VERSION), read_u8(serialized, _FLAGS), read_u16(serialized, _K)
    if version != 1 and version != 2:
        return faults.UPDATABLE_KLL if version == 3 else faults.UNKNOWN_VERSION
    if header.k < MIN_K:
        return faults.BAD_SIZE
    is_short, is_single = flags & (_EMPTY | _SINGLE) != 0, flags & _SINGLE != 0
    if (
        read_u8(serialized, _PREAMBLE_INTS) != (2 if is_short else 5)
        or read_u8(serialized, _M) != _MIN_CAPACITY
        or is_single != (version == 2)
    ):
        return faults.BAD_LAYOUT
    if flags & _EMPTY:
        header.empty = True
        return (
            faults.BAD_LAYOUT
            if is_single
            else faults.TRAILING_BYTES
            if len(serialized) > _SHORT_HEADER
            else faults.VALID
        )
    header.extra, header.dense = type_of(serialized) & ~NARROW, type_of(serialized) & NARROW != 0
    if not WHOLE <= header.extra <= (REAL if header.dense else TIME_NANOS):
        header.extra = 0
        return faults.UNMARKED_KLL
    header.weight = header.entries = 1
    if not is_single:
        if len(serialized) < _STARTS or len(serialized) < items_at(serialized):
            return faults.TRUNCATED
        if not 1 <= level_count(serialized) <= MAX_LEVELS or read_u16(serialized, _MIN_K_AT) < MIN_K:
            return faults.BAD_LAYOUT
        header.weight = read_i64(serialized, _ROWS)
        header.entries = capacity_of(i64(header.k), level_count(serialized)) - read_u32(serialized, _STARTS)
        if header.entries < 1:
            return faults.BAD_LAYOUT
    size = items_at(serialized) + (4 if header.dense else 8) * (1 if is_single else header.entries + 2)
    if len(serialized) != size:
        return faults.TRUNCATED if len(serialized) < size else faults.TRAILING_BYTES
    return _check_levels(serialized, header)


@kernel
def check(sketches: SketchArrays) -> None:
    """Validate each sketch, and fill in its header. `extra` is the item type, and `dense` means 4-byte items."""
    for row in range(len(sketches.sizes)):
        sketches.headers[row].fault = _check_sketch(span_at(sketches, row), sketches.headers[row])


@kernel
def read_min_ks(spans: SpanArrays, min_ks: IntsOut) -> None:
    """Write the k that determines each non-empty sketch's error, or 0 if it has all its rows or only one value."""
    for row in range(len(min_ks)):
        serialized = span_at(spans, row)
        minimum, maximum = extremes_of(serialized)
        min_ks[row] = min_k(serialized) if level_count(serialized) > 1 and minimum < maximum else 0


@helper
def write_keys(out: BytesOut, at: int, item_type: int, keys: Ints) -> int:
    """Write the keys as items of this type, and return the end offset."""
    is_real = item_type & ~NARROW == REAL
    for position in range(len(keys)):
        word = key_of(keys[position], is_real)
        if not item_type & NARROW:
            write_i64(out, at + 8 * position, word)
        elif is_real:
            write_f32(out, at + 4 * position, float_of(word))
        else:
            write_u32(out, at + 4 * position, word)
    return at + len(keys) * (4 if item_type & NARROW else 8)


@inline
def write_header(out: BytesOut, at: int, k: int, item_type: int, rows: int, input_min_k: int, sizes: Ints) -> int:
    """Write everything before the items, and return the end offset.

    An empty sketch gets no item type, so that its bytes are the same for every dtype.
    """
    flags = _EMPTY if rows == 0 else _SINGLE | _SORTED if rows == 1 else _SORTED
    write_u32(out, at, (2 if rows <= 1 else 5) | (2 if rows == 1 else 1) << 8 | KLL_FAMILY << 16 | flags << 24)
    write_u32(out, at + _K, k | _MIN_CAPACITY << 16 | (HAS_ITEM_TYPE | item_type if rows else 0) << 24)
    if rows <= 1:
        return at + _SHORT_HEADER
    write_i64(out, at + _ROWS, rows)
    write_u32(out, at + _MIN_K_AT, min(input_min_k, k) | len(sizes) << 16)
    start = capacity_of(k, len(sizes))
    for level in range(len(sizes) - 1, -1, -1):
        start -= sizes[level]
        write_u32(out, at + _STARTS + 4 * level, start)
    return at + _STARTS + 4 * len(sizes)


@kernel
def mark(spans: SpanArrays, item_type: int) -> None:
    """Write `item_type` in place into each KLL sketch that has items but no item type yet."""
    for row in range(len(spans.sizes)):
        if spans.sizes[row] > _SHORT_HEADER:
            serialized = span_at(spans, row)
            if read_u8(serialized, _FAMILY) == KLL_FAMILY and not read_u8(serialized, ITEM_TYPE_AT) & HAS_ITEM_TYPE:
                serialized[ITEM_TYPE_AT] = HAS_ITEM_TYPE | item_type


@kernel
def find_items(spans: SpanArrays, addresses: IntsOut, sizes: IntsOut) -> None:
    """Write the address and size of each sketch's items, including its minimum and maximum. No sketch may be empty."""
    for row in range(len(spans.sizes)):
        start = items_at(span_at(spans, row))
        addresses[row], sizes[row] = spans.addresses[row] + start, spans.sizes[row] - start


@kernel
def replace_items(spans: SpanArrays, words: Ints, item_type: int) -> None:
    """Overwrite the 8-byte items of all sketches with successive `words`, and set the item type.

    The new items must sort in the same order as the old ones.
    """
    word_index = 0
    for row in range(len(spans.sizes)):
        serialized = span_at(spans, row)
        serialized[ITEM_TYPE_AT] = HAS_ITEM_TYPE | item_type
        for i in range(items_at(serialized), len(serialized), 8):
            write_i64(serialized, i, words[word_index])
            word_index += 1
