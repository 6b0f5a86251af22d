"""Finds a kernel's machine code: in the library that was built with the package, or else from the compiler."""

import ctypes
import functools
import os
import sys
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, Protocol

from polars_sketch.core import levels
from polars_sketch.core.kernel_types import expected_objects
from polars_sketch.core.library import PACKAGE, address_in, open_library

# A kernel's entry takes the size of a Python object's header, the tuple from `expected_objects` and the tuple of
# arguments. It is called with the GIL, and releases it after checking the arguments. See compiler/entry.py.
_Entry = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_ssize_t, ctypes.py_object, ctypes.py_object)

WANTS_BOUNDS_CHECKS = os.environ.get("NUMBA_BOUNDSCHECK", "").strip() not in ("", "0")
# This is validated on first use. An error at import would end the command with status 1, which means drift.
_LEVEL_SETTING = os.environ.get(levels.VARIABLE, "")
# Opened at import, so that an upgrade under a running process cannot pair its code with the new release's kernels.
_library = open_library()
if not isinstance(_library, str):
    sys.meta_path.insert(0, _library)
_import_compiler: Callable[[], "Compiler"]


class Compiler(Protocol):
    """Compiles and loads the code that the library lacks. Both methods return the address of a native function."""

    def load_kernel(self, function: Callable[..., Any], name: str) -> int: ...

    def support_function(self, symbol: str) -> int: ...


def register_compiler(import_compiler: Callable[[], Compiler]) -> None:
    """Set the function that imports the compiler. The package does this, so that `core` need not depend on it."""
    global _import_compiler
    _import_compiler = import_compiler


def library_in_use() -> ctypes.CDLL | None:
    """Return the library, or None if kernels come from the compiler.

    The library has no bounds checks. So if the user asks for them and Numba is installed, the library is not used.
    """
    if isinstance(_library, str) or _library.is_outdated or (WANTS_BOUNDS_CHECKS and find_spec("numba")):
        return None
    return _library.symbols


def require_compiler() -> None:
    if not find_spec("numba"):
        if isinstance(_library, str):
            reason = _library
        elif _library.is_outdated:
            reason = f"the source in {PACKAGE} has changed since its library of kernels was built"
        else:
            reason = "a kernel was defined after its library was built"
        raise ImportError(
            f"polars_sketch cannot run: {reason}, and Numba is not there to compile them. "
            "Install polars-sketch again, or with its `compiler` extra"
        )


def symbol_of(kernel_name: str, level: str) -> str:
    return f"{kernel_name}.{level}"


@functools.cache
def support_function(symbol: str) -> int:
    """Return the address of one of the few native functions that are not kernels. See compiler/support.py."""
    library = library_in_use()
    return address_in(library, symbol) if library else _compiler().support_function(symbol)


@functools.cache
def machine_levels() -> list[str]:
    return levels.levels_of(levels.read_processor(support_function(levels.READ_PROCESSOR)))


def level() -> str:
    """Return the instruction set level that kernels run at."""
    return machine_levels()[: levels.LEVELS.index(levels.highest_allowed(_LEVEL_SETTING)) + 1][-1]


def entry_of(function: Callable[..., Any], name: str) -> Callable[[tuple[Any, ...]], Any]:
    """Return a kernel's entry, as a function that takes the tuple of arguments."""
    library, symbol = library_in_use(), symbol_of(name, level())
    if library and hasattr(library, symbol):
        address = address_in(library, symbol)
    else:
        address = _compiler().load_kernel(function, name)
    return functools.partial(_Entry(address), object.__basicsize__, expected_objects(function))


def _compiler() -> Compiler:
    require_compiler()
    return _import_compiler()
