"""The compact KLL image. Byte 7, which DataSketches passes over, holds our mark: the type of the items.

In kernels an item is a key: an int64 that sorts as the item does.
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
MARK_AT, MARKED = 7, 0x80

_EMPTY, _SORTED, _SINGLE = 1, 2, 4
_LEAST_CAPACITY = 8
_DEEPEST_ABOVE_LEAST = 24  # Below this depth, even the largest k leaves a level only the least capacity.
# The fields of the header. An image of no rows or one ends it after the first 8 bytes.
_WORDS, _VERSION, _FAMILY, _FLAGS, _K, _M, _ROWS, _LEAST_K, _LEVEL_COUNT, _STARTS = 0, 1, 2, 3, 4, 6, 8, 16, 18, 20
_SHORT_HEADER = 8
MAX_HEADER = _STARTS + 4 * MAX_LEVELS + 16


@inline
def capacity_at(k: int, depth: int) -> int:
    """Of the level that lies `depth` below the top: k (2/3)^depth, rounded half up."""
    if depth > _DEEPEST_ABOVE_LEAST:
        return _LEAST_CAPACITY
    power = 1
    for _ in range(depth):
        power *= 3
    return max(((2 * k << depth) // power + 1) >> 1, _LEAST_CAPACITY)


@helper
def capacity_of(k: int, levels: int) -> int:
    total = 0
    for depth in range(levels):
        total += capacity_at(k, depth)
    return total


@inline
def key_of(word: int, is_real: bool) -> int:
    """From an int64 or a float's bits to its key, and back. -0.0 becomes 0.0."""
    if not is_real:
        return word
    return 0 if word == -INT_MAX - 1 else word ^ word >> 63 & INT_MAX


@inline
def level_count(image: Bytes) -> int:
    return 1 if read_u8(image, _FLAGS) & _SINGLE else read_u8(image, _LEVEL_COUNT)


@inline
def least_k(image: Bytes) -> int:
    """The k that bounds its error, which counts only if it has been compacted."""
    return read_u16(image, _LEAST_K) if level_count(image) > 1 else MAX_K


@inline
def items_at(image: Bytes) -> int:
    """Where the least item, the greatest and all the others lie, or else the only one."""
    return _SHORT_HEADER if read_u8(image, _FLAGS) & _SINGLE else _STARTS + 4 * level_count(image)


@inline
def level_of(image: Bytes, level: int, entries: int) -> tuple[int, int]:
    """The positions, for `read_key`, at which a level starts and ends."""
    if read_u8(image, _FLAGS) & _SINGLE:
        return 0, 1
    first = read_u32(image, _STARTS) - 2
    end = read_u32(image, _STARTS + 4 * level + 4) - first if level + 1 < level_count(image) else entries + 2
    return read_u32(image, _STARTS + 4 * level) - first, end


@inline
def read_key(image: Bytes, start: int, item_type: int, position: int) -> int:
    is_real = item_type & ~NARROW == REAL
    if not item_type & NARROW:
        return key_of(read_i64(image, start + 8 * position), is_real)
    if is_real:
        return key_of(bits_of(read_f32(image, start + 4 * position)), True)
    return (read_u32(image, start + 4 * position) ^ 2**31) - 2**31


@inline
def type_of(image: Bytes) -> int:
    return read_u8(image, MARK_AT) ^ MARKED


@inline
def extremes_of(image: Bytes) -> tuple[int, int]:
    start, last = items_at(image), 0 if read_u8(image, _FLAGS) & _SINGLE else 1
    return read_key(image, start, type_of(image), 0), read_key(image, start, type_of(image), last)


@inline
def _check_levels(image: Bytes, header: Any) -> int:
    start, item_type, rows = items_at(image), type_of(image), 0
    least, greatest = extremes_of(image)
    wrong = header.extra == REAL and not -1 - INFINITY_BITS <= least <= greatest <= INFINITY_BITS
    for level in range(level_count(image)):
        first, end = level_of(image, level, header.entries)
        if not first <= end <= header.entries + 2 or end - first > (MAX_ROWS - rows) >> level:
            return faults.BAD_LAYOUT
        rows, previous = rows + (end - first << level), least
        for position in range(first, end):
            key = read_key(image, start, item_type, position)
            wrong |= (key < previous) | (key > greatest)
            previous = key if level else least
    return faults.BAD_CONTENT if wrong or rows != header.weight else faults.SOUND


