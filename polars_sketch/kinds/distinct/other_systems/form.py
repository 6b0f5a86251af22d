"""The in-memory form that all four formats are unpacked to and serialized from.

A sketch with 2^p slots holds either its registers, or sorted *entries* with a precision s of at least p. An entry has
the top s bits of a hash (its *prefix*) in its high bits, and the rank of the remaining bits in its low 6 bits. Only the
highest rank is kept for each prefix. If a system takes the slot from the low bits of the hash, s equals p, and an entry
is a slot with its register.
"""

import numpy as np

from polars_sketch.core.jit import Bytes, BytesOut, IntRows, IntRowsOut, Ints, IntsOut, i64, inline, u8, u64
from polars_sketch.core.memory import bytes_at, leading_zeros, trailing_zeros, view_i64
from polars_sketch.core.spans import offsets_of

# The columns of a `forms` array, which has a row for each sketch. COUNT is the number of entries, or of registers if
# the sketch IS_DENSE. ADDRESS points to those entries or registers.
PRECISION, ENTRY_PRECISION, IS_DENSE, COUNT, ADDRESS = range(5)
COLUMNS = 5
RANK_BITS = 6
MAX_RANK = (1 << RANK_BITS) - 1


@inline
def entry_of(prefix: int, rank: int) -> int:
    return prefix << RANK_BITS | rank


@inline
def prefix_of(entry: int) -> int:
    return entry >> RANK_BITS


@inline
def rank_of(entry: int) -> int:
    return entry & MAX_RANK


@inline
def entries_of(forms: IntRows, row: int) -> IntsOut:
    return view_i64(bytes_at(forms[row, ADDRESS], 8 * forms[row, COUNT]), 0, forms[row, COUNT])


@inline
def registers_of(forms: IntRows, row: int) -> BytesOut:
    return bytes_at(forms[row, ADDRESS], forms[row, COUNT])


@inline
def reduce_precision(entry: int, dropped_bits: int) -> int:
    """Return the entry with a prefix that is `dropped_bits` shorter. The dropped bits now count towards the rank."""
    prefix = prefix_of(entry)
    lost_bits = prefix & (1 << dropped_bits) - 1
    rank = (
        leading_zeros(u64(lost_bits)) + dropped_bits - 63 if lost_bits else min(rank_of(entry) + dropped_bits, MAX_RANK)
    )
    return entry_of(prefix >> dropped_bits, rank)


@inline
def entry_from_low_bits(digest: int, precision: int, highest_rank: int, rank_of_zeros: int) -> int:
    """Return the entry of a hash whose slot is its low bits. An entry with a rank of 0 must be ignored."""
    rest = u64(digest) >> u64(precision)
    rank = min(trailing_zeros(rest) + 1, highest_rank)
    return entry_of(digest & (1 << precision) - 1, rank if rest else rank_of_zeros)


@inline
def entry_from_high_bits(digest: int, precision: int) -> int:
    """Return the entry of a hash whose prefix is its top `precision` bits."""
    rest = u64(digest) << u64(precision) | u64(1) << u64(precision - 1)
    return entry_of(i64(u64(digest) >> u64(64 - precision)), leading_zeros(rest) + 1)


@inline
def raise_register(registers: BytesOut, entry: int) -> None:
    registers[prefix_of(entry)] = max(registers[prefix_of(entry)], u8(rank_of(entry)))


def allocate(forms: IntRowsOut, sizes: Ints) -> Bytes:
    """Allocate `sizes[i]` bytes for form i, and set its ADDRESS. The caller must keep the returned memory alive."""
    offsets = offsets_of(sizes + 7 & ~7)
    memory = np.empty(offsets[-1], np.uint8)
    forms[:, ADDRESS] = memory.ctypes.data + offsets[:-1]
    return memory
