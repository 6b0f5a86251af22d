"""Machine operations for kernels: unaligned little-endian access to bytes, and bit counts.

These are declarations; `compiler/memory.py` has their instructions. Those that take an array honour
`NUMBA_BOUNDSCHECK=1`. A view borrows its memory, so take views only of a kernel's arguments or of addresses whose owner
the caller holds.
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


# The number at a byte offset, widened to 64 bits.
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


# The `count` numbers from a byte offset on, as an array.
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
    """The `size` bytes at `address`, as an array."""


@operation
def word_at(address: int) -> int:
    """The int64 at `address`."""


@operation
def stack_words(count: int) -> WordsOut:
    """Scratch space on the stack. `count` must be a constant, and the call outside any loop of its function."""


@operation
def stack_ints(count: int) -> IntsOut:
    """`stack_words`, but signed."""


@operation
def address_of(data: NDArray[Any]) -> int:
    """Where an array starts."""


@operation
def write_bytes(data: BytesOut, at: int, source: NDArray[Any]) -> None:
    """Copy all of `source` into `data` from `at` on. Slice assignment would want to allocate."""


@operation
def move_bytes(data: BytesOut, at: int, source: NDArray[Any]) -> None:
    """`write_bytes` where the two may overlap."""


@operation
def zeroed(data: BytesOut, at: int, size: int) -> BytesOut:
    """`view_u8`, after setting those bytes to zero."""


@operation
def prefetch(address: int) -> None:
    """Start loading `address` into the cache. Any address is safe."""


@operation
def leading_zeros(word: np.uint64) -> int:
    """Zero bits above the highest set bit; 64 for 0."""


@operation
def trailing_zeros(word: np.uint64) -> int:
    """Zero bits below the lowest set bit; 64 for 0."""


@operation
def float_bits(word: np.uint64) -> int:
    """The bits of the float64 nearest to `word`."""


@operation
def set_bits(word: np.uint64) -> int:
    """How many bits are set."""


@operation
def scale_to(word: np.uint64, limit: int) -> int:
    """Map a uniform 64-bit word to `0..limit - 1` without a division."""


@operation
def byte_swapped(word: int) -> int:
    """The eight bytes in the opposite order."""


@operation
def bits_of(number: float) -> int:
    """The same 64 bits, as an integer."""


@operation
def float_of(bits: int) -> float:
    """The same 64 bits, as a float."""


@operation
def load_shared(words: Ints, at: int) -> int:
    """`words[at]`, such that all is visible which another thread wrote before it swapped that word in."""


@operation
def swap_if(words: IntsOut, at: int, expected: int, new: int) -> bool:
    """Set `words[at]` to `new` if it still is `expected`, in one step for all threads. Tells whether it did."""
