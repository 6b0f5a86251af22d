"""Managed tables, such as Delta and Iceberg, whose log says which of their files are current.

Their folders also hold files with replaced and deleted rows, so they must not be read as plain folders.
"""

import contextlib
import importlib.util
import posixpath
import re
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.tables.stores import Store
from polars_sketch.tables.versions import Version

if TYPE_CHECKING:
    from deltalake import DeltaTable

DELTA = "a Delta table"
_DELTA_LOG = "_delta_log"
# Polars 1 gives nulls for a Delta table with column mapping. Polars 2 refuses such a table.
_POLARS_MISREADS_COLUMN_MAPPING = pl.__version__.startswith("1.")
# For each format: the subfolder that holds its log, a pattern for the files in there, and the reader to suggest.
_FORMATS = {
    DELTA: (_DELTA_LOG, r"\d{20}\..+", "pl.scan_delta"),
    "an Iceberg table": ("metadata", r"(v\d+|\d+-.+)(\.gz)?\.metadata\.json(\.gz)?", "pl.scan_iceberg"),
    "a Hudi table": (".hoodie", r".+", "a reader for Hudi"),
    "a Paimon table": ("snapshot", r"snapshot-\d+", "a reader for Paimon"),
}


def table_format(store: Store, folder: str, subfolders: Collection[str] | None = None) -> str | None:
    """Return the format of the managed table in this folder, or None if it is a plain folder.

    Passing the names in the folder as `subfolders` avoids a lookup for each format.
    """
    for name, (log_folder, pattern, _) in _FORMATS.items():
        could_have_log = subfolders is None or log_folder in subfolders
        if could_have_log and any(
            re.fullmatch(pattern, file) for file in store.names_in(posixpath.join(folder, log_folder))
        ):
            return name
    return None


def managed_table_error(path: str, relation: str, format_name: str, root: str) -> SketchError:
    """Return the error for a managed table that cannot be read. `relation` is "" or "part of "."""
    advice = f"name {root} itself" if format_name == DELTA else f"use sketch.profile on {_FORMATS[format_name][2]}"
    return SketchError(
        f"cannot read {path}: it is {relation}{format_name}, whose files also hold rows that were deleted; {advice}"
    )


def delta_version(store: Store, folder: str) -> Version:
    """Return the version of a Delta table, which is the version of its latest commit file."""
    log = posixpath.join(folder, _DELTA_LOG)
    # A name with "#" is a commit that is still being written.
    latest = max(name for name in store.entries(log) if re.fullmatch(r"\d[^#]*", name) and not name.endswith(".crc"))
    return store.version(posixpath.join(log, latest))._replace(tag=latest)


def scan_delta(store: Store, folder: str) -> pl.LazyFrame:
    if not importlib.util.find_spec("deltalake"):
        raise SketchError("it is a Delta table, which needs the package deltalake: pip install 'polars-sketch[delta]'")
    with delta_errors():
        scan = pl.scan_delta(store.source(folder), **store.scan_options)
        scan.collect_schema()  # This reads the log.
        if _POLARS_MISREADS_COLUMN_MAPPING and maps_columns(open_log(store, folder)):
            raise SketchError("it is a Delta table with column mapping, which Polars cannot read")
    return scan


def open_log(store: Store, folder: str) -> "DeltaTable":
    from deltalake import DeltaTable

    return DeltaTable(store.source(folder), **store.scan_options)


def maps_columns(log: "DeltaTable") -> bool:
    """Return whether the table's files use other column names than the table itself."""
    return log.metadata().configuration.get("delta.columnMapping.mode", "none") != "none"


@contextlib.contextmanager
def delta_errors() -> Iterator[None]:
    from deltalake.exceptions import DeltaError

    try:
        yield
    except DeltaError as error:
        raise SketchError(str(error)) from error
