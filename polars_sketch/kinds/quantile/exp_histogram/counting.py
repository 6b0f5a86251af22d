"""Counting a group's values and stored buckets, in an array with a cell for every bucket that there can be.

Only the cells that were touched are read and cleared afterwards, and a bitmap of them gives their order.
"""

import math
from typing import NamedTuple

import numpy as np

from polars_sketch.core.jit import INFINITY_BITS, INT_MAX, Bytes, Ints, IntsOut, i64, inline, kernel, u64
from polars_sketch.core.memory import float_of, stack_ints, trailing_zeros
from polars_sketch.core.spans import Output, SpanArrays
from polars_sketch.kinds.contract import Headers
from polars_sketch.kinds.quantile.exp_histogram import body as stored
from polars_sketch.kinds.quantile.exp_histogram.indexing import (
    HIGHEST_INDEX,
    LOWEST_INDEX,
    MAX_SCALE,
    cell_table,
    index_of,
    normal_index_of,
)
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, body_at
from polars_sketch.kinds.toolkit.varints import read_varint, write_varint

_BELOW_ALL, _ZERO, _ABOVE_ALL, _FIRST_CELL = range(4)
_RUN = 256
_LEAST_NORMAL_BITS = 1 << 52
_ROWS_TO_SETTLE = 32  # After so many rows for each bucket, a new bucket is rare, and a branch is the cheaper way.


class Scratch(NamedTuple):
    cells: IntsOut  # Zeroed: three special counts, the negative buckets and the positive ones.
    marks: IntsOut  # Zeroed: a bit for each cell.
    marked_words: IntsOut  # Zeroed: a bit for each word of `marks`.
    touched: IntsOut
    counts: IntsOut
    cell_table: Ints

    @staticmethod
    def of(scale: int, most_buckets: int) -> "Scratch":
        size = _FIRST_CELL + 2 * _span(MAX_SCALE - scale)
        cells, marks, marked_words = (np.zeros((size >> bits) + 1, np.int64) for bits in (0, 6, 12))
        touched, counts = np.empty((2, min(most_buckets, size) + 1), np.int64)
        return Scratch(cells, marks, marked_words, touched, counts, cell_table())


@inline
def _span(shift: int) -> int:
    return (HIGHEST_INDEX >> shift) - (LOWEST_INDEX >> shift) + 1


@inline
def _add(scratch: Scratch, used: int, cell: int, count: int) -> int:
    scratch.touched[used], before = cell, scratch.cells[cell]
    scratch.cells[cell] = before + count
    return used + (before == 0)


@inline
def _add_stored(scratch: Scratch, used: int, scale: int, body: Bytes) -> int:
    at, shift, lowering = stored.VARINTS, MAX_SCALE - scale, stored.scale_of(body) - scale
    for cell in range(_FIRST_CELL):
        count, at = read_varint(body, at)
        used = _add(scratch, used, cell, count) if count else used
    for side in range(2):
        length, at = read_varint(body, at)
        index, first = 0, _FIRST_CELL + side * _span(shift) - (LOWEST_INDEX >> shift)
        for bucket in range(length):
            index, count, at = stored.read_bucket(body, at, index, bucket == 0)
            used = _add(scratch, used, first + (index >> lowering), count)
    return used


@inline
def _add_values(
    scratch: Scratch, used: int, shift: int, values: Ints, weights: Ints, cells: IntsOut
) -> tuple[int, float, float]:
    """Also gives the least and the greatest finite value. `cells` is room for a run of rows."""
    least, greatest = math.inf, -math.inf
    negative = _FIRST_CELL - (LOWEST_INDEX >> shift)
    positive, table = negative + _span(shift), scratch.cell_table
    for start in range(0, len(values), _RUN):
        run, smallest, largest, lowest, highest = values[start : start + _RUN], INT_MAX, 0, INT_MAX, -INT_MAX
        # These loops take vector instructions, as if no number were infinite or subnormal.
        for at in range(len(run)):
            size_bits, key = run[at] & INT_MAX, run[at] ^ run[at] >> 63 & INT_MAX
            smallest, largest = min(smallest, size_bits if size_bits else INT_MAX), max(largest, size_bits)
            lowest, highest = min(lowest, key), max(highest, key)
        for at in range(len(run)):
            cell = (negative if run[at] < 0 else positive) + (normal_index_of(run[at] & INT_MAX, table) >> shift)
            cells[at] = cell if run[at] & INT_MAX else _ZERO
        if smallest >= _LEAST_NORMAL_BITS and largest < INFINITY_BITS:
            least = min(least, float_of(lowest ^ lowest >> 63 & INT_MAX))
            greatest = max(greatest, float_of(highest ^ highest >> 63 & INT_MAX))
        else:
            for at in range(len(run)):
                size_bits = run[at] & INT_MAX
                if size_bits == INFINITY_BITS:
                    cells[at] = _BELOW_ALL if run[at] < 0 else _ABOVE_ALL
                    continue
                least, greatest = min(least, float_of(run[at])), max(greatest, float_of(run[at]))
                if size_bits:
                    cells[at] = (negative if run[at] < 0 else positive) + (index_of(size_bits, table) >> shift)
        if len(weights):
            for at in range(len(run)):
                used = _add(scratch, used, cells[at], weights[start + at])
        elif start > _ROWS_TO_SETTLE * used:
            for at in range(len(run)):
                if scratch.cells[cells[at]]:
                    scratch.cells[cells[at]] += 1
                else:
                    used = _add(scratch, used, cells[at], 1)
        else:
            for at in range(len(run)):
                used = _add(scratch, used, cells[at], 1)
    return used, least, greatest


