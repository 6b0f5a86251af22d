"""The serialized body of values with counts. See docs/formats.md."""

from dataclasses import dataclass

import numpy as np

from polars_sketch.core.jit import INT_MAX, IntRows, IntRowsOut, Ints, IntsOut, inline, kernel, u64
from polars_sketch.core.memory import address_of, bytes_at, leading_zeros, read_u8, view_u8, write_bytes
from polars_sketch.core.murmur import digest, to_hash
from polars_sketch.core.spans import Output, SpanArrays, Spans
from polars_sketch.core.tokens import ADDRESS, HASH, MAX_KEPT_VALUE, MAX_WEIGHT, SHAPE, shape_of, value_size, value_tag
from polars_sketch.core.value_types import BYTES, DECIMAL, FLOAT, INTEGER, NANOSECONDS, STRUCT
from polars_sketch.kinds.contract import SketchArrays, Sketches
from polars_sketch.kinds.frequency.value_counts.entries import compare
from polars_sketch.kinds.interfaces import COUNT, ITEM_COLUMNS, SLACK
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, body_at
from polars_sketch.kinds.toolkit.sorting import sort_buffers_for, sort_distinct
from polars_sketch.kinds.toolkit.varints import MAX_VARINT_SIZE, read_varint, write_varint

MIN_ENTRY_SIZE = 4


@dataclass(frozen=True)
class ValueCounts:
    """A batch of sketches, unpacked.

    `entries` has a row for each item, and `group_offsets` has each sketch's offsets among them. The other fields have
    one element for each sketch. A *level* is a sample's hash threshold, or for `frequent_items` the maximum count of an
    unlisted value. A level of 0 means that no value has been dropped. A *label* names the type of the values.
    """

    entries: IntRows
    group_offsets: Ints
    weights: Ints
    levels: Ints
    labels: Spans  # Its `owners` also keeps the entries' bytes alive.

    @property
    def lengths(self) -> Ints:
        """The number of entries in each sketch."""
        return np.diff(self.group_offsets)


def parse(sketches: Sketches, *, checking: bool = False) -> ValueCounts:
    """Unpack non-empty sketches. With `checking`, also set `weight`, `entries` and `fault` in their headers."""
    spans, count = sketches.spans, len(sketches)
    capacity = spans.total_size() // MIN_ENTRY_SIZE if checking else sketches.headers["entries"].sum()
    entries, group_offsets = np.empty((capacity, ITEM_COLUMNS), np.int64), np.zeros(count + 1, np.int64)
    levels, label_addresses, label_sizes = np.zeros((3, count), np.int64)
    headers = sketches.headers if checking else sketches.headers.copy()
    _parse(Sketches(spans, headers).arrays, entries, group_offsets, levels, label_addresses, label_sizes)
    labels = Spans(label_addresses, label_sizes, spans.owners)
    return ValueCounts(entries[: group_offsets[-1]], group_offsets, headers["weight"].copy(), levels, labels)


def levels_of(sketches: Spans) -> Ints:
    """Return the levels of valid sketches, without unpacking their entries. An empty sketch gives -1."""
    levels = np.empty(len(sketches), np.int64)
    _read_levels(sketches.arrays, levels)
    return levels


def longest_values(sketches: Spans) -> Ints:
    """Return the size of the longest value in each valid sketch, without unpacking its entries."""
    sizes = np.zeros(len(sketches), np.int64)
    _find_longest(sketches.arrays, sizes)
    return sizes


def write(value_counts: ValueCounts) -> Spans:
    """Serialize bodies from distinct entries in any order. A group whose weight and level are both 0 is empty."""
    entries, labels, count = value_counts.entries, value_counts.labels, len(value_counts.levels)
    capacity = (HEADER_SIZE + 3 * MAX_VARINT_SIZE) * count + labels.total_size()
    capacity += (1 + 3 * MAX_VARINT_SIZE) * len(entries) + int(value_size(entries[:, SHAPE]).sum())
    arguments = (
        entries,
        value_counts.group_offsets,
        value_counts.weights,
        value_counts.levels,
        labels.addresses,
        labels.sizes,
    )
    max_length = value_counts.lengths.max()
    return Spans.written_by(_write, count, capacity, *arguments, sort_buffers_for(max_length, max_length))


@inline
def _is_valid_size(tag: int, size: int) -> bool:
    """Return whether a value with this type tag can have `size` canonical bytes."""
    if tag == INTEGER:
        return size == 8 or size == 16 or size == 17
    fixed = (tag == FLOAT and size == 8) or (tag == DECIMAL and size == 17) or (tag == NANOSECONDS and size == 10)
    return fixed or (BYTES <= tag <= STRUCT and 0 <= size <= MAX_KEPT_VALUE)


