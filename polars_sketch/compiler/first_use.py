"""Machine code for this process alone, where no library matches the source. llvmlite loads it, with no linker."""

import sys
from collections.abc import Callable
from typing import Any

from llvmlite import binding as llvm

from polars_sketch.compiler import cache
from polars_sketch.compiler.machine_code import Target, machine_for
from polars_sketch.compiler.notice import announce_compiling
from polars_sketch.compiler.support import support_object
from polars_sketch.core import levels, native

# On Linux we load the very files that a build links, so after an edit the build's work is not lost. Other systems
# get the layout that Numba has long used there.
LOADS_LINKABLE_CODE = sys.platform == "linux"


def current_target() -> Target:
    return Target(native.level(), native.WANTS_BOUNDS_CHECKS, LOADS_LINKABLE_CODE)


def load_kernel(function: Callable[..., Any], name: str) -> int:
    """The address of the kernel's entry."""
    target = current_target()
    if (code := cache.cached(function, name, target)) is None:
        announce_compiling(name)
        (code,) = cache.object_files(function, name, [target])
    return _load(code, native.symbol_of(name, target.level), target)


def support_function(symbol: str) -> int:
    target = Target(levels.BASELINE, linkable=False)
    return _load(support_object(target), symbol, target)


def _load(code: bytes, symbol: str, target: Target) -> int:
    # Linkable code has short offsets between its sections, and only llvmlite's memory manager keeps those together.
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine_for(target), use_lmm=target.linkable or None)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    if not (address := engine.get_function_address(symbol)):
        raise ImportError(f"llvmlite could not load {symbol}")
    engine.detach()  # It owns the code, which must stay for as long as the process lives.
    return address
