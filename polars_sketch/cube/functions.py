"""Describing the Python functions in an expression by what they do.

A pickle will not do. It has only the name of an imported function, and it has the line numbers of any other.
"""

import io
import pickle
import re
import sysconfig
import types
from typing import Any

import cloudpickle

_PICKLE_START = re.compile(rb"\x80[\x04\x05]\x95")  # The protocol, and the first frame.
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_DATA_TYPES = (str, bytes, int, float, tuple, list, dict, set, frozenset, re.Pattern)


def described(serialized: bytes) -> bytes:
    """Return a description of a function that Polars has just serialized. Never pass stored bytes, as it unpickles."""
    if not (start := _PICKLE_START.search(serialized)):
        return serialized
    description = io.BytesIO()
    _Describer(description).dump(pickle.loads(serialized[start.start() :]))
    return serialized[: start.start()] + description.getvalue()


class _Describer(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles each function as its instructions and the values that it uses. The result cannot be unpickled."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._seen: set[types.FunctionType] = set()

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            return value.co_code, value.co_consts, value.co_names
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if not isinstance(value, types.FunctionType):
            return None
        if value in self._seen:
            return value.__qualname__
        self._seen.add(value)
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        if _is_in_library(value):
            return value.__module__, value.__qualname__, closure
        return value.__code__, value.__defaults__, value.__kwdefaults__, closure, _globals_used(value)


def _is_in_library(function: types.FunctionType) -> bool:
    package = (function.__module__ or "").partition(".")[0]
    return package in ("polars", "polars_sketch") or function.__code__.co_filename.startswith(_LIBRARY_FOLDERS)


def _globals_used(function: types.FunctionType) -> list[Any]:
    """Return the functions and the plain data that a function names, also as attributes of a module."""
    names = _names_in(function.__code__)
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [value for value in values if isinstance(value, types.ModuleType)]
    values += [vars(module).get(name) for module in modules for name in names if _is_users_module(module)]
    return [value for value in values if isinstance(value, (types.FunctionType, *_DATA_TYPES))]


def _is_users_module(module: types.ModuleType) -> bool:
    path = getattr(module, "__file__", None)
    return bool(path and not path.startswith(_LIBRARY_FOLDERS)) and not module.__name__.startswith("polars")


def _names_in(code: types.CodeType) -> list[str]:
    inner = (
        name for constant in code.co_consts if isinstance(constant, types.CodeType) for name in _names_in(constant)
    )
    return [*code.co_names, *inner]
