"""The storage format of postgresql-hll, java-hll and js-hll. Bits are packed most significant first.

A small sketch is EXPLICIT: it lists whole hashes. The in-memory form of `form.py` cannot hold those, so this module
handles that case separately.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import Bytes, BytesOut, Floats, IntRows, IntRowsOut, Ints, helper, i64, inline, kernel
from polars_sketch.core.memory import byte_swapped, read_i64, read_u8, read_u32, write_i64
from polars_sketch.core.spans import Output, Spans, span_at
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.kinds.contract import Headers, HeadersOut, SketchArrays, Sketches, select_headers
from polars_sketch.kinds.distinct.ertl import few_registers_bias, from_rank_counts, register_error
from polars_sketch.kinds.distinct.hll.serialization import count_equal
from polars_sketch.kinds.distinct.other_systems import estimators
from polars_sketch.kinds.distinct.other_systems.base import OtherSystemKind, register_scratch
from polars_sketch.kinds.distinct.other_systems.combining import make_dense
from polars_sketch.kinds.distinct.other_systems.form import (
    COUNT,
    IS_DENSE,
    MAX_RANK,
    PRECISION,
    RANK_BITS,
    entries_of,
    entry_from_low_bits,
    entry_of,
    prefix_of,
    rank_of,
    registers_of,
)
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.toolkit import faults, intervals, merge_sort
from polars_sketch.kinds.toolkit.sorting import pool_capacity, sort_buffers_for
from polars_sketch.kinds.toolkit.sparse_or_dense import DENSE, Group

MIN_LG_K, MAX_LG_K = 4, 17
DEFAULT_LIMITS = 0x7F  # The default of byte 2: the sparse form is allowed, and the explicit limit is automatic.
_UNDEFINED, _EMPTY, _EXPLICIT, _SPARSE, _FULL = range(0x10, 0x15)
_HEADER = 3
_MAX_REGISTER_BITS = 8
# Byte 2 has a flag that allows the sparse form, and below it a code for the maximum number of explicit hashes. Code 0
# means none, and other codes mean 2^(code - 1). With `_AUTOMATIC`, hashes are listed while they are no larger than the
# registers.
_LIMIT_BITS, _ALLOWS_SPARSE, _CODE_BITS = 0x7F, 0x40, 0x3F
_HIGHEST_CODE, _AUTOMATIC = 31, 63


@inline
def extra_of(register_bits: int, limits_byte: int) -> int:
    """Pack the register width and byte 2 into a header's `extra`."""
    return register_bits | limits_byte << 8


@inline
def _register_bits(extra: Any) -> Any:
    return extra & 0xFF


@inline
def _limits_byte(extra: Any) -> Any:
    return extra >> 8


