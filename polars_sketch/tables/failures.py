"""Adding the file's name to errors that occur while it is read."""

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
    """Re-raise any failure to read as "cannot read <path>: ...". Messages raised inside may call the file "it"."""
    try:
        yield
    except (SketchError, *READ_FAILURES) as error:
        raise SketchError(f"cannot read {path}: {cause_of(error)}") from error


def cause_of(error: BaseException) -> str:
    """Return an error's message, without the description of the query plan that Polars appends."""
    return str(getattr(error, "strerror", None) or error).partition("\n\nThis error occurred")[0]
