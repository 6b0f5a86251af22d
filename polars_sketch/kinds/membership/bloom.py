"""Split-block Bloom filters, as in Parquet: a value sets one bit in each of the eight words of one block.

A filter stores its sorted tokens instead, as long as they take no more space than the blocks.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import (
    INT_MAX,
    Bytes,
    BytesOut,
    Flags,
    FlagsOut,
    Floats,
    IntRowsOut,
    Ints,
    IntsOut,
    helper,
    i64,
    inline,
    kernel,
    u64,
)
from polars_sketch.core.memory import address_of, count_set_bits, prefetch, view_i64, view_u8, write_bytes, zeroed
from polars_sketch.core.spans import Output, Spans
from polars_sketch.core.threads import even_slices, run_all
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.core.vectors import is_in_bloom_block, set_in_bloom_block
from polars_sketch.kinds.contract import Headers, HeadersOut, SketchArrays, Sketches
from polars_sketch.kinds.interfaces import FillsUp, TestsMembership
from polars_sketch.kinds.parameters import LEAST, OF_SMALLER_SKETCH, Parameter
from polars_sketch.kinds.toolkit import faults, intervals
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, EnvelopedKind, body_at, words_at
from polars_sketch.kinds.toolkit.sorting import ascends, count_below, sort_buffers_for
from polars_sketch.kinds.toolkit.sparse_or_dense import DENSE, Group, fill_or_list, list_hashes

MAX_LG_BLOCKS = 25
MAX_CAPACITY = 2**32 - 1
_BLOCK_SIZE = 32
_WORDS_PER_BLOCK = _BLOCK_SIZE // 8  # In 64-bit words. A sparse filter may list this many tokens for each block.
_BITS_PER_VALUE = 8
_TOKEN_BITS = 58
_LOOK_AHEAD = 24  # A block is prefetched this many tokens before it is needed.
_FPP_BITS = 31  # A header's `extra` has `fpp` as a positive float32 in these low bits, and the capacity above them.
_MARGIN = 0.9  # A filter is sized for this fraction of its `fpp`.
_DIGITS = 6  # The significant digits to which `fpp` is reported, since it is stored as a float32.


def false_positive_rate(values: Any, blocks: Any) -> Floats:
    """Return the false positive rate of a filter with these numbers of values and blocks.

    The number of values j in a block is Poisson distributed. The block then has a false positive rate of (1 -
    (31/32)^j)^8.
    """
    rate = sum(math.comb(8, n) * (-1) ** n * np.exp(values / blocks * ((31 / 32) ** n - 1)) for n in range(9))
    return np.maximum(rate, 0)


def shape_for(capacity: int, fpp: float) -> tuple[int, int]:
    """Return a header's `k` (log2 of the number of blocks) and its `extra`, which packs `capacity` and `fpp`."""
    # The margins allow for random variation, so that a full filter's measured rate also stays within `fpp`.
    rates = false_positive_rate(np.array(capacity + 3 * math.sqrt(capacity)), 2.0 ** np.arange(MAX_LG_BLOCKS + 1))
    if rates[-1] > _MARGIN * fpp:
        raise SketchError(f"a bloom filter takes 1 GiB at most, too little for capacity={capacity} at fpp={fpp}")
    return int(np.argmax(rates <= _MARGIN * fpp)), capacity << _FPP_BITS | int(np.float32(fpp).view(np.int32))


