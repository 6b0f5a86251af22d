"""Counting a group's values and input buckets in an array that has a cell for every possible bucket.

Only the cells that were touched are read and cleared afterwards. A bitmap of those cells gives their sorted order.
"""

import math
from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import INFINITY_BITS, INT_MAX, Bytes, Ints, IntsOut, i64, inline, kernel, u64
from polars_sketch.core.memory import float_of, stack_ints, trailing_zeros
from polars_sketch.core.spans import Output, SpanArrays, prefetch_next_span
from polars_sketch.kinds.contract import Headers
from polars_sketch.kinds.quantile.exp_histogram import body as stored
from polars_sketch.kinds.quantile.exp_histogram.indexing import (
    HIGHEST_INDEX,
    LOWEST_INDEX,
    MAX_SCALE,
    index_of,
    mantissa_table,
    normal_index_of,
)
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, body_at
from polars_sketch.kinds.toolkit.varints import read_varint, write_varint

_NEGATIVE_INFINITY, _ZERO, _POSITIVE_INFINITY, _FIRST_CELL = range(4)
_BLOCK_SIZE = 256
_MIN_NORMAL_BITS = 1 << 52
# After this many rows for each bucket, new buckets are rare, so a branch is cheaper than branch-free code.
_ROWS_PER_BUCKET_TO_BRANCH = 32


class Scratch(NamedTuple):
    """Scratch space for one group at a time. The first three arrays are all zeros between groups."""

    cells: IntsOut  # The counts of -inf, zero and inf, then of the negative buckets, then of the positive buckets.
    touched_bits: IntsOut  # A bit for each cell.
    touched_words: IntsOut  # A bit for each word of `touched_bits`.
    touched: IntsOut
    counts: IntsOut
    mantissa_table: Ints

    @staticmethod
    def allocate(scale: int, max_buckets: int) -> "Scratch":
        size = _FIRST_CELL + 2 * _buckets_per_sign(MAX_SCALE - scale)
        cells, touched_bits, touched_words = (np.zeros((size >> bits) + 1, np.int64) for bits in (0, 6, 12))
        touched, counts = np.empty((2, min(max_buckets, size) + 1), np.int64)
        return Scratch(cells, touched_bits, touched_words, touched, counts, mantissa_table())


@inline
def _buckets_per_sign(shift: int) -> int:
    """Return the number of possible positive buckets at the scale `MAX_SCALE - shift`."""
    return (HIGHEST_INDEX >> shift) - (LOWEST_INDEX >> shift) + 1


@inline
def _add_to_cell(scratch: Scratch, touched_count: int, cell: int, count: int) -> int:
    """Add `count` to a cell, and list the cell in `scratch.touched` if it was zero. Return the new `touched_count`."""
    scratch.touched[touched_count], old_count = cell, scratch.cells[cell]
    scratch.cells[cell] = old_count + count
    return touched_count + (old_count == 0)


@inline
def _add_body(scratch: Scratch, touched_count: int, scale: int, body: Bytes) -> int:
    """Add a serialized body's counts to the cells, downscaled to `scale`. Return the new number of touched cells."""
    at, shift, scale_drop = stored.VARINTS, MAX_SCALE - scale, stored.scale_of(body) - scale
    for cell in range(_FIRST_CELL):
        count, at = read_varint(body, at)
        touched_count = _add_to_cell(scratch, touched_count, cell, count) if count else touched_count
    for side in range(2):
        length, at = read_varint(body, at)
        index, cell_of_index_0 = 0, _FIRST_CELL + side * _buckets_per_sign(shift) - (LOWEST_INDEX >> shift)
        bucket = 0
        while bucket < length:
            word = stored.read_short_buckets(body, at, bucket, length)
            if word:
                for _ in range(stored.SHORT_BUCKETS):
                    index, count, word = index + (word & 0xFF), word >> 8 & 0xFF, word >> 16
                    touched_count = _add_to_cell(scratch, touched_count, cell_of_index_0 + (index >> scale_drop), count)
                at, bucket = at + 8, bucket + stored.SHORT_BUCKETS
            else:
                index, count, at = stored.read_bucket(body, at, index, bucket == 0)
                touched_count = _add_to_cell(scratch, touched_count, cell_of_index_0 + (index >> scale_drop), count)
                bucket += 1
    return touched_count