@kernel
def _parse(
    sketches: SketchArrays,
    entries: IntRowsOut,
    group_offsets: IntsOut,
    levels: IntsOut,
    label_addresses: IntsOut,
    label_sizes: IntsOut,
) -> None:
    """Unpack and validate each body, and set its header's `weight`, `entries` and `fault`.

    The entries and labels point into the bodies. `entries` must fit all entries, and `group_offsets` receives their
    offsets.
    """
    for row in range(len(sketches.sizes)):
        body, header, end = body_at(sketches, row), sketches.headers[row], group_offsets[row]
        weight, at = read_varint(body, 0)
        level, at = read_varint(body, at)
        label_size, at = read_varint(body, at)
        is_valid = not header.dense and 0 <= weight <= MAX_WEIGHT and level >= 0 and 0 <= label_size <= len(body) - at
        if is_valid:
            header.weight, levels[row] = weight, level
            label_addresses[row], label_sizes[row] = address_of(body) + at, label_size
            at += label_size
        while is_valid and at < len(body):
            tag = read_u8(body, at)
            size, start = read_varint(body, at + 1)
            is_valid = _is_valid_size(tag, size) and size <= len(body) - start
            if is_valid:
                count, at = read_varint(body, start + size)
                slack, at = read_varint(body, at)
                is_valid = 0 < count <= weight and 0 <= slack <= header.weight - count
            if is_valid:
                entries[end, HASH] = to_hash(digest(view_u8(body, start, size), header.seed)[0])
                entries[end, ADDRESS], entries[end, SHAPE] = address_of(body) + start, shape_of(size, tag)
                entries[end, COUNT], entries[end, SLACK] = count, slack
                is_valid = end == group_offsets[row] or compare(entries, end - 1, entries, end) < 0
                weight -= count
                end += 1
        group_offsets[row + 1], header.entries = end, end - group_offsets[row]
        header.fault = faults.VALID if is_valid else faults.BAD_CONTENT


@kernel
def _read_levels(sketches: SpanArrays, levels: IntsOut) -> None:
    """Read each body's level, which is its second varint."""
    for row in range(len(levels)):
        body = body_at(sketches, row)
        levels[row] = read_varint(body, read_varint(body, 0)[1])[0]


@kernel
def _find_longest(sketches: SpanArrays, sizes: IntsOut) -> None:
    """Raise each element of `sizes` to the size of its valid sketch's longest value."""
    for row in range(len(sizes)):
        body = body_at(sketches, row)
        label_size, at = read_varint(body, read_varint(body, read_varint(body, 0)[1])[1])
        at += max(label_size, 0)
        while at < len(body):
            size, start = read_varint(body, at + 1)
            sizes[row], at = max(sizes[row], size), read_varint(body, read_varint(body, start + size)[1])[1]


@inline
def _stored_order(entries: IntRows, buffers: IntRowsOut) -> Ints:
    """Return the entries' indices in stored order (see `compare`).

    The hashes are sorted with each index in place of the low bits. An insertion sort then orders the ties.
    """
    order, index_mask = buffers[0], INT_MAX >> leading_zeros(u64(len(entries) + 1)) - 1
    for i in range(len(entries)):
        order[i] = entries[i, HASH] & ~index_mask | i + 1
    sort_distinct(buffers, len(entries))
    previous = -1
    for i in range(len(entries)):
        hash_bits, entry, position = order[i] & ~index_mask, (order[i] & index_mask) - 1, i
        while hash_bits == previous and position > 0 and compare(entries, order[position - 1], entries, entry) > 0:
            order[position] = order[position - 1]
            position -= 1
        order[position], previous = entry, hash_bits
    return order[: len(entries)]


@kernel
def _write(
    entries: IntRows,
    group_offsets: Ints,
    weights: Ints,
    levels: Ints,
    label_addresses: Ints,
    label_sizes: Ints,
    buffers: IntRowsOut,
    out: Output,
) -> None:
    """Write each group's body, with its entries in stored order. `buffers` must fit the longest group."""
    for group in range(len(levels)):
        at, group_entries = out.offsets[group] + HEADER_SIZE, entries[group_offsets[group] : group_offsets[group + 1]]
        if weights[group] or levels[group]:
            at = write_varint(out.data, write_varint(out.data, at, weights[group]), levels[group])
            at = write_varint(out.data, at, label_sizes[group])
            write_bytes(out.data, at, bytes_at(label_addresses[group], label_sizes[group]))
            at += label_sizes[group]
        for entry in _stored_order(group_entries, buffers):
            size = value_size(group_entries[entry, SHAPE])
            out.data[at] = value_tag(group_entries[entry, SHAPE])
            at = write_varint(out.data, at + 1, size)
            write_bytes(out.data, at, bytes_at(group_entries[entry, ADDRESS], size))
            at = write_varint(
                out.data, write_varint(out.data, at + size, group_entries[entry, COUNT]), group_entries[entry, SLACK]
            )
        out.offsets[group + 1] = at
