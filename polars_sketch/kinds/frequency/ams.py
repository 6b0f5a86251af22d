"""Frequency moments by sampling positions: Alon, Matias and Szegedy (1996).

The body begins with the number of rows. Each variable follows, as the hash at its sampled position and the number of
times that value has occurred from that position on.
"""

import numpy as np

from polars_sketch.core.jit import Floats, IntRowsOut, Ints, inline, kernel
from polars_sketch.core.memory import scale_to, view_i64, write_bytes, write_i64
from polars_sketch.core.murmur import remix
from polars_sketch.core.spans import Output, SpanArrays, Spans, offsets_of
from polars_sketch.core.tokens import MAX_WEIGHT, Token, Tokens
from polars_sketch.kinds.contract import Headers, HeadersOut, Kind, SketchArrays, Sketches
from polars_sketch.kinds.interfaces import CountsRows, HasMoments
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.toolkit import faults, hash_counts
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, EnvelopedKind, words_at
from polars_sketch.kinds.toolkit.hash_counts import COUNT, KEY
from polars_sketch.kinds.toolkit.weights import total_weights


class Ams(EnvelopedKind, HasMoments, CountsRows):
    """The AMS sketch. It can be extended with more rows, but two sketches cannot be merged."""

    name = "ams"
    code = 14
    token = Token.HASH
    size = Parameter("variables", 1, 1 << 24)
    ordered = True

    def merge_refusal(self, other: Kind) -> str | None:
        if other != self:
            return None
        return (
            "cannot merge ams sketches: each variable counts its value from one position on, and one part does not "
            "know the other's counts. Use count_sketch, which merges, for the second moment, or exact for any; "
            "or feed all the rows to one sketch.Accumulator"
        )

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
        total_weights(self, input_sketches.weights_per_group(input_offsets), tokens, group_offsets)
        variables = np.minimum(
            input_sketches.entries_per_group(input_offsets) + np.diff(group_offsets), output_headers["k"]
        )
        capacity, table = (HEADER_SIZE + 8 + 16 * variables).sum(), hash_counts.table_for(variables.max())
        stored = input_sketches.spans.arrays, input_offsets
        return Spans.written_by(
            _extend,
            len(output_headers),
            capacity,
            output_headers,
            *stored,
            tokens.rows,
            group_offsets,
            variables,
            table,
        )

    def moment(self, sketches: Sketches, k: int) -> Floats:
        variables = sketches.headers["entries"]
        spans = sketches.spans
        pairs = Spans(spans.addresses + HEADER_SIZE + 8, 16 * variables, spans.owners).packed()[0].view(np.int64)
        with np.errstate(over="ignore"):
            totals = np.add.reduceat(power_differences(pairs[1::2], k), offsets_of(variables)[:-1])
            return totals * (sketches.headers["weight"] / variables)


def power_differences(counts: Ints, k: int) -> Floats:
    """Return v^k - (v-1)^k for each count v.

    The result is exact while the powers are. For larger powers it avoids cancellation and inf - inf.
    """
    v = counts.astype(np.float64)
    with np.errstate(all="ignore"):
        powers = v ** float(k)
        return np.where(powers <= 2.0**53, powers - (v - 1) ** float(k), powers * -np.expm1(k * np.log1p(-1 / v)))


@kernel
def _check(sketches: SketchArrays) -> None:
    """Validate each body. Set `fault`, `weight` to the number of rows, and `entries` to the variables in use."""
    for row in range(len(sketches.sizes)):
        words, header = words_at(sketches, row), sketches.headers[row]
        rows = words[0] if len(words) else 0
        is_valid = (
            not header.dense
            and 0 < rows <= MAX_WEIGHT
            and sketches.sizes[row] == HEADER_SIZE + 8 + 16 * min(rows, header.k)
        )
        if is_valid:
            for i in range(1, len(words), 2):
                is_valid &= words[i] > 0 and 0 < words[i + 1] <= rows
        header.weight, header.entries = rows, len(words) >> 1
        header.fault = faults.VALID if is_valid else faults.BAD_CONTENT


@inline
def _variable_for(position: int, variables: int, random_seed: int) -> int:
    """Return the variable that the row at `position` replaces. A result of `variables` or more means none.

    This is reservoir sampling. The draw depends only on the seed and the position, so batching does not change the
    result.
    """
    return position if position < variables else scale_to(remix(random_seed, position), position + 1)


@kernel
def _extend(
    output_headers: Headers,
    spans: SpanArrays,
    input_offsets: Ints,
    hashes: Ints,
    group_offsets: Ints,
    variable_counts: Ints,
    table: IntRowsOut,
    out: Output,
) -> None:
    """Write each group's body: copy its input sketch, if it has one, and then add its hashes.

    `variable_counts` is an upper bound on the variables that each group uses. `table` must fit the largest of them.
    """
    for group in range(len(output_headers)):
        variables = output_headers[group].k
        random_seed = remix(output_headers[group].seed, 0)
        start = out.offsets[group] + HEADER_SIZE
        group_hashes = hashes[group_offsets[group] : group_offsets[group + 1]]
        pairs = view_i64(out.data, start + 8, 2 * variable_counts[group])
        input_rows = 0
        for row in range(input_offsets[group], input_offsets[group + 1]):
            words = words_at(spans, row)
            write_bytes(out.data, start, words)
            input_rows = words[0]
        # First find each variable's final value, and then count only those values.
        position = input_rows
        for value in group_hashes:
            if value:
                variable = _variable_for(position, variables, random_seed)
                if variable < variables:
                    pairs[2 * variable] = value
                position += 1
        used_variables = min(position, variables)
        size = hash_counts.clear(table, used_variables)
        for variable in range(used_variables):
            table[hash_counts.slot_of(table, size, pairs[2 * variable]), KEY] = pairs[2 * variable]
        position = input_rows
        for value in group_hashes:
            if value:
                slot = hash_counts.slot_of(table, size, value)
                if table[slot, KEY]:
                    variable = _variable_for(position, variables, random_seed)
                    if variable < variables:
                        pairs[2 * variable + 1] = -table[slot, COUNT]
                    table[slot, COUNT] += 1
                position += 1
        for variable in range(used_variables):
            pairs[2 * variable + 1] += table[hash_counts.slot_of(table, size, pairs[2 * variable]), COUNT]
        write_i64(out.data, start, position)
        out.offsets[group + 1] = start + 8 + 16 * used_variables if position else start
