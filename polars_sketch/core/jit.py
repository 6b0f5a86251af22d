"""The decorators that mark functions for the compiler, and the array types for their parameters."""

import threading
from collections.abc import Callable
from typing import Annotated, Any, Generic, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.kernel_types import array_type
from polars_sketch.core.native import entry_of

P = ParamSpec("P")
R = TypeVar("R")


Bytes = Annotated[NDArray[np.uint8], array_type(np.uint8)]
BytesOut = Annotated[NDArray[np.uint8], array_type(np.uint8, writable=True)]
Flags = Annotated[NDArray[np.bool_], array_type(np.bool_)]
FlagsOut = Annotated[NDArray[np.bool_], array_type(np.bool_, writable=True)]
UInt32s = Annotated[NDArray[np.uint32], array_type(np.uint32)]
UInt32sOut = Annotated[NDArray[np.uint32], array_type(np.uint32, writable=True)]
Ints = Annotated[NDArray[np.int64], array_type(np.int64)]
IntsOut = Annotated[NDArray[np.int64], array_type(np.int64, writable=True)]
IntRows = Annotated[NDArray[np.int64], array_type(np.int64, 2)]
IntRowsOut = Annotated[NDArray[np.int64], array_type(np.int64, 2, writable=True)]
Floats = Annotated[NDArray[np.float64], array_type(np.float64)]
FloatsOut = Annotated[NDArray[np.float64], array_type(np.float64, writable=True)]

# Casts inside kernels. Numba turns a mix of int64 and uint64 into a float, and assumes that
# int64 never overflows: hash mixing stays in u64, and everything else in i64.
u8: Any = np.uint8
u16: Any = np.uint16
u32: Any = np.uint32
i64: Any = np.int64
u64: Any = np.uint64

INT_MAX = 2**63 - 1
NAN_BITS = 0x7FF8 << 48
INFINITY_BITS = 0x7FF << 52

_loading = threading.Lock()


class Kernel(Generic[P, R]):
    """A function that runs as machine code. The first call loads that code."""

    def __init__(self, function: Callable[P, R]) -> None:
        self.function = function
        self.module, self.name = function.__module__, f"{function.__module__}.{function.__name__}"
        self._entry: Callable[[tuple[Any, ...]], R] | None = None
        KERNELS[self.name] = self

    def __call__(self, *arguments: Any) -> R:
        return (self._entry or self._load())(arguments)

    def _load(self) -> Callable[[tuple[Any, ...]], R]:
        with _loading:
            self._entry = self._entry or entry_of(self.function, self.name)
        return self._entry


class Operation:
    """A few machine instructions that Python cannot express, like a compiler intrinsic.

    Only kernels and helpers can call an operation.
    """

    def __init__(self, declaration: Callable[..., Any]) -> None:
        self.declaration, self.__name__, self.__doc__ = declaration, declaration.__name__, declaration.__doc__

    def __call__(self, *operands: Any) -> Any:
        raise TypeError(f"{self.__name__} exists only inside kernels")


# The kernels of the modules that have been imported so far. `compiler/all_kernels.py` imports the rest.
KERNELS: dict[str, Kernel[Any, Any]] = {}
# For each helper, whether it is always inlined.
HELPERS: dict[Callable[..., Any], bool] = {}


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` as machine code, without the GIL. It is compiled only for the types in its annotations.

    A kernel cannot allocate memory, and takes its arguments by position. An argument of any other type than the
    declared type raises `TypeError`.
    """
    return Kernel(function)  # type: ignore[return-value]


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Let kernels call `function`."""
    HELPERS[function] = False
    return function


def inline(function: Callable[P, R]) -> Callable[P, R]:
    """Let kernels call `function`, and always inline it. Use this for the body of a loop over rows."""
    HELPERS[function] = True
    return function


def operation(declaration: Callable[..., Any]) -> Operation:
    """Declare the types of an operation. The module of the same name in `compiler/` emits its instructions."""
    return Operation(declaration)
