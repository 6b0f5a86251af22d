"""Importing the package's modules on first use."""

import contextlib
import dis
import gc
import importlib
import importlib.util
from collections.abc import Iterator
from types import ModuleType


@contextlib.contextmanager
def garbage_collector_paused() -> Iterator[None]:
    """Pause the garbage collector, unless it is already off.

    Importing creates many objects and no garbage, but it can trigger a full collection. That collection would take 5%
    of a short script's time.
    """
    was_enabled = gc.isenabled()
    try:
        if was_enabled:  # Otherwise another thread may have paused it, and may be turning it on again just now.
            gc.disable()
        yield
    finally:
        if was_enabled:
            gc.enable()


def import_module(name: str) -> ModuleType:
    """Import a module with the garbage collector paused."""
    with garbage_collector_paused():
        return importlib.import_module(name)


def names_imported_by(module: str) -> dict[str, str]:
    """Map each name in a module's `from ... import` statements to the module that it comes from, without running them.

    This reads the bytecode, because a frozen program has no source.
    """
    code = importlib.util.find_spec(module).loader.get_code(module)  # type: ignore[union-attr]
    module_of, source_module = {}, ""
    for instruction in dis.get_instructions(code):
        if instruction.opname == "IMPORT_NAME":
            source_module = instruction.argval
        elif instruction.opname == "IMPORT_FROM":
            module_of[instruction.argval] = source_module
    return module_of
