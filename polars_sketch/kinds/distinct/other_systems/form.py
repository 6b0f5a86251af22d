"""The form that all four formats unpack to, and are written from.

A sketch with 2^p slots is either its registers, or sorted *entries* of some precision s from p on. An entry is the
top s bits of a hash, above 6 bits for the rank of the rest, and only the highest rank counts for a prefix. Where a
system takes its slot from the low bits of the hash, s is p, and an entry is a slot above its register.
"""

import numpy as np

from polars_sketch.core.jit import Bytes, BytesOut, IntRows, IntRowsOut, Ints, IntsOut, i64, inline, u8, u64
from polars_sketch.core.memory import bytes_at, leading_zeros, trailing_zeros, view_i64
from polars_sketch.core.spans import offsets_of

# Each sketch has a row of these. COUNT is its entries or, if it IS_DENSE, its registers; both lie at ADDRESS.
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
    """At a lower precision. The prefix's last bits become the start of the rest."""
    prefix = prefix_of(entry)
    lost_bits = prefix & (1 << dropped_bits) - 1
    rank = (
        leading_zeros(u64(lost_bits)) + dropped_bits - 63 if lost_bits else min(rank_of(entry) + dropped_bits, MAX_RANK)
    )
    return entry_of(prefix >> dropped_bits, rank)


@inline
def entry_from_low_bits(digest: int, precision: int, highest_rank: int, rank_of_zeros: int) -> int:
    """With a rank of 0, it is no entry."""
    rest = u64(digest) >> u64(precision)
    rank = min(trailing_zeros(rest) + 1, highest_rank)
    return entry_of(digest & (1 << precision) - 1, rank if rest else rank_of_zeros)


@inline
def entry_from_high_bits(digest: int, precision: int) -> int:
    rest = u64(digest) << u64(precision) | u64(1) << u64(precision - 1)
    return entry_of(i64(u64(digest) >> u64(64 - precision)), leading_zeros(rest) + 1)


@inline
def raise_register(registers: BytesOut, entry: int) -> None:
    registers[prefix_of(entry)] = max(registers[prefix_of(entry)], u8(rank_of(entry)))


def allocate(forms: IntRowsOut, sizes: Ints) -> Bytes:
    """Give each row so many bytes. The caller holds the result for as long as it uses them."""
    offsets = offsets_of(sizes + 7 & ~7)
    memory = np.empty(offsets[-1], np.uint8)
    forms[:, ADDRESS] = memory.ctypes.data + offsets[:-1]
    return memory
