"""The serialized body of values with counts. See docs/formats.md."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polars_sketch.columns.hashing import hash_in_runs
from polars_sketch.core.jit import INT_MAX, Bytes, IntRows, IntRowsOut, Ints, IntsOut, helper, inline, kernel, u64
from polars_sketch.core.memory import (
    address_of,
    bytes_at,
    leading_zeros,
    prefetch,
    read_u8,
    stack_ints,
    view_u32,
    write_bytes,
)
from polars_sketch.core.spans import Output, SpanArrays, Spans, prefetch_next_span, span_at
from polars_sketch.core.tokens import ADDRESS, HASH, MAX_KEPT_VALUE, MAX_WEIGHT, SHAPE, shape_of, value_size, value_tag
from polars_sketch.core.value_types import BYTES, DECIMAL, FLOAT, INTEGER, NANOSECONDS, STRUCT
from polars_sketch.kinds.contract import SketchArrays, Sketches
from polars_sketch.kinds.frequency.value_counts.entries import compare, compare_bytes
from polars_sketch.kinds.interfaces import COUNT, ITEM_COLUMNS, SLACK
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, body_at
from polars_sketch.kinds.toolkit.sorting import sort_buffers_for, sort_distinct
from polars_sketch.kinds.toolkit.varints import MAX_VARINT_SIZE, read_varint, write_varint

MIN_ENTRY_SIZE = 4
_PREFETCH_DISTANCE = 16  # A value is prefetched this many entries before it is written.

# Entries are read in runs of up to this many, so that their values can be hashed together with vector instructions.
_RUN = 128
# Where each field starts in the scratch array that holds a run.
_HASHES, _ADDRESSES, _SIZES, _TAGS, _COUNTS, _SLACKS, _RUN_WORDS = (field * _RUN for field in range(7))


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


class Summaries(NamedTuple):
    """What `check` learns about each sketch, beyond its header. A kind judges from it whether a sketch is consistent.

    An entry's *counter* is its count plus its slack, minus the level. The fields of an invalid sketch mean nothing.
    """

    levels: IntsOut
    total_counts: IntsOut
    total_counters: IntsOut
    min_counters: IntsOut  # INT_MAX if there is no entry.
    max_slacks: IntsOut
    max_hashes: IntsOut


def check(sketches: Sketches) -> Summaries:
    """Validate the bodies of non-empty sketches, and set `weight`, `entries` and `fault` in their headers."""
    summaries = Summaries(*np.zeros((len(Summaries._fields), len(sketches)), np.int64))
    _check(sketches.arrays, summaries)
    return summaries


class Sections(NamedTuple):
    """The sections of each body in a batch. Only the entries are still serialized."""

    weights: Ints
    levels: Ints
    labels: Spans
    entries: Spans


def sections_of(sketches: Spans) -> Sections:
    """Split the bodies of valid, non-empty sketches into their sections."""
    weights, levels, label_addresses, label_sizes = np.empty((4, len(sketches)), np.int64)
    _read_prefixes(sketches.arrays, weights, levels, label_addresses, label_sizes)
    entry_addresses = label_addresses + label_sizes
    entries = Spans(entry_addresses, sketches.addresses + sketches.sizes - entry_addresses, sketches.owners)
    return Sections(weights, levels, Spans(label_addresses, label_sizes, sketches.owners), entries)


def parse(sketches: Sketches) -> ValueCounts:
    """Unpack valid, non-empty sketches. Each header's `entries` must be at least the number of its entries."""
    weights, levels, labels, serialized = sections_of(sketches.spans)
    entries = np.empty((sketches.headers["entries"].sum(), ITEM_COLUMNS), np.int64)
    group_offsets = np.zeros(len(sketches) + 1, np.int64)
    _parse(Sketches(serialized, sketches.headers).arrays, entries, group_offsets)
    return ValueCounts(entries[: group_offsets[-1]], group_offsets, weights, levels, labels)


def levels_of(sketches: Spans) -> Ints:
    """Return the levels of valid sketches, without unpacking their entries. An empty sketch gives -1."""
    return sections_of(sketches).levels


def longest_values(sketches: Spans) -> Ints:
    """Return the size of the longest value in each valid sketch, without unpacking its entries."""
    sizes = np.zeros(len(sketches), np.int64)
    _find_longest(sketches.arrays, sizes)
    return sizes


def write(value_counts: ValueCounts) -> Spans:
    """Serialize bodies from distinct entries in any order. A group whose weight and level are both 0 is empty."""
    entries, labels, count = value_counts.entries, value_counts.labels, len(value_counts.levels)
    capacity = (HEADER_SIZE + 3 * MAX_VARINT_SIZE) * count + labels.total_size()
    capacity += (1 + 3 * MAX_VARINT_SIZE) * len(entries) + value_size(int(entries[:, SHAPE].sum()))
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


@inline
def _read_prefix(body: Bytes) -> tuple[int, int, int, int]:
    """Return a body's weight and level, and its label's size and offset. The entries follow the label."""
    weight, at = read_varint(body, 0)
    level, at = read_varint(body, at)
    label_size, at = read_varint(body, at)
    return weight, level, label_size, at


