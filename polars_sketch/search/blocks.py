"""A third way to find candidates, which rules out many rows at once. It loses no pair.

Log lines of different templates share buckets, and with short shingles they have no rare tokens either. But once the
rows are sorted by cluster, a block of consecutive rows lacks the tokens of all other templates. A row shares no more
tokens with any row of a block than with the union of the block's sets. That bounds its Jaccard index with all of them.

There are blocks of three sizes, and the large ones are tested first. A smaller block gives a tighter bound, because its
union has fewer of the ids and numbers that vary within a template. The unions are stored as Bloom filters with one hash
function. A node holds the filters of 64 consecutive blocks of one size, bit-sliced: a token hashes to one word, which
has a bit for each block. So one lookup for each token tests all 64 blocks.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import Ints, IntsOut, UInt32s, UInt32sOut, helper, i64, inline, kernel, u64
from polars_sketch.core.memory import compare_and_swap, leading_zeros, load_acquire, scale_to, stack_ints
from polars_sketch.core.spans import bytes_of, offsets_of
from polars_sketch.search.checking import ROUNDING, WORK_DONE
from polars_sketch.search.set_summaries import ROW_BITS, SetSummaries
from polars_sketch.search.sets import SLOTS, SetArrays, SetScratch, distinct_tokens_of, tokens_of
from polars_sketch.search.tasks import CancelCheck, run_cancellable, slices_by_size

_NODE_BITS = 6  # A node has 64 blocks, one for each bit of a word.
_BLOCK_BITS = 4, 7, 10  # Blocks have 16, 128 or 1,024 rows.
# A filter's bits for each token of its rows. Similar rows repeat most tokens, so far fewer than a quarter are set.
_BITS_PER_TOKEN = 4
_LOW_BITS_OF_BYTES = 0x0101010101010101
_MAX_BYTE = 255
_LOOKUPS_PER_WORK = 4  # This many lookups in a node take as long as hashing one token.
_NODE_COST = 16  # The work of computing the bounds of a node's blocks from their counts.


class Level(NamedTuple):
    """The blocks of one size."""

    block_bits: int  # A block has `2 ** block_bits` members.
    first_ranks: Ints  # For each block, the lowest rank key of its rows.
    min_sizes: Ints  # For each block, the size of its smallest set.
    node_offsets: Ints  # Where each node starts in `words`.
    words: IntsOut


class Blocks(NamedTuple):
    """Rows in an order that keeps similar ones together, and the unions of blocks of them."""

    sets: SetArrays
    threshold: float
    members: UInt32s
    skip_counts: UInt32sOut  # See `connecting.py`.
    rank_keys: Ints  # For each row, a number that sorts like its rank.
    # For each row, the range of members that has its group and the side that it pairs with. The range is empty for a
    # row that cannot use this index.
    starts: UInt32s
    stops: UInt32s
    small: Level
    medium: Level
    large: Level


class Probe(NamedTuple):
    """One thread's scratch space for testing a row against the blocks."""

    scratch: SetScratch
    state: IntsOut


# The indices of `Probe.state`: the row whose tokens are in the scratch, and their number. For each level there follow
# the node that was tested last, and then the bit mask of its blocks that were not ruled out.
_ROW, _TOKEN_COUNT, _SMALL_NODE, _MEDIUM_NODE, _LARGE_NODE, _STATE_SIZE = 0, 1, 2, 4, 6, 8


def index_blocks(
    summaries: SetSummaries, rows: Ints, check_cancelled: CancelCheck
) -> tuple[Blocks, Callable[[], Probe]]:
    """Index these rows, which must be sorted by group and side. Also return a function that allocates a `Probe`."""
    sets, threshold, sizes = summaries.sets, summaries.threshold * (1 - ROUNDING), summaries.summary_arrays.sizes
    groups_and_sides, rank_keys = summaries.summary_arrays.groups_and_sides, sizes << ROW_BITS | np.arange(len(sets))
    # Dense signatures are compared slot by slot, as in `rare_tokens.py`. The index serves the more common form.
    is_dense = sets.dense[rows]
    if is_dense.mean() > 0.5:
        served_rows, sizes = rows[is_dense], np.full(len(sets), sets.k)
        sets, threshold = replace(sets, form=SLOTS), threshold / (2 - threshold)
    else:
        served_rows = rows = rows[~is_dense]
    starts, stops = np.zeros((2, len(sets)), np.uint32)
    partners = groups_and_sides[served_rows] ^ summaries.has_two_sides
    starts[served_rows] = np.searchsorted(groups_and_sides[rows], partners, "left")
    stops[served_rows] = np.searchsorted(groups_and_sides[rows], partners, "right")
    levels = [_empty_level(bits, rank_keys[rows], sizes[rows]) for bits in _BLOCK_BITS]
    members, skip_counts = rows.astype(np.uint32), np.zeros(len(rows), np.uint32)
    blocks = Blocks(sets.arrays, threshold, members, skip_counts, rank_keys, starts, stops, *levels)
    run_cancellable(
        lambda row_slice: _add_tokens(blocks, row_slice.start, row_slice.stop, sets[rows[row_slice]].scratch()),
        slices_by_size(sets.spans.sizes[rows]),
        check_cancelled,
    )
    longest = sets[rows[sets.spans.sizes[rows].argmax(axis=0, keepdims=True)]]
    return blocks, lambda: Probe(longest.scratch(), np.full(_STATE_SIZE, -1))


