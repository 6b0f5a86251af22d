"""Spans: byte strings that are read in place, through their address and size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polars_sketch.core.jit import Bytes, BytesOut, Flags, FlagsOut, Ints, IntsOut, inline, kernel
from polars_sketch.core.memory import CACHE_LINE, address_of, bytes_at, prefetch, read_i64, read_u8, write_bytes

NULL = -1
MAX_SIZE = 2**31 - 1  # The longest value of an Arrow binary column.
INLINE_SIZE = 12  # Arrow stores a string of up to this size inside its view.
_LEADING_WORDS = 3  # `same_bytes` compares these words and the last one without a loop, which covers 32 bytes.
_PREFETCHED_BYTES = 2048  # Further into a string, the processor has noticed that it is read in order.

Rows = Ints | Flags | slice


class SpanArrays(NamedTuple):
    """The arrays of `Spans`, in the form that a kernel takes."""

    addresses: Ints
    sizes: Ints


class Output(NamedTuple):
    """A buffer into which a kernel writes byte strings back to back.

    It sets `offsets[i + 1]` to the end of string i.
    """

    data: BytesOut
    offsets: IntsOut


@dataclass(frozen=True)
class Spans:
    """A column of byte strings as addresses and sizes, so that regrouping it copies no bytes.

    A size of `NULL` marks a null. `owners` keeps the memory alive: hold the `Spans` itself for as
    long as a kernel reads through its addresses.
    """

    addresses: Ints
    sizes: Ints
    owners: Any = None

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, rows: Rows) -> "Spans":
        return Spans(self.addresses[rows], self.sizes[rows], self.owners)

    @property
    def arrays(self) -> SpanArrays:
        return SpanArrays(self.addresses, self.sizes)

    @staticmethod
    def nulls(count: int) -> "Spans":
        return Spans(np.zeros(count, np.int64), np.full(count, NULL))

    @staticmethod
    def cut(data: Any, offsets: Ints) -> "Spans":
        """Return the spans of an array that lie between successive byte offsets."""
        return Spans(offsets[:-1] + data.ctypes.data, offsets[1:] - offsets[:-1], data)

    @staticmethod
    def concat(columns: Sequence["Spans"]) -> "Spans":
        if len(columns) <= 1:
            return columns[0] if columns else Spans.nulls(0)
        return Spans(
            np.concatenate([spans.addresses for spans in columns]),
            np.concatenate([spans.sizes for spans in columns]),
            [spans.owners for spans in columns],
        )

    @staticmethod
    def written_by(write: Callable[..., None], count: int, capacity: int, *arguments: Any) -> "Spans":
        """Call the kernel `write(*arguments, output)`, which writes `count` strings, and return those strings.

        `capacity` may be generous, because pages that are never written cost no memory.
        """
        output = Output(np.empty(capacity, np.uint8), np.zeros(count + 1, np.int64))
        write(*arguments, output)
        return Spans.cut(*output)

    def replace(self, rows: Rows, new_spans: "Spans") -> "Spans":
        """Return a copy in which `rows` are replaced by `new_spans`."""
        if isinstance(rows, slice) and len(new_spans) == len(self):
            return new_spans
        addresses, sizes = self.addresses.copy(), self.sizes.copy()
        addresses[rows], sizes[rows] = new_spans.addresses, new_spans.sizes
        return Spans(addresses, sizes, (self.owners, new_spans.owners))

    def null_unless(self, valid: Flags | None) -> "Spans":
        """Make the rows null where `valid` is false. None means that all rows are valid."""
        return self if valid is None else Spans(self.addresses, np.where(valid, self.sizes, NULL), self.owners)

    def total_size(self) -> int:
        return int(np.maximum(self.sizes, 0).sum())

    def packed(self) -> tuple[Bytes, Ints]:
        """Copy the strings into one buffer, and return it with their offsets. A null takes no bytes."""
        output = Output(np.empty(self.total_size(), np.uint8), np.zeros(len(self) + 1, np.int64))
        _pack(self.arrays, output)
        return output

    def copy(self) -> "Spans":
        """Copy the strings into new memory. The result does not keep the old owners alive."""
        data, offsets = self.packed()
        return Spans(offsets[:-1] + data.ctypes.data, self.sizes.copy(), data)

    def equals(self, other: "Spans") -> Flags:
        """Return whether each string equals the string in the same row of `other`. A null equals a null."""
        same = np.empty(len(self), np.bool_)
        _compare(self.arrays, other.arrays, same)
        return same

    def item(self, row: int) -> bytes:
        return self[row : row + 1].packed()[0].tobytes()


def offsets_of(counts: Any) -> Ints:
    """Turn group lengths into group offsets: group i has the rows from `offsets[i]` up to `offsets[i + 1]`."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def group_id_of_each_row(offsets: Ints) -> Ints:
    """Return each row's group id, given the group offsets."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def group_sums(values: Any, offsets: Ints) -> Ints:
    """Return the sum of the integers in each group."""
    return np.diff(offsets_of(values)[offsets])


@inline
def span_at(spans: Any, row: int) -> Bytes:
    """Return one string of any struct that has `addresses` and `sizes`. The string must not be null."""
    return bytes_at(spans.addresses[row], spans.sizes[row])


@inline
def prefetch_next_span(spans: Any, row: int) -> None:
    """Prefetch the start of the string after this row, if there is one. Regrouped strings are scattered over memory."""
    if row + 1 < len(spans.sizes):
        address = spans.addresses[row + 1]
        for at in range(0, min(spans.sizes[row + 1], _PREFETCHED_BYTES), CACHE_LINE):
            prefetch(address + at)


@inline
def bytes_of(numbers: Any) -> BytesOut:
    """Return a byte view of a flat array.

    The operations in `memory.py` count offsets in elements, so they need this view to use byte offsets.
    """
    return bytes_at(address_of(numbers), numbers.itemsize * len(numbers))


@inline
def same_bytes(left: Bytes, right: Bytes) -> bool:
    """Return whether two strings of the same size are equal."""
    size = len(left)
    difference = 0
    if size < 8:
        for at in range(size):
            difference |= read_u8(left, at) ^ read_u8(right, at)
        return difference == 0
    # Sizes vary from row to row, so a branch on the size would be mispredicted. The leading words and the last word are
    # compared without one.
    for word in range(_LEADING_WORDS):
        difference |= read_i64(left, min(8 * word, size - 8)) ^ read_i64(right, min(8 * word, size - 8))
    at = 8 * _LEADING_WORDS
    while at < size - 8 and not difference:
        difference = read_i64(left, at) ^ read_i64(right, at)
        at += 8
    return difference | read_i64(left, size - 8) ^ read_i64(right, size - 8) == 0


@kernel
def _pack(spans: SpanArrays, out: Output) -> None:
    """Copy the strings back to back.

    `out` must be large enough, and its first offset must be 0. A null takes no bytes.
    """
    for row in range(len(spans.sizes)):
        size = max(spans.sizes[row], 0)
        write_bytes(out.data, out.offsets[row], bytes_at(spans.addresses[row], size))
        out.offsets[row + 1] = out.offsets[row] + size


@kernel
def _compare(spans: SpanArrays, other: SpanArrays, same: FlagsOut) -> None:
    """Set `same` where both sides have equal strings, or are both null. All arguments must have the same length."""
    for row in range(len(spans.sizes)):
        size = max(spans.sizes[row], 0)
        same[row] = spans.sizes[row] == other.sizes[row] and same_bytes(
            bytes_at(spans.addresses[row], size), bytes_at(other.addresses[row], size)
        )
