"""Mergeable stream sketches for Polars.

A sketch is a small summary of a column. Build one for each group, store it, and later merge the stored sketches to
answer questions about larger groups, without the raw rows:

>>> import polars as pl
>>> import polars_sketch as sketch
>>> visits = pl.DataFrame({"day": [1, 1, 2, 2], "user": ["ann", "bob", "bob", "eve"]})
>>> daily = visits.group_by("day").agg(sketch.hll("user"))
>>> daily.select(sketch.merge("user").sketch.estimate()).item()  # Distinct users over both days.
3.0

Good places to start are `hll` for distinct counts, `exp_histogram` for quantiles, `frequent_items` for the most common
values, `group_by` for data that does not fit in memory, `Cube` for files that keep arriving, and `describe` for a
summary of a whole table.

The names in `__all__`, the `.sketch` namespaces and the functions of `polars_sketch.dask` are the public API.
"""

import typing as _typing

from polars_sketch.core import importing as _importing

__version__ = "0.2.0"

if _typing.TYPE_CHECKING:
    from polars_sketch.api import *  # noqa: F403
else:
    _MODULE_OF = _importing.names_imported_by("polars_sketch.api")
    __all__ = sorted(_MODULE_OF)

    def __getattr__(name: str) -> object:
        """Import a public name on its first use."""
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_importing.import_module(_MODULE_OF[name]), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


# The namespaces refer to this module, so it must serve its names by now, even if Ctrl-C ends the import here.
with _importing.garbage_collector_paused():
    from polars_sketch.core import cancellation as _cancellation  # noqa: F401 (its exit handler cannot be added late)
    from polars_sketch.core import heap as _heap
    from polars_sketch.core import native as _native
    from polars_sketch.expr import frames as _frames  # noqa: F401 (importing registers the namespace)
    from polars_sketch.expr import series as _series  # noqa: F401 (the same, for Series and expressions)


def _import_compiler() -> _native.Compiler:
    """Import the compiler. This happens only if the library of kernels is missing, outdated or not wanted."""
    from polars_sketch.compiler import first_use

    return first_use


_native.register_compiler(_import_compiler)
_heap.keep_freed_arrays()
