"""Deciding which files one scan can read together, and choosing a reader that reads them correctly."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from polars_sketch.tables.arrow_scans import Read, arrow_scan, arrow_schema, read_parquet, read_stream
from polars_sketch.tables.formats import (
    Format,
)
from polars_sketch.tables.listing import File
from polars_sketch.tables.managed import scan_delta

# Scans some of a group's files. If a column name is passed, that column holds the `Store.source` of each row's file.
Scan = Callable[[Sequence[File], str | None], pl.LazyFrame]

# Even Polars 2 cannot do that inside a map.
_POLARS_CAN_READ_INT96_IN_MICROSECONDS = not pl.__version__.startswith("1.")


class _Footer(NamedTuple):
    """The facts from a Parquet footer that decide how the file is read. Files that agree on them share a scan."""

    schema: Hashable
    int96_paths: tuple[str, ...] = ()
    miscounts_rows: bool = False  # Whether the footer's row count differs from the sum over its row groups.


def scan_key_of(file_format: Format, file: File) -> Hashable:
    """Return a key that is equal for files that one scan can read together."""
    if file_format is Format.DELTA:
        return file.path
    if file_format is Format.PARQUET:
        return _footer_of(file)
    if file_format is Format.ARROW:
        return _polars_schema(pl.scan_ipc, file)
    return repr(arrow_schema(file, read_stream))


def _footer_of(file: File) -> _Footer:
    with file.store.open(file.path) as source:
        try:
            parquet = pq.ParquetFile(source)
        except pa.ArrowNotImplementedError:  # Polars writes dtypes that Arrow lacks, such as Int128.
            return _Footer(_polars_schema(pl.scan_parquet, file))
        footer = parquet.metadata
        physical_schema = str(footer.schema).partition("\n")[2]  # The first line has a memory address.
        int96_paths = (
            [column.path for column in footer.schema if column.physical_type == "INT96"]
            if "int96" in physical_schema
            else []
        )
        row_count = sum(footer.row_group(i).num_rows for i in range(footer.num_row_groups))
        # A stored Arrow schema gives the unit of the INT96 columns, and Polars follows it.
        if int96_paths and b"ARROW:schema" in (footer.metadata or ()):
            return _Footer(_polars_schema(pl.scan_parquet, file), (), row_count != footer.num_rows)
        logical_schema = parquet.schema_arrow.remove_metadata().serialize().to_pybytes()
        return _Footer((physical_schema, logical_schema), tuple(int96_paths), row_count != footer.num_rows)


def schema_and_scan(file_format: Format, file: File, footer: Any) -> tuple[pl.Schema, Scan]:
    """Return the schema and the scan for all files like `file`. `footer` is their scan key, used only for Parquet."""
    if file_format is Format.DELTA:
        table, source = scan_delta(file.store, file.path), pl.lit(file.store.source(file.path))
        return table.collect_schema(), lambda _, name: table.with_columns(source.alias(name)) if name else table
    if file_format is Format.ARROW_STREAM:
        return _open_with_pyarrow(file, read_stream)
    if file_format is Format.ARROW:
        return _open_with_polars(file, pl.scan_ipc)
    if footer.miscounts_rows:
        return _open_with_pyarrow(file, read_parquet)
    try:
        schema, scan = _open_with_polars(file, pl.scan_parquet)
    except pl.exceptions.ComputeError:
        # Polars refuses a file with a logical type that it does not know, such as geometry.
        return _open_with_pyarrow(file, read_parquet)
    if not footer.int96_paths:
        return schema, scan
    # Spark's INT96 timestamps range from the year 1 to 9999. Polars would read them as nanoseconds, and clamp them.
    if _POLARS_CAN_READ_INT96_IN_MICROSECONDS and all(path in schema for path in footer.int96_paths):
        in_microseconds = dict.fromkeys(footer.int96_paths, pl.Datetime("us"))
        return _open_with_polars(file, partial(pl.scan_parquet, schema={**schema, **in_microseconds}))
    return _open_with_pyarrow(file, read_parquet)


def _open_with_polars(file: File, scan_function: Callable[..., pl.LazyFrame]) -> tuple[pl.Schema, Scan]:
    scan = partial(_polars_scan, scan_function)
    return scan([file], None).collect_schema(), scan


def _open_with_pyarrow(file: File, read: Read) -> tuple[pl.Schema, Scan]:
    schema = arrow_schema(file, read)
    return schema, lambda files, path_column: arrow_scan(files, read, schema, path_column)


def _polars_schema(scan: Callable[..., pl.LazyFrame], file: File) -> str:
    return repr(_polars_scan(scan, [file], None).collect_schema())


def _polars_scan(scan: Callable[..., pl.LazyFrame], files: Sequence[File], path_column: str | None) -> pl.LazyFrame:
    sources, options = [file.store.source(file.path) for file in files], files[0].store.scan_options
    return scan(sources, glob=False, hive_partitioning=False, include_file_paths=path_column, **options)
