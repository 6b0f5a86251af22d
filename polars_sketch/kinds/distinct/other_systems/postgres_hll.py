"""The storage format of postgresql-hll, java-hll and js-hll. Its bits are packed from the highest down.

Before it has registers, a sketch lists its hashes whole. So beside the common form this kind has one of its own.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import Bytes, BytesOut, Floats, IntRows, IntRowsOut, Ints, helper, i64, inline, kernel
from polars_sketch.core.memory import byte_swapped, read_i64, read_u8, read_u32, write_i64
from polars_sketch.core.spans import Output, SpanArrays, Spans, span_at
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.kinds.contract import Headers, HeadersOut, Signature, SketchArrays, Sketches, select_headers
from polars_sketch.kinds.distinct.ertl import few_registers_bias, from_rank_counts, register_error
from polars_sketch.kinds.distinct.hll.image import count_equal
from polars_sketch.kinds.distinct.other_systems import estimators
from polars_sketch.kinds.distinct.other_systems.base import OtherSystemKind, room_for_registers
from polars_sketch.kinds.distinct.other_systems.combining import make_dense
from polars_sketch.kinds.distinct.other_systems.form import (
    COUNT,
    DENSE,
    MAX_RANK,
    PRECISION,
    entries_of,
    entry_of,
    registers_of,
)
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.toolkit import faults, intervals, merge_sort

MIN_LG_K, MAX_LG_K = 4, 17
DEFAULT_LIMITS = 0x7F  # Byte 2: the sparse form is allowed, and hashes are listed while they take less room.
_UNDEFINED, _EMPTY, _EXPLICIT, _SPARSE, _FULL = range(0x10, 0x15)
_HEADER = 3
_ALLOWS_SPARSE, _AUTOMATIC = 0x40, 63


class PostgresHll(OtherSystemKind):
    """A header's `extra` is the bits of a register, plus 256 times byte 2."""

    name = "postgres_hll"
    code = 24
    token = Token.POSTGRES
    size = Parameter("lg_k", MIN_LG_K, MAX_LG_K)
    extra = Parameter("register_bits", 1, 0x7F08)
    from_low_bits = True

    def signatures(self) -> list[Signature]:
        return [Signature(f"{form:02x}", least_size=_HEADER) for form in range(_UNDEFINED, _FULL + 1)]

    def check(self, sketches: Sketches) -> None:
        _check(sketches.arrays)

    def parameters(self, headers: Headers) -> Mapping[str, NDArray[Any]]:
        limits = headers["extra"] >> 8
        thresholds = [-1 if code == _AUTOMATIC else 1 << code >> 1 for code in range(64)]
        texts = np.array([f"(expthresh={one}, sparseon={on})" for on in (0, 1) for one in thresholds])
        return {
            "lg_k": headers["k"],
            "register_bits": headers["extra"] & 0xFF,
            "limits": np.where(limits == DEFAULT_LIMITS, "", texts[limits & 0x7F]),
        }

    def unpack_into(self, sketches: Sketches, forms: IntRowsOut) -> None:
        _unpack(sketches.arrays, forms)

    def highest_ranks(self, targets: Headers) -> Ints:
        return np.minimum((1 << (targets["extra"] & 0xFF)) - 1, MAX_RANK)

    def entry_limits(self, targets: Headers, results: IntRows) -> Ints:
        """Those of the sparse form. Where that is not allowed, `write` makes registers of them."""
        bits, precision = targets["extra"] & 0xFF, results[:, PRECISION]
        return ((bits << precision) - 1) // (precision + bits)

    def write(self, targets: Headers, results: IntRows) -> Spans:
        sparse = (results[:, DENSE] == 0) & (targets["extra"] >> 8 & _ALLOWS_SPARSE > 0)
        capacity = (_HEADER + np.where(sparse, 4 * results[:, COUNT], 1 << results[:, PRECISION])).sum()
        return Spans.written_by(_write, len(results), capacity, targets, results, room_for_registers(results, ~sparse))

    def extend(self, targets: HeadersOut, priors: Sketches, prior_groups: Ints, tokens: Tokens, groups: Ints) -> Spans:
        results, _memory = self.combined(targets, priors, prior_groups, tokens, groups)
        totals, limits = priors.entries_in(prior_groups) + np.diff(groups), _explicit_limits(targets)
        inputs = priors.spans.arrays, prior_groups, tokens.rows, groups
        pools = np.empty((2, min(2 * limits.max() + 64, totals.max() + 1)), np.int64)
        capacity = (_HEADER + 8 * np.minimum(totals, limits)).sum()
        listed = Spans.written_by(_list_hashes, len(targets), capacity, targets, results, limits, *inputs, pools)
        others = listed.sizes == 0
        return listed.replace(others, self.write(select_headers(targets, others), results[others]))

    def unbiased_estimate(self, sketches: Sketches) -> Floats:
        (forms, _memory), headers = self.unpack(sketches), sketches.headers
        counts, slots, highest = estimators.rank_counts(forms), 2.0 ** headers["k"], self.highest_ranks(headers)
        found = np.empty(len(sketches))
        for rank in np.unique(highest):
            found[highest == rank] = from_rank_counts(counts[highest == rank], rank)
        # Where every register is full, count as if half of one were not. That gives a finite lower bound.
        most = slots * 2.0 ** (highest - 1) * np.log(2 * slots)
        found = np.minimum(found / few_registers_bias(counts[:, 0], slots), most)
        return np.where(_first_bytes(sketches) == _EXPLICIT, headers["entries"], found)

    def relative_error(self, sketches: Sketches, estimates: Floats) -> Floats:
        slots = 2.0 ** sketches.headers["k"]
        # Narrow registers fill up as the bits of a bitmap do, and the error then grows as that of linear counting.
        load = np.clip(estimates / slots / 2.0 ** (self.highest_ranks(sketches.headers) - 1), 1e-3, 20)
        variance = register_error(estimates, slots) ** 2 + ((np.expm1(load) - load) / load**2 - 0.5) / slots
        return np.where(_first_bytes(sketches) == _EXPLICIT, 0, np.sqrt(variance))

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        """Around the unbiased estimate, and stretched to hold the extension's, which can be 2% too high."""
        (lower, upper), estimates = super().bounds(sketches, z), self.estimate(sketches)
        return np.minimum(lower, estimates), np.maximum(upper, estimates)

    def estimate(self, sketches: Sketches) -> Floats:
        """The extension's own, from the first HyperLogLog paper, but infinite if saturated. NaN if undefined."""
        (forms, _memory), headers, first = self.unpack(sketches), sketches.headers, _first_bytes(sketches)
        counts, slots, bits = estimators.rank_counts(forms), 2.0 ** headers["k"], headers["extra"] & 0xFF
        alpha = np.select([slots == 16, slots == 32, slots == 64], [0.673, 0.697, 0.709], 0.7213 / (1 + 1.079 / slots))
        span, zeros = 2.0 ** (2.0**bits - 2 + headers["k"]), counts[:, 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            raw = alpha * slots * slots / estimators.harmonic_sum(counts)
            corrected, linear = -span * np.log(np.maximum(1 - raw / span, 0)), estimators.linear_count(slots, zeros)
        cases = [
            first == _UNDEFINED,
            first == _EXPLICIT,
            (zeros > 0) & (raw < 2.5 * slots),
            (raw <= span / 30) | (bits > 5),
        ]
        return np.select(cases, [np.nan, headers["entries"], linear, raw], corrected)


def _first_bytes(sketches: Sketches) -> Bytes:
    return Spans(sketches.spans.addresses, np.ones(len(sketches), np.int64), sketches).packed()[0]


def _explicit_limits(headers: Headers) -> Ints:
    code = headers["extra"] >> 8 & 63
    automatic = (headers["extra"] & 0xFF) << headers["k"] >> 6
    return np.where(code == _AUTOMATIC, automatic, 1 << np.minimum(code, 32) >> 1)


@inline
def _hash_at(image: Bytes, index: int) -> int:
    return byte_swapped(read_i64(image, _HEADER + 8 * index))


@inline
def _field_at(image: Bytes, index: int, width: int) -> int:
    bit = 8 * _HEADER + index * width
    at = min(bit >> 3, len(image) - 4)
    word = byte_swapped(read_u32(image, at)) >> 32 & 0xFFFFFFFF
    return word >> 32 - width - (bit - 8 * at) & (1 << width) - 1


@inline
def _check_one(image: Bytes, header: Any) -> int:
    header.k, bits, size, wrong = image[1] & 31, (read_u8(image, 1) >> 5) + 1, len(image) - _HEADER, False
    header.extra = bits | (read_u8(image, 2) & 0x7F) << 8
    if not MIN_LG_K <= header.k <= MAX_LG_K:
        return faults.BAD_SIZE
    if image[2] & 0x80 or 31 < image[2] & 63 < _AUTOMATIC:
        return faults.BAD_LAYOUT
    width = header.k + bits
    expected = 0 if image[0] <= _EMPTY else (size + 7) & ~7 if image[0] == _EXPLICIT else bits << header.k >> 3
    if image[0] == _SPARSE:
        expected = (8 * size // width * width + 7) >> 3
    if size != expected:
        return faults.TRUNCATED if size < expected or image[0] == _SPARSE else faults.TRAILING_BYTES
    if image[0] == _EXPLICIT:
        header.entries = size >> 3
        for index in range(1, header.entries):
            wrong |= _hash_at(image, index - 1) >= _hash_at(image, index)
    elif image[0] == _SPARSE:
        previous = -1
        for index in range(8 * size // width):
            slot, rank = _field_at(image, index, width) >> bits, _field_at(image, index, width) & (1 << bits) - 1
            if rank:  # The padding may look like an entry of rank 0.
                wrong, previous, header.entries = wrong or slot <= previous or rank > MAX_RANK, slot, header.entries + 1
    elif image[0] == _FULL:
        any_bit = 0
        for at in range(_HEADER, len(image)):
            any_bit |= image[at]
        for slot in range(1 << header.k if bits > 6 else 0):
            wrong |= _field_at(image, slot, bits) > MAX_RANK
        header.dense, header.entries = True, 1 << header.k if any_bit else 0
    header.empty = header.entries == 0 and image[0] != _UNDEFINED
    return faults.BAD_CONTENT if wrong else faults.SOUND


@kernel
def _check(sketches: SketchArrays) -> None:
    for row in range(len(sketches.sizes)):
        sketches.headers[row].fault = _check_one(span_at(sketches, row), sketches.headers[row])


@kernel
def _unpack(sketches: SketchArrays, forms: IntRows) -> None:
    """Listed hashes become entries in any order, which `combine` does not mind."""
    for row in range(len(forms)):
        image, precision, bits = span_at(sketches, row), forms[row, PRECISION], sketches.headers[row].extra & 0xFF
        for slot in range(forms[row, COUNT] if image[0] == _FULL else 0):
            registers_of(forms, row)[slot] = _field_at(image, slot, bits)
        for index in range(forms[row, COUNT] if image[0] == _EXPLICIT else 0):
            entries_of(forms, row)[index] = entry_of(
                _hash_at(image, index), precision, True, min((1 << bits) - 1, MAX_RANK), 0
            )
        found = 0
        for index in range(8 * (len(image) - _HEADER) // (precision + bits) if image[0] == _SPARSE else 0):
            field = _field_at(image, index, precision + bits)
            if field & (1 << bits) - 1:
                entries_of(forms, row)[found], found = field >> bits << 6 | field & (1 << bits) - 1, found + 1


@inline
def _write_header(out: BytesOut, at: int, form: int, target: Any) -> int:
    out[at], out[at + 1], out[at + 2] = form, (target.extra & 0xFF) - 1 << 5 | target.k, target.extra >> 8
    return at + _HEADER


@helper
def _distinct(pools: IntRowsOut, count: int) -> int:
    merge_sort.sort(pools[0], count, pools[1])
    kept = 0
    for at in range(count):
        pools[0, kept] = pools[0, at]
        kept += at + 1 == count or pools[0, at + 1] != pools[0, at]
    return kept


@kernel
def _list_hashes(
    targets: Headers,
    results: IntRows,
    limits: Ints,
    priors: SpanArrays,
    prior_groups: Ints,
    hashes: Ints,
    groups: Ints,
    pools: IntRowsOut,
    out: Output,
) -> None:
    """Write the results that are undefined, empty or a list of hashes, and nothing for the others."""
    for group in range(len(targets)):
        first, end, at, limit = prior_groups[group], prior_groups[group + 1], out.offsets[group], limits[group]
        filled = results[group, COUNT] - (count_equal(registers_of(results, group), 0) if results[group, DENSE] else 0)
        count, form = 0 if filled <= limit else -1, _EXPLICIT
        for row in range(first, end):
            form, count = (
                _UNDEFINED if span_at(priors, row)[0] == _UNDEFINED else form,
                -1 if span_at(priors, row)[0] != _EXPLICIT else count,
            )
        for row in range(first, end + 1):  # The row `end` stands for the new hashes.
            for index in range(priors.sizes[row] - _HEADER >> 3 if row < end else groups[group + 1] - groups[group]):
                if count < 0:
                    break
                pools[0, count] = _hash_at(span_at(priors, row), index) if row < end else hashes[groups[group] + index]
                count += 1
                if count == min(2 * limit + 64, pools.shape[1]):
                    count = _distinct(pools, count)
                    count = count if count <= limit else -1
        count = _distinct(pools, count) if count > 0 else count
        if form == _UNDEFINED or 0 <= count <= limit:
            at = _write_header(out.data, at, _EMPTY if count == 0 else form, targets[group])
            for index in range(count):
                write_i64(out.data, at + 8 * index, byte_swapped(pools[0, index]))
            at += 8 * max(count, 0)
        out.offsets[group + 1] = at


@inline
def _write_fields(out: BytesOut, at: int, fields: Any, width: int, bits: int) -> int:
    """Each is a register, or with a slot above it an entry."""
    word = used = 0
    for field in fields:
        word, used = (word & 0xFF) << width | i64(field) >> 6 << bits | field & 63, used + width
        while used >= 8:
            out[at], at, used = word >> used - 8 & 0xFF, at + 1, used - 8
    if used:
        out[at] = word << 8 - used & 0xFF
    return at + (used > 0)


@kernel
def _write(targets: Headers, results: IntRows, scratch: BytesOut, out: Output) -> None:
    for row in range(len(results)):
        bits, sparse = (
            targets[row].extra & 0xFF,
            not results[row, DENSE] and targets[row].extra >> 8 & _ALLOWS_SPARSE != 0,
        )
        at = _write_header(out.data, out.offsets[row], _SPARSE if sparse else _FULL, targets[row])
        if sparse:
            out.offsets[row + 1] = _write_fields(
                out.data, at, entries_of(results, row), results[row, PRECISION] + bits, bits
            )
        else:
            out.offsets[row + 1] = _write_fields(out.data, at, make_dense(results, row, scratch), bits, bits)
