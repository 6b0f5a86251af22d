"""The stored form: the number of rows, then sorted (hash, count) pairs while they are few, or else the counters.

Counters are signed, and all take the fewest bytes of 1, 2, 4 and 8 that hold them.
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
def sparse_limit(counters: Any) -> Any:
    """As many pairs as take the room of one-byte counters, and a few more."""
    return counters // 16 + 4


@inline
def pairs_of(body: Bytes) -> Ints:
    return view_i64(body, 8, (len(body) - 8) >> 3)


@inline
def place_of(value: int, row: int, width: int, signed: bool) -> tuple[int, int]:
    """The counter that a hash adds to in one row, and with which sign."""
    word = remix(value, row)
    return row * width + scale_to(word, width), 1 - 2 * (i64(word) & 1) if signed else 1


@inline
def add_value(counters: IntsOut, header: Any, signed: bool, value: int, count: int) -> None:
    for row in range(header.extra):
        place, sign = place_of(value, row, i64(header.k), signed)
        counters[u64(place)] += sign * count


@inline
def counter_at(body: Bytes, step: int, place: int) -> int:
    # The word that ends with this counter; the row count in front makes room for the first.
    return read_i64(body, (place + 1) * step) >> 64 - 8 * step


@inline
def _add_all(counters: IntsOut, stored: Any) -> None:
    for at in range(len(stored)):
        counters[at] += stored[at]


@helper
def add_body(counters: IntsOut, header: Any, signed: bool, body: Bytes) -> None:
    total = header.k * header.extra
    if not header.dense:
        pairs = pairs_of(body)
        for at in range(0, len(pairs), 2):
            add_value(counters, header, signed, pairs[at], pairs[at + 1])
    elif len(body) - 8 == total:
        _add_all(counters, view_i8(body, 8, total))
    elif len(body) - 8 == 2 * total:
        _add_all(counters, view_i16(body, 8, total))
    elif len(body) - 8 == 4 * total:
        _add_all(counters, view_i32(body, 8, total))
    else:
        _add_all(counters, view_i64(body, 8, total))


@inline
def _copy_all(stored: Any, counters: Ints) -> int:
    for at in range(len(stored)):
        stored[at] = counters[at]
    return len(stored) * stored.itemsize


@inline
def write_pairs(out: BytesOut, at: int, hashes: Ints, counts: Ints) -> int:
    """Write each hash and then its count. Returns where they end."""
    for pair in range(len(hashes)):
        write_i64(out, at + 16 * pair, hashes[pair])
        write_i64(out, at + 16 * pair + 8, counts[pair])
    return at + 16 * len(hashes)


@helper
def write_counters(out: BytesOut, at: int, counters: Ints, total: int) -> int:
    """Write the first `total` counters, as narrow as they fit. Returns where they end."""
    largest = 0
    for place in range(total):
        largest = max(largest, abs(counters[place]))
    if largest < 1 << 7:
        return at + _copy_all(view_i8(out, at, total), counters)
    if largest < 1 << 15:
        return at + _copy_all(view_i16(out, at, total), counters)
    if largest < 1 << 31:
        return at + _copy_all(view_i32(out, at, total), counters)
    return at + _copy_all(view_i64(out, at, total), counters)


@inline
def _pairs_are_sound(body: Bytes, header: Any) -> bool:
    pairs, previous, left = pairs_of(body), 0, header.weight
    if len(body) % 16 != 8 or len(pairs) > 2 * sparse_limit(header.k * header.extra):
        return False
    for at in range(0, len(pairs), 2):
        if pairs[at] <= previous or not 0 < pairs[at + 1] <= left:
            return False
        previous, left = pairs[at], left - pairs[at + 1]
    header.entries = len(pairs) >> 1
    return left == 0


@inline
def _counters_are_sound(body: Bytes, header: Any, signed: bool) -> bool:
    total = header.k * header.extra
    step = (len(body) - 8) // total
    if len(body) != 8 + step * total or not (step == 1 or step == 2 or step == 4 or step == 8):
        return False
    lowest = highest = 0
    for place in range(total):
        counter = counter_at(body, step, place)
        lowest, highest = min(lowest, counter), max(highest, counter)
    header.entries = sparse_limit(total) + 1
    return highest <= header.weight and lowest >= (-header.weight if signed else 0)


@kernel
def check(sketches: SketchArrays, signed: bool) -> None:
    """Set `fault`, `weight` to the rows, and `entries`. A dense sketch gets one entry more than a list could have."""
    for row in range(len(sketches.sizes)):
        body, header = body_at(sketches, row), sketches.headers[row]
        header.weight = read_i64(body, 0) if len(body) >= 8 else 0
        sound = 0 < header.weight <= MAX_WEIGHT and (
            _counters_are_sound(body, header, signed) if header.dense else _pairs_are_sound(body, header)
        )
        header.fault = faults.SOUND if sound else faults.BAD_CONTENT
