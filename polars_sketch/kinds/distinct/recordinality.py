"""Recordinality: Helmi, Lumbroso, Martinez and Viola (2012), "Data streams as random permutations".

A *record* is a hash that was among the k smallest when it first appeared. The body lists all records in order.
Replaying a later sketch's records after those of an earlier sketch therefore gives the same result as a single pass.
"""

import numpy as np

from polars_sketch.core.jit import Floats, IntRowsOut, Ints, IntsOut, kernel
from polars_sketch.core.memory import write_i64
from polars_sketch.core.spans import Output, SpanArrays, Spans, group_sums
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.kinds.contract import Headers, HeadersOut, Sketches
from polars_sketch.kinds.fast_paths import HasPrefilter, Prefilter
from polars_sketch.kinds.interfaces import CountsDistinct
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.toolkit import faults, hash_counts, intervals
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, EnvelopedKind, bodies_of
from polars_sketch.kinds.toolkit.extending import append_to_groups
from polars_sketch.kinds.toolkit.heaps import heapify, sift_down
from polars_sketch.kinds.toolkit.prefilter import HashThresholdPrefilter
from polars_sketch.kinds.toolkit.sorting import NO_THRESHOLD, hashes_at


class Recordinality(EnvelopedKind, CountsDistinct, HasPrefilter):
    """A distinct counter that estimates from the number of records."""

    name = "recordinality"
    code = 8
    token = Token.HASH
    size = Parameter("k", 1, 1 << 22)
    ordered = True

    def check(self, sketches: Sketches) -> None:
        replayed = _find_records(sketches.headers, bodies_of(sketches.spans), np.arange(len(sketches) + 1))
        sketches.headers["fault"] = np.where(replayed.sizes == sketches.spans.sizes, faults.VALID, faults.BAD_CONTENT)

    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        return _find_records(
            output_headers,
            *append_to_groups(
                bodies_of(input_sketches.spans), input_offsets, Spans.cut(tokens.rows, 8 * group_offsets)
            ),
        )

    def prefilter(self, sketches: Sketches) -> Prefilter | None:
        thresholds = np.empty(len(sketches), np.int64)
        _find_records(sketches.headers, bodies_of(sketches.spans), np.arange(len(sketches) + 1), thresholds)
        return HashThresholdPrefilter.if_useful(thresholds)

    def estimate(self, sketches: Sketches) -> Floats:
        records, k = _records_and_k(sketches)
        # Input in an adversarial order can make this overflow to infinity.
        with np.errstate(over="ignore"):
            return np.where(records <= k, records, k * (1 + 1 / k) ** (records - k + 1) - 1)

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        records, k = _records_and_k(sketches)
        estimate, step = self.estimate(sketches), np.log1p(1 / k)
        # At low loads the number of values that were not records is roughly Poisson. At high loads the number of
        # records is.
        load = np.maximum(records - k, 0) * step
        variance = k * (load + np.expm1(-load))
        above = z * np.sqrt(variance + z * z / 4 * np.expm1(-load) ** 2) - z * z / 2 * np.expm1(-load)
        below = z * np.sqrt(variance)
        with np.errstate(over="ignore"):
            lower, upper = estimate * np.exp(-(below + 0.5) * step), estimate * np.exp((above + 0.5) * step)
        lower, upper = intervals.widen_for_missed_values(lower, upper, z)
        return np.where(records < k, records, np.maximum(lower, records)), np.where(records < k, records, upper)


def _records_and_k(sketches: Sketches) -> tuple[Floats, Floats]:
    """Return each sketch's number of records and its k, as floats."""
    return (sketches.spans.sizes - HEADER_SIZE) / 8, sketches.headers["k"] * 1.0


def _find_records(
    output_headers: Headers, hashes: Spans, group_offsets: Ints, thresholds: IntsOut | None = None
) -> Spans:
    """Return a body with the records of each group, where a group is one or more spans of hashes.

    `thresholds`, if given, receives the value that each group's next record must be below.
    """
    thresholds = np.empty(len(output_headers), np.int64) if thresholds is None else thresholds
    heap_size = min(int(output_headers["k"].max()), group_sums(hashes.sizes, group_offsets).max() // 8)
    scratch = np.empty(heap_size, np.int64), hash_counts.table_for(2 * heap_size)
    capacity = HEADER_SIZE * len(output_headers) + hashes.total_size()
    return Spans.written_by(
        _replay, len(output_headers), capacity, output_headers, hashes.arrays, group_offsets, *scratch, thresholds
    )


@kernel
def _replay(
    output_headers: Headers,
    spans: SpanArrays,
    group_offsets: Ints,
    heap: IntsOut,
    seen: IntRowsOut,
    thresholds: IntsOut,
    out: Output,
) -> None:
    """Write the records among each group's hashes, and its final threshold.

    `heap` holds the k smallest hashes so far. Only those can recur below the threshold, so `seen` may forget all
    others.
    """
    for group in range(len(output_headers)):
        k, at = output_headers[group].k, out.offsets[group] + HEADER_SIZE
        count, threshold, table_size, free_keys = 0, NO_THRESHOLD, 0, 0
        for segment in range(group_offsets[group], group_offsets[group + 1]):
            for value in hashes_at(spans, segment):
                if value >= threshold or value <= 0:
                    continue
                if free_keys == 0:
                    table_size, free_keys = hash_counts.rebuild(seen, heap[:count])
                if not hash_counts.add_if_new(seen, table_size, value):
                    continue
                free_keys -= 1
                write_i64(out.data, at, value)
                at += 8
                if count < k:
                    heap[count] = value
                    count += 1
                    if count < k:
                        continue
                    heapify(heap, count)
                else:
                    sift_down(heap, count, 0, value)
                threshold = heap[0]
        out.offsets[group + 1], thresholds[group] = at, threshold
