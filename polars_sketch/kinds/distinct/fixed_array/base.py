"""Validating, building and merging for the kinds with a fixed array of cells."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from polars_sketch.core.jit import BytesOut, Floats, FloatsOut, IntRowsOut, Ints, helper, kernel
from polars_sketch.core.memory import write_bytes, zeroed
from polars_sketch.core.spans import Output, SpanArrays, Spans
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.kinds.contract import Headers, HeadersOut, SketchArrays, Sketches
from polars_sketch.kinds.distinct.fixed_array import rules
from polars_sketch.kinds.distinct.hll.estimator import from_registers
from polars_sketch.kinds.interfaces import CountsDistinct
from polars_sketch.kinds.toolkit import faults, intervals
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, EnvelopedKind, body_at, words_at
from polars_sketch.kinds.toolkit.extending import merged
from polars_sketch.kinds.toolkit.pairs import interleave
from polars_sketch.kinds.toolkit.sorting import count_shared, sort_buffers_for
from polars_sketch.kinds.toolkit.sparse_or_dense import DENSE, Group, check_hashes, list_hashes, list_or_fill


def classic_weight(load: Floats, start: float) -> Floats:
    """Return the weight of a classic estimator in a blend with a small-range estimator.

    The classic formula is valid from a load of `start` values for each cell. Its weight rises from 0 there to 1 at
    twice that load, because an abrupt switch would bias the estimate.
    """
    return np.clip(load / start - 1, 0, 1)


class FixedArrayKind(EnvelopedKind, CountsDistinct):
    """A distinct counter with a fixed array of cells. `rule` is the type of its cells, from `rules.py`."""

    token = Token.HASH
    rule: ClassVar[int]

    @abstractmethod
    def cell_bytes(self, k: Ints) -> Ints:
        """Return the size of the array in bytes, for each value of the size parameter."""

    @abstractmethod
    def from_cells(self, headers: Headers, totals: Floats, small_range_stats: Floats, z: float) -> intervals.Estimates:
        """Return the estimate and its bounds for dense sketches, from the statistics that `summaries` returns."""

    def sparse_limit(self, k: Ints) -> Ints:
        """Return the maximum number of hashes in a sparse sketch: as many as fit in the array, and at least 8."""
        return np.maximum(self.cell_bytes(k) // 8, 8)

    def check(self, sketches: Sketches) -> None:
        _check(self.rule, sketches.arrays, *self._sizes_and_limits(sketches.headers))

    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        sizes, limits = self._sizes_and_limits(output_headers)
        entries = input_sketches.entries_per_group(input_offsets) + np.diff(group_offsets)
        capacity = (HEADER_SIZE + np.maximum(8 * np.minimum(entries, limits), sizes * (entries > limits))).sum()
        inputs = input_sketches.arrays, input_offsets, tokens.rows, group_offsets
        buffers = sort_buffers_for(limits.max(), entries.max())
        return Spans.written_by(
            _extend, len(output_headers), capacity, self.rule, output_headers, *inputs, sizes, limits, buffers
        )

    def estimate(self, sketches: Sketches) -> Floats:
        return self._estimates(sketches, 0.0)[0]

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        _, lower, upper = self._estimates(sketches, z)
        return lower, upper

    def _estimates(self, sketches: Sketches, z: float) -> Floats:
        """Return three rows: the estimates, the lower bounds and the upper bounds.

        They are exact for sparse sketches.
        """
        estimates = np.tile((sketches.spans.sizes - HEADER_SIZE) / 8, (3, 1))
        if (dense := sketches.headers["dense"]).any():
            estimates[:, dense] = self.from_cells(sketches[dense].headers, *self.summaries(sketches[dense]), z)
        return estimates

    def summaries(self, dense_sketches: Sketches) -> tuple[Floats, Floats]:
        """Return the two statistics of each dense sketch that `_summarise` computes."""
        totals, small_range_stats = np.empty((2, len(dense_sketches)))
        _summarise(self.rule, dense_sketches.spans.arrays, totals, small_range_stats)
        return totals, small_range_stats

    def union_estimate(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> Floats:
        """Return the estimated distinct count of each pair's union."""
        return self.estimate(Sketches(merged(self, output_headers, *interleave(left, right)), output_headers))

    def exact_where_sparse(
        self, left: Sketches, right: Sketches, overlap: Floats, union: Floats
    ) -> tuple[Floats, Floats]:
        """Overwrite `overlap` and `union` with exact counts where both sketches are sparse, and return them."""
        _compare_sparse(left.arrays, right.arrays, overlap, union)
        return overlap, union

    def _sizes_and_limits(self, headers: Headers) -> tuple[Ints, Ints]:
        k = headers["k"].astype(np.int64)
        return self.cell_bytes(k), self.sparse_limit(k)


