"""The serialized body of an exponential histogram. See docs/formats.md."""

import math
from typing import Any

from polars_sketch.core.jit import Bytes, BytesOut, FloatsOut, Ints, IntsOut, helper, i64, inline, kernel, u64
from polars_sketch.core.memory import read_f64, read_i64, read_u8, write_f64
from polars_sketch.core.spans import SpanArrays
from polars_sketch.core.tokens import MAX_WEIGHT
from polars_sketch.kinds.contract import SketchArrays
from polars_sketch.kinds.quantile.exp_histogram.indexing import HIGHEST_INDEX, LOWEST_INDEX, MAX_SCALE, MIN_SCALE
from polars_sketch.kinds.quantile.steps import Steps
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.envelope import body_at
from polars_sketch.kinds.toolkit.varints import MAX_VARINT_SIZE, read_varint, write_varint

# Byte offsets. The body begins with the scale, and the minimum and maximum finite value. Varints follow.
_SCALE, _MINIMUM, _MAXIMUM, VARINTS = 0, 1, 9, 17
# Upper bounds on the size of a body without its buckets, and on the size of one bucket.
FIXED_SIZE = VARINTS + 5 * MAX_VARINT_SIZE
BUCKET_SIZE = 3 + MAX_VARINT_SIZE

# In `Steps`, a bucket's key is its index plus KEY_OFFSET, with the sign of its values. The key of zero is 0, and the
# infinities have plus and minus INFINITY_KEY.
KEY_OFFSET, INFINITY_KEY = 1 << 19, 1 << 21

SHORT_BUCKETS = 4  # This many buckets fill a 64-bit word, if each gap and each count takes one byte.
_LOW_BITS, _TOP_BITS = u64(0x0101010101010101), u64(0x8080808080808080)  # Those bits of every byte.


@inline
def scale_of(body: Bytes) -> int:
    return (read_u8(body, _SCALE) ^ 0x80) - 0x80


@inline
def extremes_of(body: Bytes) -> tuple[float, float]:
    """Return the minimum and maximum finite value, or inf and -inf if there is no finite value."""
    return read_f64(body, _MINIMUM), read_f64(body, _MAXIMUM)


@inline
def write_prefix(out: BytesOut, at: int, scale: int, minimum: float, maximum: float) -> int:
    """Write the scale, minimum and maximum, and return the offset of the varints. -0.0 is written as 0.0."""
    out[at + _SCALE] = scale & 0xFF
    write_f64(out, at + _MINIMUM, minimum + 0.0)
    write_f64(out, at + _MAXIMUM, maximum + 0.0)
    return at + VARINTS


@inline
def read_bucket(body: Bytes, at: int, previous: int, is_first: bool) -> tuple[int, int, int]:
    """Return a bucket's index, its count and the next offset. The first index is zigzag-encoded, the rest are gaps."""
    gap, at = read_varint(body, at)
    count, at = read_varint(body, at)
    return (gap >> 1) ^ -(gap & 1) if is_first else previous + min(gap, INFINITY_KEY), count, at


@inline
def read_short_buckets(body: Bytes, at: int, bucket: int, length: int) -> int:
    """Return the next `SHORT_BUCKETS` of a list of `length` buckets as one word, or else 0.

    That works if all their gaps and counts are from 1 to 127, as most are. The list's first bucket has no gap.
    """
    if bucket == 0 or bucket + SHORT_BUCKETS > length or at + 8 > len(body):
        return 0
    word = u64(read_i64(body, at))
    return 0 if (word | word - _LOW_BITS) & _TOP_BITS else i64(word)  # The subtraction sets a zero byte's top bit.


@inline
def _sum_of_even_bytes(word: int) -> int:
    """Return the sum of bytes 0, 2, 4 and 6. The multiplication adds them up in the top 16 bits."""
    return i64(u64(word & 0x00FF00FF00FF00FF) * u64(0x0001000100010001) >> u64(48))


