"""The string that Redis and Valkey keep for PFADD."""

from typing import Any

import numpy as np

from polars_sketch.core.jit import Bytes, BytesOut, Floats, IntRows, IntRowsOut, Ints, inline, kernel
from polars_sketch.core.memory import read_u8, read_u32, write_i64, write_u32
from polars_sketch.core.spans import Output, SpanArrays, Spans, span_at
from polars_sketch.core.tokens import Token
from polars_sketch.kinds.contract import Headers, Signature, SketchArrays, Sketches
from polars_sketch.kinds.distinct.ertl import from_rank_counts
from polars_sketch.kinds.distinct.other_systems import estimators
from polars_sketch.kinds.distinct.other_systems.base import OtherSystemKind
from polars_sketch.kinds.distinct.other_systems.combining import make_dense
from polars_sketch.kinds.distinct.other_systems.form import COUNT, IS_DENSE, entries_of, registers_of
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.toolkit import faults

LG_K = 14
_SLOTS = 1 << LG_K
_HIGHEST_RANK, _HIGHEST_SPARSE_RANK = 51, 32
_HEADER, _DENSE_SIZE, _MOST_SPARSE_SIZE = 16, 16 + 6 * _SLOTS // 8, 3000
_MAGIC = int.from_bytes(b"HYLL", "little")
_STALE = -(2**63)  # Without this flag, Redis would take the zeros for a cached count.


class RedisHll(OtherSystemKind):
    name = "redis_hll"
    code = 26
    token = Token.REDIS
    size = Parameter("lg_k", LG_K, LG_K)
    from_low_bits = True
    rank_of_zeros = _HIGHEST_RANK

    def signatures(self) -> list[Signature]:
        return [Signature(b"HYLL".hex())]

    def check(self, sketches: Sketches) -> None:
        _check(sketches.arrays)

    def unpack_into(self, sketches: Sketches, forms: IntRowsOut) -> None:
        _unpack(sketches.spans.arrays, forms)

    def highest_ranks(self, targets: Headers) -> Ints:
        return np.full(len(targets), _HIGHEST_RANK)

    def entry_limits(self, targets: Headers, results: IntRows) -> Ints:
        return np.full(len(targets), _MOST_SPARSE_SIZE)

    def write(self, targets: Headers, results: IntRows) -> Spans:
        return Spans.written_by(_write, len(results), _room_for(results), results, np.empty(_SLOTS, np.uint8))

    def unbiased_estimate(self, sketches: Sketches) -> Floats:
        forms, _memory = self.unpack(sketches)
        return from_rank_counts(estimators.rank_counts(forms), _HIGHEST_RANK)


@inline
def _run_at(image: Bytes, at: int) -> tuple[int, int, int]:
    """A run's rank and length, and the position after it."""
    code = read_u8(image, at)
    if code & 0x80:
        return (code >> 2 & 31) + 1, (code & 3) + 1, at + 1
    if code & 0x40:
        return 0, ((code & 63) << 8 | read_u8(image, min(at + 1, len(image) - 1))) + 1, at + 2
    return 0, code + 1, at + 1


@inline
def _four_at(image: Bytes, slot: int) -> int:
    """The 24 bits of the four registers from `slot` on."""
    return read_u32(image, _HEADER + 3 * (slot >> 2) - 1) >> 8


@inline
def _check_one(image: Bytes, header: Any) -> int:
    header.k, header.dense = LG_K, read_u8(image, 4) == 0
    if read_u8(image, 4) > 1:
        return faults.UNKNOWN_VERSION
    if header.dense:
        if len(image) != _DENSE_SIZE:
            return faults.TRUNCATED if len(image) < _DENSE_SIZE else faults.TRAILING_BYTES
        bits = beyond = 0
        for slot in range(0, _SLOTS, 4):
            four = _four_at(image, slot)
            bits, beyond = bits | four, beyond | four >> 1 & four & (four << 1 | four << 2) & 0x410410
        header.entries, header.empty = _SLOTS, bits == 0
        return faults.BAD_CONTENT if beyond else faults.SOUND
    at, slots = _HEADER, 0
    while at < len(image) and slots < _SLOTS:
        rank, length, at = _run_at(image, at)
        slots, header.entries = slots + length, header.entries + (length if rank else 0)
    header.empty = header.entries == 0
    if slots < _SLOTS or at > len(image):
        return faults.TRUNCATED
    return faults.BAD_CONTENT if slots > _SLOTS else faults.TRAILING_BYTES if at < len(image) else faults.SOUND


