"""The serialized format of `compact_count`. See docs/formats.md.

In kernels, the matrix has a row of words for each level from 1 up, with one bit for each slot. The levels up to `full`
count as having all bits set, whatever their rows contain. A sparse sketch stores *entries*: coupons with their two
fields swapped, so that they sort by slot.
"""

from typing import Any

from polars_sketch.core.jit import (
    Bytes,
    BytesOut,
    IntRows,
    IntRowsOut,
    Ints,
    IntsOut,
    UInt32sOut,
    helper,
    i64,
    inline,
    kernel,
    u64,
)
from polars_sketch.core.memory import (
    count_set_bits,
    leading_zeros,
    move_bytes,
    read_u8,
    read_u32,
    stack_ints,
    trailing_zeros,
    view_u8,
    view_u32,
    write_u32,
    zeroed,
)
from polars_sketch.core.spans import span_at
from polars_sketch.kinds.contract import SketchArrays
from polars_sketch.kinds.distinct.compact_count import bits, positions
from polars_sketch.kinds.distinct.hll.serialization import MAX_LG_K, MAX_VALUE, MIN_LG_K, SLOT_BITS, sparse_limit
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.envelope import checksum_of
from polars_sketch.kinds.toolkit.varints import read_varint, write_varint

MAGIC, VERSION = b"PLC", 1
_LG_K_AND_FORM, _CHECKSUM, _LENGTH = 4, 5, 9
_DENSE = 0x80
MAX_HEADER = _LENGTH + 4
_MAGIC_AND_VERSION = int.from_bytes(MAGIC + bytes([VERSION]), "little")


@inline
def words_per_level(lg_k: int) -> int:
    return max(1 << lg_k >> 6, 1)


@inline
def body_of(serialized: Bytes) -> Bytes:
    """Return the bytes that follow the header."""
    start = read_varint(serialized, _LENGTH)[1]
    return view_u8(serialized, start, len(serialized) - start)


@inline
def coupon_to_entry(coupon: int) -> int:
    """Move a coupon's slot to the high bits, and its rank to the low 6 bits."""
    return (coupon & (1 << SLOT_BITS) - 1) << 6 | coupon >> SLOT_BITS


@inline
def entry_to_coupon(entry: int) -> int:
    return (entry & 63) << SLOT_BITS | entry >> 6


