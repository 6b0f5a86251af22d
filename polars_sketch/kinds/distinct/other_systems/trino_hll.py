"""The HyperLogLog of Airlift, which Trino, Presto, Athena and Velox use."""

from typing import Any

import numpy as np

from polars_sketch.core.jit import Bytes, BytesOut, IntRows, IntRowsOut, Ints, i64, inline, kernel, u8, u32
from polars_sketch.core.memory import read_u8, read_u16, read_u32, view_u8, view_u16, view_u32, write_u32
from polars_sketch.core.spans import Output, SpanArrays, Spans, span_at
from polars_sketch.core.tokens import Token
from polars_sketch.kinds.contract import Headers, SketchArrays, Sketches
from polars_sketch.kinds.distinct.hll.serialization import min_register
from polars_sketch.kinds.distinct.other_systems.base import OtherSystemKind
from polars_sketch.kinds.distinct.other_systems.form import (
    COUNT,
    ENTRY_PRECISION,
    IS_DENSE,
    MAX_RANK,
    PRECISION,
    entries_of,
    prefix_of,
    rank_of,
    registers_of,
)
from polars_sketch.kinds.parameters import LEAST, Parameter
from polars_sketch.kinds.toolkit import faults

MIN_LG_K, MAX_LG_K = 4, 16
_DENSE_V1, _SPARSE, _DENSE = 1, 2, 3
_ENTRY_PRECISION = 26
_MAX_DELTA = 15  # A nibble is a register minus the baseline. At this value, the rest may be in the overflow table.
_NO_SLOT = 0xFFFF


class TrinoHll(OtherSystemKind):
    """Airlift's HyperLogLog.

    A dense sketch stores its minimum register (the baseline), nibbles and an overflow table.
    """

    name = "trino_hll"
    code = 25
    token = Token.TRINO
    size = Parameter("lg_k", MIN_LG_K, MAX_LG_K, in_merge=LEAST)
    from_low_bits = False

    def check(self, sketches: Sketches) -> None:
        _check(sketches.arrays)

    def unpack_into(self, sketches: Sketches, forms: IntRowsOut) -> None:
        forms[:, ENTRY_PRECISION] = _ENTRY_PRECISION
        _unpack(sketches.spans.arrays, forms)

    def entry_precisions(
        self, output_headers: Headers, forms: IntRows, input_offsets: Ints, group_offsets: Ints
    ) -> Ints:
        return np.full(len(output_headers), _ENTRY_PRECISION)

    def entry_limits(self, output_headers: Headers, results: IntRows) -> Ints:
        """Return the number of entries that take as many bytes as the nibbles of the dense form."""
        return 1 << results[:, PRECISION] - 3

    def write(self, output_headers: Headers, results: IntRows) -> Spans:
        # An entry takes 4 bytes, and a register with its overflow takes at most 4. The header takes at most 5.
        return Spans.written_by(_write, len(results), (5 + 4 * results[:, COUNT]).sum(), results)


@inline
def _nibble(serialized: Bytes, slot: int) -> int:
    return read_u8(serialized, 3 + (slot >> 1)) >> 4 * (~slot & 1) & 15


@inline
def _overflow_table(serialized: Bytes) -> tuple[int, int]:
    """Return the offset of the slots that have an overflow, and their number. Version 1 holds at most one."""
    end = 3 + (1 << read_u8(serialized, 1) >> 1)
    return (
        (end, i64(read_u16(serialized, end) != _NO_SLOT))
        if serialized[0] == _DENSE_V1
        else (end + 2, read_u16(serialized, end))
    )


