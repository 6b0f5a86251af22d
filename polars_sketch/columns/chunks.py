"""A Series as kernels read it in place, chunk after chunk, through Arrow's C interface.

A frame from Parquet has hundreds of chunks. This way one kernel call crosses them all, and Python
does next to nothing for each.
"""

import ctypes
import threading
import weakref
from collections.abc import Hashable
from typing import Any

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Ints, IntsOut, helper, i64, inline, u64
from polars_sketch.core.memory import address_of, bytes_at, prefetch, read_u8, view_i32, view_i64, word_at, write_bytes
from polars_sketch.core.spans import INLINE_SIZE

# How the values of a chunk lie in memory.
INT64, INT32, UINT32, FLOAT64, VIEWS, INT128 = range(6)
FORMS: dict[Any, int] = {
    **dict.fromkeys([pl.Int64, pl.UInt64, pl.Datetime, pl.Duration, pl.Time], INT64),
    **dict.fromkeys([pl.Int32, pl.Date], INT32),
    **dict.fromkeys([pl.String, pl.Binary], VIEWS),
    pl.UInt32: UINT32,
    pl.Float64: FLOAT64,
}
# What the other dtypes of up to 64 bits are cast to.
WIDENED: dict[Any, Any] = {
    **dict.fromkeys([pl.Int8, pl.Int16, pl.UInt8, pl.UInt16, pl.Boolean, pl.Null], pl.Int32),
    **dict.fromkeys([pl.Float32, pl.Float16], pl.Float64),
}

VIEW_SIZE = 16

# The byte offsets of the fields of an ArrowArray, and of an ArrowArrayStream.
_LENGTH, _NULL_COUNT, _OFFSET, _BUFFERS, _RELEASE, _ARRAY_SIZE = 0, 8, 16, 40, 64, 80
_GET_NEXT = 8
_BYTES_AHEAD = 2048

_pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_NextChunk = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)
_Release = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)