@inline
def _rice_width(count: int, universe: int) -> int:
    """Return the best Rice width for the gaps between `count` random positions out of `universe`.

    A width of 0 means that a plain bitmap is just as small.
    """
    # This is roughly log2 of the mean gap, rounded down. The constants are part of the format.
    return max(63 - leading_zeros(u64(25 * (2 * universe - count) // (52 * count))), 0)


@helper
def read_sparse(body: Bytes, coupons: UInt32sOut) -> int:
    """Decode a sparse body into `coupons`, or only validate it if `coupons` is empty.

    Returns the number of coupons, or -1 if they are out of order, out of range or do not fill the body exactly.
    """
    count, at = read_varint(body, 0)
    width, position, previous = _rice_width(count, 1 << SLOT_BITS), 8 * at, 0
    for index in range(count):
        gap, zeros, position = bits.read_two_rice(body, position, width, 0)
        entry = (previous >> 6) + min(gap, 1 << SLOT_BITS) << 6 | zeros + 1
        if zeros >= MAX_VALUE or not previous < entry < 1 << 32:
            return -1
        if len(coupons):
            coupons[index] = entry_to_coupon(entry)
        previous = entry
    return count if (position + 7) >> 3 == len(body) else -1


@inline
def levels_of(body: Bytes) -> tuple[int, int]:
    """Return `full` and `last` of a dense body: levels 1 to `full` are full, and `last` is the highest in use."""
    return read_u8(body, 0), read_u8(body, 1)


@inline
def set_bits_on_level(body: Bytes, lg_k: int, level: int) -> int:
    """Return the stored number of set bits on a level. The level must be above the full levels."""
    return bits.read_bits(body, 16 + (level - read_u8(body, 0) - 1) * (lg_k + 1), lg_k + 1)


@helper
def add_levels(matrix: IntRowsOut, lg_k: int, body: Bytes, body_lg_k: int, level_bits: IntsOut, table: Ints) -> None:
    """Add the bits of a dense body's levels above `full` to `matrix`, downsizing the body if it has more slots.

    `level_bits` is scratch space for one level, and `positions.SPARE_WORDS` more.
    """
    (full, last), slots, words = levels_of(body), 1 << body_lg_k, words_per_level(body_lg_k)
    position = 16 + (last - full) * (body_lg_k + 1)
    for level in range(full + 1, last + 1):
        count = set_bits_on_level(body, body_lg_k, level)
        rare_count, row = min(count, slots - count), matrix[level]
        width, invert_mask = _rice_width(max(rare_count, 1), slots), -i64(rare_count != count)
        if count == 0:
            continue
        if width == 0:
            for word in range(words):
                level_bits[word] = (
                    bits.read_bits(body, position + 64 * word, 32)
                    | bits.read_bits(body, position + 64 * word + 32, 32) << 32
                )
            position, invert_mask = position + slots, 0
        else:
            position = positions.decode(table, body, position, width, rare_count, level_bits, slots)
        if lg_k >= 6:
            for first in range(0, words, words_per_level(lg_k)):
                for word in range(words_per_level(lg_k)):
                    row[u64(word)] |= level_bits[u64(first + word)] ^ invert_mask
        else:  # All slots of the result lie in one word.
            for first in range(0, slots, 1 << lg_k):
                row[0] |= (level_bits[first >> 6] ^ invert_mask) >> (first & 63) & (1 << (1 << lg_k)) - 1


@inline
def _prepend_header(out: BytesOut, at: int, lg_k_and_form: int, end: int) -> int:
    """Write the header at `at`, and move the body from `at + MAX_HEADER` to just after it.

    Return the new end offset.
    """
    size = end - at - MAX_HEADER
    start = write_varint(out, at + _LENGTH, size)
    move_bytes(out, start, view_u8(out, at + MAX_HEADER, size))
    serialized = view_u8(out, at, start + size - at)
    write_u32(serialized, 0, _MAGIC_AND_VERSION)
    serialized[_LG_K_AND_FORM] = lg_k_and_form
    write_u32(serialized, _CHECKSUM, checksum_of(serialized, _LG_K_AND_FORM - 3, _LENGTH))
    return start + size


@helper
def write_sparse(out: BytesOut, at: int, lg_k: int, entries: Ints, count: int) -> int:
    """Serialize the first `count` of these sorted entries as a sparse sketch, and return the end offset."""
    writer, previous = (write_varint(out, at + MAX_HEADER, count) if count else at + MAX_HEADER, 0, 0), 0
    width = _rice_width(max(count, 1), 1 << SLOT_BITS)
    for index in range(count):
        writer = bits.write_rice(out, writer, (entries[index] >> 6) - previous, width)
        writer, previous = bits.write_rice(out, writer, (entries[index] & 63) - 1, 0), entries[index] >> 6
    return _prepend_header(out, at, lg_k, bits.end_offset(writer))


@helper
def write_dense(out: BytesOut, at: int, lg_k: int, matrix: IntRows, full: int, last: int) -> int:
    """Serialize the levels above `full` and up to `last` as a dense sketch, and return the end offset."""
    slots, words, counts = 1 << lg_k, words_per_level(lg_k), stack_ints(MAX_VALUE + 1)
    for level in range(full + 1, last + 1):
        count = 0
        for word in range(words):
            count += count_set_bits(u64(matrix[level, word]))
        counts[level], full = count, full + (count == slots and level == full + 1)
    while last > full and counts[last] == 0:
        last -= 1
    writer = bits.write_bits(out, (at + MAX_HEADER, 0, 0), full | max(last, full) << 8, 16)
    for level in range(full + 1, last + 1):
        writer = bits.write_bits(out, writer, counts[level], lg_k + 1)
    for level in range(full + 1, last + 1):
        rare_count = min(counts[level], slots - counts[level])
        width, previous = _rice_width(max(rare_count, 1), slots), -1
        if width == 0:  # Write the plain bitmap.
            for first in range(0, slots, 32):
                writer = bits.write_bits(
                    out, writer, matrix[level, first >> 6] >> (first & 63) & 0xFFFFFFFF, min(slots, 32)
                )
        elif rare_count:  # Write the gaps between the set bits or the unset bits, whichever are fewer.
            for word in range(words):
                rare_bits = u64(matrix[level, word] ^ -i64(rare_count != counts[level])) & ~u64(0) >> u64(
                    max(64 - slots, 0)
                )
                while rare_bits:
                    slot, rare_bits = 64 * word + trailing_zeros(rare_bits), rare_bits & rare_bits - u64(1)
                    writer, previous = bits.write_rice(out, writer, slot - previous - 1, width), slot
    # Only crafted input needs this padding. It lets a reader reject a tiny body that claims millions of slots.
    end = bits.end_offset(writer)
    padding = zeroed(out, end, max(at + MAX_HEADER + (slots >> 6) - end, 0))
    return _prepend_header(out, at, lg_k | _DENSE, end + len(padding))


@inline
def _is_valid_dense(body: Bytes, header: Any) -> bool:
    """Return whether a dense body's level counts are valid, and set `entries`.

    The positions of the bits are covered by the checksum alone, so that only a merge has to decode them.
    """
    if len(body) < max(1 << header.k >> 6, 2):
        return False
    (full, last), is_valid = levels_of(body), True
    for level in range(full + 1, min(last, MAX_VALUE) + 1):
        is_valid &= (level == last) <= set_bits_on_level(body, i64(header.k), level) <= 1 << header.k
    header.entries = 1 << header.k
    return is_valid and max(full, 1) <= last <= MAX_VALUE and 16 + (last - full) * (header.k + 1) <= 8 * len(body)


@inline
def _check_sketch(serialized: Bytes, header: Any) -> int:
    """Validate one sketch, fill in its header, and return the error code."""
    size, start = read_varint(serialized, _LENGTH) if len(serialized) > _LENGTH else (-1, 0)
    if size < 0 or size != len(serialized) - start:
        return faults.TRAILING_BYTES if 0 <= size < len(serialized) - start else faults.TRUNCATED
    if read_u32(serialized, _CHECKSUM) != checksum_of(serialized, _LG_K_AND_FORM - 3, _LENGTH):
        return faults.BAD_CHECKSUM
    header.k, header.dense = serialized[_LG_K_AND_FORM] & _DENSE - 1, serialized[_LG_K_AND_FORM] >= _DENSE
    body = body_of(serialized)
    if not MIN_LG_K <= header.k <= MAX_LG_K:
        return faults.BAD_SIZE
    if header.dense:
        return faults.VALID if _is_valid_dense(body, header) else faults.BAD_CONTENT
    header.empty, header.entries = size == 0, max(read_varint(body, 0)[0], 0)
    if size and not 0 < header.entries <= min(sparse_limit(i64(header.k)), size):
        return faults.BAD_CONTENT
    return faults.BAD_CONTENT if size and read_sparse(body, view_u32(body, 0, 0)) < 0 else faults.VALID


@kernel
def check(sketches: SketchArrays) -> None:
    """Validate each sketch, and fill in its header. `entries` is its coupons, or its slots if it is dense."""
    for row in range(len(sketches.sizes)):
        sketches.headers[row].fault = _check_sketch(span_at(sketches, row), sketches.headers[row])
