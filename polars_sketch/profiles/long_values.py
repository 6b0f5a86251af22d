"""Bounds the size of a profile state, by cutting the long values in its sketches.

A cut value is a prefix of the value's canonical bytes, then "...#", and then the whole value's hash in hex. So
different values stay different, cut text is still text, and cutting a value again changes nothing.
"""

import numpy as np

from polars_sketch.batch.reading import reopen
from polars_sketch.core.jit import BytesOut, Flags, IntRows, IntRowsOut, Ints, IntsOut, kernel
from polars_sketch.core.memory import address_of, bytes_at, read_u8, read_u32, view_u8, write_bytes, write_u32
from polars_sketch.core.murmur import DEFAULT_SEED, digest, to_hash
from polars_sketch.core.spans import Spans
from polars_sketch.core.tokens import ADDRESS, HASH, SHAPE, Token, Tokens, shape_of, value_size, value_tag
from polars_sketch.kinds.contract import SketchConfig
from polars_sketch.kinds.frequency.value_counts import body
from polars_sketch.kinds.frequency.value_counts.base import Inputs, ValueCountsKind
from polars_sketch.kinds.interfaces import COUNT, SLACK

MAX_VALUE_SIZE = 256
_MARK, _MARK_SIZE, _HEX_DIGITS = int.from_bytes(b"...#", "little"), 4, 16
SUFFIX_SIZE = _MARK_SIZE + _HEX_DIGITS
_MAX_CONTINUATION_BYTES = 3  # A prefix is shorter by up to this much, so that it ends with a whole UTF-8 character.
MIN_CUT_SIZE = MAX_VALUE_SIZE - _MAX_CONTINUATION_BYTES
_DIGIT_0, _LETTER_A = ord("0"), ord("a")


def cut_long_values(config: SketchConfig, sketches: Spans, applies: Flags | bool = True) -> Spans:
    """Return valid sketches of values with counts, with every long value cut in the rows where `applies` is true."""
    rows = np.flatnonzero(applies & (sketches.sizes > MAX_VALUE_SIZE))
    rows = rows[body.longest_values(sketches[rows]) > MAX_VALUE_SIZE]
    if not len(rows):
        return sketches
    kind, headers = config.kind, config.output_headers(len(rows))
    assert isinstance(kind, ValueCountsKind)
    stored = body.parse(reopen(kind, sketches[rows]))
    cut_bytes = np.empty(MAX_VALUE_SIZE * len(stored.entries), np.uint8)
    _cut(stored.entries, cut_bytes)
    # A cut value may equal another value of its sketch, so equal entries are combined. Their slack can then come out
    # negative, and is taken from their count instead.
    no_tokens = np.zeros(len(rows) + 1, np.int64)
    inputs = Inputs(stored, np.arange(len(rows) + 1), Tokens.none(Token.VALUE).rows, no_tokens, no_tokens[1:])
    entries, group_offsets, weights, levels = kind.combine(headers, inputs)
    entries[:, COUNT] += np.minimum(entries[:, SLACK], 0)
    entries[:, SLACK] = np.maximum(entries[:, SLACK], 0)
    written = body.write(body.ValueCounts(entries, group_offsets, weights, levels, stored.labels))
    return sketches.replace(rows, kind.write_stored_headers(headers, written))


def whole_value_hashes(entries: IntRows) -> Ints:
    """Return the hash that each entry's value had before it was cut, if it was cut."""
    hashes, rows = entries[:, HASH].copy(), np.flatnonzero(value_size(entries[:, SHAPE]) >= MIN_CUT_SIZE)
    _read_hashes(entries, rows, hashes)
    return hashes


def are_cut(entries: IntRows) -> Flags:
    return whole_value_hashes(entries) != entries[:, HASH]


@kernel
def _cut(entries: IntRowsOut, cut_bytes: BytesOut) -> None:
    """Point each entry with a long value at its cut form. `cut_bytes` must have `MAX_VALUE_SIZE` bytes per entry."""
    for row in range(len(entries)):
        if value_size(entries[row, SHAPE]) <= MAX_VALUE_SIZE:
            continue
        value, size = bytes_at(entries[row, ADDRESS], MAX_VALUE_SIZE), MAX_VALUE_SIZE - SUFFIX_SIZE
        while size > MIN_CUT_SIZE - SUFFIX_SIZE and read_u8(value, size) >> 6 == 0b10:
            size -= 1
        cut = view_u8(cut_bytes, row * MAX_VALUE_SIZE, size + SUFFIX_SIZE)
        write_bytes(cut, 0, view_u8(value, 0, size))
        write_u32(cut, size, _MARK)
        for place in range(_HEX_DIGITS):
            digit = entries[row, HASH] >> 4 * place & 15
            cut[len(cut) - 1 - place] = _DIGIT_0 + digit if digit < 10 else _LETTER_A + digit - 10
        entries[row, HASH], entries[row, ADDRESS] = to_hash(digest(cut, DEFAULT_SEED)[0]), address_of(cut)
        entries[row, SHAPE] = shape_of(len(cut), value_tag(entries[row, SHAPE]))


@kernel
def _read_hashes(entries: IntRows, rows: Ints, hashes: IntsOut) -> None:
    """Write the hash that ends each of these entries, if it is cut. Each must have at least `SUFFIX_SIZE` bytes."""
    for row in rows:
        size = value_size(entries[row, SHAPE])
        suffix, whole_hash = bytes_at(entries[row, ADDRESS] + size - SUFFIX_SIZE, SUFFIX_SIZE), 0
        if size <= MAX_VALUE_SIZE and read_u32(suffix, 0) == _MARK:
            for at in range(_MARK_SIZE, SUFFIX_SIZE):
                character = read_u8(suffix, at)
                digit = character - _DIGIT_0 if character < _LETTER_A else character - _LETTER_A + 10
                whole_hash = whole_hash << 4 | digit & 15
            if whole_hash > 0:
                hashes[row] = whole_hash
