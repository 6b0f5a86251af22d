"""The parameter types of a kernel, as read from its annotations. Both the compiler and the caller use this module."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, get_args

import numpy as np


class ArrayType(NamedTuple):
    """A C-contiguous NumPy array."""

    dtype: np.dtype[Any]
    ndim: int
    writable: bool

    def __str__(self) -> str:
        dtype = "records" if self.dtype.names else self.dtype
        return f"a {'writable, ' * self.writable}contiguous {self.ndim}-d array of {dtype}"


def array_type(dtype: Any, ndim: int = 1, *, writable: bool = False) -> ArrayType:
    """Describe an array parameter, for use as `Annotated` metadata."""
    return ArrayType(np.dtype(dtype), ndim, writable)


def declared_type_of(hint: Any) -> Any:
    """Return the metadata of an `Annotated` hint, such as its `ArrayType`. Any other hint is returned unchanged."""
    return get_args(hint)[1] if hasattr(hint, "__metadata__") else hint


def is_struct(declared_type: Any) -> bool:
    """Return whether the type is a `NamedTuple` class.

    Kernels take such a struct of arrays and numbers as one argument.
    """
    return isinstance(declared_type, type) and hasattr(declared_type, "_fields")


def parameters_of(function: Callable[..., Any]) -> dict[str, Any]:
    """Return the declared type of each parameter of a function, or of each field of a struct."""
    return {name: declared_type_of(hint) for name, hint in function.__annotations__.items() if name != "return"}


def expected_objects(function: Callable[..., Any]) -> tuple[Any, ...]:
    """Return the exceptions that a kernel's entry raises, and the classes and dtypes that it checks arguments against.

    The compiled code refers to each object by its index in this tuple.
    """
    return TypeError, IndexError, RuntimeError, np.ndarray, *_classes_and_dtypes(function)


def _classes_and_dtypes(function: Callable[..., Any]) -> Iterator[Any]:
    for declared_type in parameters_of(function).values():
        if isinstance(declared_type, ArrayType):
            yield declared_type.dtype
        elif is_struct(declared_type):
            yield declared_type
            yield from _classes_and_dtypes(declared_type)
