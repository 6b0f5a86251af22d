"""The compact Theta format. Versions 1 to 4 are read, and ordered version 3 is written. See docs/formats.md.

A Tuple sketch is version 3 with a number and a mode after each hash, so its keys are read here too.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import mmh3
import numpy as np

from polars_sketch.core.jit import Bytes, BytesOut, FlagsOut, IntRowsOut, Ints, IntsOut, helper, i64, inline, kernel
from polars_sketch.core.memory import read_i64, read_u8, read_u16, read_u32, view_i64, write_bytes, write_i64
from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.core.spans import Output, SpanArrays, Spans, span_at
from polars_sketch.kinds.contract import ANY_SEED, HeadersOut, SketchArrays, Sketches
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.datasketches import THETA_FAMILY, TUPLE_FAMILY, check_length
from polars_sketch.kinds.toolkit.sorting import NO_THRESHOLD, ascends, hashes_at, sort_buffers_for, sort_distinct

MIN_LG_K, MAX_LG_K = 4, 26
MAX_HEADER = 24
DOUBLE_ENTRY, INTEGER_ENTRY = 17, 13  # The sizes of a Tuple entry in bytes.

# Byte offsets in the preamble. The meaning of bytes 3 and 4 depends on the version: see `_check_header`.
_PREAMBLE_LONGS, _VERSION, _FAMILY, _FLAGS_AT, _SEED_HASH = 0, 1, 2, 5, 6
_COUNT, _THETA = 8, 16  # Offsets of the fields that only a longer preamble has.
_COMPRESSED = 4  # The version that packs the gaps between the hashes.

_UNRECORDED_LG_K = 12
_UPDATABLE_TUPLE, _ARRAYS_OF_DOUBLES = 0, (2, 3, 4)  # Values of a Tuple sketch's byte 3. The compact form has 1.
_EMPTY, _ORDERED, _SINGLE = 0x04, 0x10, 0x20
_FLAGS = 0x02 | 0x08 | _ORDERED  # Java requires the read-only and compact flags.


def seed_hash(seed: int) -> int:
    """Return the 16-bit hash of a seed, which is all that a serialized sketch records of it."""
    return mmh3.hash64(seed.to_bytes(8, "little"), 0)[0] & 0xFFFF


DEFAULT_SEED_HASH = seed_hash(DEFAULT_SEED)


@inline
def _is_empty_v3(serialized: Bytes) -> bool:
    """Return whether a version 3 sketch with one preamble word is empty. Early Java releases did not set the flag."""
    flags = read_u8(serialized, _FLAGS_AT)
    unflagged = read_u8(serialized, 3) == 0 and not flags & _SINGLE
    return flags & _EMPTY != 0 or (
        unflagged and (len(serialized) == 8 or (len(serialized) >= 16 and read_i64(serialized, 8) == 0))
    )


@inline
def entry_size(serialized: Bytes) -> int:
    """Return the size of an entry in bytes.

    Only the total length tells whether a Tuple sketch holds doubles or integers. A sketch that this package wrote has a
    non-zero byte 4, and always holds doubles.
    """
    if read_u8(serialized, _FAMILY) != TUPLE_FAMILY:
        return 8
    start, count, _ = layout(serialized)
    has_integers = count > 0 and len(serialized) == start + INTEGER_ENTRY * count and not read_u8(serialized, 4)
    return INTEGER_ENTRY if has_integers else DOUBLE_ENTRY


@inline
def layout(serialized: Bytes) -> tuple[int, int, int]:
    """Return the offset of the entries, their number, and theta. The offset is -1 if the preamble is truncated."""
    words, version = read_u8(serialized, _PREAMBLE_LONGS) & 0x3F, read_u8(serialized, _VERSION)
    if version == _COMPRESSED:
        start, count = 16 if words > 1 else 8, 0
        if len(serialized) < start + read_u8(serialized, 4):
            return -1, 0, 0
        for digit in range(min(read_u8(serialized, 4), 4)):
            count |= read_u8(serialized, start + digit) << 8 * digit
        return start + read_u8(serialized, 4), count, read_i64(serialized, 8) if words > 1 else NO_THRESHOLD
    start = 24 if version == 1 or words > 2 else 8 if words == 1 else 16
    if start == 8:
        return start, 0 if version == 2 or _is_empty_v3(serialized) else 1, NO_THRESHOLD
    if len(serialized) < start:
        return (
            (8 if len(serialized) == 8 and version == 3 and read_u8(serialized, _FLAGS_AT) & _EMPTY else -1),
            0,
            NO_THRESHOLD,
        )
    return start, read_u32(serialized, _COUNT), read_i64(serialized, _THETA) if start == 24 else NO_THRESHOLD


@inline
def _check_header(serialized: Bytes, header: Any) -> int:
    """Validate one sketch's preamble and length, fill in its header, and return the error code."""
    version = read_u8(serialized, _VERSION)
    is_tuple = read_u8(serialized, _FAMILY) == TUPLE_FAMILY
    if is_tuple and 1 <= version <= 3 and read_u8(serialized, 3) in _ARRAYS_OF_DOUBLES:
        return faults.OTHER_SUMMARIES
    if is_tuple and 1 <= version <= 3 and read_u8(serialized, 3) == _UPDATABLE_TUPLE:
        return faults.UPDATABLE_TUPLE
    if not 1 <= version <= _COMPRESSED or (is_tuple and (version != 3 or read_u8(serialized, 3) != 1)):
        return faults.UNKNOWN_VERSION
    # Byte 3 is lg_k if this package wrote the sketch (byte 4 for a Tuple), or the bits of an entry if compressed.
    recorded_lg_k = read_u8(serialized, 3 + is_tuple) if version == 3 else 0
    bits = read_u8(serialized, 3) if version == _COMPRESSED else 8 * entry_size(serialized)
    header.k = recorded_lg_k
    if recorded_lg_k > MAX_LG_K:
        return faults.BAD_SIZE
    if version == _COMPRESSED and not (1 <= bits <= 63 and 1 <= read_u8(serialized, 4) <= 4):
        return faults.BAD_LAYOUT
    start, count, theta = layout(serialized)
    fault = faults.TRUNCATED if start < 0 else check_length(serialized, start + (count * bits + 7) // 8)
    if fault or (is_tuple and len(serialized) > start + count * bits // 8):
        # This package sets byte 4. Other writers' summaries may have any size, so only missing keys prove truncation.
        has_other_summaries = is_tuple and not recorded_lg_k and count > 0 and len(serialized) >= start + 8 * count
        return faults.OTHER_SUMMARIES if has_other_summaries else fault or faults.TRAILING_BYTES
    flagged_empty = version == 3 and read_u8(serialized, _FLAGS_AT) & _EMPTY != 0
    if theta <= 0 or (count and flagged_empty):
        return faults.BAD_LAYOUT
    if recorded_lg_k < MIN_LG_K or count > 1 << recorded_lg_k:
        header.k = _UNRECORDED_LG_K
        while count > 1 << header.k and header.k < MAX_LG_K:
            header.k += 1
    header.entries, header.empty = count, count == 0 and (flagged_empty or theta == NO_THRESHOLD)
    if header.empty:
        header.seed = ANY_SEED
    elif version > 1 and read_u16(serialized, _SEED_HASH) != DEFAULT_SEED_HASH:  # Version 1 has no seed hash.
        header.seed = ~read_u16(serialized, _SEED_HASH)
    return faults.VALID


@kernel
def _check_headers(sketches: SketchArrays) -> None:
    """Validate each preamble, and set `fault`, `k`, `empty`, `entries` and `seed`. The hashes are not checked."""
    for row in range(len(sketches.sizes)):
        sketches.headers[row].fault = _check_header(span_at(sketches, row), sketches.headers[row])


@kernel
def _locate(sketches: SketchArrays, starts: IntsOut, thetas: IntsOut, in_place: FlagsOut) -> None:
    """Write the address of each sketch's first entry, and its theta.

    A null, invalid or empty sketch gets 0 and NO_THRESHOLD. `in_place` is set if the entries are plain sorted hashes,
    which can be read without unpacking.
    """
    for row in range(len(sketches.sizes)):
        starts[row], thetas[row], in_place[row] = 0, NO_THRESHOLD, True
        if sketches.headers[row].kind and not sketches.headers[row].fault and not sketches.headers[row].empty:
            serialized = span_at(sketches, row)
            start, _, thetas[row] = layout(serialized)
            starts[row] = sketches.addresses[row] + start
            in_place[row] = (
                read_u8(serialized, _VERSION) == 3
                and read_u8(serialized, _FLAGS_AT) & _ORDERED != 0
                and entry_size(serialized) == 8
            )


@inline
def _decompress(serialized: Bytes, start: int, hashes: IntsOut) -> None:
    """Decode hashes from gaps that are packed most significant bit first. A hash that overflows becomes 0."""
    width, bit, previous = read_u8(serialized, 3), 8 * start, 0
    for i in range(len(hashes)):
        gap, bits_left = 0, width
        while bits_left:
            bits_taken = min(bits_left, 8 - (bit & 7))
            gap = (
                gap << bits_taken
                | read_u8(serialized, bit >> 3) >> (8 - (bit & 7) - bits_taken) & (1 << bits_taken) - 1
            )
            bit, bits_left = bit + bits_taken, bits_left - bits_taken
        previous = previous + gap if gap <= NO_THRESHOLD - previous else 0
        hashes[i] = previous


@kernel
def _unpack(spans: SpanArrays, buffers: IntRowsOut, out: Output) -> None:
    """Write the hashes of compressed, unordered or Tuple sketches in sorted order.

    Corrupt input leaves zeros or unsorted hashes, which `_check_order` detects.
    """
    for row in range(len(spans.sizes)):
        serialized = span_at(spans, row)
        start, count, _ = layout(serialized)
        hashes = view_i64(out.data, out.offsets[row], count)
        out.offsets[row + 1] = out.offsets[row] + 8 * count
        if read_u8(serialized, _VERSION) == _COMPRESSED:
            _decompress(serialized, start, hashes)
            continue
        positive_count, stride = 0, entry_size(serialized)
        for i in range(count):
            buffers[0, positive_count] = read_i64(serialized, start + stride * i)
            positive_count += buffers[0, positive_count] > 0
        distinct_count = (
            positive_count
            if ascends(buffers[0][:positive_count], NO_THRESHOLD)
            else sort_distinct(buffers, positive_count)
        )
        for i in range(count):
            hashes[i] = buffers[0, i] if i < distinct_count else 0


class SampleArrays(NamedTuple):
    """The arrays of a `Samples`, in the form that a kernel takes."""

    addresses: Ints
    sizes: Ints
    thetas: Ints


@kernel
def _check_order(samples: SampleArrays, headers: HeadersOut) -> None:
    """Set `fault` for each sketch whose hashes are not strictly increasing, above 0 and below its theta."""
    for row in range(len(samples.sizes)):
        if not ascends(hashes_at(samples, row), samples.thetas[row]):
            headers[row].fault = faults.BAD_CONTENT


@dataclass(frozen=True)
class Samples:
    """Each sketch's sorted hashes, and the theta that they are below."""

    hashes: Spans
    thetas: Ints

    @property
    def arrays(self) -> SampleArrays:
        return SampleArrays(self.hashes.addresses, self.hashes.sizes, self.thetas)


def _locate_entries(sketches: Sketches) -> tuple[Ints, Ints, FlagsOut]:
    starts, thetas = np.empty((2, len(sketches)), np.int64)
    in_place = np.empty(len(sketches), np.bool_)
    _locate(sketches.arrays, starts, thetas, in_place)
    return starts, thetas, in_place


def thetas_of(sketches: Sketches) -> Ints:
    return _locate_entries(sketches)[1]


def samples_of(sketches: Sketches) -> Samples:
    """Return the sketches' hashes and thetas. Hashes are read in place where possible, and otherwise unpacked."""
    starts, thetas, in_place = _locate_entries(sketches)
    counts = np.where(sketches.headers["fault"] == faults.VALID, sketches.headers["entries"], 0)
    hashes = Spans(starts, 8 * counts, sketches.spans.owners)
    if not in_place.all():
        spans, counts = sketches.spans[~in_place], counts[~in_place]
        buffers = sort_buffers_for(counts.max(), counts.max())
        unpacked = Spans.written_by(_unpack, len(spans), 8 * counts.sum(), spans.arrays, buffers)
        hashes = hashes.replace(~in_place, unpacked)
    return Samples(hashes, thetas)


def check(sketches: Sketches) -> None:
    """Validate the sketches, and fill in their headers."""
    _check_headers(sketches.arrays)
    samples = samples_of(sketches)
    _check_order(samples.arrays, sketches.headers)


@helper
def write(out: BytesOut, at: int, output_header: Any, hashes: Ints, theta: int) -> int:
    """Serialize sorted hashes as a Theta sketch, and return the end offset."""
    words = 3 if theta < NO_THRESHOLD else 2 if len(hashes) > 1 else 1
    empty = words == 1 and len(hashes) == 0
    flags, lg_k = _FLAGS | (_EMPTY if empty else 0), i64(output_header.k)
    seed = DEFAULT_SEED_HASH if empty or output_header.seed >= 0 else ~output_header.seed
    write_i64(out, at, words | 3 << 8 | THETA_FAMILY << 16 | lg_k << 24 | flags << 40 | seed << 48)
    if words > 1:
        write_i64(out, at + _COUNT, len(hashes))
    if words > 2:
        write_i64(out, at + _THETA, theta)
    write_bytes(out, at + 8 * words, hashes)
    return at + 8 * (words + len(hashes))