class _Whole:
    """What all slices of a column share, made on first use: the Series, and its chunks' ArrowArrays side by side."""

    def __init__(self, source: pl.Series | tuple[pl.DataFrame, str]) -> None:
        self.source, self._address, self._lock = source, 0, threading.Lock()
        self._codes: ColumnView | None = None

    def series(self) -> pl.Series:
        source = self.source
        if isinstance(source, tuple):
            source = self.source = source[0].get_column(source[1])
        return source

    def codes(self) -> "ColumnView":
        with self._lock:
            if self._codes is None:
                self._codes = ColumnView(self.series().alias("").to_physical())
            return self._codes

    def address(self) -> int:
        with self._lock:
            self._address = self._address or self._export()
        return self._address

    def _export(self) -> int:
        series = self.series()
        capsule, count = series.__arrow_c_stream__(), series.n_chunks()
        stream = _pointer_in(capsule, b"arrow_array_stream")
        next_chunk = _NextChunk(ctypes.c_size_t.from_address(stream + _GET_NEXT).value)
        arrays = (ctypes.c_int64 * (count * _ARRAY_SIZE // 8))()
        weakref.finalize(self, _release, arrays).atexit = False
        start = ctypes.addressof(arrays)
        failed = sum(next_chunk(stream, at) != 0 for at in range(start, start + ctypes.sizeof(arrays), _ARRAY_SIZE))
        if failed or sum(arrays[_LENGTH // 8 :: _ARRAY_SIZE // 8]) != len(series):
            raise SketchError(f"Polars did not hand over all rows of the column {series.name!r}")
        return start


def _release(arrays: Any) -> None:
    for at, release in enumerate(arrays[_RELEASE // 8 :: _ARRAY_SIZE // 8]):
        if release:
            _Release(release)(ctypes.addressof(arrays) + at * _ARRAY_SIZE)


class ColumnView:
    """Successive rows of a Series. Hold it for as long as a kernel reads from its `position`."""

    __slots__ = ("_length", "_start", "_whole", "dtype")

    def __init__(self, series: pl.Series) -> None:
        self.dtype, self._start, self._length, self._whole = series.dtype, 0, len(series), _Whole(series)

    @staticmethod
    def of(frame: pl.DataFrame, name: str, dtype: Any) -> "ColumnView":
        """Leaves `get_column` to the thread that needs the values: Polars may only then unpack a Parquet dictionary."""
        column = object.__new__(ColumnView)
        column.dtype, column._start, column._length, column._whole = dtype, 0, frame.height, _Whole((frame, name))
        return column

    @property
    def whole(self) -> pl.Series:
        return self._whole.series()

    @property
    def origin(self) -> Hashable:
        """The same for all views of the same rows."""
        return self._whole, self._start, self._length

    def head(self, count: int) -> pl.Series:
        """The first rows of the whole Series."""
        source = self._whole.source
        return source[0].slice(0, count).get_column(source[1]) if isinstance(source, tuple) else source.slice(0, count)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, rows: slice) -> "ColumnView":
        part = object.__new__(ColumnView)
        part.dtype, part._whole = self.dtype, self._whole
        part._start, part._length = self._start + rows.start, rows.stop - rows.start
        return part

    def series(self) -> pl.Series:
        return self.whole if self._length == len(self.whole) else self.whole.slice(self._start, self._length)

    def cast(self, dtype: Any) -> "ColumnView":
        return ColumnView(self.series().cast(dtype))

    def codes(self) -> "ColumnView":
        """The numbers that stand for the values of a Categorical or an Enum."""
        return self._whole.codes()[self._start : self._start + self._length]

    def position(self) -> tuple[int, int]:
        """The first chunk of the whole Series, and the first of these rows: what `settled` takes."""
        return self._whole.address(), self._start


@inline
def settled(chunk: int, row: int) -> tuple[int, int, int]:
    """The chunk that holds a row, the row within it, and how many rows it has from there on. The row must exist."""
    while row >= word_at(chunk + _LENGTH):
        chunk, row = chunk + _ARRAY_SIZE, row - word_at(chunk + _LENGTH)
    return chunk, row, word_at(chunk + _LENGTH) - row


@inline
def buffer_of(chunk: int, number: int) -> int:
    return word_at(word_at(chunk + _BUFFERS) + 8 * number)


@inline
def values_at(chunk: int, row: int, width: int) -> int:
    """The address of a row's value or view."""
    return buffer_of(chunk, 1) + (word_at(chunk + _OFFSET) + row) * width


@inline
def long_string_at(chunk: int, second_word: int) -> int:
    """The address of a string that is too long for its view, given the view's second half."""
    return buffer_of(chunk, 2 + (second_word & 0xFFFFFFFF)) + (second_word >> 32)


@inline
def low_bytes(word: int, count: int) -> int:
    """The first `count` bytes of a word: none if that is negative, and all from 8 on."""
    half = 4 * min(max(count, 0), 8)  # In two shifts, as one by 64 is undefined.
    return word & ~i64(~u64(0) << u64(half) << u64(half))


@inline
def has_nulls(chunk: int) -> bool:
    return word_at(chunk + _NULL_COUNT) != 0 and buffer_of(chunk, 0) != 0


@inline
def is_valid_at(chunk: int, row: int) -> bool:
    bit, bitmap = word_at(chunk + _OFFSET) + row, buffer_of(chunk, 0)
    return bitmap == 0 or read_u8(bytes_at(bitmap + (bit >> 3), 1), 0) >> (bit & 7) & 1 == 1


@helper
def load_validity(chunk: int, row: int, count: int, valid: IntsOut) -> bool:
    """Set `valid` to -1 for a value and 0 for a null, unless the chunk has no nulls. Tells whether it did."""
    if not has_nulls(chunk):
        return False
    first = word_at(chunk + _OFFSET) + row
    bitmap = bytes_at(buffer_of(chunk, 0), (first + count + 7) >> 3)
    for start in range(0, count, 32):
        bit, bits = first + start, 0
        for at in range(min(5, len(bitmap) - (bit >> 3))):
            bits |= read_u8(bitmap, (bit >> 3) + at) << 8 * at
        for at in range(32):  # So `valid` needs room for a multiple of 32.
            valid[start + at] = -(bits >> (bit & 7) + at & 1)
    return True


@inline
def prefetch_run(address: int, size: int) -> None:
    """Kernels read a run at once and then compute for long, which the processor's own prefetching does not follow."""
    end = address + size
    while address < end:
        prefetch(address)
        address += 64


@inline
def load_words(chunk: int, row: int, count: int, form: int, words: IntsOut) -> None:
    """Integers widened to 64 bits, or the bits of floats. What stands for a null is arbitrary."""
    if INT32 <= form <= UINT32:
        narrow = view_i32(bytes_at(values_at(chunk, row, 4), 4 * count), 0, count)
        prefetch_run(address_of(narrow) + _BYTES_AHEAD, 4 * count)
        mask = -1 if form == INT32 else 0xFFFFFFFF
        for at in range(count):
            words[at] = narrow[at] & mask
    else:
        prefetch_run(values_at(chunk, row, 8) + _BYTES_AHEAD, 8 * count)
        write_bytes(bytes_at(address_of(words), 8 * len(words)), 0, bytes_at(values_at(chunk, row, 8), 8 * count))


@inline
def load_pairs(chunk: int, row: int, count: int, firsts: IntsOut, seconds: IntsOut) -> None:
    """The two words of each value of 16 bytes: a string's view, or a wide number."""
    words = view_i64(bytes_at(values_at(chunk, row, 16), 16 * count), 0, 2 * count)
    for at in range(count):
        firsts[at], seconds[at] = words[2 * at], words[2 * at + 1]
    prefetch_run(address_of(words) + 2 * _BYTES_AHEAD, 16 * count)


@inline
def is_long(first_word: int) -> bool:
    """Whether a string lies outside the view that begins with this word."""
    return first_word & 0xFFFFFFFF > INLINE_SIZE


@helper
def list_long_rows(first_words: Ints, count: int, rows: IntsOut) -> int:
    """Without a branch, which would be mispredicted wherever short and long strings mix."""
    longest = found = 0
    for at in range(count):
        longest = max(longest, first_words[at] & 0xFFFFFFFF)
    for at in range(count if longest > INLINE_SIZE else 0):
        rows[found] = at
        found += is_long(first_words[at])
    return found
