"""Building and merging count sketch and count-min."""

from typing import ClassVar, NamedTuple

import numpy as np

from polars_sketch.core.jit import Floats, IntRows, IntRowsOut, Ints, IntsOut, helper, inline, kernel
from polars_sketch.core.memory import write_i64
from polars_sketch.core.spans import Output, Spans
from polars_sketch.core.tokens import HASH, Token, Tokens
from polars_sketch.kinds.contract import HeadersOut, SketchArrays, Sketches
from polars_sketch.kinds.frequency.counter_table import body, queries
from polars_sketch.kinds.interfaces import CountsRows, LooksUpFrequency
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.toolkit import hash_counts
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, EnvelopedKind, body_at
from polars_sketch.kinds.toolkit.hash_counts import COUNT, KEY
from polars_sketch.kinds.toolkit.sorting import sort_buffers_for, sort_distinct
from polars_sketch.kinds.toolkit.sparse_or_dense import DENSE, Group, list_or_fill
from polars_sketch.kinds.toolkit.weights import total_weights

DEPTH = Parameter("depth", 1, 32)


class CounterTableKind(EnvelopedKind, LooksUpFrequency, CountsRows):
    """A table of counters. If it is `signed`, a value's hash decides whether it adds to a counter or subtracts."""

    token = Token.HASH
    size = Parameter("width", 1, 1 << 22)
    extra = DEPTH
    signed: ClassVar[bool]

    def check(self, sketches: Sketches) -> None:
        body.check(sketches.arrays, self.signed)

    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        total_weights(self, input_sketches.weights_per_group(input_offsets), tokens, group_offsets)
        counter_counts = output_headers["k"] * output_headers["extra"]
        entries = input_sketches.entries_per_group(input_offsets) + np.diff(group_offsets)
        limits = np.minimum(entries, body.sparse_limit(counter_counts))
        dense_counters = counter_counts * (entries > limits)
        capacity = (HEADER_SIZE + 8 + np.maximum(16 * limits, 8 * dense_counters)).sum()
        scratch = (
            hash_counts.table_for(limits.max()),
            sort_buffers_for(limits.max(), limits.max()),
            np.empty(dense_counters.max(), np.int64),
        )
        inputs = input_sketches.arrays, input_offsets, tokens.words(), tokens.weights(), group_offsets
        return Spans.written_by(
            _extend, len(output_headers), capacity, self.signed, output_headers, *inputs, limits, *scratch
        )

    def frequency(self, sketches: Sketches, sketch_indices: Ints, values: IntRows) -> Floats:
        frequencies, hashes = np.empty(len(sketch_indices)), values[:, HASH].copy()
        queries.frequencies(sketches.arrays, self.signed, sketch_indices, hashes, np.empty(DEPTH.highest), frequencies)
        return frequencies


@inline
def _add_count(table: IntRowsOut, size: int, keys: IntsOut, key_count: int, limit: int, value: int, count: int) -> int:
    """Add `count` to a hash's count. Return the new number of distinct hashes, or DENSE if it would exceed `limit`."""
    slot = hash_counts.slot_of(table, size, value)
    if not table[slot, KEY]:
        if key_count == limit:
            return DENSE
        table[slot, KEY] = keys[key_count] = value
        key_count += 1
    table[slot, COUNT] += count
    return key_count


class _Scratch(NamedTuple):
    signed: bool
    weights: Ints  # The weights of the group's tokens, or empty if each token counts once.
    table: IntRowsOut
    buffers: IntRowsOut
    counters: IntsOut


@inline
def _weight_at(hashes: Ints, weights: Ints, at: int) -> int:
    """Return a token's weight, which is 0 for a null."""
    return (weights[at] if len(weights) else 1) * (hashes[at] != 0)


@inline
def _list_counts(group: Group, scratch: _Scratch) -> int:
    """Put the group's sorted hashes in row 0 of `scratch.buffers`, and their counts in row 1.

    Return their number, or DENSE.
    """
    table, keys, counts = scratch.table, scratch.buffers[0], scratch.buffers[1]
    size, key_count = hash_counts.clear(table, group.limit), 0
    for row in group.rows:
        pairs = body.pairs_of(body_at(group.input_sketches, row))
        for i in range(0, len(pairs), 2):
            key_count = _add_count(table, size, keys, key_count, group.limit, pairs[i], pairs[i + 1])
            if key_count == DENSE:
                return DENSE
    for i in range(len(group.tokens)):
        weight = _weight_at(group.tokens, scratch.weights, i)
        if weight:
            key_count = _add_count(table, size, keys, key_count, group.limit, group.tokens[i], weight)
            if key_count == DENSE:
                return DENSE
    for i in range(sort_distinct(scratch.buffers, key_count)):
        counts[i] = table[hash_counts.slot_of(table, size, keys[i]), COUNT]
    return key_count


@helper
def _fill_dense(group: Group, scratch: _Scratch) -> None:
    """Build the group's counters in the scratch, from its input sketches and its tokens."""
    output_header, hashes, counters = group.output_header, group.tokens, scratch.counters
    for counter_index in range(output_header.k * output_header.extra):
        counters[counter_index] = 0
    for row in group.rows:
        body.add_body(counters, group.input_sketches.headers[row], scratch.signed, body_at(group.input_sketches, row))
    for i in range(len(hashes)):
        body.add_value(counters, output_header, scratch.signed, hashes[i], _weight_at(hashes, scratch.weights, i))


@kernel
def _extend(
    signed: bool,
    output_headers: HeadersOut,
    input_sketches: SketchArrays,
    input_offsets: Ints,
    hashes: Ints,
    weights: Ints,
    group_offsets: Ints,
    limits: Ints,
    table: IntRowsOut,
    buffers: IntRowsOut,
    counters: IntsOut,
    out: Output,
) -> None:
    """Write each group's body, and set `dense` in its output header. Row counts must already be checked for overflow.

    `table` and `buffers` must fit the largest of `limits`, and `counters` the largest dense result.
    """
    for group_id in range(len(output_headers)):
        output_header = output_headers[group_id]
        token_rows = slice(group_offsets[group_id], group_offsets[group_id + 1])
        start = out.offsets[group_id] + HEADER_SIZE
        group = Group(
            output_header,
            input_sketches,
            range(input_offsets[group_id], input_offsets[group_id + 1]),
            hashes[token_rows],
            limits[group_id],
        )
        scratch, row_count = _Scratch(signed, weights[token_rows], table, buffers, counters), 0
        for row in group.rows:
            row_count += input_sketches.headers[row].weight
        for token in range(len(group.tokens)):
            row_count += _weight_at(group.tokens, scratch.weights, token)
        write_i64(out.data, start, row_count)
        count = list_or_fill(group, scratch, _list_counts, _fill_dense)
        output_header.dense = count == DENSE
        if count == DENSE:
            out.offsets[group_id + 1] = body.write_counters(
                out.data, start + 8, counters, output_header.k * output_header.extra
            )
        else:
            out.offsets[group_id + 1] = (
                body.write_pairs(out.data, start + 8, buffers[0][:count], buffers[1]) if row_count else start
            )
