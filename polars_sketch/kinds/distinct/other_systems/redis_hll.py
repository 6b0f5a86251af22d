"""The HyperLogLog string that Redis and Valkey store for PFADD."""

from typing import Any

import numpy as np

from polars_sketch.core.jit import Bytes, BytesOut, Floats, IntRows, IntRowsOut, Ints, inline, kernel
from polars_sketch.core.memory import read_u8, read_u32, write_i64, write_u32
from polars_sketch.core.spans import Output, SpanArrays, Spans, span_at
from polars_sketch.core.tokens import Token
from polars_sketch.kinds.contract import Headers, SketchArrays, Sketches
from polars_sketch.kinds.distinct.ertl import from_rank_counts
from polars_sketch.kinds.distinct.other_systems import estimators
from polars_sketch.kinds.distinct.other_systems.base import OtherSystemKind
from polars_sketch.kinds.distinct.other_systems.combining import make_dense
from polars_sketch.kinds.distinct.other_systems.form import (
    COUNT,
    IS_DENSE,
    RANK_BITS,
    entries_of,
    entry_of,
    prefix_of,
    rank_of,
    registers_of,
)
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.toolkit import faults

LG_K = 14
_SLOTS = 1 << LG_K
_HIGHEST_RANK, _HIGHEST_SPARSE_RANK = 51, 32
_HEADER = 16
_DENSE_SIZE = _HEADER + RANK_BITS * _SLOTS // 8
_MAX_SPARSE_SIZE = 3000  # Redis' default for `hll-sparse-max-bytes`.
_BIT_4_OF_FOUR_REGISTERS = 0x410410

# The sparse form is a sequence of runs of equal registers. The top two bits of a run's first byte give its opcode.
_VAL = 0x80  # One byte, with 5 bits for the rank minus 1, and 2 bits for the length minus 1.
_XZERO = 0x40  # Zeros: two bytes, with 14 bits for the length minus 1. With neither bit (ZERO): one byte, with 6 bits.
_MAX_VAL_LENGTH, _MAX_ZERO_LENGTH = 4, 64
_MAX_BYTES_PER_ENTRY = 3  # An XZERO run and a VAL run.

_MAGIC = int.from_bytes(b"HYLL", "little")
_STALE = -(2**63)  # Marks the cached count as stale. Otherwise Redis would report a count of 0.


class RedisHll(OtherSystemKind):
    """The HyperLogLog of Redis, which always has 2^14 registers."""

    name = "redis_hll"
    code = 26
    token = Token.REDIS
    size = Parameter("lg_k", LG_K, LG_K)
    from_low_bits = True
    rank_of_zeros = _HIGHEST_RANK

    def check(self, sketches: Sketches) -> None:
        _check(sketches.arrays)

    def unpack_into(self, sketches: Sketches, forms: IntRowsOut) -> None:
        _unpack(sketches.spans.arrays, forms)

    def highest_ranks(self, output_headers: Headers) -> Ints:
        return np.full(len(output_headers), _HIGHEST_RANK)

    def entry_limits(self, output_headers: Headers, results: IntRows) -> Ints:
        return np.full(len(output_headers), _MAX_SPARSE_SIZE)

    def write(self, output_headers: Headers, results: IntRows) -> Spans:
        return Spans.written_by(
            _write, len(results), _max_serialized_size(results), results, np.empty(_SLOTS, np.uint8)
        )

    def unbiased_estimate(self, sketches: Sketches) -> Floats:
        forms, _memory = self.unpack(sketches)
        return from_rank_counts(estimators.rank_counts(forms), _HIGHEST_RANK)


@inline
def _run_at(serialized: Bytes, at: int) -> tuple[int, int, int]:
    """Return the rank and length of the run at offset `at`, and the offset after it."""
    code = read_u8(serialized, at)
    if code & _VAL:
        return (code >> 2 & 31) + 1, (code & 3) + 1, at + 1
    if code & _XZERO:
        return 0, ((code & 63) << 8 | read_u8(serialized, min(at + 1, len(serialized) - 1))) + 1, at + 2
    return 0, code + 1, at + 1


@inline
def _four_registers_at(serialized: Bytes, slot: int) -> int:
    """Return the 24 bits of the four registers that start at `slot`."""
    return read_u32(serialized, _HEADER + 3 * (slot >> 2) - 1) >> 8


@inline
def _any_too_high(four_registers: int) -> int:
    """Return non-zero if any of four registers exceeds 51 (0b110011), that is, has bits 5 and 4, and bit 3 or 2."""
    return four_registers >> 1 & four_registers & (four_registers << 1 | four_registers << 2) & _BIT_4_OF_FOUR_REGISTERS


@inline
def _unpack_four(four_registers: int) -> int:
    """Spread four 6-bit registers over four bytes."""
    return (
        four_registers & 63
        | four_registers << 2 & 63 << 8
        | four_registers << 4 & 63 << 16
        | four_registers << 6 & 63 << 24
    )


