"""The HLL++ sketch of ZetaSketch, which BigQuery and Beam use. It is serialized as a protocol buffer.

The sparse form stores sorted 32-bit *words*, one for each entry, as the varint gaps between them. See docs/formats.md.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import (
    INT_MAX,
    Bytes,
    BytesOut,
    IntRows,
    IntRowsOut,
    Ints,
    IntsOut,
    helper,
    inline,
    kernel,
    u8,
    u64,
)
from polars_sketch.core.memory import leading_zeros, move_bytes, read_u8, stack_ints, view_u8, write_bytes
from polars_sketch.core.spans import Output, SpanArrays, Spans, group_id_of_each_row, span_at
from polars_sketch.core.tokens import MAX_WEIGHT, Token, Tokens
from polars_sketch.core.value_types import BIGQUERY_BYTES, BIGQUERY_INT64
from polars_sketch.kinds.contract import Headers, HeadersOut, SketchArrays, Sketches
from polars_sketch.kinds.distinct.other_systems.base import OtherSystemKind, register_scratch
from polars_sketch.kinds.distinct.other_systems.combining import make_dense
from polars_sketch.kinds.distinct.other_systems.form import (
    COUNT,
    ENTRY_PRECISION,
    IS_DENSE,
    MAX_RANK,
    PRECISION,
    RANK_BITS,
    entries_of,
    entry_of,
    prefix_of,
    rank_of,
    registers_of,
)
from polars_sketch.kinds.interfaces import CountsRows
from polars_sketch.kinds.parameters import EQUAL_IF_KNOWN, LEAST, Parameter
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.varints import read_varint, write_varint
from polars_sketch.kinds.toolkit.weights import total_weights

MIN_LG_K, MAX_LG_K, _MAX_SPARSE_PRECISION = 4, 24, 25
# ZetaSketch reserves the last of these numbers without naming it. We assume that it is BigQuery's NUMERIC.
_TYPE_NAMES = {0: "", 7: "INT32", BIGQUERY_INT64: "INT64", BIGQUERY_BYTES: "STRING", 188_553_293: "NUMERIC"}
_INT32_BITS = 2**32 - 1
_HLL_PLUS, _ENCODING = 112, 2
_MAX_HEADER = 64
_EXTRA_SPARSE_PRECISION = 5  # By default, the sparse precision exceeds the normal precision by this much.

# The field numbers of the outer message, and those of the inner message plus `_INNER`. They index the arrays that
# `_parse` fills. `_STATE` is the inner message, whose real field number is `_HLL_PLUS`.
_INNER = 8
_AGGREGATOR, _ROWS, _VERSION, _TYPE, _STATE = 1, 2, 3, 4, 7
_WORDS, _PRECISION, _SPARSE_PRECISION, _REGISTERS, _GAPS = range(_INNER + 2, _INNER + 7)
_FIELDS = 2 * _INNER
# A field's tag is its number, shifted left by three bits, plus one of these wire types.
_VARINT, _FIXED_64, _LENGTH_DELIMITED, _FIXED_32 = 0, 1, 2, 5
_MAX_VARINT_64_SIZE = 10


class BigQueryHll(OtherSystemKind, CountsRows):
    """BigQuery's HLL++. A header's `extra` is the value type: any int32, stored as its 32 bits without a sign."""

    name = "bigquery_hll"
    code = 23
    token = Token.BIGQUERY
    size = Parameter("lg_k", MIN_LG_K, MAX_LG_K, in_merge=LEAST)
    extra = Parameter("item_type", 0, _INT32_BITS, in_merge=EQUAL_IF_KNOWN)
    from_low_bits = False

    def check(self, sketches: Sketches) -> None:
        _check(sketches.arrays)

    def complete_output_header(self, output_header: HeadersOut, tokens: Tokens | None) -> None:
        if tokens is not None:
            output_header["extra"] = tokens.item_type

    def parameters(self, headers: Headers) -> Mapping[str, NDArray[Any]]:
        codes, code_indices = np.unique(headers["extra"].astype(np.int32), return_inverse=True)
        names = np.char.add("type ", codes.astype(str))
        for code, name in _TYPE_NAMES.items():
            names[codes == code] = name
        return {"lg_k": headers["k"], "item_type": names[code_indices]}

    def unpack_into(self, sketches: Sketches, forms: IntRowsOut) -> None:
        _unpack(sketches.spans.arrays, forms)

    def entry_precisions(
        self, output_headers: Headers, forms: IntRows, input_offsets: Ints, group_offsets: Ints
    ) -> Ints:
        """Return the lowest sparse precision among each group's inputs. New rows count with BigQuery's default.

        A precision of 0 disables the sparse form.
        """
        default = np.minimum(output_headers["k"].astype(np.int64) + _EXTRA_SPARSE_PRECISION, _MAX_SPARSE_PRECISION)
        precisions = np.where(
            (np.diff(group_offsets) > 0) | (np.diff(input_offsets) == 0), default, _MAX_SPARSE_PRECISION
        )
        np.minimum.at(precisions, group_id_of_each_row(input_offsets), forms[:, ENTRY_PRECISION])
        return precisions

    def entry_limits(self, output_headers: Headers, results: IntRows) -> Ints:
        """Return 3/4 of the number of registers.

        A sketch turns dense once its gaps take that many bytes, and each gap takes at least one byte.
        """
        return np.where(results[:, ENTRY_PRECISION] > 0, 3 << results[:, PRECISION] - 2, -1)

    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        output_headers["weight"] = total_weights(
            self, input_sketches.weights_per_group(input_offsets), tokens, group_offsets
        )
        if tokens.item_type:  # An empty sketch gets no type, so that it is compatible with every type.
            output_headers["extra"][(np.diff(group_offsets) == 0) & (np.diff(input_offsets) == 0)] = 0
        return super().extend(output_headers, input_sketches, input_offsets, tokens, group_offsets)

    def write(self, output_headers: Headers, results: IntRows) -> Spans:
        slots, counts = 1 << results[:, PRECISION], results[:, COUNT]
        capacity = (_MAX_HEADER + np.minimum(7 * counts, slots + 5 * counts * (1 - results[:, IS_DENSE]))).sum()
        scratch = register_scratch(results, (7 * counts >= slots) & (results[:, IS_DENSE] == 0))
        return Spans.written_by(_write, len(results), capacity, output_headers, results, scratch)


@inline
def _read_varint_64(message: Bytes, at: int) -> tuple[int, int]:
    """Read a varint of up to 64 bits, as a negative number needs.

    Return it and the next offset, or -1 if it has no end.
    """
    number = 0
    for digit in range(min(_MAX_VARINT_64_SIZE, len(message) - at)):
        number |= (read_u8(message, at + digit) & 0x7F) << 7 * digit
        if message[at + digit] < 0x80:
            return number, at + digit + 1
    return 0, -1


@inline
def _read_fields(serialized: Bytes, at: int, end: int, field_base: int, values: IntsOut, starts: IntsOut) -> int:
    """Parse the message from offset `at` to `end`, skipping unknown fields. Return the error code.

    For each field, `values[field_base + number]` receives its integer, or else its size in bytes. `starts` receives the
    offset of those bytes.
    """
    message = view_u8(serialized, 0, end)
    while at < end:
        tag, at = read_varint(message, at)
        number, wire_type = tag >> 3, tag & 7
        if tag < 0:
            return faults.TRUNCATED
        if tag != 0 and wire_type in (_VARINT, _LENGTH_DELIMITED):
            value, start = _read_varint_64(message, at)
        elif wire_type in (_FIXED_32, _FIXED_64):
            value, start = 4 if wire_type == _FIXED_32 else 8, at
        else:
            return faults.BAD_LAYOUT
        if start < 0 or (wire_type != _VARINT and not 0 <= value <= end - start):
            return faults.TRUNCATED
        at = start if wire_type == _VARINT else start + value
        field = 0  # Index 0 collects the unknown fields.
        if field_base == 0 and number == _HLL_PLUS:
            field = _STATE
        elif number < _STATE:
            field = field_base + number
        # A field of the wrong wire type counts as unknown.
        if wire_type == (_LENGTH_DELIMITED if field == _STATE or field >= _REGISTERS else _VARINT):
            values[field], starts[field] = value, start
    return faults.VALID


@helper
def _parse(serialized: Bytes, values: IntsOut, starts: IntsOut) -> int:
    """Parse both messages into `values` and `starts`, with 0 for missing fields. Return the error code."""
    for field in range(_FIELDS):
        values[field] = starts[field] = 0
    fault = _read_fields(serialized, 0, len(serialized), 0, values, starts)
    if fault or not starts[_STATE]:
        return fault or faults.TRUNCATED
    # The inner message is complete, so any error in it means corruption, not truncation.
    fault = _read_fields(serialized, starts[_STATE], starts[_STATE] + values[_STATE], _INNER, values, starts)
    return faults.BAD_LAYOUT if fault else faults.VALID


@inline
def _rank_flag(precision: int, sparse_precision: int) -> int:
    """Return the flag bit of a word that holds a slot and a rank, because its prefix does not determine the rank."""
    return 1 << max(sparse_precision, precision + RANK_BITS)


@inline
def _word_of(entry: int, precision: int, sparse_precision: int) -> int:
    """Encode an entry as a word. The word is just the prefix if the prefix's bits below the slot determine the rank."""
    prefix = prefix_of(entry)
    if prefix & (1 << sparse_precision - precision) - 1:
        return prefix
    return _rank_flag(precision, sparse_precision) | entry_of(prefix >> sparse_precision - precision, rank_of(entry))