class PostgresHll(OtherSystemKind):
    """The sketch of the postgresql-hll extension."""

    name = "postgres_hll"
    code = 24
    token = Token.POSTGRES
    size = Parameter("lg_k", MIN_LG_K, MAX_LG_K)
    extra = Parameter("register_bits", 1, extra_of(_MAX_REGISTER_BITS, _LIMIT_BITS))
    from_low_bits = True

    def check(self, sketches: Sketches) -> None:
        _check(sketches.arrays)

    def parameters(self, headers: Headers) -> Mapping[str, NDArray[Any]]:
        limits = _limits_byte(headers["extra"])
        thresholds = [-1 if code == _AUTOMATIC else 1 << code >> 1 for code in range(64)]
        texts = np.array(
            [f"(expthresh={threshold}, sparseon={sparse_on})" for sparse_on in (0, 1) for threshold in thresholds]
        )
        return {
            "lg_k": headers["k"],
            "register_bits": _register_bits(headers["extra"]),
            "limits": np.where(limits == DEFAULT_LIMITS, "", texts[limits & _LIMIT_BITS]),
        }

    def unpack_into(self, sketches: Sketches, forms: IntRowsOut) -> None:
        _unpack(sketches.arrays, forms)

    def highest_ranks(self, output_headers: Headers) -> Ints:
        return np.minimum((1 << _register_bits(output_headers["extra"])) - 1, MAX_RANK)

    def entry_limits(self, output_headers: Headers, results: IntRows) -> Ints:
        """Return the limits of the sparse form.

        If that form is not allowed, `write` converts the entries to registers.
        """
        bits, precision = _register_bits(output_headers["extra"]), results[:, PRECISION]
        return ((bits << precision) - 1) // (precision + bits)

    def write(self, output_headers: Headers, results: IntRows) -> Spans:
        sparse = (results[:, IS_DENSE] == 0) & (_limits_byte(output_headers["extra"]) & _ALLOWS_SPARSE > 0)
        capacity = (_HEADER + np.where(sparse, 4 * results[:, COUNT], 1 << results[:, PRECISION])).sum()
        return Spans.written_by(
            _write, len(results), capacity, output_headers, results, register_scratch(results, ~sparse)
        )

    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        results, _memory = self.combine_inputs(output_headers, input_sketches, input_offsets, tokens, group_offsets)
        totals = input_sketches.entries_per_group(input_offsets) + np.diff(group_offsets)
        limits = _explicit_limits(output_headers)
        inputs = input_sketches.arrays, input_offsets, tokens.rows, group_offsets
        buffers = sort_buffers_for(limits.max(), totals.max())
        capacity = (_HEADER + 8 * np.minimum(totals, limits)).sum()
        explicit = Spans.written_by(
            _write_explicit, len(output_headers), capacity, output_headers, results, limits, *inputs, buffers
        )
        needs_registers = explicit.sizes == 0
        return explicit.replace(
            needs_registers, self.write(select_headers(output_headers, needs_registers), results[needs_registers])
        )

    def unbiased_estimate(self, sketches: Sketches) -> Floats:
        (forms, _memory), headers = self.unpack(sketches), sketches.headers
        counts, slots, highest = estimators.rank_counts(forms), 2.0 ** headers["k"], self.highest_ranks(headers)
        estimates = np.empty(len(sketches))
        for rank in np.unique(highest):
            estimates[highest == rank] = from_rank_counts(counts[highest == rank], rank)
        # If every register is saturated, count as if half a register were not, to get a finite lower bound.
        max_estimate = slots * 2.0 ** (highest - 1) * np.log(2 * slots)
        estimates = np.minimum(estimates / few_registers_bias(counts[:, 0], slots), max_estimate)
        return np.where(_type_bytes(sketches) == _EXPLICIT, headers["entries"], estimates)

    def relative_error(self, sketches: Sketches, estimates: Floats) -> Floats:
        slots = 2.0 ** sketches.headers["k"]
        # Narrow registers saturate like the bits of a bitmap, and the error then grows as in linear counting.
        load = np.clip(estimates / slots / 2.0 ** (self.highest_ranks(sketches.headers) - 1), 1e-3, 20)
        variance = register_error(estimates, slots) ** 2 + ((np.expm1(load) - load) / load**2 - 0.5) / slots
        return np.where(_type_bytes(sketches) == _EXPLICIT, 0, np.sqrt(variance))

    def bounds(self, sketches: Sketches, z: float) -> intervals.Bounds:
        """Return bounds around the unbiased estimate, widened to include `estimate`, which can be 2% too high."""
        (lower, upper), estimates = super().bounds(sketches, z), self.estimate(sketches)
        return np.minimum(lower, estimates), np.maximum(upper, estimates)

    def estimate(self, sketches: Sketches) -> Floats:
        """Return the extension's estimate, which is that of the original HyperLogLog paper.

        A saturated sketch gives infinity here, and an undefined sketch gives NaN.
        """
        (forms, _memory), headers, type_bytes = self.unpack(sketches), sketches.headers, _type_bytes(sketches)
        counts, slots, bits = estimators.rank_counts(forms), 2.0 ** headers["k"], _register_bits(headers["extra"])
        alpha = np.select([slots == 16, slots == 32, slots == 64], [0.673, 0.697, 0.709], 0.7213 / (1 + 1.079 / slots))
        hash_range, zeros = 2.0 ** (2.0**bits - 2 + headers["k"]), counts[:, 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            raw = alpha * slots * slots / estimators.harmonic_sum(counts)
            corrected = -hash_range * np.log(np.maximum(1 - raw / hash_range, 0))
            linear = estimators.linear_count(slots, zeros)
        cases = [
            type_bytes == _UNDEFINED,
            type_bytes == _EXPLICIT,
            (zeros > 0) & (raw < 2.5 * slots),
            (raw <= hash_range / 30) | (bits > 5),
        ]
        return np.select(cases, [np.nan, headers["entries"], linear, raw], corrected)


def _type_bytes(sketches: Sketches) -> Bytes:
    """Return each sketch's first byte, which is one of `_UNDEFINED` to `_FULL`."""
    return Spans(sketches.spans.addresses, np.ones(len(sketches), np.int64), sketches).packed()[0]


def _explicit_limits(headers: Headers) -> Ints:
    """Return the maximum number of hashes that each sketch may list in the EXPLICIT form."""
    code = _limits_byte(headers["extra"]) & _CODE_BITS
    automatic = _register_bits(headers["extra"]) << headers["k"] >> 6
    return np.where(code == _AUTOMATIC, automatic, 1 << np.minimum(code, _HIGHEST_CODE + 1) >> 1)


@inline
def _hash_at(serialized: Bytes, index: int) -> int:
    return byte_swapped(read_i64(serialized, _HEADER + 8 * index))


@inline
def _field_at(serialized: Bytes, index: int, width: int) -> int:
    """Return field `index` of the `width`-bit fields that follow the header. This never reads past the end."""
    bit = 8 * _HEADER + index * width
    at = min(bit >> 3, len(serialized) - 4)
    word = byte_swapped(read_u32(serialized, at)) >> 32 & 0xFFFFFFFF
    return word >> 32 - width - (bit - 8 * at) & (1 << width) - 1


@inline
def _check_sketch(serialized: Bytes, header: Any) -> int:
    """Validate one sketch, fill in its header, and return the error code."""
    header.k, bits = serialized[1] & 31, (read_u8(serialized, 1) >> 5) + 1
    size, is_invalid = len(serialized) - _HEADER, False
    header.extra = extra_of(bits, read_u8(serialized, 2) & _LIMIT_BITS)
    if not MIN_LG_K <= header.k <= MAX_LG_K:
        return faults.BAD_SIZE
    if serialized[2] > _LIMIT_BITS or _HIGHEST_CODE < serialized[2] & _CODE_BITS < _AUTOMATIC:
        return faults.BAD_LAYOUT
    width = header.k + bits
    expected = (
        0 if serialized[0] <= _EMPTY else (size + 7) & ~7 if serialized[0] == _EXPLICIT else bits << header.k >> 3
    )
    if serialized[0] == _SPARSE:
        expected = (8 * size // width * width + 7) >> 3
    if size != expected:
        return faults.TRUNCATED if size < expected or serialized[0] == _SPARSE else faults.TRAILING_BYTES
    if serialized[0] == _EXPLICIT:
        header.entries = size >> 3
        for index in range(1, header.entries):
            is_invalid |= _hash_at(serialized, index - 1) >= _hash_at(serialized, index)
    elif serialized[0] == _SPARSE:
        previous = -1
        for index in range(8 * size // width):
            slot = _field_at(serialized, index, width) >> bits
            rank = _field_at(serialized, index, width) & (1 << bits) - 1
            if rank:  # The padding may look like an entry of rank 0.
                is_invalid = is_invalid or slot <= previous or rank > MAX_RANK
                previous, header.entries = slot, header.entries + 1
    elif serialized[0] == _FULL:
        any_bit = 0
        for i in range(_HEADER, len(serialized)):
            any_bit |= serialized[i]
        if bits > RANK_BITS:
            for slot in range(1 << header.k):
                is_invalid |= _field_at(serialized, slot, bits) > MAX_RANK
        header.dense, header.entries = True, 1 << header.k if any_bit else 0
    header.empty = header.entries == 0 and serialized[0] != _UNDEFINED
    return faults.BAD_CONTENT if is_invalid else faults.VALID


@kernel
def _check(sketches: SketchArrays) -> None:
    """Validate each sketch, and set `fault` and the rest of its header. The magic bytes have already matched."""
    for row in range(len(sketches.sizes)):
        sketches.headers[row].fault = _check_sketch(span_at(sketches, row), sketches.headers[row])


@kernel
def _unpack(sketches: SketchArrays, forms: IntRows) -> None:
    """Decode each sketch's registers or entries into the memory that its form points to.

    Explicit hashes become unsorted entries, which `combine` accepts.
    """
    for row in range(len(forms)):
        serialized, precision = span_at(sketches, row), forms[row, PRECISION]
        bits = _register_bits(sketches.headers[row].extra)
        if serialized[0] == _FULL:
            registers = registers_of(forms, row)
            for slot in range(len(registers)):
                registers[slot] = _field_at(serialized, slot, bits)
        elif serialized[0] == _EXPLICIT:
            entries, highest_rank = entries_of(forms, row), min((1 << bits) - 1, MAX_RANK)
            for index in range(len(entries)):
                entries[index] = entry_from_low_bits(_hash_at(serialized, index), precision, highest_rank, 0)
        elif serialized[0] == _SPARSE:
            entries, entry_count = entries_of(forms, row), 0
            for index in range(8 * (len(serialized) - _HEADER) // (precision + bits)):
                field = _field_at(serialized, index, precision + bits)
                if field & (1 << bits) - 1:
                    entries[entry_count] = entry_of(field >> bits, field & (1 << bits) - 1)
                    entry_count += 1


@inline
def _write_header(out: BytesOut, at: int, type_byte: int, output_header: Any) -> int:
    out[at] = type_byte
    out[at + 1] = _register_bits(output_header.extra) - 1 << 5 | output_header.k
    out[at + 2] = _limits_byte(output_header.extra)
    return at + _HEADER


@helper
def _sort_distinct(buffers: IntRowsOut, count: int) -> int:
    """Sort the pool and drop duplicates. `sorting.sort_distinct` cannot, as these hashes may be negative or 0."""
    merge_sort.sort(buffers[0], count, buffers[1])
    distinct_count = 0
    for i in range(count):
        buffers[0, distinct_count] = buffers[0, i]
        distinct_count += i + 1 == count or buffers[0, i + 1] != buffers[0, i]
    return distinct_count


@inline
def _add_hash(buffers: IntRowsOut, count: int, limit: int, digest: int) -> int:
    """Add one 64-bit hash to the pool, like `add_to_pool`."""
    buffers[0, count] = digest
    if count + 1 < pool_capacity(buffers, limit):
        return count + 1
    count = _sort_distinct(buffers, count + 1)
    return count if count <= limit else DENSE


@inline
def _list_hashes(group: Group, buffers: IntRowsOut) -> int:
    """Sort the group's distinct hashes into the pool, and return their number.

    Returns DENSE if there are too many, or if an input sketch is not EXPLICIT.
    """
    count = 0
    for row in group.rows:
        serialized = span_at(group.input_sketches, row)
        if serialized[0] != _EXPLICIT:
            return DENSE
        for index in range(group.input_sketches.headers[row].entries):
            count = _add_hash(buffers, count, group.limit, _hash_at(serialized, index))
            if count == DENSE:
                return DENSE
    for digest in group.tokens:
        count = _add_hash(buffers, count, group.limit, digest)
        if count == DENSE:
            return DENSE
    count = _sort_distinct(buffers, count)
    return count if count <= group.limit else DENSE


@kernel
def _write_explicit(
    output_headers: Headers,
    results: IntRows,
    limits: Ints,
    input_sketches: SketchArrays,
    input_offsets: Ints,
    hashes: Ints,
    group_offsets: Ints,
    buffers: IntRowsOut,
    out: Output,
) -> None:
    """Serialize the results that are undefined, empty or explicit. Write no bytes for the other results.

    `results` holds all results in the in-memory form. For most groups, that already shows that there are too many
    hashes.
    """
    for group_id in range(len(output_headers)):
        rows = range(input_offsets[group_id], input_offsets[group_id + 1])
        group_hashes = hashes[group_offsets[group_id] : group_offsets[group_id + 1]]
        nonzero_registers, is_undefined, end = results[group_id, COUNT], False, out.offsets[group_id]
        if results[group_id, IS_DENSE]:
            nonzero_registers -= count_equal(registers_of(results, group_id), 0)
        for row in rows:
            is_undefined |= span_at(input_sketches, row)[0] == _UNDEFINED
        if is_undefined:
            end = _write_header(out.data, end, _UNDEFINED, output_headers[group_id])
        elif nonzero_registers <= limits[group_id]:
            count = _list_hashes(
                Group(output_headers[group_id], input_sketches, rows, group_hashes, limits[group_id]), buffers
            )
            if count != DENSE:
                end = _write_header(out.data, end, _EXPLICIT if count else _EMPTY, output_headers[group_id])
                for index in range(count):
                    write_i64(out.data, end + 8 * index, byte_swapped(buffers[0, index]))
                end += 8 * count
        out.offsets[group_id + 1] = end


@inline
def _write_fields(out: BytesOut, at: int, fields: Any, width: int, bits: int) -> int:
    """Pack registers, or sparse entries, into fields of `width` bits, of which the rank takes the low `bits`."""
    word = bit_count = 0
    for field in fields:
        word = (word & 0xFF) << width | prefix_of(i64(field)) << bits | rank_of(i64(field))
        bit_count = bit_count + width
        while bit_count >= 8:
            out[at], at, bit_count = word >> bit_count - 8 & 0xFF, at + 1, bit_count - 8
    if bit_count:
        out[at] = word << 8 - bit_count & 0xFF
    return at + (bit_count > 0)


@kernel
def _write(output_headers: Headers, results: IntRows, scratch: BytesOut, out: Output) -> None:
    """Serialize each result in the sparse or the full form.

    `scratch` must fit the registers of any that is converted.
    """
    for row in range(len(results)):
        bits = _register_bits(output_headers[row].extra)
        allows_sparse = _limits_byte(output_headers[row].extra) & _ALLOWS_SPARSE != 0
        if allows_sparse and not results[row, IS_DENSE]:
            at = _write_header(out.data, out.offsets[row], _SPARSE, output_headers[row])
            width = results[row, PRECISION] + bits
            out.offsets[row + 1] = _write_fields(out.data, at, entries_of(results, row), width, bits)
        else:
            at = _write_header(out.data, out.offsets[row], _FULL, output_headers[row])
            out.offsets[row + 1] = _write_fields(out.data, at, make_dense(results, row, scratch), bits, bits)