class Bloom(EnvelopedKind, TestsMembership, FillsUp):
    """Putze, Sanders and Singler (2007), "Cache-, hash- and space-efficient Bloom filters"."""

    name = "bloom"
    code = 22
    token = Token.BLOOM
    size = Parameter("lg_blocks", 0, MAX_LG_BLOCKS, in_merge=LEAST)
    extra = Parameter("capacity and fpp", 1 << _FPP_BITS, INT_MAX, in_merge=OF_SMALLER_SKETCH)
    seeded = False

    @property
    def builds_in_segments(self) -> bool:
        return False  # Each segment would take the memory of a whole filter.

    def parameters(self, headers: Headers) -> Mapping[str, NDArray[Any]]:
        bits, rate_indices = np.unique(headers["extra"] & (1 << _FPP_BITS) - 1, return_inverse=True)
        rates = np.char.mod(f"%.{_DIGITS}g", bits.astype(np.int32).view(np.float32)).astype(np.float64)
        return {"capacity": headers["extra"] >> _FPP_BITS, "fpp": rates[rate_indices]}

    def check(self, sketches: Sketches) -> None:
        _check(sketches.arrays)

    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        limits = _WORDS_PER_BLOCK << output_headers["k"].astype(np.int64)
        entries = input_sketches.entries_per_group(input_offsets) + np.diff(group_offsets)
        capacity = (HEADER_SIZE + 8 * np.minimum(entries, limits)).sum()
        inputs = (
            input_sketches.arrays,
            input_offsets,
            tokens.rows,
            group_offsets,
            sort_buffers_for(limits.max(), entries.max()),
        )
        return Spans.written_by(_extend, len(output_headers), capacity, output_headers, *inputs)

    def contains(self, sketches: Sketches, sketch_indices: Ints, tokens: Tokens) -> Flags:
        is_present = np.empty(len(sketch_indices), np.bool_)
        run_all(
            lambda rows: _probe(sketches.arrays, sketch_indices[rows], tokens.rows[rows], is_present[rows]),
            even_slices(len(sketch_indices)),
        )
        return is_present

    def estimate(self, sketches: Sketches) -> Floats:
        estimates = _estimate_from_zeros(sketches.cached(_unset_bits), 2.0 ** sketches.headers["k"])
        return np.where(sketches.headers["dense"], estimates, sketches.headers["entries"])

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        headers, zeros, blocks = sketches.headers, sketches.cached(_unset_bits), 2.0 ** sketches.headers["k"]
        # A filter with no unset bit gets the variance of a filter with one.
        min_zeros, max_zeros = intervals.score(
            zeros, _dispersion(_estimate_from_zeros(np.maximum(zeros, 1), blocks), blocks), z
        )
        lower, upper = (
            np.where(headers["dense"], _estimate_from_zeros(zero_count, blocks), headers["entries"])
            for zero_count in (max_zeros, min_zeros)
        )
        return lower, upper

    def false_positive_rates(self, sketches: Sketches) -> Floats:
        values = np.minimum(self.estimate(sketches), 1e18)
        return sketches.headers["dense"] * false_positive_rate(values, 2.0 ** sketches.headers["k"])


def _unset_bits(sketches: Sketches) -> Floats:
    """Return each filter's number of unset bits. The result is meaningless for a sparse filter."""
    ones = np.zeros(len(sketches), np.int64)
    _count_ones(sketches.arrays, ones)
    return 256 * 2.0 ** sketches.headers["k"] - ones


def _estimate_from_zeros(zeros: Floats, blocks: Floats) -> Floats:
    """Return the number of values that leaves `zeros` bits unset on average.

    Each value sets a given bit with probability 1 / (32 blocks).
    """
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(256 * blocks / zeros, 1)) / -np.log1p(-1 / (32 * blocks))


def _dispersion(values: Floats, blocks: Floats) -> Floats:
    """Return the variance of the number of unset bits, divided by its mean."""
    probability = 1 / (32 * blocks)
    unset = np.exp(values * np.log1p(-probability))

    def covariance(joint_probability: Any) -> Floats:
        """Return the covariance of two bits, divided by the probability that a bit stays unset.

        `joint_probability` is the probability that one value sets both bits.
        """
        return unset * np.expm1(values * (np.log1p(joint_probability - 2 * probability) - 2 * np.log1p(-probability)))

    # One value can set a bit together with any of the 224 bits in its block's other words, but with no other bit.
    return np.maximum(1 - unset + 224 * covariance(probability / 32) + (256 * blocks - 225) * covariance(0), 0)


@inline
def _block_at(token: int, lg_blocks: int) -> int:
    """Return the byte offset of a token's block."""
    return (token >> _TOKEN_BITS - lg_blocks) * _BLOCK_SIZE


@inline
def _add_tokens(blocks: BytesOut, lg_blocks: int, tokens: Ints) -> None:
    for i in range(len(tokens)):
        prefetch(address_of(blocks) + _block_at(tokens[min(i + _LOOK_AHEAD, len(tokens) - 1)], lg_blocks))
        if tokens[i]:
            set_in_bloom_block(blocks, _block_at(tokens[i], lg_blocks), tokens[i])


@inline
def _add_blocks(blocks: BytesOut, input_blocks: Bytes, halvings: int) -> None:
    """Merge a filter that is 2^`halvings` times as large into `blocks`. Its neighbouring blocks fall together."""
    words, input_words = view_i64(blocks, 0, len(blocks) >> 3), view_i64(input_blocks, 0, len(input_blocks) >> 3)
    if halvings == 0:
        for i in range(len(input_words)):
            words[i] |= input_words[i]
    else:
        for i in range(len(input_words)):
            block, word = i >> 2, i & 3
            words[_WORDS_PER_BLOCK * (block >> halvings) + word] |= input_words[i]


