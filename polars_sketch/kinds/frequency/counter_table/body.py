"""The serialized body: the number of rows, then sorted (hash, count) pairs if it is sparse, or counters if it is dense.

Counters are signed. All have the same size: the smallest of 1, 2, 4 and 8 bytes that fits every counter.
"""

from typing import Any

from polars_sketch.core.jit import Bytes, BytesOut, Ints, IntsOut, helper, i64, inline, kernel, u64
from polars_sketch.core.memory import read_i64, scale_to, view_i8, view_i16, view_i32, view_i64, write_i64
from polars_sketch.core.murmur import remix
from polars_sketch.core.tokens import MAX_WEIGHT
from polars_sketch.kinds.contract import SketchArrays
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.envelope import body_at


@inline
def sparse_limit(counter_count: Any) -> Any:
    """Return the maximum number of pairs: as many as take the space of one-byte counters, plus a few."""
    return counter_count // 16 + 4


@inline
def pairs_of(body: Bytes) -> Ints:
    """Return a sparse body's hashes and counts, interleaved."""
    return view_i64(body, 8, (len(body) - 8) >> 3)


@inline
def counter_for(value: int, row: int, width: int, signed: bool) -> tuple[int, int]:
    """Return the index of the counter that a hash updates in this row, and the sign of the update."""
    word = remix(value, row)
    return row * width + scale_to(word, width), 1 - 2 * (i64(word) & 1) if signed else 1


@inline
def add_value(counters: IntsOut, header: Any, signed: bool, value: int, count: int) -> None:
    """Add `count` occurrences of a hash to the counters."""
    for row in range(header.extra):
        index, sign = counter_for(value, row, i64(header.k), signed)
        counters[u64(index)] += sign * count


@inline
def counter_at(body: Bytes, counter_size: int, index: int) -> int:
    """Return a counter of a dense body."""
    # Read the word that ends with this counter. For the first counters, that word overlaps the row count.
    return read_i64(body, (index + 1) * counter_size) >> 64 - 8 * counter_size


@inline
def _add_all(counters: IntsOut, stored: Any) -> None:
    for i in range(len(stored)):
        counters[i] += stored[i]


@helper
def add_body(counters: IntsOut, header: Any, signed: bool, body: Bytes) -> None:
    """Add a sparse or dense body to the counters."""
    counter_count = header.k * header.extra
    if not header.dense:
        pairs = pairs_of(body)
        for i in range(0, len(pairs), 2):
            add_value(counters, header, signed, pairs[i], pairs[i + 1])
    elif len(body) - 8 == counter_count:
        _add_all(counters, view_i8(body, 8, counter_count))
    elif len(body) - 8 == 2 * counter_count:
        _add_all(counters, view_i16(body, 8, counter_count))
    elif len(body) - 8 == 4 * counter_count:
        _add_all(counters, view_i32(body, 8, counter_count))
    else:
        _add_all(counters, view_i64(body, 8, counter_count))


@inline
def _copy_all(stored: Any, counters: Ints) -> int:
    """Copy the counters to the narrower array `stored`, and return its size in bytes."""
    for i in range(len(stored)):
        stored[i] = counters[i]
    return len(stored) * stored.itemsize


@inline
def write_pairs(out: BytesOut, at: int, hashes: Ints, counts: Ints) -> int:
    """Write each hash followed by its count, and return the end offset."""
    for pair in range(len(hashes)):
        write_i64(out, at + 16 * pair, hashes[pair])
        write_i64(out, at + 16 * pair + 8, counts[pair])
    return at + 16 * len(hashes)


@helper
def write_counters(out: BytesOut, at: int, counters: Ints, counter_count: int) -> int:
    """Write the first `counter_count` counters in the smallest size that fits them, and return the end offset."""
    largest = 0
    for index in range(counter_count):
        largest = max(largest, abs(counters[index]))
    if largest < 1 << 7:
        return at + _copy_all(view_i8(out, at, counter_count), counters)
    if largest < 1 << 15:
        return at + _copy_all(view_i16(out, at, counter_count), counters)
    if largest < 1 << 31:
        return at + _copy_all(view_i32(out, at, counter_count), counters)
    return at + _copy_all(view_i64(out, at, counter_count), counters)


@inline
def _pairs_are_valid(body: Bytes, header: Any) -> bool:
    pairs, previous, rows_left = pairs_of(body), 0, header.weight
    if len(body) % 16 != 8 or len(pairs) > 2 * sparse_limit(header.k * header.extra):
        return False
    for i in range(0, len(pairs), 2):
        if pairs[i] <= previous or not 0 < pairs[i + 1] <= rows_left:
            return False
        previous, rows_left = pairs[i], rows_left - pairs[i + 1]
    header.entries = len(pairs) >> 1
    return rows_left == 0


@inline
def _counters_are_valid(body: Bytes, header: Any, signed: bool) -> bool:
    counter_count = header.k * header.extra
    counter_size = (len(body) - 8) // counter_count
    if len(body) != 8 + counter_size * counter_count or not (
        counter_size == 1 or counter_size == 2 or counter_size == 4 or counter_size == 8
    ):
        return False
    lowest = highest = 0
    for index in range(counter_count):
        counter = counter_at(body, counter_size, index)
        lowest, highest = min(lowest, counter), max(highest, counter)
    header.entries = sparse_limit(counter_count) + 1
    return highest <= header.weight and lowest >= (-header.weight if signed else 0)


@kernel
def check(sketches: SketchArrays, signed: bool) -> None:
    """Validate each body, and set `fault`, `weight` and `entries`.

    A dense sketch's `entries` is its sparse limit plus one.
    """
    for row in range(len(sketches.sizes)):
        body, header = body_at(sketches, row), sketches.headers[row]
        header.weight = read_i64(body, 0) if len(body) >= 8 else 0
        is_valid = 0 < header.weight <= MAX_WEIGHT and (
            _counters_are_valid(body, header, signed) if header.dense else _pairs_are_valid(body, header)
        )
        header.fault = faults.VALID if is_valid else faults.BAD_CONTENT
