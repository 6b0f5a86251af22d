"""For each row, the rows of a lower rank that it may pair with.

An index is a sorted array of entries, each a `bucket_key` above a rank. Its members are those entries' rows. So a row's
candidates are a few ranges of members, and a bucket of any size takes room only in proportion to its rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import Flags, Ints, IntsOut, UInt32s, UInt32sOut, inline, kernel
from polars_sketch.core.spans import offsets_of
from polars_sketch.kinds.toolkit.sorting import count_below
from polars_sketch.search.set_summaries import MAX_ROWS, ROW_BITS, SetSummaries
from polars_sketch.search.tasks import Watch, run_watched


class Ranges(NamedTuple):
    """Each gives a row the candidates `members[start : start + length]`."""

    rows: UInt32sOut
    starts: IntsOut
    lengths: UInt32sOut

    @staticmethod
    def room_for(count: int) -> "Ranges":
        return Ranges(np.empty(count, np.uint32), np.empty(count, np.int64), np.empty(count, np.uint32))

    def only(self, kept: Flags | slice) -> "Ranges":
        """A copy, which lets go of the rest."""
        return Ranges(self.rows[kept].copy(), self.starts[kept].copy(), self.lengths[kept].copy())


class Index(NamedTuple):
    members: UInt32s
    ranges: Sequence[Ranges]


class Candidates(NamedTuple):
    """The ranges of all indexes, row by row."""

    members: UInt32s
    offsets: Ints  # Of each row among the ranges.
    starts: IntsOut
    lengths: UInt32sOut

    def ranges_of(self, is_wanted: Flags) -> Ranges:
        counts = np.diff(self.offsets)
        rows, kept = np.flatnonzero(is_wanted).astype(np.uint32), np.repeat(is_wanted, counts)
        return Ranges(np.repeat(rows, counts[is_wanted]), self.starts[kept], self.lengths[kept])


def by_row(indexes: Sequence[Index], count: int) -> Candidates:
    """Put the indexes of a search of so many rows together."""
    bases = offsets_of([len(index.members) for index in indexes])
    parts = [(ranges, int(base)) for index, base in zip(indexes, bases, strict=False) for ranges in index.ranges]
    counts = np.zeros(count, np.int64)
    for ranges, _ in parts:
        np.add.at(counts, ranges.rows, 1)
    offsets = offsets_of(counts)
    members = np.concatenate([index.members for index in indexes])
    candidates = Candidates(members, offsets, np.empty(offsets[-1], np.int64), np.empty(offsets[-1], np.uint32))
    for ranges, base in parts:
        _deal_out(ranges, base, counts, candidates)
    return candidates


@kernel
def _deal_out(ranges: Ranges, base: int, unfilled: IntsOut, out: Candidates) -> None:
    """Copy each range to a free place of its row, of which `unfilled` counts the rest. Its members begin at `base`."""
    for at in range(len(ranges.rows)):
        row = ranges.rows[at]
        place = out.offsets[row + 1] - unfilled[row]
        out.starts[place], out.lengths[place] = base + ranges.starts[at], ranges.lengths[at]
        unfilled[row] -= 1


@inline
def position_in(entries: Ints, key: int, rank: int) -> int:
    """How many entries come before the one of this key and rank."""
    return count_below(entries, key << ROW_BITS | rank)


def band_candidates(survey: SetSummaries, watch: Watch) -> Candidates:
    """The candidates that share a band with each row."""
    ranked = survey.ranked

    def index_of(keys: UInt32s) -> Index:
        entries = np.empty(len(ranked), np.int64)
        _write_entries(keys, ranked, entries)
        entries.sort()
        members, ranges = np.empty(len(ranked), np.uint32), Ranges.room_for(len(ranked))
        member_count, range_count = _list_buckets(entries, ranked, survey.has_two_sides, members, ranges)
        return Index(members[:member_count].copy(), [ranges.only(slice(range_count))])

    return by_row(run_watched(index_of, survey.summary_arrays.keys, watch), len(survey.sets))


@kernel
def _write_entries(keys: UInt32s, ranked: Ints, entries: IntsOut) -> None:
    """Write the entry of each rank, given the key of each row."""
    for rank in range(len(ranked)):
        entries[rank] = keys[ranked[rank]] << ROW_BITS | rank


@kernel
def _list_buckets(
    entries: Ints, ranked: Ints, has_two_sides: bool, members: UInt32sOut, ranges: Ranges
) -> tuple[int, int]:
    """Write the members and the ranges of the buckets with more than one row, and return how many there are of each."""
    member_count = range_count = start = 0
    for stop in range(1, len(entries) + 1):
        if stop < len(entries) and entries[stop] >> ROW_BITS + 1 == entries[start] >> ROW_BITS + 1:
            continue
        bucket, start = entries[start:stop], stop
        if len(bucket) == 1:
            continue
        for at in range(len(bucket)):
            wanted, rank = bucket[at] >> ROW_BITS ^ has_two_sides, bucket[at] & MAX_ROWS
            row = members[member_count + at] = ranked[rank]
            first, end = position_in(bucket, wanted, 0), position_in(bucket, wanted, rank)
            ranges.rows[range_count], ranges.starts[range_count] = row, member_count + first
            ranges.lengths[range_count] = end - first
            range_count += end > first
        member_count += len(bucket)
    return member_count, range_count
