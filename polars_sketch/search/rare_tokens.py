"""A second way to find candidates, for the rows of crowded buckets: rows that share a rare token. It loses no pair.

Boilerplate text puts many rows into one bucket without making them similar. To avoid that, sort the tokens of each set
by one global order, rarest first. Two sets that share o tokens then have a token in common among the first (size - o +
1) of each. Boilerplate tokens are common, so they sort after that prefix. This is prefix filtering, with the size and
position bounds of PPJoin (Xiao and others, 2011). Any order gives the right pairs, so rough counts of the tokens are
enough.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import Ints, IntsOut, UInt32s, UInt32sOut, i64, inline, kernel, u64
from polars_sketch.core.memory import scale_to
from polars_sketch.core.spans import group_sums, offsets_of
from polars_sketch.kinds.toolkit import merge_sort
from polars_sketch.kinds.toolkit.sorting import count_below
from polars_sketch.search.candidates import Candidates, Index, Ranges, combine_indexes, position_in
from polars_sketch.search.checking import ROUNDING
from polars_sketch.search.set_summaries import MAX_ROWS, ROW_BITS, SetSummaries, bucket_key
from polars_sketch.search.sets import SLOTS, SetArrays, Sets, SetScratch, distinct_tokens_of
from polars_sketch.search.tasks import CancelCheck, run_cancellable, slices_by_size

_SAMPLED_SHARE = 1 / 8  # The share of the rows whose tokens are counted. One thread counts them.
_MIN_COUNTERS = 1 << 16
_TOKEN_BITS = 40  # A token's sort key has this many bits of the token, below its count.
_MAX_COUNT = (1 << 63 - _TOKEN_BITS) - 1
_KEY_BITS = 32


def with_rare_tokens(
    summaries: SetSummaries, candidates: Candidates, bucketed_rows: Ints, check_cancelled: CancelCheck
) -> Candidates:
    """Replace each row's candidates by those that share a rare token with it, if those are fewer.

    `bucketed_rows` has every row that is a member of a bucket, ordered by rank.
    """
    indexes = _indexes_of(summaries, bucketed_rows, check_cancelled)
    candidates_saved = group_sums(candidates.lengths, candidates.offsets)
    for ranges in (ranges for index in indexes for ranges in index.ranges):
        np.subtract.at(candidates_saved, ranges.rows, ranges.lengths.astype(np.int64))
    is_improved = candidates_saved > 0
    unchanged_index = Index(candidates.members, [candidates.ranges_of(~is_improved)])
    new_indexes = [
        Index(index.members, [ranges.select(is_improved[ranges.rows]) for ranges in index.ranges]) for index in indexes
    ]
    return combine_indexes([unchanged_index, *new_indexes], len(is_improved))


def _indexes_of(summaries: SetSummaries, rows: Ints, check_cancelled: CancelCheck) -> list[Index]:
    """Build the indexes of rare tokens: one for sets of tokens, and one for dense signatures if there are any."""
    sets, threshold = summaries.sets, summaries.threshold * (1 - ROUNDING)
    sparse_rows = rows[~sets.dense[rows]]
    indexes = (
        [
            _index_of(
                summaries, sets, sparse_rows, summaries.summary_arrays.sizes[sparse_rows], threshold, check_cancelled
            )
        ]
        if len(sparse_rows)
        else []
    )
    if len(sparse_rows) < len(rows):
        # A dense signature ranks above all sparse ones, and is compared with any other slot by slot. Agreeing in the
        # share t of the slots is a Jaccard index of t / (2 - t) between their sets of slots.
        slots, sizes = replace(sets, form=SLOTS), np.full(len(rows), sets.k)
        members, slot_ranges = _index_of(summaries, slots, rows, sizes, threshold / (2 - threshold), check_cancelled)
        indexes.append(Index(members, [ranges.select(sets.dense[ranges.rows]) for ranges in slot_ranges]))
    return indexes


class _Prefixes(NamedTuple):
    """The rarest tokens of some rows. Here a row's rank is its index in `rows`."""

    rows: Ints
    sizes: Ints
    key_offsets: Ints
    keys: UInt32sOut  # The probing prefix, as `bucket_key`s: with these a row finds the sets that are no larger.
    entry_offsets: Ints
    entries: IntsOut  # The shorter indexing prefix: through these, sets that are no smaller find the row.


