"""A fingerprint of everything that a kernel's machine code depends on. An edit invalidates only the kernels it affects.

The fingerprint is taken from the functions and constants in memory, because those are what Numba compiles. Comments,
docstrings and line numbers do not affect it.
"""

import dis
import functools
import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from importlib import metadata
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numpy as np

from polars_sketch.compiler import vectors  # noqa: F401 (importing registers its emitters)
from polars_sketch.compiler.machine_code import TRIPLE
from polars_sketch.compiler.memory import EMITTERS, call_external
from polars_sketch.core.jit import HELPERS, Operation
from polars_sketch.core.kernel_types import declared_type_of, is_struct, parameters_of
from polars_sketch.core.library import digest_of_source

# The source files that affect the machine code of every kernel.
_COMPILER_FILES = [
    *(f"compiler/{name}.py" for name in ("arrays", "entry", "frontend", "machine_code")),
    "core/native.py",
    "core/kernel_types.py",
]
# These settings do not affect the machine code. Bounds checks do, but the file name already records them.
_OTHER_SETTINGS = "NUMBA_BOUNDSCHECK", "NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS", "NUMBA_THREADING_LAYER"
_FINGERPRINT_DIGITS = 32  # The number of hexadecimal digits that go into a file name.
# This is computed at import. If the package is upgraded under a running process, that process must not cache its old
# code under the new release's fingerprint.
_COMPILER_DIGEST = digest_of_source(_COMPILER_FILES)


def can_fingerprint() -> bool:
    """Return False if the compiler's source cannot be read, or has changed since this process started."""
    return _COMPILER_DIGEST is not None and digest_of_source(_COMPILER_FILES) == _COMPILER_DIGEST


def fingerprint(function: Callable[..., Any]) -> str:
    # Each entry calls Python through `call_external`, whether or not the kernel uses an operation that does.
    return _digest([_describe_compiler(), _function_digest(function), _function_digest(call_external)])[
        :_FINGERPRINT_DIGITS
    ]


@functools.cache
def _describe_compiler() -> str:
    """Describe the compiler's versions, and the settings that may change its output."""
    try:
        numba_version = metadata.version("numba")  # Importing it would take half a second.
    except metadata.PackageNotFoundError:  # A frozen program has no metadata.
        numba_version = ""
    settings = [
        (name, value) for name, value in os.environ.items() if name.startswith("NUMBA_") and name not in _OTHER_SETTINGS
    ]
    versions = numba_version, llvmlite.__version__, sys.implementation.cache_tag
    return repr([_COMPILER_DIGEST, versions, TRIPLE, sorted(settings)])


def _digest(texts: list[str]) -> str:
    return hashlib.sha256(repr(texts).encode()).hexdigest()


@functools.cache
def _function_digest(function: Any) -> str:
    """Return a digest of a function's bytecode and types, and of the constants, globals and helpers that it uses."""
    codes = list(_code_and_nested_code(function.__code__))
    names = tuple(dict.fromkeys(name for code in codes for name in code.co_names))
    loaded = [step.argval for code in codes for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    used = [
        *(
            value
            for code in codes
            for value in code.co_consts
            if not isinstance(value, CodeType) and value != function.__doc__
        ),
        *(function.__globals__[name] for name in dict.fromkeys(loaded) if name in function.__globals__),
        *(cell.cell_contents for cell in function.__closure__ or ()),
        *parameters_of(function).items(),
        declared_type_of(function.__annotations__.get("return")),
        function.__defaults__,
        HELPERS.get(function),
    ]
    return _digest(
        [
            *(f"{code.co_code.hex()} {code.co_names}" for code in codes),
            *(_describe_value(value, names) for value in used),
        ]
    )


def _code_and_nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_and_nested_code(constant)


def _describe_value(value: Any, names: tuple[str, ...]) -> str:
    """Return a text that changes whenever this value changes.

    `names` lists every name that the code using the value looks up. If the value is one of our modules or classes, only
    its members with those names are described.
    """
    if isinstance(value, Operation):
        return _digest([_function_digest(value.declaration), _function_digest(EMITTERS[value])])
    if isinstance(value, FunctionType) and (value in HELPERS or _is_ours(value.__module__)):
        return _function_digest(value)
    if isinstance(value, np.ndarray):
        return _digest([repr(value.dtype), repr(value.shape), value.tobytes().hex()])
    if isinstance(value, tuple):
        return _digest([type(value).__name__, *(_describe_value(element, names) for element in value)])
    if is_struct(value):
        return _digest([value.__name__, _describe_value(tuple(parameters_of(value).items()), names)])
    if isinstance(value, ModuleType | type | FunctionType):
        module_name = value.__name__ if isinstance(value, ModuleType) else value.__module__
        members = [(name, vars(value)[name]) for name in names if name in vars(value)] if _is_ours(module_name) else []
        return _digest([module_name, value.__name__, _describe_value(tuple(members), names)])
    return f"{type(value).__name__} {value!r}"


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == "polars_sketch"
