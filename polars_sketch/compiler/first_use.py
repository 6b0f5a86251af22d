"""Compiles and loads a kernel on its first call, when no library matches the source. This needs no linker."""

import sys
from collections.abc import Callable
from typing import Any

from llvmlite import binding as llvm

from polars_sketch.compiler import cache
from polars_sketch.compiler.machine_code import Target, machine_for
from polars_sketch.compiler.notice import announce_compiling
from polars_sketch.compiler.support import support_object
from polars_sketch.core import levels, native

# On Linux we load the same object files that a build links, so the build's cached work is still useful after an edit.
# On other systems we use the code model that Numba uses there.
LOADS_LINKABLE_CODE = sys.platform == "linux"


def current_target() -> Target:
    return Target(native.level(), native.WANTS_BOUNDS_CHECKS, LOADS_LINKABLE_CODE)


def load_kernel(function: Callable[..., Any], name: str) -> int:
    """Load a kernel, compiling it if it is not cached, and return the address of its entry."""
    target = current_target()
    if (code := cache.cached(function, name, target)) is None:
        announce_compiling(name)
        (code,) = cache.object_files(function, name, [target])
    return _load(code, native.symbol_of(name, target.level), target)


def support_function(symbol: str) -> int:
    target = Target(levels.BASELINE, linkable=False)
    return _load(support_object(target), symbol, target)


def _load(code: bytes, symbol: str, target: Target) -> int:
    # Linkable code uses short offsets between its sections. Only llvmlite's memory manager places the sections close
    # enough together.
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine_for(target), use_lmm=target.linkable or None)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    if not (address := engine.get_function_address(symbol)):
        raise ImportError(f"llvmlite could not load {symbol}")
    engine.detach()  # The engine owns the code, which must stay loaded until the process ends.
    return address
