"""The count, mean and variance of numbers. `core/moments.py` has the arithmetic, and docs/formats.md has the layout.

A body holds the whole running state of that arithmetic, with nothing rounded off. Adding rows to a stored sketch
therefore gives the same bytes as a single pass, wherever the batches begin and end.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import NAN_BITS, Bytes, BytesOut, FloatsOut, Ints, inline, kernel
from polars_sketch.core.memory import float_of, read_f64, read_i64, read_u8, write_f64, write_i64
from polars_sketch.core.moments import (
    Spread,
    Total,
    add_spreads,
    add_totals,
    mean_of,
    parts_of_total,
    spread_of,
    total_from_parts,
    total_of_repeats,
)
from polars_sketch.core.spans import Output, SpanArrays, Spans
from polars_sketch.core.tokens import MAX_WEIGHT, Token, Tokens
from polars_sketch.kinds.contract import Headers, HeadersOut, SketchArrays, Sketches
from polars_sketch.kinds.interfaces import HasMeanAndVariance, MeansAndSquares
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, EnvelopedKind, body_at
from polars_sketch.kinds.toolkit.weights import total_weights

# The byte offsets of a body's fields, and its size.
_COUNT, _SUM, _SUM_ERROR, _ORIGIN, _OFFSET, _SQUARES, _IS_SCALED, _BODY_SIZE = 0, 8, 16, 24, 32, 40, 48, 49
# A row adds less than half of this to a scaled sum, because a float is below 2^1024 and the scale is 2^64.
_MAX_SCALED_VALUE = 2.0**961


class Stats(EnvelopedKind, HasMeanAndVariance):
    """The count of the numbers, their sum, and the sum of their squared deviations from the mean."""

    name = "stats"
    code = 29
    token = Token.NUMBER
    size = Parameter("size", 0, 0)
    seeded = False
    ordered = True  # The order of the rows decides how the sums are rounded.

    def parameters(self, headers: Headers) -> Mapping[str, NDArray[Any]]:
        return {}

    def check(self, sketches: Sketches) -> None:
        _check(sketches.arrays)

    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        total_weights(self, input_sketches.weights_per_group(input_offsets), tokens, group_offsets)
        inputs = input_sketches.spans.arrays, input_offsets, tokens.words(), tokens.weights(), group_offsets
        return Spans.written_by(_extend, len(output_headers), len(output_headers) * (HEADER_SIZE + _BODY_SIZE), *inputs)

    def means_and_squares(self, sketches: Sketches) -> MeansAndSquares:
        means, squares = np.empty(len(sketches)), np.empty(len(sketches))
        _read_means_and_squares(sketches.spans.arrays, means, squares)
        return MeansAndSquares(means, squares)


@inline
def _read_body(body: Bytes) -> tuple[int, Total, Spread]:
    """Return the count, the total and the spread that a body holds."""
    count = read_i64(body, _COUNT)
    total = total_from_parts(read_f64(body, _SUM), read_f64(body, _SUM_ERROR), read_u8(body, _IS_SCALED) == 1)
    return count, total, (read_f64(body, _ORIGIN), read_f64(body, _OFFSET), read_f64(body, _SQUARES), float(count))


@inline
def _write_float(out: BytesOut, at: int, number: float) -> None:
    """Write a float. Every NaN gets the same bits, because processors differ in the NaN that they produce."""
    write_f64(out, at, float_of(NAN_BITS) if math.isnan(number) else number)


@inline
def _write_body(out: BytesOut, at: int, count: int, total: Total, spread: Spread) -> None:
    """Write a body. The origin and the offset are written as 0 once they can no longer affect the variance."""
    (rounded, error, is_scaled), (origin, offset, squares, _) = parts_of_total(total), spread
    write_i64(out, at + _COUNT, count)
    _write_float(out, at + _SUM, rounded)
    _write_float(out, at + _SUM_ERROR, error)
    _write_float(out, at + _ORIGIN, origin if math.isfinite(squares) else 0.0)
    _write_float(out, at + _OFFSET, offset if math.isfinite(squares) else 0.0)
    _write_float(out, at + _SQUARES, squares)
    out[at + _IS_SCALED] = is_scaled


@inline
def _is_valid(body: Bytes) -> bool:
    """Return whether the fields of a body are in range, and agree with each other."""
    count, is_scaled = read_i64(body, _COUNT), read_u8(body, _IS_SCALED)
    rounded, error = read_f64(body, _SUM), read_f64(body, _SUM_ERROR)
    origin, offset, squares = read_f64(body, _ORIGIN), read_f64(body, _OFFSET), read_f64(body, _SQUARES)
    if not 0 < count <= MAX_WEIGHT or is_scaled > 1:
        return False
    if not math.isfinite(rounded):  # Some value was infinite or NaN.
        return math.isnan(squares) and not is_scaled and error == origin == offset == 0
    if not math.isfinite(error) or (is_scaled and abs(rounded) + abs(error) > count * _MAX_SCALED_VALUE):
        return False
    if count == 1:
        return math.isfinite(origin) and offset == squares == 0
    return math.isfinite(origin) and math.isfinite(offset) and squares >= 0


@kernel
def _check(sketches: SketchArrays) -> None:
    """Validate each body. Set `fault`, and set `weight` to the number of rows."""
    for row in range(len(sketches.sizes)):
        body, header = body_at(sketches, row), sketches.headers[row]
        if len(body) == _BODY_SIZE and not header.dense and _is_valid(body):
            header.weight = read_i64(body, _COUNT)
        else:
            header.fault = faults.BAD_CONTENT


@inline
def _with_count(spread: Spread, count: int) -> Spread:
    """Return the spread with its count rounded afresh, as after reading it. Above 2^53, a sum of floats would drift."""
    return spread[0], spread[1], spread[2], float(count)


@kernel
def _extend(
    input_sketches: SpanArrays, input_offsets: Ints, values: Ints, weights: Ints, group_offsets: Ints, out: Output
) -> None:
    """Write a body for each group, from its input sketches and then its values. `weights` may be empty."""
    for group in range(len(group_offsets) - 1):
        count, total, spread = 0, (0.0, 0.0), (0.0, 0.0, 0.0, 0.0)
        for row in range(input_offsets[group], input_offsets[group + 1]):
            other_count, other_total, other_spread = _read_body(body_at(input_sketches, row))
            total = add_totals(total, other_total)
            spread = add_spreads(_with_count(spread, count), other_spread)
            count += other_count
        for row in range(group_offsets[group], group_offsets[group + 1]):
            value, weight = float_of(values[row]), weights[row] if len(weights) else 1
            total = add_totals(total, total_of_repeats(value, 0.0, float(weight)) if len(weights) else (value, 0.0))
            spread = add_spreads(_with_count(spread, count), spread_of(value, float(weight)))
            count += weight
        at = out.offsets[group] + HEADER_SIZE
        if count:
            _write_body(out.data, at, count, total, spread)
        out.offsets[group + 1] = at + _BODY_SIZE if count else at


@kernel
def _read_means_and_squares(spans: SpanArrays, means: FloatsOut, squares: FloatsOut) -> None:
    """Write each sketch's mean, and its sum of squared deviations."""
    for row in range(len(spans.sizes)):
        count, total, spread = _read_body(body_at(spans, row))
        means[row], squares[row] = mean_of(total, float(count)), spread[2]
