"""An Arrow array of string views, which kernels fill and Polars then takes over.

PyArrow could make one, but importing it would add a tenth to the time of a short script, and a third to its memory.
"""

import ctypes
import itertools
import mmap
import operator
import sys
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.columns.cleanup import Cleanup
from polars_sketch.columns.string_views import VIEW_SIZE
from polars_sketch.core.arrow_abi import (
    FIRST_DATA_BUFFER,
    NULLABLE,
    POINTER_SIZE,
    RELEASE_ARRAY,
    ArrowArray,
    ArrowSchema,
)
from polars_sketch.core.jit import BytesOut
from polars_sketch.core.native import support_function

# A view's offset has 31 bits, so the data is handed over as several overlapping buffers, which start 2^30 bytes apart.
WINDOW_BITS = 30
_ALIGNMENT = 16
_MIN_HUGE_PAGE_SIZE = 1 << 22
_MADV_HUGEPAGE = 14  # From Linux's headers.

_allocate = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_size_t)(("PyMem_RawMalloc", ctypes.pythonapi))
_free = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(("PyMem_RawFree", ctypes.pythonapi))
_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)
_ARRAY_CAPSULE, _SCHEMA_CAPSULE = b"arrow_array", b"arrow_schema"  # A capsule does not copy its name.


def _release_schema(schema: Any) -> None:
    schema.contents.release = None


_RELEASE_SCHEMA = ctypes.cast(ctypes.PYFUNCTYPE(None, ctypes.POINTER(ArrowSchema))(_release_schema), ctypes.c_void_p)


def _ask_for_huge_pages(address: int, size: int) -> None:
    """Ask Linux for huge pages, as NumPy does. Faulting in small ones takes longer than writing the strings."""
    if sys.platform == "linux" and size >= _MIN_HUGE_PAGE_SIZE:
        first_page = ctypes.c_void_p(address - address % mmap.PAGESIZE)
        ctypes.pythonapi.madvise(first_page, ctypes.c_size_t(size), _MADV_HUGEPAGE)


class _Block:
    """The memory of an `ArrowArray`. It is freed with this object, unless the array has been moved out by then."""

    def __init__(self, size: int) -> None:
        self.array = ArrowArray(release=support_function(RELEASE_ARRAY))
        self.address = self.array.private_data = _allocate(size)
        if not self.address:
            raise MemoryError(f"cannot allocate {size:,} bytes for a column")
        unless_moved = filter(operator.attrgetter("release"), [self.array])  # Moving an array clears its `release`.
        self._cleanup = Cleanup(map(_free, map(operator.attrgetter("private_data"), unless_moved)))
        _ask_for_huge_pages(self.address, size)
        self.__array_interface__ = {"version": 3, "typestr": "|u1", "shape": (size,), "data": (self.address, False)}


class ViewArray:
    """Fill `bitmap`, `views` and `data`, and then call `into_series`. They must not be touched after that."""

    def __init__(self, count: int, data_size: int, longest: int, *, is_text: bool) -> None:
        """Allocate `count` strings.

        The long ones take `data_size` bytes in total, and none takes more than `longest`.
        """
        window_starts = range(0, data_size, 1 << WINDOW_BITS)
        window_sizes = [min((1 << WINDOW_BITS) + longest, data_size - start) for start in window_starts]
        # Arrow's buffers are the bitmap, the views, each window, and the windows' sizes. The block holds a table of
        # their addresses and of those sizes, and then the bitmap, the views and the data.
        buffer_count = FIRST_DATA_BUFFER + len(window_starts) + 1
        addresses_size = POINTER_SIZE * buffer_count
        table_size = addresses_size + ctypes.sizeof(ctypes.c_int64) * len(window_sizes)
        sizes = table_size, (count + 7) >> 3, VIEW_SIZE * count, data_size
        offsets = [0, *itertools.accumulate(size + -size % _ALIGNMENT for size in sizes)]
        self._block = block = _Block(offsets[-1])
        memory: BytesOut = np.asarray(block)
        table, self.bitmap, self.views, self.data = (
            memory[at : at + size_in_bytes] for at, size_in_bytes in zip(offsets, sizes, strict=False)
        )
        table_at, bitmap_at, views_at, data_at, _ = (block.address + at for at in offsets)
        addresses = [bitmap_at, views_at, *(data_at + start for start in window_starts), table_at + addresses_size]
        table.view(np.int64)[:] = [*addresses, *window_sizes]
        block.array.length = count
        block.array.n_buffers = buffer_count
        block.array.buffers = table_at
        self._schema = ArrowSchema(b"vu" if is_text else b"vz", b"", flags=NULLABLE, release=_RELEASE_SCHEMA)

    def into_series(self, null_count: int) -> pl.Series:
        self._block.array.null_count = null_count
        return pl.Series(self)

    def __arrow_c_array__(self, requested_schema: object = None) -> tuple[object, object]:
        return (
            _capsule(ctypes.addressof(self._schema), _SCHEMA_CAPSULE, None),
            _capsule(ctypes.addressof(self._block.array), _ARRAY_CAPSULE, None),
        )