@kernel
def _check(sketches: SketchArrays) -> None:
    for row in range(len(sketches.sizes)):
        sketches.headers[row].fault = _check_one(span_at(sketches, row), sketches.headers[row])


@kernel
def _unpack(spans: SpanArrays, forms: IntRows) -> None:
    for row in range(len(forms)):
        image, at, slot, found = span_at(spans, row), _HEADER, 0, 0
        for first in range(0, _SLOTS if forms[row, IS_DENSE] else 0, 4):
            four = _four_at(image, first)
            spread = four & 63 | four << 2 & 0x3F00 | four << 4 & 0x3F0000 | four << 6 & 0x3F000000
            write_u32(registers_of(forms, row), first, spread)
        while not forms[row, IS_DENSE] and at < len(image):
            rank, length, at = _run_at(image, at)
            for one in range(length if rank else 0):
                entries_of(forms, row)[found], found = slot + one << 6 | rank, found + 1
            slot += length


@kernel
def _room_for(results: IntRows) -> int:
    room = 0
    for row in range(len(results)):
        sparse = not results[row, IS_DENSE] and results[row, COUNT] < _MOST_SPARSE_SIZE // 4
        for entry in entries_of(results, row)[: results[row, COUNT] if sparse else 0]:
            sparse &= entry & 63 <= _HIGHEST_SPARSE_RANK
        room += _HEADER + 3 * results[row, COUNT] + 3 if sparse else _DENSE_SIZE + 1
    return room


@inline
def _write_zeros(out: BytesOut, at: int, count: int) -> int:
    if count > 64:
        out[at], out[at + 1] = 0x40 | count - 1 >> 8, count - 1 & 0xFF
    elif count:
        out[at] = count - 1
    return at + (count > 0) + (count > 64)


@inline
def _write_runs(out: BytesOut, start: int, entries: Ints) -> int:
    """Gives -1 if the sparse form cannot hold these."""
    at, slot, index = start + _HEADER, 0, 0
    while index < len(entries):
        entry, length = entries[index], 1
        while length < 4 and index + length < len(entries) and entries[index + length] == entry + (length << 6):
            length += 1
        if entry & 63 > _HIGHEST_SPARSE_RANK:
            return -1
        at = _write_zeros(out, at, (entry >> 6) - slot) + 1
        out[at - 1], slot, index = 0x80 | (entry & 63) - 1 << 2 | length - 1, (entry >> 6) + length, index + length
    at = _write_zeros(out, at, _SLOTS - slot)
    return at if at - start <= _MOST_SPARSE_SIZE else -1


@kernel
def _write(results: IntRows, scratch: BytesOut, out: Output) -> None:
    for row in range(len(results)):
        start = out.offsets[row]
        end = -1 if results[row, IS_DENSE] else _write_runs(out.data, start, entries_of(results, row))
        write_i64(out.data, start, _MAGIC | (end >= 0) << 32)
        write_i64(out.data, start + 8, _STALE)
        if end < 0:
            registers, end = make_dense(results, row, scratch), start + _DENSE_SIZE
            for slot in range(0, _SLOTS, 4):
                four = read_u32(registers, slot)
                packed = four & 63 | four >> 2 & 0xFC0 | four >> 4 & 0x3F000 | four >> 6 & 0xFC0000
                write_u32(out.data, start + _HEADER + 3 * (slot >> 2), packed)
        out.offsets[row + 1] = end