@inline
def _check(image: Bytes, header: Any) -> int:
    version, flags, header.k = read_u8(image, _VERSION), read_u8(image, _FLAGS), read_u16(image, _K)
    if version != 1 and version != 2:
        return faults.UPDATABLE_KLL if version == 3 else faults.UNKNOWN_VERSION
    if header.k < MIN_K:
        return faults.BAD_SIZE
    is_short, is_single = flags & (_EMPTY | _SINGLE) != 0, flags & _SINGLE != 0
    if (
        read_u8(image, _WORDS) != (2 if is_short else 5)
        or read_u8(image, _M) != _LEAST_CAPACITY
        or is_single != (version == 2)
    ):
        return faults.BAD_LAYOUT
    if flags & _EMPTY:
        header.empty = True
        return faults.BAD_LAYOUT if is_single else faults.TRAILING_BYTES if len(image) > _SHORT_HEADER else faults.SOUND
    header.extra, header.dense = type_of(image) & ~NARROW, type_of(image) & NARROW != 0
    if not WHOLE <= header.extra <= (REAL if header.dense else TIME_NANOS):
        header.extra = 0
        return faults.UNMARKED_KLL
    header.weight = header.entries = 1
    if not is_single:
        if len(image) < _STARTS or len(image) < items_at(image):
            return faults.TRUNCATED
        if not 1 <= level_count(image) <= MAX_LEVELS or read_u16(image, _LEAST_K) < MIN_K:
            return faults.BAD_LAYOUT
        header.weight = read_i64(image, _ROWS)
        header.entries = capacity_of(i64(header.k), level_count(image)) - read_u32(image, _STARTS)
        if header.entries < 1:
            return faults.BAD_LAYOUT
    size = items_at(image) + (4 if header.dense else 8) * (1 if is_single else header.entries + 2)
    if len(image) != size:
        return faults.TRUNCATED if len(image) < size else faults.TRAILING_BYTES
    return _check_levels(image, header)


@kernel
def check(sketches: SketchArrays) -> None:
    """Set `fault`, `k`, `empty`, `weight` and `entries`; `extra` to the item type, and `dense` for 4-byte items."""
    for row in range(len(sketches.sizes)):
        sketches.headers[row].fault = _check(span_at(sketches, row), sketches.headers[row])


@kernel
def sizes_of_errors(spans: SpanArrays, sizes: IntsOut) -> None:
    """Write the k that bounds each image's error, or 0 if it has all of its rows or only one value. None is empty."""
    for row in range(len(sizes)):
        image = span_at(spans, row)
        least, greatest = extremes_of(image)
        sizes[row] = least_k(image) if level_count(image) > 1 and least < greatest else 0


@helper
def write_keys(out: BytesOut, at: int, item_type: int, keys: Ints) -> int:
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
def write_header(out: BytesOut, at: int, k: int, item_type: int, rows: int, error_k: int, sizes: Ints) -> int:
    """Up to the items. An empty sketch gets no mark, so that it is the same for every dtype."""
    flags = _EMPTY if rows == 0 else _SINGLE | _SORTED if rows == 1 else _SORTED
    write_u32(out, at, (2 if rows <= 1 else 5) | (2 if rows == 1 else 1) << 8 | KLL_FAMILY << 16 | flags << 24)
    write_u32(out, at + _K, k | _LEAST_CAPACITY << 16 | (MARKED | item_type if rows else 0) << 24)
    if rows <= 1:
        return at + _SHORT_HEADER
    write_i64(out, at + _ROWS, rows)
    write_u32(out, at + _LEAST_K, min(error_k, k) | len(sizes) << 16)
    start = capacity_of(k, len(sizes))
    for level in range(len(sizes) - 1, -1, -1):
        start -= sizes[level]
        write_u32(out, at + _STARTS + 4 * level, start)
    return at + _STARTS + 4 * len(sizes)


@kernel
def mark(spans: SpanArrays, item_type: int) -> None:
    """Write `item_type` into each KLL image that has items and no mark yet. It changes the bytes in place."""
    for row in range(len(spans.sizes)):
        if spans.sizes[row] > _SHORT_HEADER:
            image = span_at(spans, row)
            if read_u8(image, _FAMILY) == KLL_FAMILY and not read_u8(image, MARK_AT) & MARKED:
                image[MARK_AT] = MARKED | item_type


@kernel
def find_items(spans: SpanArrays, addresses: IntsOut, sizes: IntsOut) -> None:
    """Write where all the items of each image lie, its extremes included. No image is empty."""
    for row in range(len(spans.sizes)):
        start = items_at(span_at(spans, row))
        addresses[row], sizes[row] = spans.addresses[row] + start, spans.sizes[row] - start


@kernel
def replace_items(spans: SpanArrays, words: Ints, item_type: int) -> None:
    """Put other items of 8 bytes in those places, image after image. They must sort as the old ones did."""
    used = 0
    for row in range(len(spans.sizes)):
        image = span_at(spans, row)
        image[MARK_AT] = MARKED | item_type
        for at in range(items_at(image), len(image), 8):
            write_i64(image, at, words[used])
            used += 1