@kernel
def _check(rule: int, sketches: SketchArrays, cell_bytes: Ints, limits: Ints) -> None:
    """Validate each body, and set `fault` and `entries`. A dense sketch's `entries` is its sparse limit plus one."""
    for row in range(len(sketches.sizes)):
        body, header = body_at(sketches, row), sketches.headers[row]
        if header.dense:
            header.entries = limits[row] + 1
            is_valid = len(body) == cell_bytes[row] and rules.are_valid(rule, header, body)
        else:
            is_valid = check_hashes(sketches, row, limits[row])
        header.fault = faults.VALID if is_valid else faults.BAD_CONTENT


class _Scratch(NamedTuple):
    rule: int
    buffers: IntRowsOut
    out: BytesOut
    start: int  # The cells are filled in place, where the body starts in `out`.
    cell_bytes: int


@helper
def _fill_dense(group: Group, scratch: _Scratch) -> None:
    """Build the group's cells in the output, from its input sketches and its tokens."""
    cells = zeroed(scratch.out, scratch.start, scratch.cell_bytes)
    for row in group.rows:
        if group.input_sketches.headers[row].dense:
            rules.add_cells(scratch.rule, cells, body_at(group.input_sketches, row))
        else:
            rules.add_hashes(scratch.rule, group.output_header, cells, words_at(group.input_sketches, row))
    if len(group.tokens):
        rules.add_hashes(scratch.rule, group.output_header, cells, group.tokens)


@kernel
def _extend(
    rule: int,
    output_headers: HeadersOut,
    input_sketches: SketchArrays,
    input_offsets: Ints,
    hashes: Ints,
    group_offsets: Ints,
    cell_bytes: Ints,
    limits: Ints,
    buffers: IntRowsOut,
    out: Output,
) -> None:
    """Write each group's body, and set `dense` in its output header. `buffers` must fit the longest sparse list."""
    for group_id in range(len(output_headers)):
        rows = range(input_offsets[group_id], input_offsets[group_id + 1])
        group_hashes = hashes[group_offsets[group_id] : group_offsets[group_id + 1]]
        group = Group(output_headers[group_id], input_sketches, rows, group_hashes, limits[group_id])
        start = out.offsets[group_id] + HEADER_SIZE
        count = list_or_fill(
            group, _Scratch(rule, buffers, out.data, start, cell_bytes[group_id]), list_hashes, _fill_dense
        )
        output_headers[group_id].dense = count == DENSE
        if count == DENSE:
            out.offsets[group_id + 1] = start + cell_bytes[group_id]
        else:
            write_bytes(out.data, start, buffers[0][:count])
            out.offsets[group_id + 1] = start + 8 * count


@kernel
def _summarise(rule: int, spans: SpanArrays, totals: FloatsOut, small_range_stats: FloatsOut) -> None:
    """Write to `totals` the statistic that each dense sketch's classic estimator uses.

    `small_range_stats` receives a statistic for counts that are too small for that estimator: the number of set bits
    for PCSA, the HyperLogLog estimate for LogLog, and the number of non-empty cells for MinCount. Bitmap kinds have
    none.
    """
    for row in range(len(spans.sizes)):
        cells = body_at(spans, row)
        totals[row] = rules.total(rule, cells)
        if rule == rules.RANK_BITMAPS:
            small_range_stats[row] = rules.count_bits(cells)
        elif rule == rules.HIGHEST_RANKS:
            small_range_stats[row] = from_registers(cells)
        elif rule == rules.MINIMA:
            small_range_stats[row] = rules.compare_minima(cells, cells)[1]


@kernel
def _compare_sparse(
    left_sketches: SketchArrays, right_sketches: SketchArrays, overlap: FloatsOut, union: FloatsOut
) -> None:
    """Overwrite `overlap` and `union` with exact counts for each pair in which both sketches are sparse."""
    for row in range(len(left_sketches.sizes)):
        if not left_sketches.headers[row].dense and not right_sketches.headers[row].dense:
            left = words_at(left_sketches, row)
            right = words_at(right_sketches, row)
            overlap[row] = count_shared(left, right)
            union[row] = len(left) + len(right) - overlap[row]
