"""A Theta sketch with a number for each key, in the format of DataSketches' Tuple sketch as Spark writes it.

The Theta code decides which keys a result has. A second step then collects the keys' numbers from the inputs.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import (
    NAN_BITS,
    Bytes,
    BytesOut,
    Floats,
    FloatsOut,
    IntRows,
    Ints,
    IntsOut,
    inline,
    kernel,
    u64,
)
from polars_sketch.core.memory import (
    bits_of,
    float_of,
    leading_zeros,
    read_f64,
    read_i64,
    read_u8,
    read_u32,
    view_i64,
    view_u8,
    write_bytes,
    write_i64,
)
from polars_sketch.core.spans import Output, SpanArrays, Spans, group_sums, offsets_of, span_at
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.kinds.contract import Headers, HeadersOut, Kind, SketchArrays, Sketches
from polars_sketch.kinds.distinct.theta import serialization
from polars_sketch.kinds.distinct.theta.kind import Theta
from polars_sketch.kinds.interfaces import HasTotal, SelectedByKeys
from polars_sketch.kinds.parameters import EQUAL_IF_KNOWN, Parameter
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.datasketches import TUPLE_FAMILY
from polars_sketch.kinds.toolkit.sorting import NO_THRESHOLD, count_below

# A header's `extra` indexes this tuple: it is the entries' stored mode plus one. Spark can produce a sketch whose
# entries have several modes, which is "mixed".
MODES = ("", "sum", "min", "max", "always_one", "mixed")
_SUM, _MIN, _MAX, _ALWAYS_ONE, _MIXED = range(1, 6)


class TupleSketch(Theta, HasTotal, SelectedByKeys):
    """A Theta sketch whose keys each have a summary: a number, and the mode by which numbers are combined."""

    name = "tuple_sketch"
    code = 21
    token = Token.PAIR
    extra = Parameter("mode", 0, _MIXED, in_merge=EQUAL_IF_KNOWN)
    ordered = True  # A sum of floats depends on the order.
    keys_code = Theta.code

    def merge_refusal(self, other: Kind) -> str | None:
        if other.code != Theta.code:
            return None
        return (
            "they must be of one kind; "
            "a theta has no numbers, so it can only select keys in an intersection or a difference"
        )

    def check(self, sketches: Sketches) -> None:
        super().check(sketches)
        _check_modes(sketches.arrays)

    def parameters(self, headers: Headers) -> Mapping[str, NDArray[Any]]:
        seeds = super().parameters(headers)["seed"]
        return {"lg_k": headers["k"], "mode": np.array(MODES)[headers["extra"]], "seed": seeds}

    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        keys = super().extend(output_headers, input_sketches, input_offsets, tokens, group_offsets)
        return _with_numbers(
            keys, input_sketches, input_offsets, tokens.rows.reshape(-1, 2), group_offsets, output_headers
        )

    def intersection(self, output_headers: HeadersOut, sketches: Sketches, group_offsets: Ints) -> Spans:
        keys = super().intersection(output_headers, sketches, group_offsets)
        return _with_numbers(
            keys, sketches, group_offsets, np.empty((0, 2), np.int64), np.zeros_like(group_offsets), output_headers
        )

    def difference(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> Spans:
        keys, is_tuple = super().difference(output_headers, left, right), left.headers["kind"] == self.code
        if not is_tuple.any():
            return keys
        single_offsets = np.arange(is_tuple.sum() + 1)
        return keys.replace(
            is_tuple,
            _with_numbers(
                keys[is_tuple],
                left[is_tuple],
                single_offsets,
                np.empty((0, 2), np.int64),
                0 * single_offsets,
                left[is_tuple].headers,
            ),
        )

    def total(self, sketches: Sketches) -> Floats:
        sums = np.zeros(len(sketches))
        _sum_numbers(sketches.spans.arrays, sums)
        return sums / (serialization.thetas_of(sketches) / NO_THRESHOLD)


def hashes_and_numbers(sketches: Sketches) -> tuple[Ints, Floats, Ints]:
    """Return the hashes of valid or null Tuple sketches in stored order, their numbers, and each sketch's offsets."""
    offsets = offsets_of(sketches.headers["entries"])
    hashes, numbers = np.empty(offsets[-1], np.int64), np.empty(offsets[-1])
    _read_entries(sketches.spans.arrays, offsets, hashes, numbers)
    return hashes, numbers, offsets


