"""Compiles many kernels at once, on all cores."""

import contextlib
import multiprocessing
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from types import ModuleType

import polars as pl

from polars_sketch.batch.reading import kinds_tried_before
from polars_sketch.compiler import cache
from polars_sketch.compiler.all_kernels import all_kernels
from polars_sketch.compiler.machine_code import Target
from polars_sketch.core.jit import Kernel
from polars_sketch.kinds.registry import BY_NAME
from polars_sketch.kinds.similarity.minhash.kind import MinHash

_KINDS_PACKAGE = "polars_sketch.kinds."
_SEARCH_PACKAGE = "polars_sketch.search."  # These kernels are compiled together with `minhash`.
_MAX_PROCESSES = 8  # Each takes 300 MB, and more would only wait for the longest kernel.


def kernels_for(kinds: Iterable[str]) -> list[str]:
    """Return the names of the kernels that these kinds need.

    Those are the kernels that all kinds share, and the kernels in every module that these kinds import, directly or
    indirectly.
    """
    modules_to_visit: list[str] = []
    visited_modules = set()
    for name in kinds:
        modules_to_visit += (type(kind).__module__ for kind in (BY_NAME[name], *kinds_tried_before(BY_NAME[name])))
    while modules_to_visit:
        if (module := modules_to_visit.pop()).startswith(_KINDS_PACKAGE) and module not in visited_modules:
            visited_modules.add(module)
            modules_to_visit += map(_module_name_of, vars(sys.modules[module]).values())
    unshared_packages = _KINDS_PACKAGE if MinHash.__module__ in visited_modules else (_KINDS_PACKAGE, _SEARCH_PACKAGE)
    return [
        name
        for name, kernel in all_kernels().items()
        if kernel.module in visited_modules or not kernel.module.startswith(unshared_packages)
    ]


def _module_name_of(imported: object) -> str:
    """Return the name of the module that defines an object, or the object's name if it is a module."""
    if isinstance(imported, Kernel):
        return imported.module
    return imported.__name__ if isinstance(imported, ModuleType) else getattr(imported, "__module__", "")


def compile_all(kernels: list[str], targets: list[Target]) -> Iterator[tuple[str, list[bytes]]]:
    """Yield each kernel's name and object files as soon as they are ready.

    Numba compiles on one thread, so this uses several processes.
    """
    missing = uncached(kernels, targets)
    yield from (_compile(name, targets) for name in kernels if name not in missing)
    pool = _new_pool(min(pl.thread_pool_size(), _MAX_PROCESSES, len(missing)))
    try:
        # The kernels that take longest are defined last.
        for future in as_completed([pool.submit(_compile, name, targets) for name in reversed(missing)]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def uncached(kernels: list[str], targets: list[Target]) -> list[str]:
    """Return the kernels whose object file is missing from the cache for any of the targets."""
    functions = {name: kernel.function for name, kernel in all_kernels().items()}
    return [name for name in kernels if not all(cache.cached(functions[name], name, target) for target in targets)]


def _new_pool(processes: int) -> Executor:
    if processes > 1:
        with contextlib.suppress(NotImplementedError, OSError):  # Some sandboxes have no shared memory for its locks.
            return ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"))
    return ThreadPoolExecutor(1)


def _compile(name: str, targets: list[Target]) -> tuple[str, list[bytes]]:
    return name, cache.object_files(all_kernels()[name].function, name, targets)