@helper
def _read_run(body: Bytes, at: int, seed: int, run: IntsOut) -> tuple[int, int]:
    """Read and hash a run of entries from offset `at` on. Return their number, and the offset after them.

    The number is -1 if a value does not lie within the body. Nothing else is validated.
    """
    length = 0
    while length < _RUN and at < len(body):
        size, start = read_varint(body, at + 1)
        if not 0 <= size <= len(body) - start:
            return -1, len(body)
        run[_TAGS + length], run[_SIZES + length] = read_u8(body, at), size
        run[_ADDRESSES + length] = address_of(body) + start
        run[_COUNTS + length], at = read_varint(body, start + size)
        run[_SLACKS + length], at = read_varint(body, at)
        length += 1
    addresses, sizes = run[_ADDRESSES : _ADDRESSES + length], run[_SIZES : _SIZES + length]
    hash_in_runs(addresses, sizes, seed, view_u32(body, 0, 0), run[_HASHES : _HASHES + length])
    return length, at


@inline
def _check_body(body: Bytes, header: Any, run: IntsOut, summaries: Summaries, row: int) -> bool:
    """Return whether a body is valid. If it is, set its header's `weight` and `entries`, and its row of `summaries`."""
    weight, level, label_size, at = _read_prefix(body)
    if header.dense or not (0 <= weight <= MAX_WEIGHT and level >= 0 and 0 <= label_size <= len(body) - at):
        return False
    at, uncounted, min_counter = at + label_size, weight, INT_MAX
    entry_count = total_counter = max_slack = previous_hash = previous_shape = previous_address = 0
    while at < len(body):
        length, at = _read_run(body, at, header.seed, run)
        if length < 0:
            return False
        for i in range(length):
            size, tag, count, slack = run[_SIZES + i], run[_TAGS + i], run[_COUNTS + i], run[_SLACKS + i]
            if not (_is_valid_size(tag, size) and 0 < count <= uncounted and 0 <= slack <= weight - count):
                return False
            value_hash, address, shape = run[_HASHES + i], run[_ADDRESSES + i], shape_of(size, tag)
            if value_hash <= previous_hash:  # Only equal hashes can still be in stored order: see `compare`.
                if value_hash < previous_hash or shape < previous_shape:
                    return False
                if shape == previous_shape and compare_bytes(previous_address, address, size) >= 0:
                    return False
            previous_hash, previous_shape, previous_address = value_hash, shape, address
            counter = count + slack - level
            min_counter, max_slack = min(min_counter, counter), max(max_slack, slack)
            total_counter += min(max(counter, 0), count)  # A valid counter is in this range. It prevents overflow.
            uncounted -= count
        entry_count += length
    header.weight, header.entries = weight, entry_count
    summaries.levels[row], summaries.total_counts[row] = level, weight - uncounted
    summaries.total_counters[row], summaries.min_counters[row] = total_counter, min_counter
    summaries.max_slacks[row], summaries.max_hashes[row] = max_slack, previous_hash
    return True


@kernel
def _check(sketches: SketchArrays, summaries: Summaries) -> None:
    """Validate each body, and set its header's `fault`. `summaries` must have an element for each sketch."""
    run = stack_ints(_RUN_WORDS)
    for row in range(len(sketches.sizes)):
        is_valid = _check_body(body_at(sketches, row), sketches.headers[row], run, summaries, row)
        sketches.headers[row].fault = faults.VALID if is_valid else faults.BAD_CONTENT


@kernel
def _read_prefixes(
    sketches: SpanArrays, weights: IntsOut, levels: IntsOut, label_addresses: IntsOut, label_sizes: IntsOut
) -> None:
    """Read the weight, the level and the label of each body."""
    for row in range(len(sketches.sizes)):
        body = body_at(sketches, row)
        weights[row], levels[row], label_sizes[row], at = _read_prefix(body)
        label_addresses[row] = address_of(body) + at


@kernel
def _parse(serialized: SketchArrays, entries: IntRowsOut, group_offsets: IntsOut) -> None:
    """Unpack the section of each valid body that has its entries. The unpacked entries point into the bodies.

    `entries` must fit all entries, and `group_offsets` receives their offsets.
    """
    run = stack_ints(_RUN_WORDS)
    for row in range(len(serialized.sizes)):
        prefetch_next_span(serialized, row)
        section, seed, at, end = span_at(serialized, row), serialized.headers[row].seed, 0, group_offsets[row]
        while at < len(section):
            length, at = _read_run(section, at, seed, run)
            for i in range(length):
                entries[end, HASH], entries[end, ADDRESS] = run[_HASHES + i], run[_ADDRESSES + i]
                entries[end, SHAPE] = shape_of(run[_SIZES + i], run[_TAGS + i])
                entries[end, COUNT], entries[end, SLACK] = run[_COUNTS + i], run[_SLACKS + i]
                end += 1
        group_offsets[row + 1] = end


@kernel
def _find_longest(sketches: SpanArrays, sizes: IntsOut) -> None:
    """Raise each element of `sizes` to the size of its valid sketch's longest value."""
    for row in range(len(sizes)):
        body = body_at(sketches, row)
        _, _, label_size, at = _read_prefix(body)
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
        order, data = _stored_order(group_entries, buffers), out.data
        for i in range(len(order)):
            # The stored order is unrelated to where the entries and their values lie in memory.
            prefetch(address_of(group_entries[order[min(i + 2 * _PREFETCH_DISTANCE, len(order) - 1)]]) + 8 * SHAPE)
            prefetch(group_entries[order[min(i + _PREFETCH_DISTANCE, len(order) - 1)], ADDRESS])
            entry = order[i]
            shape, count, slack = group_entries[entry, SHAPE], group_entries[entry, COUNT], group_entries[entry, SLACK]
            value = bytes_at(group_entries[entry, ADDRESS], value_size(shape))
            data[at] = value_tag(shape)
            at = write_varint(data, at + 1, len(value))
            write_bytes(data, at, value)
            at = write_varint(data, write_varint(data, at + len(value), count), slack)
        out.offsets[group + 1] = at
