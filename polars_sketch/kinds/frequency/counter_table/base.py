"""Building and merging the counter kinds."""

from typing import ClassVar, NamedTuple

import numpy as np

from polars_sketch.core.jit import Floats, IntRows, IntRowsOut, Ints, IntsOut, helper, inline, kernel
from polars_sketch.core.memory import write_i64
from polars_sketch.core.spans import Output, Spans
from polars_sketch.core.tokens import HASH, Token, Tokens
from polars_sketch.kinds.contract import HeadersOut, SketchArrays, Sketches
from polars_sketch.kinds.frequency.counter_table import answers, body
from polars_sketch.kinds.interfaces import CountsRows, LooksUpFrequency
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.toolkit import hash_counts
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, EnvelopedKind, body_at
from polars_sketch.kinds.toolkit.hash_counts import COUNT, KEY
from polars_sketch.kinds.toolkit.sorting import sort_distinct, workspace
from polars_sketch.kinds.toolkit.sparse_or_dense import DENSE, Group, list_or_fill
from polars_sketch.kinds.toolkit.weights import total_weights

DEPTH = Parameter("depth", 1, 32)


class CounterTableKind(EnvelopedKind, LooksUpFrequency, CountsRows):
    token = Token.HASH
    size = Parameter("width", 1, 1 << 22)
    extra = DEPTH
    signed: ClassVar[bool]

    def check(self, sketches: Sketches) -> None:
        body.check(sketches.arrays, self.signed)

    def extend(
        self, output_headers: HeadersOut, input_sketches: Sketches, input_offsets: Ints, tokens: Tokens, groups: Ints
    ) -> Spans:
        total_weights(self, input_sketches.weights_in(input_offsets), tokens, groups)
        totals, entries = (
            output_headers["k"] * output_headers["extra"],
            input_sketches.entries_in(input_offsets) + np.diff(groups),
        )
        room = np.minimum(entries, body.sparse_limit(totals))
        dense = totals * (entries > room)
        capacity = (HEADER_SIZE + 8 + np.maximum(16 * room, 8 * dense)).sum()
        scratch = hash_counts.table_for(room.max()), workspace(room.max(), room.max()), np.empty(dense.max(), np.int64)
        inputs = input_sketches.arrays, input_offsets, tokens.words(), tokens.weights(), groups
        return Spans.written_by(
            _extend, len(output_headers), capacity, self.signed, output_headers, *inputs, room, *scratch
        )

    def frequency(self, sketches: Sketches, which: Ints, values: IntRows) -> Floats:
        found, hashes = np.empty(len(which)), values[:, HASH].copy()
        answers.frequencies(sketches.arrays, self.signed, which, hashes, np.empty(DEPTH.highest), found)
        return found


@inline
def _count(table: IntRowsOut, size: int, keys: IntsOut, used: int, room: int, value: int, count: int) -> int:
    """Add to a hash's count. Returns how many hashes there are now, or DENSE if that is more than `room`."""
    slot = hash_counts.slot_of(table, size, value)
    if not table[slot, KEY]:
        if used == room:
            return DENSE
        table[slot, KEY] = keys[used] = value
        used += 1
    table[slot, COUNT] += count
    return used


class _Scratch(NamedTuple):
    signed: bool
    weights: Ints  # Those of the group's tokens; empty if each counts once.
    table: IntRowsOut
    work: IntRowsOut
    counters: IntsOut


@inline
def _weight_at(hashes: Ints, weights: Ints, at: int) -> int:
    """A null weighs nothing."""
    return (weights[at] if len(weights) else 1) * (hashes[at] != 0)


@inline
def _list_counts(group: Group, scratch: _Scratch) -> int:
    """Leave the sorted hashes in the first row of `scratch.work`, and their counts in the second."""
    table, keys, counts = scratch.table, scratch.work[0], scratch.work[1]
    size, used = hash_counts.clear(table, group.limit), 0
    for row in group.rows:
        pairs = body.pairs_of(body_at(group.input_sketches, row))
        for at in range(0, len(pairs), 2):
            used = _count(table, size, keys, used, group.limit, pairs[at], pairs[at + 1])
            if used == DENSE:
                return DENSE
    for at in range(len(group.tokens)):
        weight = _weight_at(group.tokens, scratch.weights, at)
        if weight:
            used = _count(table, size, keys, used, group.limit, group.tokens[at], weight)
            if used == DENSE:
                return DENSE
    for at in range(sort_distinct(scratch.work, used)):
        counts[at] = table[hash_counts.slot_of(table, size, keys[at]), COUNT]
    return used


@helper
def _fill(group: Group, scratch: _Scratch) -> None:
    target, hashes, counters = group.target, group.tokens, scratch.counters
    for place in range(target.k * target.extra):
        counters[place] = 0
    for row in group.rows:
        body.add_body(counters, group.input_sketches.headers[row], scratch.signed, body_at(group.input_sketches, row))
    for at in range(len(hashes)):
        body.add_value(counters, target, scratch.signed, hashes[at], _weight_at(hashes, scratch.weights, at))


@kernel
def _extend(
    signed: bool,
    output_headers: HeadersOut,
    input_sketches: SketchArrays,
    input_offsets: Ints,
    hashes: Ints,
    weights: Ints,
    groups: Ints,
    limits: Ints,
    table: IntRowsOut,
    work: IntRowsOut,
    counters: IntsOut,
    out: Output,
) -> None:
    """Write each group's body, and note in its target whether that is dense. No group's rows overflow.

    `table` and `work` have room for the most pairs that `limits` allows, and `counters` for the largest dense result.
    """
    for at in range(len(output_headers)):
        target, own, start = output_headers[at], slice(groups[at], groups[at + 1]), out.offsets[at] + HEADER_SIZE
        group = Group(target, input_sketches, range(input_offsets[at], input_offsets[at + 1]), hashes[own], limits[at])
        scratch, rows = _Scratch(signed, weights[own], table, work, counters), 0
        for row in group.rows:
            rows += input_sketches.headers[row].weight
        for token in range(len(group.tokens)):
            rows += _weight_at(group.tokens, scratch.weights, token)
        write_i64(out.data, start, rows)
        count = list_or_fill(group, scratch, _list_counts, _fill)
        target.dense = count == DENSE
        if count == DENSE:
            out.offsets[at + 1] = body.write_counters(out.data, start + 8, counters, target.k * target.extra)
        else:
            out.offsets[at + 1] = body.write_pairs(out.data, start + 8, work[0][:count], work[1]) if rows else start