@helper
def _ones_in(body: Bytes) -> int:
    words, ones = view_i64(body, 0, len(body) >> 3), 0
    for i in range(len(words)):
        ones += count_set_bits(u64(words[i]))
    return ones


@kernel
def _count_ones(sketches: SketchArrays, ones: IntsOut) -> None:
    """Count the set bits of each body."""
    for row in range(len(ones)):
        ones[row] = _ones_in(body_at(sketches, row))


@kernel
def _check(sketches: SketchArrays) -> None:
    """Validate each body, and set `fault` and `entries`. A dense filter's `entries` is its sparse limit plus one."""
    for row in range(len(sketches.sizes)):
        header, size, words = sketches.headers[row], len(body_at(sketches, row)), words_at(sketches, row)
        is_valid = size == _BLOCK_SIZE << header.k
        if not header.dense:
            is_valid = size == 8 * len(words) and size <= _BLOCK_SIZE << header.k and ascends(words, 1 << _TOKEN_BITS)
        header.entries, header.fault = len(words) + header.dense, faults.VALID if is_valid else faults.BAD_CONTENT


class _Scratch(NamedTuple):
    buffers: IntRowsOut
    out: BytesOut
    start: int  # The blocks are filled in place, where the body starts in `out`.


@helper
def _fill_dense(group: Group, scratch: _Scratch) -> None:
    """Build the group's blocks in the output, from its input sketches and its tokens."""
    input_sketches, lg_blocks = group.input_sketches, i64(group.output_header.k)
    blocks = zeroed(scratch.out, scratch.start, _BLOCK_SIZE << lg_blocks)
    for row in group.rows:
        if input_sketches.headers[row].dense:
            _add_blocks(blocks, body_at(input_sketches, row), input_sketches.headers[row].k - lg_blocks)
        else:
            _add_tokens(blocks, lg_blocks, words_at(input_sketches, row))
    _add_tokens(blocks, lg_blocks, group.tokens)


@inline
def _min_distinct(group: Group, scratch: _Scratch) -> int:
    """Return a lower bound on the number of distinct values, from the number of set bits."""
    return _ones_in(view_u8(scratch.out, scratch.start, _BLOCK_SIZE << group.output_header.k)) // _BITS_PER_VALUE


@kernel
def _extend(
    output_headers: HeadersOut,
    input_sketches: SketchArrays,
    input_offsets: Ints,
    tokens: Ints,
    group_offsets: Ints,
    buffers: IntRowsOut,
    out: Output,
) -> None:
    """Write each group's body, and set `dense` in its output header. `buffers` must fit the longest sparse list."""
    for group_id in range(len(output_headers)):
        rows = range(input_offsets[group_id], input_offsets[group_id + 1])
        group_tokens = tokens[group_offsets[group_id] : group_offsets[group_id + 1]]
        group = Group(
            output_headers[group_id], input_sketches, rows, group_tokens, _WORDS_PER_BLOCK << output_headers[group_id].k
        )
        start = out.offsets[group_id] + HEADER_SIZE
        count = fill_or_list(group, _Scratch(buffers, out.data, start), list_hashes, _fill_dense, _min_distinct)
        output_headers[group_id].dense = count == DENSE
        if count == DENSE:
            out.offsets[group_id + 1] = start + (_BLOCK_SIZE << output_headers[group_id].k)
        else:
            write_bytes(out.data, start, buffers[0][:count])
            out.offsets[group_id + 1] = start + 8 * count


@kernel
def _probe(sketches: SketchArrays, sketch_indices: Ints, tokens: Ints, is_present: FlagsOut) -> None:
    """Write whether each token is in its filter. No filter may be empty.

    If there is only one filter, all tokens go through one tight loop.
    """
    start = 0
    while start < len(tokens):
        row, stop = sketch_indices[start], len(tokens) if len(sketches.sizes) == 1 else start + 1
        body, lg_blocks, words = body_at(sketches, row), i64(sketches.headers[row].k), words_at(sketches, row)
        if sketches.headers[row].dense:
            for i in range(start, stop):
                prefetch(address_of(body) + _block_at(tokens[min(i + _LOOK_AHEAD, stop - 1)], lg_blocks))
                is_present[i] = is_in_bloom_block(body, _block_at(tokens[i], lg_blocks), tokens[i])
        else:
            for i in range(start, stop):
                is_present[i] = words[min(count_below(words, tokens[i]), len(words) - 1)] == tokens[i]
        start = stop
