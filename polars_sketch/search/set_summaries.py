"""The first pass of a search. It summarises each set in a few hundred bytes, and finds the duplicate sets."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import BytesOut, IntRowsOut, Ints, IntsOut, UInt32sOut, helper, i64, inline, kernel, u64
from polars_sketch.core.kernel_types import array_type
from polars_sketch.core.memory import count_set_bits, scale_to, view_u8, view_u32
from polars_sketch.core.murmur import digest, remix
from polars_sketch.core.spans import span_at
from polars_sketch.core.vectors import mask_differing
from polars_sketch.kinds.similarity.minhash import slots as minhash_slots
from polars_sketch.kinds.similarity.minhash.bands import band_key, band_width
from polars_sketch.search.sets import SetArrays, Sets, SetScratch, distinct_tokens_of
from polars_sketch.search.tasks import CancelCheck, run_cancellable, slices_by_size

ROW_BITS = 31
MAX_ROWS = 2**ROW_BITS - 1
# This is above the promised 99%, so that even a sample of pairs exactly at the threshold seldom falls below 99%.
_TARGET_RECALL = 0.995
# 128 bytes, like the slot bytes at the default k. That measures differences of up to a few hundred tokens.
_PARITY_WORDS = 16

UInt32RowsOut = Annotated[NDArray[np.uint32], array_type(np.uint32, 2, writable=True)]


class SummaryArrays(NamedTuple):
    """The summary of each row. For an empty row, only `groups_and_sides` and `sizes` are meaningful."""

    groups_and_sides: (
        Ints  # Twice the row's group id, plus 1 on the right side of a join. Only rows of the same group can be a pair.
    )
    sizes: IntsOut  # The number of distinct tokens, or k for a dense signature.
    slot_bytes: BytesOut  # The low byte of each MinHash slot, padded with zeros to `slot_bytes_per_row`.
    slot_bytes_per_row: int
    # A bitmap in which each of the row's tokens has flipped one bit. All zeros for a dense signature.
    parities: IntRowsOut
    keys: UInt32RowsOut  # For each band, the `bucket_key` of each row.


@dataclass(frozen=True)
class SetSummaries:
    """The sets of a search with its options, their summaries, and the rows that need to be searched."""

    sets: Sets
    threshold: float
    has_two_sides: bool  # Whether two frames are joined. A pair then has one row from each.
    summary_arrays: SummaryArrays
    # For each row, the first row with an equal set, group and side. For an empty row, itself.
    first_equal_rows: Ints
    rows_by_rank: Ints  # The first row of each distinct non-empty set, from the smallest set to the largest.


def summarize_sets(
    sets: Sets, groups_and_sides: Ints, threshold: float, check_cancelled: CancelCheck, *, has_two_sides: bool = False
) -> SetSummaries:
    count, width = len(sets), band_width(sets.k, threshold, _TARGET_RECALL)
    if count > MAX_ROWS:
        raise SketchError(f"a search takes {MAX_ROWS} rows at most, got {count}; search partitions with sketch.bands")
    slot_bytes_per_row = -(-sets.k // 16) * 16
    summary_arrays = SummaryArrays(
        groups_and_sides=groups_and_sides,
        sizes=np.zeros(count, np.int64),
        slot_bytes=np.zeros(count * slot_bytes_per_row, np.uint8),
        slot_bytes_per_row=slot_bytes_per_row,
        parities=np.zeros((count, _PARITY_WORDS), np.int64),
        keys=np.empty((sets.k // width, count), np.uint32),
    )
    fingerprints = np.empty(count, np.int64)

    def summarize_slice(row_slice: slice) -> None:
        _write_summaries(
            sets.arrays, row_slice.start, row_slice.stop, width, sets[row_slice].scratch(), summary_arrays, fingerprints
        )

    run_cancellable(summarize_slice, slices_by_size(sets.spans.sizes), check_cancelled)
    first_equal_rows = np.arange(count)
    _find_equal(summary_arrays, fingerprints, np.zeros(2 * count, np.uint32), first_equal_rows)
    searched = np.flatnonzero((first_equal_rows == np.arange(count)) & (summary_arrays.sizes > 0))
    rows_by_rank = np.sort(summary_arrays.sizes[searched] << ROW_BITS | searched) & MAX_ROWS
    return SetSummaries(sets, threshold, has_two_sides, summary_arrays, first_equal_rows, rows_by_rank)


@inline
def bucket_key(value: int, group_and_side: int) -> int:
    """Return a key with 31 bits of a hash of the value and the group id, and the side of the join in its lowest bit."""
    return i64(remix(value, group_and_side >> 1) >> u64(33)) << 1 | group_and_side & 1


@inline
def count_differing_slots(summary_arrays: SummaryArrays, row: int, other: int) -> int:
    """Return a lower bound on the number of slots in which two rows' signatures differ."""
    size, count = summary_arrays.slot_bytes_per_row, 0
    left = view_u8(summary_arrays.slot_bytes, row * size, size)
    right = view_u8(summary_arrays.slot_bytes, other * size, size)
    for at in range(0, size, 16):
        count += count_set_bits(u64(mask_differing(left, right, at)))
    return count


