"""What a kernel takes, as its annotations say. The compiler and the caller both read them through this module."""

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
    """For use as `Annotated` metadata."""
    return ArrayType(np.dtype(dtype), ndim, writable)


def declared_type_of(hint: Any) -> Any:
    """The metadata of an `Annotated` hint, such as its `ArrayType`; any other hint as it is."""
    return get_args(hint)[1] if hasattr(hint, "__metadata__") else hint


def is_struct(declared_type: Any) -> bool:
    """A bundle is a `NamedTuple` class, for arrays and numbers that always travel together."""
    return isinstance(declared_type, type) and hasattr(declared_type, "_fields")


def parameters_of(function: Callable[..., Any]) -> dict[str, Any]:
    """What each parameter of a function, or each field of a bundle, is declared to be."""
    return {name: declared_type_of(hint) for name, hint in function.__annotations__.items() if name != "return"}


def expected_objects(function: Callable[..., Any]) -> tuple[Any, ...]:
    """The classes and dtypes that compiled code raises or compares with. It knows them by their places here."""
    return TypeError, IndexError, RuntimeError, np.ndarray, *_classes_and_dtypes(function)


def _classes_and_dtypes(function: Callable[..., Any]) -> Iterator[Any]:
    for declared_type in parameters_of(function).values():
        if isinstance(declared_type, ArrayType):
            yield declared_type.dtype
        elif is_struct(declared_type):
            yield declared_type
            yield from _classes_and_dtypes(declared_type)