@inline
def _pack_four(four_registers: int) -> int:
    """Pack four registers of one byte each into 24 bits."""
    return (
        four_registers & 63
        | four_registers >> 2 & 63 << 6
        | four_registers >> 4 & 63 << 12
        | four_registers >> 6 & 63 << 18
    )


@inline
def _check_sketch(serialized: Bytes, header: Any) -> int:
    """Validate one sketch, fill in its header, and return the error code."""
    header.k, header.dense = LG_K, read_u8(serialized, 4) == 0
    if read_u8(serialized, 4) > 1:
        return faults.UNKNOWN_VERSION
    if header.dense:
        if len(serialized) != _DENSE_SIZE:
            return faults.TRUNCATED if len(serialized) < _DENSE_SIZE else faults.TRAILING_BYTES
        any_bits = out_of_range = 0
        for slot in range(0, _SLOTS, 4):
            four_registers = _four_registers_at(serialized, slot)
            any_bits, out_of_range = any_bits | four_registers, out_of_range | _any_too_high(four_registers)
        header.entries, header.empty = _SLOTS, any_bits == 0
        return faults.BAD_CONTENT if out_of_range else faults.VALID
    at, slots = _HEADER, 0
    while at < len(serialized) and slots < _SLOTS:
        rank, length, at = _run_at(serialized, at)
        slots, header.entries = slots + length, header.entries + (length if rank else 0)
    header.empty = header.entries == 0
    if slots < _SLOTS or at > len(serialized):
        return faults.TRUNCATED
    return faults.BAD_CONTENT if slots > _SLOTS else faults.TRAILING_BYTES if at < len(serialized) else faults.VALID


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
        if forms[row, IS_DENSE]:
            registers = registers_of(forms, row)
            for first in range(0, _SLOTS, 4):
                write_u32(registers, first, _unpack_four(_four_registers_at(serialized, first)))
            continue
        entries, at, slot, entry_count = entries_of(forms, row), _HEADER, 0, 0
        while at < len(serialized):
            rank, length, at = _run_at(serialized, at)
            if rank:
                for i in range(length):
                    entries[entry_count + i] = entry_of(slot + i, rank)
                entry_count += length
            slot += length


@kernel
def _max_serialized_size(results: IntRows) -> int:
    """Return the bytes that `_write` may need. A result that may be dense needs the dense size plus one byte."""
    capacity = 0
    for row in range(len(results)):
        sparse_size = _HEADER + _MAX_BYTES_PER_ENTRY * (results[row, COUNT] + 1)
        is_sparse = not results[row, IS_DENSE] and sparse_size <= _MAX_SPARSE_SIZE
        if is_sparse:
            for entry in entries_of(results, row):
                is_sparse &= rank_of(entry) <= _HIGHEST_SPARSE_RANK
        capacity += sparse_size if is_sparse else _DENSE_SIZE + 1
    return capacity


@inline
def _write_zeros(out: BytesOut, at: int, count: int) -> int:
    """Write a run of `count` zero registers, if there are any, and return the end offset."""
    if count > _MAX_ZERO_LENGTH:
        out[at], out[at + 1] = _XZERO | count - 1 >> 8, count - 1 & 0xFF
    elif count:
        out[at] = count - 1
    return at + (count > 0) + (count > _MAX_ZERO_LENGTH)


@inline
def _write_runs(out: BytesOut, start: int, entries: Ints) -> int:
    """Write the entries as runs after the header. Return the end offset, or -1 if the sparse form cannot hold them."""
    at, slot, index = start + _HEADER, 0, 0
    while index < len(entries):
        entry, length = entries[index], 1
        first, rank, longest = prefix_of(entry), rank_of(entry), min(_MAX_VAL_LENGTH, len(entries) - index)
        while length < longest and entries[index + length] == entry_of(first + length, rank):
            length += 1
        if rank > _HIGHEST_SPARSE_RANK:
            return -1
        at = _write_zeros(out, at, first - slot)
        out[at] = _VAL | rank - 1 << 2 | length - 1
        at, slot, index = at + 1, first + length, index + length
    at = _write_zeros(out, at, _SLOTS - slot)
    return at if at - start <= _MAX_SPARSE_SIZE else -1


@kernel
def _write(results: IntRows, scratch: BytesOut, out: Output) -> None:
    """Serialize each result as sparse if possible, and otherwise as dense. `scratch` must fit the registers."""
    for row in range(len(results)):
        start = out.offsets[row]
        end = -1 if results[row, IS_DENSE] else _write_runs(out.data, start, entries_of(results, row))
        write_i64(out.data, start, _MAGIC | (end >= 0) << 32)
        write_i64(out.data, start + 8, _STALE)
        if end < 0:
            registers, end = make_dense(results, row, scratch), start + _DENSE_SIZE
            for slot in range(0, _SLOTS, 4):
                write_u32(out.data, start + _HEADER + 3 * (slot >> 2), _pack_four(read_u32(registers, slot)))
        out.offsets[row + 1] = end
