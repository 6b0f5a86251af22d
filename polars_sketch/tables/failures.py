"""Errors that name the file that could not be read."""

import contextlib
import zlib
from collections.abc import Iterator

import polars as pl
import pyarrow as pa

from polars_sketch.core.errors import SketchError

READ_FAILURES = (
    OSError,
    EOFError,
    zlib.error,
    pa.ArrowException,
    pl.exceptions.PolarsError,
    pl.exceptions.PanicException,
)


@contextlib.contextmanager
def reading(path: str) -> Iterator[None]:
    """Inside, a `SketchError` may speak of the file as "it"."""
    try:
        yield
    except (SketchError, *READ_FAILURES) as error:
        # Polars adds the place in its plan.
        cause = str(getattr(error, "strerror", None) or error).partition("\n\nThis error occurred")[0]
        raise SketchError(f"cannot read {path}: {cause}") from error