@inline
def _add_values(
    scratch: Scratch, touched_count: int, shift: int, values: Ints, weights: Ints, cells: IntsOut
) -> tuple[int, float, float]:
    """Add values to the cells. Return the new number of touched cells, and the finite minimum and maximum.

    `cells` is scratch space for the cell indices of one block of rows.
    """
    minimum, maximum = math.inf, -math.inf
    negative_base = _FIRST_CELL - (LOWEST_INDEX >> shift)
    positive_base, table = negative_base + _buckets_per_sign(shift), scratch.mantissa_table
    for start in range(0, len(values), _BLOCK_SIZE):
        block = values[start : start + _BLOCK_SIZE]
        min_magnitude = INT_MAX
        max_magnitude = 0
        min_key = INT_MAX
        max_key = -INT_MAX
        # These loops vectorise by assuming that no number is infinite or subnormal. A block that has one is redone.
        for i in range(len(block)):
            magnitude_bits, key = block[i] & INT_MAX, block[i] ^ block[i] >> 63 & INT_MAX
            min_magnitude = min(min_magnitude, magnitude_bits if magnitude_bits else INT_MAX)
            max_magnitude = max(max_magnitude, magnitude_bits)
            min_key, max_key = min(min_key, key), max(max_key, key)
        for i in range(len(block)):
            cell = (negative_base if block[i] < 0 else positive_base) + (
                normal_index_of(block[i] & INT_MAX, table) >> shift
            )
            cells[i] = cell if block[i] & INT_MAX else _ZERO
        if min_magnitude >= _MIN_NORMAL_BITS and max_magnitude < INFINITY_BITS:
            minimum = min(minimum, float_of(min_key ^ min_key >> 63 & INT_MAX))
            maximum = max(maximum, float_of(max_key ^ max_key >> 63 & INT_MAX))
        else:
            for i in range(len(block)):
                magnitude_bits = block[i] & INT_MAX
                if magnitude_bits == INFINITY_BITS:
                    cells[i] = _NEGATIVE_INFINITY if block[i] < 0 else _POSITIVE_INFINITY
                    continue
                minimum, maximum = min(minimum, float_of(block[i])), max(maximum, float_of(block[i]))
                if magnitude_bits:
                    cells[i] = (negative_base if block[i] < 0 else positive_base) + (
                        index_of(magnitude_bits, table) >> shift
                    )
        if len(weights):
            for i in range(len(block)):
                touched_count = _add_to_cell(scratch, touched_count, cells[i], weights[start + i])
        elif start > _ROWS_PER_BUCKET_TO_BRANCH * touched_count:
            for i in range(len(block)):
                if scratch.cells[cells[i]]:
                    scratch.cells[cells[i]] += 1
                else:
                    touched_count = _add_to_cell(scratch, touched_count, cells[i], 1)
        else:
            for i in range(len(block)):
                touched_count = _add_to_cell(scratch, touched_count, cells[i], 1)
    return touched_count, minimum, maximum


