"""What the kinds with a fixed array share: validating, building and merging."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from polars_sketch.core.jit import Flags, Floats, FloatsOut, IntRowsOut, Ints, kernel
from polars_sketch.core.memory import write_bytes, zeroed
from polars_sketch.core.spans import Output, SpanArrays, Spans, group_sums, span_at
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.kinds.contract import Headers, HeadersOut, SketchArrays, Sketches
from polars_sketch.kinds.distinct.fixed_array import rules
from polars_sketch.kinds.distinct.hll.estimator import from_registers
from polars_sketch.kinds.interfaces import CountsDistinct
from polars_sketch.kinds.toolkit import faults, intervals
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, EnvelopedKind, bodies_of, body_at, words_at
from polars_sketch.kinds.toolkit.extending import followed_by, merged
from polars_sketch.kinds.toolkit.pairs import interleave
from polars_sketch.kinds.toolkit.sorting import (
    NO_CEILING,
    ascends,
    count_shared,
    hashes_at,
    offer_up_to,
    settle,
    workspace,
)


def classic_share(load: Floats, start: float) -> Floats:
    """The weight of a classic formula, which holds from `start` values a cell. A jump would bias the estimate."""
    return np.clip(load / start - 1, 0, 1)


class FixedArrayKind(EnvelopedKind, CountsDistinct):
    token = Token.HASH
    rule: ClassVar[int]

    @abstractmethod
    def cell_bytes(self, k: Ints) -> Ints:
        """The size of the array."""

    @abstractmethod
    def from_cells(self, headers: Headers, totals: Floats, extras: Floats, z: float) -> intervals.Estimates:
        """The estimate and its bounds for dense sketches, from what `_summarise` gives."""

    def sparse_limit(self, k: Ints) -> Ints:
        """As many hashes as fit in the cells' room, and at least a handful."""
        return np.maximum(self.cell_bytes(k) // 8, 8)

    def check(self, sketches: Sketches) -> None:
        _check(self.rule, sketches.arrays, *self._shapes(sketches.headers))

    def extend(self, targets: HeadersOut, priors: Sketches, prior_groups: Ints, tokens: Tokens, groups: Ints) -> Spans:
        parts, part_groups = followed_by(bodies_of(priors.spans), prior_groups, Spans.cut(tokens.rows, 8 * groups))
        return self._combine(targets, parts, np.insert(priors.headers["dense"], prior_groups[1:], False), part_groups)

    def estimate(self, sketches: Sketches) -> Floats:
        return self._estimates(sketches, 0.0)[0]

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        _, lower, upper = self._estimates(sketches, z)
        return lower, upper

    def _estimates(self, sketches: Sketches, z: float) -> Floats:
        found = np.tile((sketches.spans.sizes - HEADER_SIZE) / 8, (3, 1))
        if (dense := sketches.headers["dense"]).any():
            found[:, dense] = self.from_cells(sketches[dense].headers, *self.summaries(sketches[dense]), z)
        return found

    def summaries(self, dense: Sketches) -> tuple[Floats, Floats]:
        totals, extras = np.empty((2, len(dense)))
        _summarise(self.rule, dense.spans.arrays, totals, extras)
        return totals, extras

    def union_estimate(self, targets: HeadersOut, left: Sketches, right: Sketches) -> Floats:
        return self.estimate(Sketches(merged(self, targets, *interleave(left, right)), targets))

    def exact_where_sparse(
        self, left: Sketches, right: Sketches, overlap: Floats, union: Floats
    ) -> tuple[Floats, Floats]:
        _compare_sparse(left.arrays, right.arrays, overlap, union)
        return overlap, union

    def _shapes(self, headers: Headers) -> tuple[Ints, Ints]:
        k = headers["k"].astype(np.int64)
        return self.cell_bytes(k), self.sparse_limit(k)

    def _combine(self, targets: HeadersOut, parts: Spans, dense: Flags, groups: Ints) -> Spans:
        sizes, limits = self._shapes(targets)
        hashes = group_sums(parts.sizes * ~dense, groups) // 8
        may_be_dense = (hashes > limits) | (group_sums(dense, groups) > 0)
        capacity = (HEADER_SIZE + np.maximum(8 * np.minimum(hashes, limits), sizes * may_be_dense)).sum()
        arguments = parts.arrays, dense, groups, sizes, limits, workspace(limits.max(), hashes.max())
        return Spans.written_by(_combine, len(targets), capacity, self.rule, targets, *arguments)


@kernel
def _check(rule: int, sketches: SketchArrays, cell_bytes: Ints, limits: Ints) -> None:
    for row in range(len(sketches.sizes)):
        body, header = body_at(sketches, row), sketches.headers[row]
        if header.dense:
            sound = len(body) == cell_bytes[row] and rules.are_sound(rule, header, body)
        else:
            hashes = words_at(sketches, row)
            sound = len(body) == 8 * len(hashes) and len(hashes) <= limits[row] and ascends(hashes, NO_CEILING)
        header.fault = faults.SOUND if sound else faults.BAD_CONTENT


@kernel
def _combine(
    rule: int,
    targets: HeadersOut,
    spans: SpanArrays,
    dense: Flags,
    groups: Ints,
    cell_bytes: Ints,
    limits: Ints,
    work: IntRowsOut,
    out: Output,
) -> None:
    """One body from each group of parts, which are cells or else hashes in any order."""
    for group in range(len(targets)):
        parts, count = range(groups[group], groups[group + 1]), 0
        for part in parts:
            if dense[part]:
                count = -1
        for part in parts:
            if count >= 0:
                count = offer_up_to(work, count, limits[group], hashes_at(spans, part))
        count, start = settle(work, count, limits[group]), out.offsets[group] + HEADER_SIZE
        targets[group].dense = count < 0
        if count >= 0:
            write_bytes(out.data, start, work[0, :count])
            out.offsets[group + 1] = start + 8 * count
            continue
        cells = zeroed(out.data, start, cell_bytes[group])
        for part in parts:
            if dense[part]:
                rules.add_cells(rule, cells, span_at(spans, part))
            else:
                rules.add_hashes(rule, targets[group], cells, hashes_at(spans, part))
        out.offsets[group + 1] = start + len(cells)


@kernel
def _summarise(rule: int, spans: SpanArrays, totals: FloatsOut, extras: FloatsOut) -> None:
    """The classic total, and a second figure for counts that are too small for it."""
    for row in range(len(spans.sizes)):
        cells = body_at(spans, row)
        totals[row] = rules.total(rule, cells)
        if rule == rules.RANK_BITMAPS:
            extras[row] = rules.count_bits(cells)
        elif rule == rules.HIGHEST_RANKS:
            extras[row] = from_registers(cells)
        elif rule == rules.MINIMA:
            extras[row] = rules.compare_minima(cells, cells)[1]


@kernel
def _compare_sparse(sketches: SketchArrays, others: SketchArrays, overlap: FloatsOut, union: FloatsOut) -> None:
    for row in range(len(sketches.sizes)):
        if not sketches.headers[row].dense and not others.headers[row].dense:
            left = words_at(sketches, row)
            right = words_at(others, row)
            overlap[row] = count_shared(left, right)
            union[row] = len(left) + len(right) - overlap[row]
