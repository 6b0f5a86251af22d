"""Split-block Bloom filters, as in Parquet: a value sets one bit in each of the eight words of one block.

While that takes less room, the body is the values' sorted tokens instead.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import (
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
from polars_sketch.core.memory import address_of, prefetch, set_bits, view_i64, write_bytes, zeroed
from polars_sketch.core.spans import Output, Spans
from polars_sketch.core.threads import even_slices, run_all
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.core.vectors import is_in_bloom_block, set_in_bloom_block
from polars_sketch.kinds.contract import Headers, HeadersOut, SketchArrays, Sketches
from polars_sketch.kinds.interfaces import FillsUp, TestsMembership
from polars_sketch.kinds.parameters import LEAST, OF_SMALLER_SKETCH, Parameter
from polars_sketch.kinds.toolkit import faults, intervals
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, EnvelopedKind, body_at, words_at
from polars_sketch.kinds.toolkit.sorting import ascends, count_below, offer_up_to, settle, workspace

MAX_LG_BLOCKS = 25
MAX_CAPACITY = 2**32 - 1
_BLOCK_SIZE = 32
_LOOK_AHEAD = 24
_DIGITS = 6  # Of a rate, which is kept as a float32.


def false_positive_rate(values: Any, blocks: Any) -> Floats:
    """A block has a Poisson number j of the values, and then lets another pass with probability (1 - (31/32)^j)^8."""
    passing = sum(math.comb(8, n) * (-1) ** n * np.exp(values / blocks * ((31 / 32) ** n - 1)) for n in range(9))
    return np.maximum(passing, 0)


def shape_for(capacity: int, fpp: float) -> tuple[int, int]:
    """A header's size, which is log2 of the blocks, and its second parameter, which holds both of these."""
    # The margins leave room for chance, so that a full filter's measured rate is within its promise too.
    rates = false_positive_rate(np.array(capacity + 3 * math.sqrt(capacity)), 2.0 ** np.arange(MAX_LG_BLOCKS + 1))
    if rates[-1] > 0.9 * fpp:
        raise SketchError(f"a bloom filter takes 1 GiB at most, too little for capacity={capacity} at fpp={fpp}")
    return int(np.argmax(rates <= 0.9 * fpp)), capacity << 31 | int(np.float32(fpp).view(np.int32))


class Bloom(EnvelopedKind, TestsMembership, FillsUp):
    """Putze, Sanders and Singler (2007), "Cache-, hash- and space-efficient Bloom filters"."""

    name = "bloom"
    code = 22
    token = Token.BLOOM
    size = Parameter("lg_blocks", 0, MAX_LG_BLOCKS, in_merge=LEAST)
    extra = Parameter("capacity and fpp", 1 << 31, 2**63 - 1, in_merge=OF_SMALLER_SKETCH)
    seeded = False

    @property
    def builds_in_parts(self) -> bool:
        return False  # Each part would take a whole filter's memory.

    def parameters(self, headers: Headers) -> Mapping[str, NDArray[Any]]:
        bits, which = np.unique(headers["extra"] & 2**31 - 1, return_inverse=True)
        rates = np.char.mod(f"%.{_DIGITS}g", bits.astype(np.int32).view(np.float32)).astype(np.float64)
        return {"capacity": headers["extra"] >> 31, "fpp": rates[which]}

    def check(self, sketches: Sketches) -> None:
        _check(sketches.arrays)

    def extend(self, targets: HeadersOut, priors: Sketches, prior_groups: Ints, tokens: Tokens, groups: Ints) -> Spans:
        limits, entries = (
            _BLOCK_SIZE // 8 << targets["k"].astype(np.int64),
            priors.entries_in(prior_groups) + np.diff(groups),
        )
        capacity = (HEADER_SIZE + 8 * np.minimum(entries, limits)).sum()
        inputs = priors.arrays, prior_groups, tokens.rows, groups, workspace(limits.max(), entries.max())
        return Spans.written_by(_extend, len(targets), capacity, targets, *inputs)

    def contains(self, sketches: Sketches, which: Ints, tokens: Tokens) -> Flags:
        found = np.empty(len(which), np.bool_)
        run_all(
            lambda rows: _probe(sketches.arrays, which[rows], tokens.rows[rows], found[rows]), even_slices(len(which))
        )
        return found

    def estimate(self, sketches: Sketches) -> Floats:
        counted = _count_from(sketches.once(_unset_bits), 2.0 ** sketches.headers["k"])
        return np.where(sketches.headers["dense"], counted, sketches.headers["entries"])

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        headers, zeros, blocks = sketches.headers, sketches.once(_unset_bits), 2.0 ** sketches.headers["k"]
        # A filter with no zero left gets the spread of one that has nearly none.
        fewest, most = intervals.score(zeros, _dispersion(_count_from(np.maximum(zeros, 1), blocks), blocks), z)
        lower, upper = (
            np.where(headers["dense"], _count_from(one, blocks), headers["entries"]) for one in (most, fewest)
        )
        return lower, upper

    def false_positive_rates(self, sketches: Sketches) -> Floats:
        values = np.minimum(self.estimate(sketches), 1e18)
        return sketches.headers["dense"] * false_positive_rate(values, 2.0 ** sketches.headers["k"])


def _unset_bits(sketches: Sketches) -> Floats:
    """It means nothing for a filter that still lists its tokens."""
    ones = np.zeros(len(sketches), np.int64)
    _count_ones(sketches.arrays, ones)
    return 256 * 2.0 ** sketches.headers["k"] - ones