def _index_of(
    summaries: SetSummaries, sets: Sets, rows: Ints, sizes: Ints, threshold: float, check_cancelled: CancelCheck
) -> Index:
    """Build the prefix index of these rows, which must be in ascending order of size."""
    key_offsets = offsets_of(sizes - np.ceil(threshold * sizes).astype(np.int64) + 1)
    entry_offsets = offsets_of(sizes - np.ceil(2 * threshold / (1 + threshold) * sizes).astype(np.int64) + 1)
    keys, entries = np.empty(key_offsets[-1], np.uint32), np.empty(entry_offsets[-1], np.int64)
    prefixes = _Prefixes(rows, sizes, key_offsets, keys, entry_offsets, entries)
    counts, slices = _rough_counts(sets, rows, sizes, check_cancelled), slices_by_size(sets.spans.sizes[rows])

    def write_slice(row_slice: slice) -> None:
        scratch = sets[rows[row_slice]].scratch(), np.empty(sizes[row_slice].max(), np.int64)
        _write_prefixes(
            sets.arrays,
            summaries.summary_arrays.groups_and_sides,
            counts,
            row_slice.start,
            row_slice.stop,
            *scratch,
            prefixes,
        )

    run_cancellable(write_slice, slices, check_cancelled)
    entries.sort()
    # The directory tells where the entries with each value of the top bits begin. That saves most of a binary search.
    shift = max(_KEY_BITS - (len(entries) // 8).bit_length(), 1)
    directory = np.append(np.searchsorted(entries, np.arange(1 << _KEY_BITS - shift) << shift + ROW_BITS), len(entries))

    def look_up_slice(row_slice: slice) -> Ranges:
        buffer = Ranges.allocate(key_offsets[row_slice.stop] - key_offsets[row_slice.start])
        range_count = _look_up(
            prefixes, directory, shift, threshold, summaries.has_two_sides, row_slice.start, row_slice.stop, buffer
        )
        return buffer.select(slice(range_count))

    ranges = run_cancellable(look_up_slice, slices, check_cancelled)
    entries &= MAX_ROWS
    return Index(rows.astype(np.uint32)[entries], ranges)


def _rough_counts(sets: Sets, rows: Ints, sizes: Ints, check_cancelled: CancelCheck) -> UInt32s:
    """Count in how many rows of a sample each token occurs.

    Tokens hash to shared counters, about one token per counter.
    """
    is_sampled = np.random.default_rng(0).random(len(rows)) < _SAMPLED_SHARE
    sample, counts = sets[rows[is_sampled]], np.zeros(max(sizes[is_sampled].sum(), _MIN_COUNTERS), np.uint32)
    for row_slice in slices_by_size(sample.spans.sizes):
        check_cancelled()
        _count_tokens(sample[row_slice].arrays, sample[row_slice].scratch(), counts)
    return counts


@inline
def _counter_of(token: int, counts: UInt32s) -> int:
    return scale_to(u64(token) << u64(1), len(counts))


@kernel
def _count_tokens(sets: SetArrays, scratch: SetScratch, counts: UInt32sOut) -> None:
    """Add each row's distinct tokens to their counters, which stop at `_MAX_COUNT`."""
    for row in range(len(sets.sizes)):
        for token in distinct_tokens_of(sets, row, scratch):
            at = _counter_of(token, counts)
            counts[at] = min(counts[at] + 1, _MAX_COUNT)


@kernel
def _write_prefixes(
    sets: SetArrays,
    groups_and_sides: Ints,
    counts: UInt32s,
    start: int,
    stop: int,
    scratch: SetScratch,
    sort_buffer: IntsOut,
    out: _Prefixes,
) -> None:
    """Write the keys and entries of the ranks from `start` to `stop`. `sort_buffer` must hold the largest set."""
    token_mask = (1 << _TOKEN_BITS) - 1
    for rank in range(start, stop):
        row = out.rows[rank]
        tokens = distinct_tokens_of(sets, row, scratch)
        for at in range(len(tokens)):
            tokens[at] = i64(counts[_counter_of(tokens[at], counts)]) << _TOKEN_BITS | tokens[at] & token_mask
        merge_sort.sort(tokens, len(tokens), sort_buffer)
        keys = out.keys[out.key_offsets[rank] : out.key_offsets[rank + 1]]
        for at in range(len(keys)):
            keys[at] = bucket_key(tokens[at], groups_and_sides[row])
        entries = out.entries[out.entry_offsets[rank] : out.entry_offsets[rank + 1]]
        for at in range(len(entries)):
            entries[at] = keys[at] << ROW_BITS | rank


@kernel
def _look_up(
    prefixes: _Prefixes,
    directory: Ints,
    shift: int,
    threshold: float,
    has_two_sides: bool,
    start: int,
    stop: int,
    out: Ranges,
) -> int:
    """Find the candidates of the ranks from `start` to `stop` in the sorted entries.

    Return the number of ranges written.
    """
    count = 0
    for rank in range(start, stop):
        size, keys = prefixes.sizes[rank], prefixes.keys[prefixes.key_offsets[rank] : prefixes.key_offsets[rank + 1]]
        lowest = count_below(prefixes.sizes, i64(threshold * size))
        for position in range(len(keys)):
            partner_key = keys[position] ^ has_two_sides
            base = directory[partner_key >> shift]
            nearby_entries = prefixes.entries[base : directory[(partner_key >> shift) + 1]]
            first = position_in(nearby_entries, partner_key, lowest)
            if position_in(nearby_entries, partner_key, rank) <= first:
                continue
            # If this is the first token that two sets share, they share at most the tokens from here on. That limits
            # the size of the other set.
            largest = i64((size - position) * (1 + threshold) / threshold) - size
            end = position_in(nearby_entries, partner_key, min(count_below(prefixes.sizes, largest + 1), rank))
            if end > first:
                out.rows[count], out.starts[count], out.lengths[count] = prefixes.rows[rank], base + first, end - first
                count += 1
    return count
