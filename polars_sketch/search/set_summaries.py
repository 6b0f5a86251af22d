"""The one pass over all sets, which leaves a few hundred bytes about each, and sets equal ones aside."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import BytesOut, IntRowsOut, Ints, IntsOut, UInt32sOut, helper, i64, inline, kernel, u64
from polars_sketch.core.kernel_types import array_type
from polars_sketch.core.memory import scale_to, set_bits, view_u8, view_u32
from polars_sketch.core.murmur import digest, remix
from polars_sketch.core.spans import span_at
from polars_sketch.core.vectors import differing_of_16
from polars_sketch.kinds.similarity.minhash import slots as minhash_slots
from polars_sketch.kinds.similarity.minhash.bands import band_key, band_width
from polars_sketch.search.sets import SetArrays, Sets, SetScratch, distinct_tokens_of
from polars_sketch.search.tasks import CancelCheck, run_cancellable, slices_by_size

ROW_BITS = 31
MAX_ROWS = 2**ROW_BITS - 1
# Above the promised 99%, so that even a sample of pairs that all lie at the threshold seldom falls short of that.
_TARGET_RECALL = 0.995
_PARITY_WORDS = 16  # As many bytes as the usual marks. That tells sets apart by up to a few hundred tokens.

UInt32RowsOut = Annotated[NDArray[np.uint32], array_type(np.uint32, 2, writable=True)]


class SummaryArrays(NamedTuple):
    """What is kept of each row. Only `partition_codes` and `sizes` mean anything for an empty one."""

    partition_codes: (
        Ints  # Twice its group's number, plus 1 on the right side of a join. Only rows of one group can pair.
    )
    sizes: IntsOut  # Its distinct tokens, or k for a dense signature.
    slot_bytes: BytesOut  # The low byte of each of its slots, with zeros up to `slot_bytes_per_row`.
    slot_bytes_per_row: int
    parities: IntRowsOut  # A bitmap in which each of its tokens has flipped one bit. Zeros for a dense signature.
    keys: UInt32RowsOut  # For each band, the `bucket_key` of each row.


@dataclass(frozen=True)
class SetSummaries:
    sets: Sets
    threshold: float
    has_two_sides: bool  # Then a pair has a row from each.
    summary_arrays: SummaryArrays
    first_equal_rows: Ints  # For each row, the first one in its place with an equal set. An empty row has itself.
    rows_by_rank: Ints  # Those first rows, but for the empty ones, from the smallest set to the largest.


def summarize_sets(
    sets: Sets, partition_codes: Ints, threshold: float, check_cancelled: CancelCheck, *, has_two_sides: bool = False
) -> SetSummaries:
    count, width = len(sets), band_width(sets.k, threshold, _TARGET_RECALL)
    if count > MAX_ROWS:
        raise SketchError(f"a search takes {MAX_ROWS} rows at most, got {count}; search partitions with sketch.bands")
    slot_bytes_per_row = -(-sets.k // 16) * 16
    summary_arrays = SummaryArrays(
        partition_codes=partition_codes,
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
def bucket_key(value: int, partition_code: int) -> int:
    """31 bits of a hash of the value and the group, above a bit for the side."""
    return i64(remix(value, partition_code >> 1) >> u64(33)) << 1 | partition_code & 1


@inline
def count_differing_slots(summary_arrays: SummaryArrays, row: int, other: int) -> int:
    """In at least so many slots the two rows differ."""
    size, count = summary_arrays.slot_bytes_per_row, 0
    left, right = (
        view_u8(summary_arrays.slot_bytes, row * size, size),
        view_u8(summary_arrays.slot_bytes, other * size, size),
    )
    for at in range(0, size, 16):
        count += set_bits(u64(differing_of_16(left, right, at)))
    return count


@inline
def count_differing_parities(summary_arrays: SummaryArrays, row: int, other: int) -> int:
    """At least so many tokens are in only one of the two rows. Where those are few, this is nearly all of them."""
    count = 0
    for word in range(_PARITY_WORDS):
        count += set_bits(u64(summary_arrays.parities[row, word] ^ summary_arrays.parities[other, word]))
    return count


@helper
def _parities_and_fingerprint(tokens: Ints, parities: IntsOut) -> int:
    """Flip each token's bit, and return a fingerprint: a hash of the set that does not depend on its order."""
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
    """Write the traits and the fingerprints of the rows from `start` to `stop`, with `width` slots to a band."""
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
                band_key(slots, band, width), summary_arrays.partition_codes[row]
            )


@kernel
def _find_equal(
    summary_arrays: SummaryArrays, fingerprints: Ints, table: UInt32sOut, first_equal_rows: IntsOut
) -> None:
    """Point each row that is not empty to the first equal one. `table` is zeros, twice as many as the rows."""
    for row in range(len(first_equal_rows)):
        if summary_arrays.sizes[row] == 0:
            continue
        at = scale_to(remix(fingerprints[row], summary_arrays.partition_codes[row]), len(table))
        while table[at]:
            other = i64(table[at]) - 1
            # Among billions of rows, 64 bits alone would now and then be equal by chance.
            is_equal = (
                fingerprints[other] == fingerprints[row] and count_differing_slots(summary_arrays, row, other) == 0
            )
            if is_equal and summary_arrays.partition_codes[other] == summary_arrays.partition_codes[row]:
                first_equal_rows[row] = other
                break
            at = at + 1 if at + 1 < len(table) else 0
        table[at] = first_equal_rows[row] + 1
