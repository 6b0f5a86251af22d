"""The envelope: the 32-byte header that this package's own formats share. See docs/formats.md."""

from typing import Any, ClassVar

import numpy as np

from polars_sketch.core.jit import Bytes, Ints, helper, i64, inline, kernel
from polars_sketch.core.memory import bytes_at, read_i64, read_u16, read_u32, view_i64, view_u8, write_i64, write_u32
from polars_sketch.core.murmur import DEFAULT_SEED, digest
from polars_sketch.core.spans import Spans, prefetch_next_span, span_at
from polars_sketch.kinds.contract import Headers, Kind, SketchArrays, Sketches
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.magic import ENVELOPE_MAGIC

MAGIC = int.from_bytes(ENVELOPE_MAGIC, "little")
HEADER_SIZE = 32
# The byte offsets of the fields.
_VERSION, _KIND, _FORM, _CHECKSUM, _LENGTH, _SIZE, _SEED, _EXTRA = 4, 5, 6, 8, 12, 16, 20, 24


class EnvelopedKind(Kind):
    """A kind that is stored in an envelope. Its `extend` leaves `HEADER_SIZE` bytes free before each body."""

    # The version of its format that the kind writes. If it is above 1, give it in `kinds/registry.py` too.
    version: ClassVar[int] = 1

    def read_stored_headers(self, sketches: Sketches) -> None:
        _read_envelopes(sketches.arrays)
        headers, extra = sketches.headers, self.extra
        sizes_in_range = (self.size.lowest <= headers["k"]) & (headers["k"] <= self.size.highest)
        sizes_in_range &= (extra.lowest <= headers["extra"]) & (headers["extra"] <= extra.highest)
        in_range = sizes_in_range & (self.seeded | (headers["seed"] == DEFAULT_SEED))
        headers["fault"][~in_range & (headers["fault"] == faults.VALID)] = faults.BAD_SIZE

    def write_stored_headers(self, output_headers: Headers, spans: Spans) -> Spans:
        _write_envelopes(Sketches(spans, output_headers).arrays, self.version)
        return spans


@inline
def body_at(spans: Any, row: int) -> Bytes:
    """Return the bytes that follow a sketch's envelope. An empty sketch has none."""
    return bytes_at(spans.addresses[row] + HEADER_SIZE, spans.sizes[row] - HEADER_SIZE)


@inline
def words_at(spans: Any, row: int) -> Ints:
    """Return a sketch's body as 64-bit words, ignoring any bytes left over."""
    return view_i64(span_at(spans, row), HEADER_SIZE, (spans.sizes[row] - HEADER_SIZE) >> 3)


def bodies_of(spans: Spans) -> Spans:
    """Return the sketches without their envelopes."""
    return Spans(spans.addresses + HEADER_SIZE, spans.sizes - HEADER_SIZE, spans.owners)


def versions_of(spans: Spans) -> Bytes:
    """Return the format version in each sketch's envelope."""
    return Spans(spans.addresses + _VERSION, np.ones(len(spans), np.int64), spans.owners).packed()[0]


@helper
def checksum_of(serialized: Bytes, seed_at: int, start: int) -> int:
    """Return the low 32 bits of the hash of all bytes from `start` on, seeded with the 4 bytes at `seed_at`."""
    return (
        i64(digest(view_u8(serialized, start, len(serialized) - start), read_u32(serialized, seed_at))[0]) & 0xFFFFFFFF
    )


@kernel
def _read_envelopes(sketches: SketchArrays) -> None:
    """Verify each sketch's length and checksum, and copy its envelope's fields to its header.

    On failure set `fault`.
    """
    for row in range(len(sketches.sizes)):
        prefetch_next_span(sketches, row)
        serialized, header = span_at(sketches, row), sketches.headers[row]
        if len(serialized) < HEADER_SIZE or len(serialized) < read_u32(serialized, _LENGTH):
            header.fault = faults.TRUNCATED
        elif len(serialized) > read_u32(serialized, _LENGTH):
            header.fault = faults.TRAILING_BYTES
        elif read_u32(serialized, _CHECKSUM) != checksum_of(serialized, _VERSION, _LENGTH):
            header.fault = faults.BAD_CHECKSUM
        elif read_u16(serialized, _FORM) > (len(serialized) > HEADER_SIZE):
            header.fault = faults.BAD_LAYOUT
        else:
            header.k = min(read_u32(serialized, _SIZE), 2**31 - 1)
            header.seed, header.extra = read_u32(serialized, _SEED), read_i64(serialized, _EXTRA)
            header.empty, header.dense = len(serialized) == HEADER_SIZE, read_u16(serialized, _FORM) == 1


@kernel
def _write_envelopes(sketches: SketchArrays, version: int) -> None:
    """Write each header into the first `HEADER_SIZE` bytes of its sketch. The checksum is computed last."""
    for row in range(len(sketches.sizes)):
        serialized, header = span_at(sketches, row), sketches.headers[row]
        write_u32(serialized, 0, MAGIC)
        write_u32(serialized, _VERSION, version | header.kind << 8 | i64(header.dense) << 16)
        write_u32(serialized, _LENGTH, len(serialized))
        write_u32(serialized, _SIZE, header.k)
        write_u32(serialized, _SEED, header.seed)
        write_i64(serialized, _EXTRA, header.extra)
        write_u32(serialized, _CHECKSUM, checksum_of(serialized, _VERSION, _LENGTH))