@helper
def write_buckets(out: BytesOut, at: int, indices: Ints, counts: Ints) -> int:
    """Write the number of buckets and then each bucket, and return the end offset."""
    at = write_varint(out, at, len(indices))
    for bucket in range(len(indices)):
        gap = indices[bucket] - indices[bucket - 1] if bucket else 2 * indices[0] ^ indices[0] >> 63
        at = write_varint(out, write_varint(out, at, gap), counts[bucket])
    return at


@inline
def _is_valid(body: Bytes, header: Any) -> bool:
    """Return whether a body is valid, and set its header's `weight` and `entries`."""
    if header.dense or len(body) < VARINTS or not MIN_SCALE <= scale_of(body) <= header.extra:
        return False
    shift, at, rows, buckets, steps, zeros = MAX_SCALE - scale_of(body), VARINTS, 0, 0, 0, 0
    for special in range(3):
        count, at = read_varint(body, at)
        if not 0 <= count <= MAX_WEIGHT - rows:
            return False
        rows, steps, zeros = rows + count, steps + (count > 0), count if special == 1 else zeros
    for _ in range(2):
        length, at = read_varint(body, at)
        if not 0 <= length <= header.k - buckets:
            return False
        index, bucket = (LOWEST_INDEX >> shift) - 1, 0
        while bucket < length:
            previous, word = index, read_short_buckets(body, at, bucket, length)
            if word:
                index, count = index + _sum_of_even_bytes(word), _sum_of_even_bytes(word >> 8)
                at, bucket = at + 8, bucket + SHORT_BUCKETS
            else:
                index, count, at = read_bucket(body, at, index, bucket == 0)
                bucket += 1
            if not (previous < index <= HIGHEST_INDEX >> shift and 0 < count <= MAX_WEIGHT - rows):
                return False
            rows += count
        buckets += length
    header.weight, header.entries = rows, steps + buckets
    minimum, maximum = extremes_of(body)
    extremes_are_valid = (
        -math.inf < minimum <= maximum < math.inf if buckets or zeros else minimum == math.inf == -maximum
    )
    return extremes_are_valid and rows > 0 and at == len(body)


@kernel
def check(sketches: SketchArrays) -> None:
    """Validate each body. Set `fault`, `weight` to the number of rows, and `entries` to the number of steps."""
    for row in range(len(sketches.sizes)):
        is_valid = _is_valid(body_at(sketches, row), sketches.headers[row])
        sketches.headers[row].fault = faults.VALID if is_valid else faults.BAD_CONTENT


@kernel
def unpack(spans: SpanArrays, steps: Steps, scales: IntsOut, extremes: FloatsOut) -> None:
    """Fill in each sketch's step function and scale.

    `extremes` receives its finite minimum and maximum, interleaved.
    """
    for row in range(len(spans.sizes)):
        body, step = body_at(spans, row), steps.group_offsets[row]
        scales[row], (extremes[2 * row], extremes[2 * row + 1]) = scale_of(body), extremes_of(body)
        negative_infinities, at = read_varint(body, VARINTS)
        zeros, at = read_varint(body, at)
        positive_infinities, at = read_varint(body, at)
        for sign in (-1, 1):
            special_count = negative_infinities if sign < 0 else zeros
            if special_count:
                steps.keys[step], steps.totals[step], step = -INFINITY_KEY if sign < 0 else 0, special_count, step + 1
            length, at = read_varint(body, at)
            index = 0
            for bucket in range(length):
                index, count, at = read_bucket(body, at, index, bucket == 0)
                position = step + (bucket if sign > 0 else length - 1 - bucket)
                steps.keys[position], steps.totals[position] = sign * (index + KEY_OFFSET), count
            step += length
        if positive_infinities:
            steps.keys[step], steps.totals[step] = INFINITY_KEY, positive_infinities
        rows = 0
        for step in range(steps.group_offsets[row], steps.group_offsets[row + 1]):
            rows = steps.totals[step] = rows + steps.totals[step]