@helper
def _read_words(gaps: Bytes, precision: int, sparse_precision: int, entries: IntsOut) -> int:
    """Decode the gaps into `entries`, or only validate them if it is empty. Return the word count, or -1 if invalid."""
    at, word, count, flag = 0, 0, 0, _rank_flag(precision, sparse_precision)
    while at < len(gaps):
        gap, at = read_varint(gaps, at)
        previous, word = word, word + min(gap, 2 * flag)
        if word & flag:
            slot, rank = prefix_of(word - flag), rank_of(word)
            is_valid = (
                slot < 1 << precision and 0 < rank <= 65 - sparse_precision and prefix_of(word) != prefix_of(previous)
            )
            entry = entry_of(slot << sparse_precision - precision, rank)
        else:
            is_valid = word < 1 << sparse_precision and word & (1 << sparse_precision - precision) - 1 != 0
            entry = entry_of(word, 1)
        if gap <= 0 or not is_valid:
            return -1
        if len(entries):
            entries[count] = entry
        count += 1
    return count


@inline
def _check_sketch(serialized: Bytes, header: Any, values: IntsOut, starts: IntsOut) -> int:
    """Validate one sketch, fill in its header, and return the error code."""
    fault = _parse(serialized, values, starts)
    if fault:
        return fault
    precision, sparse_precision = values[_PRECISION], values[_SPARSE_PRECISION]
    header.k, header.extra, header.weight = precision, values[_TYPE] & _INT32_BITS, values[_ROWS]
    if values[_AGGREGATOR] != _HLL_PLUS or values[_VERSION] != _ENCODING:
        return faults.UNKNOWN_VERSION
    if header.k != precision or not 0 <= values[_ROWS] <= MAX_WEIGHT:
        return faults.BAD_LAYOUT
    if not MIN_LG_K <= precision <= MAX_LG_K:
        return faults.BAD_SIZE
    if not (precision <= sparse_precision <= _MAX_SPARSE_PRECISION or sparse_precision == values[_GAPS] == 0):
        return faults.BAD_LAYOUT
    if values[_REGISTERS]:
        registers, highest = view_u8(serialized, starts[_REGISTERS], values[_REGISTERS]), u8(0)
        for slot in range(len(registers)):
            highest = max(highest, registers[slot])
        header.dense, header.entries, header.empty = True, len(registers), highest == 0
        is_valid = len(registers) == 1 << precision and highest <= 65 - precision and not values[_GAPS]
    else:
        header.entries = _read_words(
            view_u8(serialized, starts[_GAPS], values[_GAPS]), precision, sparse_precision, values[:0]
        )
        header.empty, is_valid = header.entries == 0, header.entries == values[_WORDS]
    return faults.VALID if is_valid else faults.BAD_CONTENT


