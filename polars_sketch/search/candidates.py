"""Candidates: for each row, the rows that it may be similar to, according to locality-sensitive hashing.

Rows are ranked by the size of their sets, and a row's candidates all have a lower rank. An index is a sorted array of
entries, each with a `bucket_key` in its high bits and a rank in its low bits. The index's members are the rows of those
entries, in the same order. A row's candidates are then a few ranges of members, so a bucket takes memory in proportion
to its rows and not to its pairs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import Flags, Ints, IntsOut, UInt32s, UInt32sOut, inline, kernel
from polars_sketch.core.spans import offsets_of
from polars_sketch.kinds.toolkit.sorting import count_below
from polars_sketch.search.set_summaries import MAX_ROWS, ROW_BITS, SetSummaries
from polars_sketch.search.tasks import CancelCheck, run_cancellable


class Ranges(NamedTuple):
    """Ranges of members. Range i gives `rows[i]` the candidates `members[starts[i] : starts[i] + lengths[i]]`."""

    rows: UInt32sOut
    starts: IntsOut
    lengths: UInt32sOut

    @staticmethod
    def allocate(count: int) -> "Ranges":
        return Ranges(np.empty(count, np.uint32), np.empty(count, np.int64), np.empty(count, np.uint32))

    def select(self, selection: Flags | slice) -> "Ranges":
        """Return a copy of some of the ranges, so that the original arrays can be freed."""
        return Ranges(self.rows[selection].copy(), self.starts[selection].copy(), self.lengths[selection].copy())


class Index(NamedTuple):
    """The members of one index, and the ranges of candidates among them."""

    members: UInt32s
    ranges: Sequence[Ranges]


class Candidates(NamedTuple):
    """The members and ranges of all indexes. The ranges are grouped by row."""

    members: UInt32s
    offsets: Ints  # The ranges of row i are those from `offsets[i]` up to `offsets[i + 1]`.
    starts: IntsOut
    lengths: UInt32sOut

    def ranges_of(self, is_selected: Flags) -> Ranges:
        counts = np.diff(self.offsets)
        rows, is_selected_range = np.flatnonzero(is_selected).astype(np.uint32), np.repeat(is_selected, counts)
        return Ranges(
            np.repeat(rows, counts[is_selected]), self.starts[is_selected_range], self.lengths[is_selected_range]
        )


def combine_indexes(indexes: Sequence[Index], row_count: int) -> Candidates:
    """Concatenate the members of several indexes, and group their ranges by row."""
    bases = offsets_of([len(index.members) for index in indexes])
    ranges_with_bases = [
        (ranges, int(base)) for index, base in zip(indexes, bases, strict=False) for ranges in index.ranges
    ]
    counts = np.zeros(row_count, np.int64)
    for ranges, _ in ranges_with_bases:
        np.add.at(counts, ranges.rows, 1)
    offsets = offsets_of(counts)
    members = np.concatenate([index.members for index in indexes])
    candidates = Candidates(members, offsets, np.empty(offsets[-1], np.int64), np.empty(offsets[-1], np.uint32))
    for ranges, base in ranges_with_bases:
        _scatter_ranges(ranges, base, counts, candidates)
    return candidates


@kernel
def _scatter_ranges(ranges: Ranges, base: int, free_counts: IntsOut, out: Candidates) -> None:
    """Copy each range to the next free position of its row in `out`.

    `free_counts` has the number of free positions left for each row. `base` is where this index's members start in
    `out.members`.
    """
    for at in range(len(ranges.rows)):
        row = ranges.rows[at]
        position = out.offsets[row + 1] - free_counts[row]
        out.starts[position], out.lengths[position] = base + ranges.starts[at], ranges.lengths[at]
        free_counts[row] -= 1


@inline
def position_in(entries: Ints, key: int, rank: int) -> int:
    """Return the number of entries that sort before the entry with this key and rank."""
    return count_below(entries, key << ROW_BITS | rank)


def band_candidates(summaries: SetSummaries, check_cancelled: CancelCheck) -> Candidates:
    """Return, for each row, the rows of lower rank that share the key of at least one band with it."""
    rows_by_rank = summaries.rows_by_rank

    def index_of(keys: UInt32s) -> Index:
        entries = np.empty(len(rows_by_rank), np.int64)
        _write_entries(keys, rows_by_rank, entries)
        entries.sort()
        members, ranges = np.empty(len(rows_by_rank), np.uint32), Ranges.allocate(len(rows_by_rank))
        member_count, range_count = _list_buckets(entries, rows_by_rank, summaries.has_two_sides, members, ranges)
        return Index(members[:member_count].copy(), [ranges.select(slice(range_count))])

    return combine_indexes(
        run_cancellable(index_of, summaries.summary_arrays.keys, check_cancelled), len(summaries.sets)
    )


@kernel
def _write_entries(keys: UInt32s, rows_by_rank: Ints, entries: IntsOut) -> None:
    """Write the entry of each rank, given the key of each row."""
    for rank in range(len(rows_by_rank)):
        entries[rank] = keys[rows_by_rank[rank]] << ROW_BITS | rank


@kernel
def _list_buckets(
    entries: Ints, rows_by_rank: Ints, has_two_sides: bool, members: UInt32sOut, ranges: Ranges
) -> tuple[int, int]:
    """Write the members and ranges of the buckets that have more than one row. Return the number of each."""
    member_count = range_count = start = 0
    for stop in range(1, len(entries) + 1):
        if stop < len(entries) and entries[stop] >> ROW_BITS + 1 == entries[start] >> ROW_BITS + 1:
            continue
        bucket, start = entries[start:stop], stop
        if len(bucket) == 1:
            continue
        for at in range(len(bucket)):
            partner_key, rank = bucket[at] >> ROW_BITS ^ has_two_sides, bucket[at] & MAX_ROWS
            row = members[member_count + at] = rows_by_rank[rank]
            first, end = position_in(bucket, partner_key, 0), position_in(bucket, partner_key, rank)
            ranges.rows[range_count], ranges.starts[range_count] = row, member_count + first
            ranges.lengths[range_count] = end - first
            range_count += end > first
        member_count += len(bucket)
    return member_count, range_count