def _with_numbers(
    keys: Spans,
    input_sketches: Sketches,
    input_offsets: Ints,
    pairs: IntRows,
    group_offsets: Ints,
    output_headers: Headers,
) -> Spans:
    """Convert the Theta sketches `keys` to Tuple sketches, with numbers from the input sketches and PAIR tokens."""
    tuple_counts = group_sums(input_sketches.headers["extra"] > 0, input_offsets)
    if ((output_headers["extra"] == _MIXED) & (tuple_counts > 1)).any():
        raise SketchError("cannot combine tuple_sketch sketches whose entries have several modes; build them with one")
    has_number = np.empty(keys.sizes.max() // 8, np.uint8)
    scratch = has_number, np.empty(2 * len(has_number) + 2, np.int64)
    arguments = keys.arrays, output_headers, input_sketches.arrays, input_offsets, pairs, group_offsets, *scratch
    return Spans.written_by(_attach_numbers, len(keys), keys.total_size() * serialization.DOUBLE_ENTRY // 8, *arguments)


@inline
def _number_at(serialized: Bytes, at: int, stride: int) -> float:
    """Return the number in the entry at offset `at`, which is a double or a signed int32."""
    return (
        read_f64(serialized, at + 8)
        if stride == serialization.DOUBLE_ENTRY
        else float((read_u32(serialized, at + 8) ^ 2**31) - 2**31)
    )


@kernel
def _check_modes(sketches: SketchArrays) -> None:
    """Set `extra` from the entries' modes, or `fault` for an unknown mode. Theta's `check` must have run."""
    for row in range(len(sketches.sizes)):
        serialized, header = span_at(sketches, row), sketches.headers[row]
        if header.fault:
            continue
        stride = serialization.entry_size(serialized)
        for i in range(serialization.layout(serialized)[0], len(serialized), stride):
            mode = read_u8(serialized, i + stride - 1) + 1
            header.extra = mode if header.extra == 0 or header.extra == mode else _MIXED
            if mode >= _MIXED:
                # Only this package sets byte 4. Another writer's summaries may have Spark's size by coincidence.
                header.fault, header.extra = faults.BAD_CONTENT if serialized[4] else faults.OTHER_SUMMARIES, _MIXED


@kernel
def _sum_numbers(spans: SpanArrays, sums: FloatsOut) -> None:
    """Add each valid sketch's numbers to its element of `sums`."""
    for row in range(len(sums)):
        serialized = span_at(spans, row)
        stride = serialization.entry_size(serialized)
        for i in range(serialization.layout(serialized)[0], len(serialized), stride):
            sums[row] += _number_at(serialized, i, stride)


@kernel
def _read_entries(spans: SpanArrays, offsets: Ints, hashes: IntsOut, numbers: FloatsOut) -> None:
    """Write the hashes and numbers of each valid sketch. `offsets` must match the sketches' entries."""
    for row in range(len(spans.sizes)):
        if offsets[row] == offsets[row + 1]:
            continue
        serialized = span_at(spans, row)
        at, stride = serialization.layout(serialized)[0], serialization.entry_size(serialized)
        for entry in range(offsets[row], offsets[row + 1]):
            hashes[entry], numbers[entry] = read_i64(serialized, at), _number_at(serialized, at, stride)
            at += stride


@inline
def _index_by_top_bits(hashes: Ints, starts: IntsOut) -> int:
    """Fill `starts` so that `starts[hash >> shift]` counts the sorted hashes with lower top bits. Return the shift."""
    highest = hashes[len(hashes) - 1]
    shift = 64 - leading_zeros(u64(highest // (2 * len(hashes))))
    buckets = (highest >> shift) + 2
    for bucket in range(buckets):
        starts[bucket] = 0
    for i in range(len(hashes)):
        starts[u64((hashes[i] >> shift) + 1)] += 1
    for bucket in range(1, buckets):
        starts[bucket] += starts[bucket - 1]
    return shift


@inline
def _index_of(hashes: Ints, starts: Ints, shift: int, key: int) -> int:
    """Return the index of `key` among the hashes, or -1. This takes a fifth of the time of a plain binary search."""
    if not 0 < key <= hashes[len(hashes) - 1]:
        return -1
    index = starts[u64(key >> shift)]
    index += hashes[u64(index)] < key
    if hashes[u64(index)] < key:
        index += count_below(hashes[index : starts[(key >> shift) + 1]], key)
    return index if hashes[u64(index)] == key else -1


@inline
def _update_summary(entries: BytesOut, has_number: BytesOut, index: int, number: float, mode: int) -> None:
    """Combine `number` into the summary at `index`, unless that is -1. Min and max ignore NaN unless all are NaN."""
    if index < 0:
        return
    at = index * serialization.DOUBLE_ENTRY
    if has_number[index]:
        current = read_f64(entries, at + 8)
        if mode == _SUM:
            number += current
        elif number != number or (current < number if mode == _MIN else current > number):
            number = current
    has_number[index], entries[at + 16] = True, mode - 1
    write_i64(entries, at + 8, bits_of(number + 0.0) if number == number else NAN_BITS)


@kernel
def _attach_numbers(
    keys: SpanArrays,
    output_headers: Headers,
    input_sketches: SketchArrays,
    input_offsets: Ints,
    pairs: IntRows,
    group_offsets: Ints,
    has_number: BytesOut,
    starts: IntsOut,
    out: Output,
) -> None:
    """Write each Theta sketch in `keys` as a Tuple sketch, with the numbers from its group's sketches and pairs.

    Every key must occur in an input that has numbers. `has_number` is scratch space of one byte for each key of the
    largest result, and `starts` of two elements for each, plus two.
    """
    for group in range(len(output_headers)):
        theta_sketch, at = span_at(keys, group), out.offsets[group]
        start, count, _ = serialization.layout(theta_sketch)
        hashes = view_i64(theta_sketch, start, count)
        entries = view_u8(out.data, at + start, count * serialization.DOUBLE_ENTRY)
        write_bytes(out.data, at, view_u8(theta_sketch, 0, start))
        out.data[at + 2], out.data[at + 3], out.data[at + 4] = TUPLE_FAMILY, 1, theta_sketch[3]
        out.offsets[group + 1] = at + start + len(entries)
        if not count:
            continue
        shift = _index_by_top_bits(hashes, starts)
        for index in range(count):
            write_i64(entries, index * serialization.DOUBLE_ENTRY, hashes[index])
            has_number[index] = False
        for row in range(input_offsets[group], input_offsets[group + 1]):
            serialized = span_at(input_sketches, row)
            stride = serialization.entry_size(serialized)
            if input_sketches.headers[row].extra:  # A Theta that only selects keys has no mode, and no numbers.
                for entry in range(serialization.layout(serialized)[0], len(serialized), stride):
                    mode = read_u8(serialized, entry + stride - 1) + 1
                    index = _index_of(hashes, starts, shift, read_i64(serialized, entry))
                    _update_summary(entries, has_number, index, _number_at(serialized, entry, stride), mode)
        for row in range(group_offsets[group], group_offsets[group + 1]):
            index = _index_of(hashes, starts, shift, pairs[row, 0])
            _update_summary(entries, has_number, index, float_of(pairs[row, 1]), output_headers[group].extra)