@kernel
def _check(sketches: SketchArrays) -> None:
    """Validate each sketch, and set `fault` and the rest of its header. The magic bytes have already matched."""
    values, starts = stack_ints(_FIELDS), stack_ints(_FIELDS)
    for row in range(len(sketches.sizes)):
        sketches.headers[row].fault = _check_sketch(span_at(sketches, row), sketches.headers[row], values, starts)


@kernel
def _unpack(spans: SpanArrays, forms: IntRowsOut) -> None:
    """Decode each valid sketch's registers or entries into the memory that its form points to."""
    values, starts = stack_ints(_FIELDS), stack_ints(_FIELDS)
    for row in range(len(forms)):
        serialized = span_at(spans, row)
        _parse(serialized, values, starts)
        forms[row, ENTRY_PRECISION] = values[_SPARSE_PRECISION]
        if forms[row, IS_DENSE]:
            write_bytes(registers_of(forms, row), 0, view_u8(serialized, starts[_REGISTERS], values[_REGISTERS]))
        else:
            gaps = view_u8(serialized, starts[_GAPS], values[_GAPS])
            _read_words(gaps, values[_PRECISION], values[_SPARSE_PRECISION], entries_of(forms, row))


@inline
def _varint_size(number: int) -> int:
    """Return the size of a number as a varint, in bytes."""
    return (70 - leading_zeros(u64(number | 1))) // 7


