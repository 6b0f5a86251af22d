"""Machine operations for kernels: unaligned little-endian access to bytes, and bit counts.

This module only declares the operations; `compiler/memory.py` emits their instructions. Operations on arrays check
bounds if `NUMBA_BOUNDSCHECK=1`. A view borrows its memory, so take a view only of a kernel's argument, or of an address
whose owner the caller keeps alive.
"""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import Bytes, BytesOut, FloatsOut, Ints, IntsOut, UInt32sOut, operation
from polars_sketch.core.kernel_types import array_type

CACHE_LINE = 64  # The bytes that a processor loads at a time.

WordsOut = Annotated[NDArray[np.uint64], array_type(np.uint64, writable=True)]
UInt16sOut = Annotated[NDArray[np.uint16], array_type(np.uint16, writable=True)]
Int8sOut = Annotated[NDArray[np.int8], array_type(np.int8, writable=True)]
Int16sOut = Annotated[NDArray[np.int16], array_type(np.int16, writable=True)]
Int32sOut = Annotated[NDArray[np.int32], array_type(np.int32, writable=True)]


# Read the number at the byte offset `at`, and widen it to 64 bits.
@operation
def read_u8(data: Bytes, at: int) -> int: ...
@operation
def read_u16(data: Bytes, at: int) -> int: ...
@operation
def read_u32(data: Bytes, at: int) -> int: ...
@operation
def read_i64(data: Bytes, at: int) -> int: ...
@operation
def read_f32(data: Bytes, at: int) -> float: ...
@operation
def read_f64(data: Bytes, at: int) -> float: ...


# Narrow a number, and store it at a byte offset.
@operation
def write_u32(data: BytesOut, at: int, value: int) -> None: ...
@operation
def write_i64(data: BytesOut, at: int, value: int) -> None: ...
@operation
def write_f32(data: BytesOut, at: int, value: float) -> None: ...
@operation
def write_f64(data: BytesOut, at: int, value: float) -> None: ...


# Return an array view of `count` numbers that start at the byte offset `at`.
@operation
def view_u8(data: Bytes, at: int, count: int) -> BytesOut: ...
@operation
def view_u16(data: Bytes, at: int, count: int) -> UInt16sOut: ...
@operation
def view_u32(data: Bytes, at: int, count: int) -> UInt32sOut: ...
@operation
def view_i8(data: Bytes, at: int, count: int) -> Int8sOut: ...
@operation
def view_i16(data: Bytes, at: int, count: int) -> Int16sOut: ...
@operation
def view_i32(data: Bytes, at: int, count: int) -> Int32sOut: ...
@operation
def view_i64(data: Bytes, at: int, count: int) -> IntsOut: ...
@operation
def view_f64(data: Bytes, at: int, count: int) -> FloatsOut: ...


@operation
def bytes_at(address: int, size: int) -> BytesOut:
    """Return an array view of the `size` bytes at `address`."""


@operation
def word_at(address: int) -> int:
    """Read the int64 at `address`."""


@operation
def stack_words(count: int) -> WordsOut:
    """Allocate scratch space on the stack. `count` must be a constant, and the call must not be inside a loop."""


@operation
def stack_ints(count: int) -> IntsOut:
    """Like `stack_words`, but the elements are signed."""


@operation
def address_of(data: NDArray[Any]) -> int:
    """Return the address of an array's first element."""


@operation
def write_bytes(data: BytesOut, at: int, source: NDArray[Any]) -> None:
    """Copy all of `source` into `data`, starting at `at`. Slice assignment would allocate, which kernels cannot do."""


@operation
def move_bytes(data: BytesOut, at: int, source: NDArray[Any]) -> None:
    """Like `write_bytes`, but the source and the destination may overlap."""


@operation
def zeroed(data: BytesOut, at: int, size: int) -> BytesOut:
    """Set `size` bytes to zero, starting at `at`, and return a view of them."""


@operation
def prefetch(address: int) -> None:
    """Start loading `address` into the cache. Any address is safe."""


@operation
def leading_zeros(word: np.uint64) -> int:
    """Count the zero bits above the highest set bit. Gives 64 for 0."""


@operation
def trailing_zeros(word: np.uint64) -> int:
    """Count the zero bits below the lowest set bit. Gives 64 for 0."""


@operation
def float_bits(word: np.uint64) -> int:
    """Convert `word` to the nearest float64, and return that float's bits."""


@operation
def count_set_bits(word: np.uint64) -> int:
    """Count the bits that are set."""


@operation
def scale_to(word: np.uint64, limit: int) -> int:
    """Map a uniform 64-bit word to `0..limit - 1` without a division."""


@operation
def byte_swapped(word: int) -> int:
    """Reverse the order of the eight bytes."""


@operation
def bits_of(number: float) -> int:
    """Reinterpret the 64 bits of a float as an integer."""


@operation
def float_of(bits: int) -> float:
    """Reinterpret the 64 bits of an integer as a float."""


@operation
def load_acquire(words: Ints, at: int) -> int:
    """Load `words[at]` atomically. Whatever another thread wrote before it swapped that word in is then visible."""


@operation
def compare_and_swap(words: IntsOut, at: int, expected: int, new: int) -> bool:
    """Atomically set `words[at]` to `new` if it still equals `expected`. Returns whether the word was set."""