def _count_from(zeros: Floats, blocks: Floats) -> Floats:
    """The values that leave so many bits unset on average, as each sets a given bit with chance 1 / (32 blocks)."""
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(256 * blocks / zeros, 1)) / -np.log1p(-1 / (32 * blocks))


def _dispersion(values: Floats, blocks: Floats) -> Floats:
    """The variance of the number of unset bits, over its mean."""
    chance = 1 / (32 * blocks)
    unset = np.exp(values * np.log1p(-chance))

    def covariance(both: Any) -> Floats:
        """Of two bits that one value sets together with chance `both`, over the chance that one stays unset."""
        return unset * np.expm1(values * (np.log1p(both - 2 * chance) - 2 * np.log1p(-chance)))

    # A bit can be set together with the 224 in the other words of its block, and with none of the rest.
    return np.maximum(1 - unset + 224 * covariance(chance / 32) + (256 * blocks - 225) * covariance(0), 0)


@inline
def _block_at(token: int, lg_blocks: int) -> int:
    return (token >> 58 - lg_blocks) * _BLOCK_SIZE


@inline
def _add_tokens(blocks: BytesOut, lg_blocks: int, tokens: Ints) -> None:
    for at in range(len(tokens)):
        prefetch(address_of(blocks) + _block_at(tokens[min(at + _LOOK_AHEAD, len(tokens) - 1)], lg_blocks))
        if tokens[at]:
            set_in_bloom_block(blocks, _block_at(tokens[at], lg_blocks), tokens[at])


@inline
def _add_blocks(blocks: BytesOut, others: Bytes, halvings: int) -> None:
    """Neighbouring blocks of a larger filter fall together."""
    words, more = view_i64(blocks, 0, len(blocks) >> 3), view_i64(others, 0, len(others) >> 3)
    for at in range(len(more) if halvings == 0 else 0):
        words[at] |= more[at]
    for at in range(len(more) if halvings else 0):
        words[at >> 2 + halvings << 2 | at & 3] |= more[at]


@helper
def _ones_in(body: Bytes) -> int:
    words, ones = view_i64(body, 0, len(body) >> 3), 0
    for at in range(len(words)):
        ones += set_bits(u64(words[at]))
    return ones


@kernel
def _count_ones(sketches: SketchArrays, ones: IntsOut) -> None:
    for row in range(len(ones)):
        ones[row] = _ones_in(body_at(sketches, row))


@kernel
def _check(sketches: SketchArrays) -> None:
    for row in range(len(sketches.sizes)):
        header, size, words = sketches.headers[row], len(body_at(sketches, row)), words_at(sketches, row)
        sound = size == _BLOCK_SIZE << header.k
        if not header.dense:
            sound = size == 8 * len(words) and size <= _BLOCK_SIZE << header.k and ascends(words, 1 << 58)
        header.entries, header.fault = len(words) + header.dense, faults.SOUND if sound else faults.BAD_CONTENT


@kernel
def _extend(
    targets: HeadersOut,
    priors: SketchArrays,
    prior_groups: Ints,
    tokens: Ints,
    groups: Ints,
    work: IntRowsOut,
    out: Output,
) -> None:
    for group in range(len(targets)):
        lg_blocks, rows = i64(targets[group].k), range(prior_groups[group], prior_groups[group + 1])
        own, start, limit = tokens[groups[group] : groups[group + 1]], out.offsets[group] + HEADER_SIZE, 4 << lg_blocks
        total, count = len(own), 0
        for row in rows:
            total, count = total + priors.headers[row].entries, -1 if priors.headers[row].dense else count
        if total > limit:
            blocks = zeroed(out.data, start, _BLOCK_SIZE << lg_blocks)
            for row in rows:
                if priors.headers[row].dense:
                    _add_blocks(blocks, body_at(priors, row), priors.headers[row].k - lg_blocks)
                else:
                    _add_tokens(blocks, lg_blocks, words_at(priors, row))
            _add_tokens(blocks, lg_blocks, own)
            # A value sets eight bits at most, so most large groups need no sort.
            count = -1 if count < 0 or _ones_in(blocks) > 8 * limit else 0
        for row in rows:
            count = offer_up_to(work, count, limit, words_at(priors, row)) if count >= 0 else count
        count = settle(work, offer_up_to(work, count, limit, own) if count >= 0 else count, limit)
        targets[group].dense = count < 0
        write_bytes(out.data, start, work[0][: max(count, 0)])
        out.offsets[group + 1] = start + 8 * (limit if count < 0 else count)


@kernel
def _probe(sketches: SketchArrays, which: Ints, tokens: Ints, found: FlagsOut) -> None:
    start = 0
    while start < len(tokens):
        row, stop = which[start], len(tokens) if len(sketches.sizes) == 1 else start + 1
        body, lg_blocks, words = body_at(sketches, row), i64(sketches.headers[row].k), words_at(sketches, row)
        for at in range(start, stop if sketches.headers[row].dense else start):
            prefetch(address_of(body) + _block_at(tokens[min(at + _LOOK_AHEAD, stop - 1)], lg_blocks))
            found[at] = is_in_bloom_block(body, _block_at(tokens[at], lg_blocks), tokens[at])
        for at in range(start, start if sketches.headers[row].dense else stop):
            found[at] = words[min(count_below(words, tokens[at]), len(words) - 1)] == tokens[at]
        start = stop