@inline
def _check_sketch(serialized: Bytes, header: Any) -> int:
    """Validate one sketch, fill in its header, and return the error code."""
    header.k, header.dense = serialized[1], serialized[0] != _SPARSE
    size, is_invalid = 4 + 4 * read_u16(serialized, 2), False
    if header.dense:
        size = 5 + (1 << header.k >> 1)
        size += 0 if len(serialized) < size else 1 if serialized[0] == _DENSE_V1 else 3 * _overflow_table(serialized)[1]
    if len(serialized) != size:
        return faults.TRUNCATED if len(serialized) < size else faults.TRAILING_BYTES
    if not header.dense:
        entries, previous = view_u32(serialized, 4, read_u16(serialized, 2)), -1
        for entry in entries:
            is_invalid = is_invalid or prefix_of(i64(entry)) <= previous or rank_of(i64(entry)) > 64 - _ENTRY_PRECISION
            previous = prefix_of(i64(entry))
        header.entries, header.empty = len(entries), len(entries) == 0
        return faults.BAD_CONTENT if is_invalid else faults.VALID
    (start, count), highest, nibbles = _overflow_table(serialized), u8(0), view_u8(serialized, 3, 1 << header.k >> 1)
    for i in range(len(nibbles)):
        highest = max(highest, max(u8(nibbles[i] & 15), u8(nibbles[i] >> 4)))
    for i in range(count):
        slot, overflow = read_u16(serialized, start + 2 * i), read_u8(serialized, start + 2 * count + i)
        is_invalid = (
            is_invalid
            or slot >= 1 << header.k
            or _nibble(serialized, slot) != _MAX_DELTA
            or serialized[2] + _MAX_DELTA + overflow > MAX_RANK
        )
    header.entries, header.empty = 1 << header.k, serialized[2] + highest == 0
    return faults.BAD_CONTENT if is_invalid or serialized[2] + highest > MAX_RANK else faults.VALID


@kernel
def _check(sketches: SketchArrays) -> None:
    """Validate each sketch, and set `fault` and the rest of its header. The magic bytes have already matched."""
    for row in range(len(sketches.sizes)):
        sketches.headers[row].fault = _check_sketch(span_at(sketches, row), sketches.headers[row])


@kernel
def _unpack(spans: SpanArrays, forms: IntRows) -> None:
    """Decode each valid sketch's registers or entries into the memory that its form points to."""
    for row in range(len(forms)):
        serialized = span_at(spans, row)
        if not forms[row, IS_DENSE]:
            entries = entries_of(forms, row)
            for i in range(len(entries)):
                entries[i] = read_u32(serialized, 4 + 4 * i) + 1  # The format stores the rank minus 1.
            continue
        registers = registers_of(forms, row)
        start, count = _overflow_table(serialized)
        baseline = read_u8(serialized, 2)
        pairs, nibbles = view_u16(registers, 0, len(registers) >> 1), view_u8(serialized, 3, len(registers) >> 1)
        for i in range(len(pairs)):
            pairs[i] = (nibbles[i] >> 4 | (nibbles[i] & 15) << 8) + 0x101 * baseline
        for i in range(count):
            registers[read_u16(serialized, start + 2 * i)] = (
                baseline + _MAX_DELTA + read_u8(serialized, start + 2 * count + i)
            )


@inline
def _write_dense(out: BytesOut, at: int, registers: Bytes) -> int:
    """Write the baseline, the nibbles and the overflow table, and return the end offset."""
    baseline, count, pairs = u8(min_register(registers)), u32(0), view_u16(registers, 0, len(registers) >> 1)
    out[at], nibbles = baseline, view_u8(out, at + 1, len(pairs))
    for pair in range(len(pairs)):
        even, odd = u8(pairs[pair] - baseline), u8((pairs[pair] >> 8) - baseline)
        nibbles[pair] = min(even, u8(_MAX_DELTA)) << 4 | min(odd, u8(_MAX_DELTA))
        count = u32(count + u8(even > _MAX_DELTA) + u8(odd > _MAX_DELTA))
    at, overflow_index = at + 1 + len(pairs), 0
    words = view_u16(out, at, 1 + count)
    words[0] = count
    if count:
        for slot in range(len(registers)):
            if registers[slot] > baseline + _MAX_DELTA:
                words[1 + overflow_index] = slot
                out[at + 2 + 2 * count + overflow_index] = registers[slot] - baseline - _MAX_DELTA
                overflow_index += 1
    return at + 2 + 3 * count


@kernel
def _write(results: IntRows, out: Output) -> None:
    """Serialize each result as sparse or dense.

    A dense sketch has no entry count, so its body overwrites that field.
    """
    for row in range(len(results)):
        at = out.offsets[row]
        form = _DENSE if results[row, IS_DENSE] else _SPARSE
        write_u32(out.data, at, form | results[row, PRECISION] << 8 | results[row, COUNT] << 16)
        if results[row, IS_DENSE]:
            out.offsets[row + 1] = _write_dense(out.data, at + 2, registers_of(results, row))
            continue
        entries = entries_of(results, row)
        for index in range(len(entries)):
            write_u32(out.data, at + 4 + 4 * index, entries[index] - 1)
        out.offsets[row + 1] = at + 4 + 4 * len(entries)