@inline
def _collect(scratch: Scratch, used: int, shift: int) -> tuple[int, int]:
    """Leave the indices in order in `touched`, and clear their cells. Returns how many are negative, and in all."""
    marks, marked_words = scratch.marks, scratch.marked_words
    for at in range(used):
        cell = scratch.touched[at]
        marks[cell >> 6] |= i64(u64(cell >= _FIRST_CELL) << u64(cell & 63))
        marked_words[cell >> 12] |= i64(u64(1) << u64(cell >> 6 & 63))
    negatives = found = 0
    for top in range(len(marked_words)):
        words, marked_words[top] = u64(marked_words[top]), 0
        while words:
            word, words = 64 * top + trailing_zeros(words), words & words - u64(1)
            bits, marks[word] = u64(marks[word]), 0
            while bits:
                cell, bits = 64 * word + trailing_zeros(bits), bits & bits - u64(1)
                is_negative = cell < _FIRST_CELL + _span(shift)
                first_of_side = _FIRST_CELL if is_negative else _FIRST_CELL + _span(shift)
                scratch.touched[found] = cell - first_of_side + (LOWEST_INDEX >> shift)
                scratch.counts[found], scratch.cells[cell] = scratch.cells[cell], 0
                negatives, found = negatives + is_negative, found + 1
    return negatives, found


@inline
def _join_pairs(indices: IntsOut, counts: IntsOut, negatives: int, found: int) -> tuple[int, int]:
    """Go one scale down."""
    kept = kept_negatives = 0
    for at in range(found):
        index = indices[at] >> 1
        if at == 0 or at == negatives or index != indices[kept - 1]:
            indices[kept], counts[kept], kept = index, counts[at], kept + 1
        else:
            counts[kept - 1] += counts[at]
        kept_negatives = kept if at < negatives else kept_negatives
    return kept_negatives, kept


@kernel
def extend(
    output_headers: Headers,
    input_sketches: SpanArrays,
    input_offsets: Ints,
    values: Ints,
    weights: Ints,
    groups: Ints,
    scratch: Scratch,
    out: Output,
) -> None:
    """Write each group's body, at the finest scale that its priors have and that leaves few enough buckets.

    `values` are the bits of floats without NaN, and `weights` is empty if each counts once. The scratch's cells and
    marks are zero before and after.
    """
    indices, counts, cells = scratch.touched, scratch.counts, stack_ints(_RUN)
    for group in range(len(output_headers)):
        scale, own, at = (
            output_headers[group].extra,
            slice(groups[group], groups[group + 1]),
            out.offsets[group] + HEADER_SIZE,
        )
        for row in range(input_offsets[group], input_offsets[group + 1]):
            scale = min(scale, stored.scale_of(body_at(input_sketches, row)))
        used, least, greatest = _add_values(scratch, 0, MAX_SCALE - scale, values[own], weights[own], cells)
        for row in range(input_offsets[group], input_offsets[group + 1]):
            used = _add_stored(scratch, used, scale, body_at(input_sketches, row))
            own_least, own_greatest = stored.extremes_of(body_at(input_sketches, row))
            least, greatest = min(least, own_least), max(greatest, own_greatest)
        if used:
            negatives, found = _collect(scratch, used, MAX_SCALE - scale)
            while found > output_headers[group].k:
                (negatives, found), scale = _join_pairs(indices, counts, negatives, found), scale - 1
            at = stored.write_start(out.data, at, scale, least, greatest)
            for cell in range(_FIRST_CELL):
                at, scratch.cells[cell] = write_varint(out.data, at, scratch.cells[cell]), 0
            at = stored.write_buckets(out.data, at, indices[:negatives], counts[:negatives])
            at = stored.write_buckets(out.data, at, indices[negatives:found], counts[negatives:found])
        out.offsets[group + 1] = at
