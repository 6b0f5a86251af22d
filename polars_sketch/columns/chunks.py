"""Exposes a Series to kernels through Arrow's C data interface, so that they read its chunks in place.

A frame from Parquet has hundreds of chunks. One kernel call reads all of them, and Python does almost nothing per
chunk. `chunk_reading.py` has the helpers that the kernels use.
"""

import ctypes
import itertools
import operator
import threading
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_sketch.columns.cleanup import Cleanup
from polars_sketch.core.arrow_abi import ArrowArray, ArrowArrayStream
from polars_sketch.core.errors import SketchError

# The physical types that kernels can read in place.
INT64, INT32, UINT32, FLOAT64, VIEWS, INT128 = range(6)
PHYSICAL_TYPES: dict[Any, int] = {
    **dict.fromkeys([pl.Int64, pl.UInt64, pl.Datetime, pl.Duration, pl.Time], INT64),
    **dict.fromkeys([pl.Int32, pl.Date], INT32),
    **dict.fromkeys([pl.String, pl.Binary], VIEWS),
    pl.UInt32: UINT32,
    pl.Float64: FLOAT64,
}
# The other dtypes of up to 64 bits are first cast to one of those types.
WIDENED: dict[Any, Any] = {
    **dict.fromkeys([pl.Int8, pl.Int16, pl.UInt8, pl.UInt16, pl.Boolean, pl.Null], pl.Int32),
    **dict.fromkeys([pl.Float32, pl.Float16], pl.Float64),
}

# With hundreds of chunks, a ctypes object for each would cost more than the calls do.
_ARROW_ARRAY = np.dtype(ArrowArray)
_pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_NextChunk = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)
_Release = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)


class _PendingColumn(NamedTuple):
    """A column that has not been fetched from its frame yet. It is given by its name, or by a row-wise expression."""

    frame: pl.DataFrame
    column: str | pl.Expr

    def fetch(self) -> pl.Series:
        frame, column = self
        return frame.get_column(column) if isinstance(column, str) else frame.select(column).to_series()


class _SharedSeries:
    """What all views of a column share: the Series, and an array of its chunks' `ArrowArray`s.

    Both are made on first use.
    """

    def __init__(self, source: pl.Series | _PendingColumn) -> None:
        # This attribute comes first, so that it is freed before the Series. Otherwise Polars would keep NumPy's memory
        # until its next call.
        self._cleanup: Cleanup | None = None
        self.source = source
        self._address = 0
        self._lock = threading.Lock()
        self._codes: ColumnView | None = None

    def series(self) -> pl.Series:
        source = self.source
        if isinstance(source, _PendingColumn):
            source = self.source = source.fetch()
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
        """Have Polars describe each chunk in an `ArrowArray`. Returns the address of the first."""
        series = self.series()
        capsule = series.__arrow_c_stream__()  # It owns the stream.
        stream = _pointer_in(capsule, b"arrow_array_stream")
        next_chunk = _NextChunk(ArrowArrayStream.from_address(stream).get_next)
        arrays = np.zeros(series.n_chunks(), _ARROW_ARRAY)
        start = arrays.ctypes.data
        addresses = range(start, start + arrays.nbytes, arrays.itemsize)
        self._cleanup = Cleanup(_release_calls(arrays, addresses))
        failed = sum(next_chunk(stream, address) != 0 for address in addresses)
        if failed or sum(arrays["length"].tolist()) != len(series):
            raise SketchError(f"Polars did not hand over all rows of the column {series.name!r}")
        return start


def _release_calls(arrays: NDArray[Any], addresses: range) -> Iterator[None]:
    """An iterator that releases each array that Polars has filled in by the time it runs."""
    pointers = arrays["release"]  # A view, which also keeps the arrays alive.
    functions = map(_Release, map(int, filter(None, pointers)))
    return map(operator.call, functions, itertools.compress(addresses, pointers))


class ColumnView:
    """A slice of a Series. Keep it alive for as long as a kernel reads from its `position`."""

    __slots__ = ("_length", "_shared", "_start", "dtype")

    def __init__(self, series: pl.Series) -> None:
        self.dtype = series.dtype
        self._shared = _SharedSeries(series)
        self._start, self._length = 0, len(series)

    @staticmethod
    def of(frame: pl.DataFrame, source: str | pl.Expr, dtype: Any) -> "ColumnView":
        """Return a view of a frame's column, which is fetched only by the thread that needs its values.

        `source` is the column's name, or a row-wise expression that computes it. Even `get_column` can be expensive,
        because Polars may decode a Parquet dictionary only then.
        """
        column = object.__new__(ColumnView)
        column.dtype = dtype
        column._shared = _SharedSeries(_PendingColumn(frame, source))
        column._start, column._length = 0, frame.height
        return column

    @property
    def whole(self) -> pl.Series:
        return self._shared.series()

    @property
    def origin(self) -> Hashable:
        """A key that is equal for all views of the same rows."""
        return self._shared, self._start, self._length

    def head(self, count: int) -> pl.Series:
        """Return the first rows of the whole Series, not of this view."""
        source = self._shared.source
        if isinstance(source, _PendingColumn):
            return _PendingColumn(source.frame.slice(0, count), source.column).fetch()
        return source.slice(0, count)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, rows: slice) -> "ColumnView":
        view = object.__new__(ColumnView)
        view.dtype, view._shared = self.dtype, self._shared
        view._start, view._length = self._start + rows.start, rows.stop - rows.start
        return view

    def series(self) -> pl.Series:
        return self.whole if self._length == len(self.whole) else self.whole.slice(self._start, self._length)

    def cast(self, dtype: Any) -> "ColumnView":
        return ColumnView(self.series().cast(dtype))

    def codes(self) -> "ColumnView":
        """Return the integer codes of a Categorical or an Enum."""
        return self._shared.codes()[self._start : self._start + self._length]

    def position(self) -> tuple[int, int]:
        """Return where a kernel starts to read: the whole Series' first chunk, and the index of this view's first row.

        That row may lie in a later chunk, which `locate_row` in `chunk_reading.py` finds.
        """
        return self._shared.address(), self._start