@inline
def _collect_buckets(scratch: Scratch, touched_count: int, shift: int) -> tuple[int, int]:
    """Move the touched buckets in sorted order to `scratch.touched` and `scratch.counts`, and clear their cells.

    The negative buckets come first. Returns their number, and the total number of buckets.
    """
    touched_bits, touched_words = scratch.touched_bits, scratch.touched_words
    for i in range(touched_count):
        cell = scratch.touched[i]
        touched_bits[cell >> 6] |= i64(u64(cell >= _FIRST_CELL) << u64(cell & 63))
        touched_words[cell >> 12] |= i64(u64(1) << u64(cell >> 6 & 63))
    negatives = bucket_count = 0
    for top in range(len(touched_words)):
        words, touched_words[top] = u64(touched_words[top]), 0
        while words:
            word, words = 64 * top + trailing_zeros(words), words & words - u64(1)
            bits, touched_bits[word] = u64(touched_bits[word]), 0
            while bits:
                cell, bits = 64 * word + trailing_zeros(bits), bits & bits - u64(1)
                is_negative = cell < _FIRST_CELL + _buckets_per_sign(shift)
                first_of_side = _FIRST_CELL if is_negative else _FIRST_CELL + _buckets_per_sign(shift)
                scratch.touched[bucket_count] = cell - first_of_side + (LOWEST_INDEX >> shift)
                scratch.counts[bucket_count], scratch.cells[cell] = scratch.cells[cell], 0
                negatives, bucket_count = negatives + is_negative, bucket_count + 1
    return negatives, bucket_count


@inline
def _downscale(indices: IntsOut, counts: IntsOut, negatives: int, bucket_count: int) -> tuple[int, int]:
    """Lower the scale by one, by joining pairs of buckets. Return the new numbers of negative and of all buckets."""
    new_count = new_negatives = 0
    for i in range(bucket_count):
        index = indices[i] >> 1
        if i == 0 or i == negatives or index != indices[new_count - 1]:
            indices[new_count], counts[new_count], new_count = index, counts[i], new_count + 1
        else:
            counts[new_count - 1] += counts[i]
        new_negatives = new_count if i < negatives else new_negatives
    return new_negatives, new_count


@kernel
def extend(
    output_headers: Headers,
    input_sketches: SpanArrays,
    input_offsets: Ints,
    values: Ints,
    weights: Ints,
    group_offsets: Ints,
    scratch: Scratch,
    out: Output,
) -> None:
    """Write each group's body, at the highest scale that its input sketches allow and that leaves few enough buckets.

    `values` holds the bits of floats, none of them NaN. `weights` is empty if each value counts once. The scratch's
    cells and bitmaps are zero before and after the call.
    """
    indices, counts, cells = scratch.touched, scratch.counts, stack_ints(_BLOCK_SIZE)
    for group in range(len(output_headers)):
        scale = output_headers[group].extra
        token_rows = slice(group_offsets[group], group_offsets[group + 1])
        at = out.offsets[group] + HEADER_SIZE
        for row in range(input_offsets[group], input_offsets[group + 1]):
            scale = min(scale, stored.scale_of(body_at(input_sketches, row)))
        touched_count, minimum, maximum = _add_values(
            scratch, 0, MAX_SCALE - scale, values[token_rows], weights[token_rows], cells
        )
        for row in range(input_offsets[group], input_offsets[group + 1]):
            prefetch_next_span(input_sketches, row)
            touched_count = _add_body(scratch, touched_count, scale, body_at(input_sketches, row))
            input_minimum, input_maximum = stored.extremes_of(body_at(input_sketches, row))
            minimum, maximum = min(minimum, input_minimum), max(maximum, input_maximum)
        if touched_count:
            negatives, bucket_count = _collect_buckets(scratch, touched_count, MAX_SCALE - scale)
            while bucket_count > output_headers[group].k:
                (negatives, bucket_count), scale = _downscale(indices, counts, negatives, bucket_count), scale - 1
            at = stored.write_prefix(out.data, at, scale, minimum, maximum)
            for cell in range(_FIRST_CELL):
                at, scratch.cells[cell] = write_varint(out.data, at, scratch.cells[cell]), 0
            at = stored.write_buckets(out.data, at, indices[:negatives], counts[:negatives])
            at = stored.write_buckets(out.data, at, indices[negatives:bucket_count], counts[negatives:bucket_count])
        out.offsets[group + 1] = at