@inline
def count_differing_parities(summary_arrays: SummaryArrays, row: int, other: int) -> int:
    """Return a lower bound on the number of tokens that only one of two rows has. It is tight if they are few."""
    count = 0
    for word in range(_PARITY_WORDS):
        count += count_set_bits(u64(summary_arrays.parities[row, word] ^ summary_arrays.parities[other, word]))
    return count


@helper
def _parities_and_fingerprint(tokens: Ints, parities: IntsOut) -> int:
    """Flip each token's bit in `parities`, and return a hash of the set that does not depend on the tokens' order."""
    total = u64(0)
    for token in tokens:
        mixed = remix(token, 0)
        parities[mixed >> u64(6) & u64(_PARITY_WORDS - 1)] ^= i64(u64(1) << (mixed & u64(63)))
        total += mixed
    return i64(total)


@kernel
def _write_summaries(
    sets: SetArrays,
    start: int,
    stop: int,
    width: int,
    scratch: SetScratch,
    summary_arrays: SummaryArrays,
    fingerprints: IntsOut,
) -> None:
    """Write the summaries and fingerprints of the rows from `start` to `stop`. A band has `width` slots."""
    for row in range(start, stop):
        if sets.sizes[row] <= 0:
            continue
        if sets.dense[row]:
            slots = view_u32(span_at(sets, row), 0, len(scratch.slots))
            summary_arrays.sizes[row], fingerprints[row] = len(slots), i64(digest(span_at(sets, row), 0)[0])
        else:
            slots, tokens = scratch.slots, distinct_tokens_of(sets, row, scratch)
            if len(tokens) == 0:
                continue
            minhash_slots.fill(slots, tokens)
            summary_arrays.sizes[row], fingerprints[row] = (
                len(tokens),
                _parities_and_fingerprint(tokens, summary_arrays.parities[row]),
            )
        slot_bytes = view_u8(summary_arrays.slot_bytes, row * summary_arrays.slot_bytes_per_row, len(slots))
        for slot in range(len(slots)):
            slot_bytes[slot] = slots[slot]
        for band in range(len(summary_arrays.keys)):
            summary_arrays.keys[band, row] = bucket_key(
                band_key(slots, band, width), summary_arrays.groups_and_sides[row]
            )


@kernel
def _find_equal(
    summary_arrays: SummaryArrays, fingerprints: Ints, table: UInt32sOut, first_equal_rows: IntsOut
) -> None:
    """Point each non-empty row to the first equal row. `table` must be zeros, with two elements per row."""
    for row in range(len(first_equal_rows)):
        if summary_arrays.sizes[row] == 0:
            continue
        at = scale_to(remix(fingerprints[row], summary_arrays.groups_and_sides[row]), len(table))
        while table[at]:
            other = i64(table[at]) - 1
            # Among billions of rows, some 64-bit fingerprints are equal by chance, so compare the slots too.
            is_equal = (
                fingerprints[other] == fingerprints[row] and count_differing_slots(summary_arrays, row, other) == 0
            )
            if is_equal and summary_arrays.groups_and_sides[other] == summary_arrays.groups_and_sides[row]:
                first_equal_rows[row] = other
                break
            at = at + 1 if at + 1 < len(table) else 0
        table[at] = first_equal_rows[row] + 1