def _empty_level(block_bits: int, rank_keys: Ints, sizes: Ints) -> Level:
    """Allocate the filters for blocks of `2 ** block_bits` members, given the rank key and set size of each member."""
    block_starts = np.arange(0, len(sizes), 1 << block_bits)
    node_starts = np.arange(0, len(block_starts), 1 << _NODE_BITS)
    node_tokens = np.add.reduceat(sizes, block_starts[node_starts])
    node_offsets = offsets_of(_BITS_PER_TOKEN * node_tokens // np.diff(node_starts, append=len(block_starts)))
    first_ranks, min_sizes = np.minimum.reduceat(rank_keys, block_starts), np.minimum.reduceat(sizes, block_starts)
    return Level(block_bits, first_ranks, min_sizes, node_offsets, np.zeros(node_offsets[-1], np.int64))


@inline
def _words_of(level: Level, node: int) -> IntsOut:
    return level.words[level.node_offsets[node] : level.node_offsets[node + 1]]


@inline
def _word_of(token: int, words: Ints) -> int:
    return scale_to(u64(token) << u64(1), len(words))


@inline
def _add_to_level(level: Level, member: int, tokens: Ints) -> None:
    """Add tokens to the filter of a member's block. Other threads may be adding to the same node."""
    block = member >> level.block_bits
    # Block 8 i + j has bit i of byte j, which is the order in which `_count_tokens_in_blocks` counts.
    words, bit = _words_of(level, block >> _NODE_BITS), i64(u64(1) << u64(8 * (block & 7) + (block >> 3 & 7)))
    for token in tokens:
        at = _word_of(token, words)
        word = load_acquire(words, at)
        while not word & bit and not compare_and_swap(words, at, word, word | bit):
            word = load_acquire(words, at)


@kernel
def _add_tokens(blocks: Blocks, start: int, stop: int, scratch: SetScratch) -> None:
    """Add the tokens of the members from `start` to `stop` to their blocks."""
    for member in range(start, stop):
        tokens = tokens_of(blocks.sets, i64(blocks.members[member]), scratch)
        _add_to_level(blocks.small, member, tokens)
        _add_to_level(blocks.medium, member, tokens)
        _add_to_level(blocks.large, member, tokens)


@inline
def _count_tokens_in_blocks(words: Ints, tokens: Ints, counts: IntsOut) -> None:
    """Count, for each of a node's 64 blocks, how many of the tokens its filter has.

    One addition counts for eight blocks, each in a byte of its own. So the tokens are taken at most 255 at a time.
    """
    token_words, byte_counts = stack_ints(_MAX_BYTE), stack_ints(8)
    for block in range(64):
        counts[block] = 0
    for start in range(0, len(tokens), _MAX_BYTE):
        some_tokens = tokens[start : start + _MAX_BYTE]
        for at in range(len(some_tokens)):
            token_words[at] = words[u64(_word_of(some_tokens[at], words))]
        for bit in range(8):
            total = 0
            for at in range(len(some_tokens)):
                total += i64(u64(token_words[at]) >> u64(bit)) & _LOW_BITS_OF_BYTES
            byte_counts[bit] = total
        for block in range(64):
            counts[block] += bytes_of(byte_counts)[block]


@helper
def _possible_blocks(level: Level, node: int, tokens: Ints, rank_key: int, threshold: float) -> int:
    """Return a bit mask of a node's blocks that may have a row of lower rank that is a pair with these tokens."""
    shared_counts = stack_ints(64)
    _count_tokens_in_blocks(_words_of(level, node), tokens, shared_counts)
    first, mask = node << _NODE_BITS, u64(0)
    first_ranks, min_sizes = level.first_ranks[first : first + 64], level.min_sizes[first : first + 64]
    for block in range(len(min_sizes)):
        min_union = len(tokens) + max(min_sizes[block] - shared_counts[block], 0)
        mask |= u64((shared_counts[block] >= threshold * min_union) & (first_ranks[block] < rank_key)) << u64(block)
    return i64(mask)


@inline
def _skip_on_level(
    blocks: Blocks, level: Level, node_at: int, probe: Probe, counters: IntsOut, row: int, top: int
) -> int:
    """Skip the blocks of one node that are ruled out. `node_at` is the level's place in the probe's state."""
    state, block = probe.state, top >> level.block_bits
    if state[node_at] != block >> _NODE_BITS:
        tokens, node = probe.scratch.tokens[: state[_TOKEN_COUNT]], block >> _NODE_BITS
        state[node_at] = node
        state[node_at + 1] = _possible_blocks(level, node, tokens, blocks.rank_keys[row], blocks.threshold)
        counters[WORK_DONE] += _NODE_COST + len(tokens) // _LOOKUPS_PER_WORK
    skipped = min(leading_zeros(u64(state[node_at + 1]) << u64(63 - (block & 63))), (block & 63) + 1)
    return min(top, (block - skipped + 1 << level.block_bits) - 1)


@inline
def skip_ruled_out(blocks: Blocks, probe: Probe, counters: IntsOut, row: int, top: int) -> int:
    """Return `top` if that member may be a pair with the row. Otherwise return an earlier member to go on with, or -1.

    None of the members that are passed over is both of lower rank than the row and a pair with it.
    """
    state = probe.state
    if state[_ROW] != row:
        state[_ROW], state[_TOKEN_COUNT] = row, len(distinct_tokens_of(blocks.sets, row, probe.scratch))
        state[_SMALL_NODE] = state[_MEDIUM_NODE] = state[_LARGE_NODE] = -1
        counters[WORK_DONE] += state[_TOKEN_COUNT]
    member = _skip_on_level(blocks, blocks.large, _LARGE_NODE, probe, counters, row, top)
    if member == top:
        member = _skip_on_level(blocks, blocks.medium, _MEDIUM_NODE, probe, counters, row, top)
    if member == top:
        member = _skip_on_level(blocks, blocks.small, _SMALL_NODE, probe, counters, row, top)
    return member