@inline
def _write_varint_field(out: BytesOut, at: int, field: int, value: int) -> int:
    return write_varint(out, write_varint(out, at, field % _INNER << 3 | _VARINT), value)


@inline
def _write_bytes_prefix(out: BytesOut, at: int, number: int, size: int) -> int:
    """Write the tag and size of a length-delimited field. `number` is the real field number, without `_INNER`."""
    return write_varint(out, write_varint(out, at, number << 3 | _LENGTH_DELIMITED), size)


@inline
def _write_type(out: BytesOut, at: int, bits: int) -> int:
    """Write the value type. Protocol buffers sign-extend a negative int32 to 64 bits, which takes ten bytes."""
    if bits < 2**31:
        return _write_varint_field(out, at, _TYPE, bits)
    at = _write_varint_field(out, at, _TYPE, bits - 2**32 & INT_MAX)
    out[at - 1], out[at] = 0xFF, 1
    return at + 1


@inline
def _write_gaps(out: BytesOut, at: int, entries: Ints, precision: int, sparse_precision: int) -> tuple[int, int]:
    """Write the entries as gaps between words, with the unflagged words first.

    Returns the end offset, and the size that the gaps would have without ranks. Adding values never reduces that size.
    """
    previous = previous_without_rank = size = 0
    for flagged in (False, True):
        for entry in entries:
            word = _word_of(entry, precision, sparse_precision)
            if (word >= _rank_flag(precision, sparse_precision)) == flagged:
                at, previous = write_varint(out, at, word - previous), word
                word = word & ~MAX_RANK if flagged else word
                size, previous_without_rank = size + _varint_size(word - previous_without_rank), word
    return at, size


@kernel
def _write(output_headers: Headers, results: IntRows, scratch: BytesOut, out: Output) -> None:
    """Serialize each result, as dense if its gaps take too many bytes.

    `scratch` must fit the registers of such a result.
    """
    data = out.data
    for row in range(len(results)):
        precision, sparse_precision, count = results[row, PRECISION], results[row, ENTRY_PRECISION], results[row, COUNT]
        # The header contains the body's size, so write the body further on and move it afterwards.
        start = end = out.offsets[row] + _MAX_HEADER
        dense = results[row, IS_DENSE] != 0
        if not dense:
            end, size = _write_gaps(data, start, entries_of(results, row), precision, sparse_precision)
            dense = 4 * size >= 3 << precision
        body = make_dense(results, row, scratch) if dense else view_u8(data, start, end - start)
        count = 0 if dense else count
        at = _write_varint_field(data, out.offsets[row], _AGGREGATOR, _HLL_PLUS)
        at = _write_varint_field(data, at, _ROWS, output_headers[row].weight)
        at = _write_varint_field(data, at, _VERSION, _ENCODING)
        if output_headers[row].extra:
            at = _write_type(data, at, output_headers[row].extra)
        # Each field of the inner message has a tag of one byte, and a precision takes one more.
        state_size = (
            (1 + _varint_size(count)) * (count > 0)
            + 2
            + 2 * (sparse_precision > 0)
            + 1
            + _varint_size(len(body))
            + len(body)
        )
        at = _write_bytes_prefix(data, at, _HLL_PLUS, state_size)
        if count:
            at = _write_varint_field(data, at, _WORDS, count)
        at = _write_varint_field(data, at, _PRECISION, precision)
        if sparse_precision:
            at = _write_varint_field(data, at, _SPARSE_PRECISION, sparse_precision)
        at = _write_bytes_prefix(data, at, (_REGISTERS if dense else _GAPS) - _INNER, len(body))
        move_bytes(data, at, body)
        out.offsets[row + 1] = at + len(body)
