"""The parts of a table: its files, grouped so that one scan can read each group."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from polars_sketch.columns.canonical import is_map
from polars_sketch.tables.arrow_scans import Read, arrow_scan, arrow_schema, read_parquet, read_stream
from polars_sketch.tables.failures import reading
from polars_sketch.tables.formats import (
    Format,
    are_data,
    binary_format,
    check_is_text,
    first_bytes,
    without_empty_files,
)
from polars_sketch.tables.limits import checked_field_count
from polars_sketch.tables.listing import File, Skip
from polars_sketch.tables.managed import scan_delta

T = TypeVar("T")
# Scans some of a part's files. With a name, each row has its file's source in a column of that name.
Scan = Callable[[Sequence[File], str | None], pl.LazyFrame]

_REQUESTS_AT_ONCE = 32
_POLARS_CAN_READ_INT96_IN_MICROSECONDS = not pl.__version__.startswith("1.")


class Part(NamedTuple):
    """Files of one store, format and schema, with the same keys of partitions."""

    files: list[File]
    format: Format
    schema: pl.Schema
    scan: Scan

    def renamed(self, names: Mapping[str, str]) -> "Part":
        """With other names for some of its columns and partitions."""
        columns = {old: new for old, new in names.items() if old != new and old in self.schema}
        files = self.files
        if any(names.get(key, key) != key for key in files[0].partitions):
            files = [
                replace(file, partitions={names.get(key, key): text for key, text in file.partitions.items()})
                for file in files
            ]
        schema = pl.Schema({columns.get(name, name): dtype for name, dtype in self.schema.items()})
        return Part(
            files, self.format, schema, (lambda *given: self.scan(*given).rename(columns)) if columns else self.scan
        )


class _Footer(NamedTuple):
    """What decides how a Parquet file is read. Files that agree in it are read together."""

    schema: Hashable
    int96_paths: tuple[str, ...] = ()
    miscounts_rows: bool = False


def parts_of(files: Sequence[File], skip: Skip) -> tuple[list[Part], list[File]]:
    """The parts, and the files of text, which are for the caller to read. Files without data are left out."""
    files = without_empty_files(files, skip)
    starts = _for_each(lambda file: b"" if file.is_delta else first_bytes(file), files)
    formats = [
        Format.DELTA if file.is_delta else binary_format(file, start) for file, start in zip(files, starts, strict=True)
    ]
    by_format: dict[Format, list[File]] = {}
    text_files = []
    for file, start, known, is_data in zip(files, starts, formats, are_data(files, formats), strict=True):
        if not is_data:
            skip(file.path, "not taken for data")
        elif known:
            by_format.setdefault(known, []).append(file)
        else:
            with reading(file.path):
                check_is_text(file, start)
            text_files.append(file)
    return [part for known, alike in by_format.items() for part in _parts_in(known, alike)], text_files


def _for_each(look_at: Callable[[File], T], files: Sequence[File]) -> list[T]:
    """Threads hide the wait for an object store. For local files they would only cost time."""

    def named(file: File) -> T:
        with reading(file.path):
            return look_at(file)

    if all(file.store.is_local for file in files):
        return list(map(named, files))
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        return list(pool.map(named, files))


def _parts_in(known: Format, files: list[File]) -> list[Part]:
    groups: dict[tuple[Any, ...], list[File]] = {}
    for file, likeness in zip(files, _for_each(partial(_likeness, known), files), strict=True):
        groups.setdefault((likeness, file.store, frozenset(file.partitions)), []).append(file)
    parts = []
    for (likeness, *_), alike in groups.items():
        with reading(alike[0].path):
            schema, scan = _schema_and_scan(known, alike[0], likeness)
            checked_field_count(schema.dtypes())
        parts.append(Part(alike, known, schema, scan))
    return parts


def _likeness(known: Format, file: File) -> Hashable:
    """A value that is equal for the files that one scan can read."""
    if known is Format.DELTA:
        return file.path
    if known is Format.PARQUET:
        return _footer_of(file)
    if known is Format.ARROW:
        return _polars_schema(pl.scan_ipc, file)
    return repr(arrow_schema(file, read_stream))


def _footer_of(file: File) -> _Footer:
    with file.store.open(file.path) as source:
        try:
            parquet = pq.ParquetFile(source)
        except pa.ArrowNotImplementedError:  # Polars writes dtypes that Arrow lacks, such as Int128.
            return _Footer(_polars_schema(pl.scan_parquet, file))
        footer = parquet.metadata
        stored = str(footer.schema).partition("\n")[2]  # The first line has an address.
        int96_paths = (
            [column.path for column in footer.schema if column.physical_type == "INT96"] if "int96" in stored else []
        )
        rows = sum(footer.row_group(at).num_rows for at in range(footer.num_row_groups))
        if int96_paths and b"ARROW:schema" in (footer.metadata or ()):  # That has their unit, and Polars goes by it.
            return _Footer(_polars_schema(pl.scan_parquet, file), (), rows != footer.num_rows)
        logical = parquet.schema_arrow.remove_metadata().serialize().to_pybytes()
        return _Footer((stored, logical), tuple(int96_paths), rows != footer.num_rows)


def _schema_and_scan(known: Format, file: File, footer: Any) -> tuple[pl.Schema, Scan]:
    if known is Format.DELTA:
        table, source = scan_delta(file.store, file.path), pl.lit(file.store.source(file.path))
        return table.collect_schema(), lambda _, name: table.with_columns(source.alias(name)) if name else table
    if known is Format.ARROW_STREAM:
        return _by_pyarrow(file, read_stream)
    if known is Format.ARROW:
        return _by_polars(file, pl.scan_ipc)
    if footer.miscounts_rows or (footer.int96_paths and not _POLARS_CAN_READ_INT96_IN_MICROSECONDS):
        return _by_pyarrow(file, read_parquet)
    try:
        schema, scan = _by_polars(file, pl.scan_parquet)
    except (
        pl.exceptions.ComputeError
    ):  # Polars refuses a file with a logical type that it does not know, such as geometry.
        return _by_pyarrow(file, read_parquet)
    if not footer.int96_paths:
        return schema, scan
    # Spark's INT96 timestamps reach from the year 1 to 9999. In nanoseconds, Polars would clamp them.
    for name, dtype in schema.items():
        if any(f"{path}.".startswith(f"{name}.") for path in footer.int96_paths):
            schema[name] = _in_microseconds(dtype)
    return _by_polars(file, partial(pl.scan_parquet, schema=schema))


def _by_polars(file: File, scan_function: Callable[..., pl.LazyFrame]) -> tuple[pl.Schema, Scan]:
    scan = partial(_polars_scan, scan_function)
    return scan([file], None).collect_schema(), scan


def _by_pyarrow(file: File, read: Read) -> tuple[pl.Schema, Scan]:
    schema = arrow_schema(file, read)
    return schema, lambda files, path_column: arrow_scan(files, read, schema, path_column)


def _polars_schema(scan: Callable[..., pl.LazyFrame], file: File) -> str:
    return repr(_polars_scan(scan, [file], None).collect_schema())


def _polars_scan(scan: Callable[..., pl.LazyFrame], files: Sequence[File], path_column: str | None) -> pl.LazyFrame:
    sources, options = [file.store.source(file.path) for file in files], files[0].store.scan_options
    return scan(sources, glob=False, hive_partitioning=False, include_file_paths=path_column, **options)


def _in_microseconds(dtype: Any) -> Any:
    if dtype == pl.Struct:
        return pl.Struct({name: _in_microseconds(inner) for name, inner in dtype})
    if dtype == pl.List:
        return pl.List(_in_microseconds(dtype.inner))
    if is_map(dtype):
        return type(dtype)(_in_microseconds(dtype.key), _in_microseconds(dtype.value))
    return pl.Datetime("us", dtype.time_zone) if dtype == pl.Datetime else dtype
