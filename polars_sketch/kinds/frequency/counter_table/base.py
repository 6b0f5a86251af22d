"""Building and merging the counter kinds."""

from typing import ClassVar

import numpy as np

from polars_sketch.core.jit import Floats, IntRows, IntRowsOut, Ints, IntsOut, inline, kernel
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
from polars_sketch.kinds.toolkit.weights import total_weights

DEPTH = Parameter("depth", 1, 32)


class CounterTableKind(EnvelopedKind, LooksUpFrequency, CountsRows):
    token = Token.HASH
    size = Parameter("width", 1, 1 << 22)
    extra = DEPTH
    signed: ClassVar[bool]

    def check(self, sketches: Sketches) -> None:
        body.check(sketches.arrays, self.signed)

    def extend(self, targets: HeadersOut, priors: Sketches, prior_groups: Ints, tokens: Tokens, groups: Ints) -> Spans:
        total_weights(self, priors.weights_in(prior_groups), tokens, groups)
        totals, entries = targets["k"] * targets["extra"], priors.entries_in(prior_groups) + np.diff(groups)
        room = np.minimum(entries, body.sparse_limit(totals))
        dense = totals * (entries > room)
        capacity = (HEADER_SIZE + 8 + np.maximum(16 * room, 8 * dense)).sum()
        scratch = hash_counts.table_for(room.max()), workspace(room.max(), room.max()), np.empty(dense.max(), np.int64)
        inputs = priors.arrays, prior_groups, tokens.words(), tokens.weights(), groups
        return Spans.written_by(_extend, len(targets), capacity, self.signed, targets, *inputs, room, *scratch)

    def frequency(self, sketches: Sketches, which: Ints, values: IntRows) -> Floats:
        found, hashes = np.empty(len(which)), values[:, HASH].copy()
        answers.frequencies(sketches.arrays, self.signed, which, hashes, np.empty(DEPTH.highest), found)
        return found


@inline
def _count(table: IntRowsOut, size: int, keys: IntsOut, used: int, room: int, value: int, count: int) -> int:
    """Add to a hash's count. Returns how many hashes there are now, or -1 if that is more than `room`."""
    slot = hash_counts.slot_of(table, size, value)
    if not table[slot, KEY]:
        if used == room:
            return -1
        table[slot, KEY] = keys[used] = value
        used += 1
    table[slot, COUNT] += count
    return used


@kernel
def _extend(
    signed: bool,
    targets: HeadersOut,
    sketches: SketchArrays,
    prior_groups: Ints,
    hashes: Ints,
    weights: Ints,
    groups: Ints,
    room: Ints,
    table: IntRowsOut,
    work: IntRowsOut,
    counters: IntsOut,
    out: Output,
) -> None:
    for group in range(len(targets)):
        target, start = targets[group], out.offsets[group] + HEADER_SIZE
        priors, own = range(prior_groups[group], prior_groups[group + 1]), range(groups[group], groups[group + 1])
        size, keys, used, rows = hash_counts.clear(table, room[group]), work[0], 0, 0
        for prior in priors:
            rows += sketches.headers[prior].weight
            pairs = body.pairs_of(body_at(sketches, prior))
            used = -1 if sketches.headers[prior].dense else used
            for at in range(0, len(pairs) if used >= 0 else 0, 2):
                if used >= 0:
                    used = _count(table, size, keys, used, room[group], pairs[at], pairs[at + 1])
        for at in own:
            weight = (weights[at] if len(weights) else 1) * (hashes[at] != 0)
            rows += weight
            if weight and used >= 0:
                used = _count(table, size, keys, used, room[group], hashes[at], weight)
        write_i64(out.data, start, rows)
        target.dense = used < 0
        if used >= 0:
            for at in range(sort_distinct(work, used)):
                write_i64(out.data, start + 8 + 16 * at, keys[at])
                write_i64(out.data, start + 16 + 16 * at, table[hash_counts.slot_of(table, size, keys[at]), COUNT])
            out.offsets[group + 1] = start + 8 + 16 * used if rows else start
            continue
        for place in range(target.k * target.extra):
            counters[place] = 0
        for prior in priors:
            body.add_body(counters, sketches.headers[prior], signed, body_at(sketches, prior))
        for at in own:
            body.add_value(
                counters, target, signed, hashes[at], (weights[at] if len(weights) else 1) * (hashes[at] != 0)
            )
        out.offsets[group + 1] = body.write_counters(out.data, start + 8, counters, target.k * target.extra)
