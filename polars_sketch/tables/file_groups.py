"""Grouping a table's files, so that one scan can read each group."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import polars as pl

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
from polars_sketch.tables.scans import Scan, scan_key_of, schema_and_scan

T = TypeVar("T")

_CONCURRENT_REQUESTS = 32


class FileGroup(NamedTuple):
    """Files that have the same store, format, schema and partition keys."""

    files: list[File]
    format: Format
    schema: pl.Schema
    scan: Scan

    def renamed(self, names: Mapping[str, str]) -> "FileGroup":
        """Return a copy in which columns and partition keys are renamed as `names` says."""
        columns = {old: new for old, new in names.items() if old != new and old in self.schema}
        files = self.files
        if any(names.get(key, key) != key for key in files[0].partitions):
            files = [
                replace(file, partitions={names.get(key, key): text for key, text in file.partitions.items()})
                for file in files
            ]
        schema = pl.Schema({columns.get(name, name): dtype for name, dtype in self.schema.items()})
        return FileGroup(
            files,
            self.format,
            schema,
            (lambda *arguments: self.scan(*arguments).rename(columns)) if columns else self.scan,
        )


def group_files(files: Sequence[File], skip: Skip, beside: Sequence[File] = ()) -> tuple[list[FileGroup], list[File]]:
    """Return the groups of binary files, and the text files, which the caller must read separately.

    Files that hold no data are skipped. `beside` has other files of the table, which are known to be binary data. They
    count in deciding what is data, but are neither opened nor returned.
    """
    files = without_empty_files(files, skip)
    prefixes = map_files(lambda file: b"" if file.is_delta else first_bytes(file), files)
    formats = [
        Format.DELTA if file.is_delta else binary_format(file, prefix)
        for file, prefix in zip(files, prefixes, strict=True)
    ]
    by_format: dict[Format, list[File]] = {}
    text_files = []
    hold_data = are_data([*files, *beside], [*formats, *[Format.PARQUET] * len(beside)])[: len(files)]
    for file, prefix, file_format, is_data in zip(files, prefixes, formats, hold_data, strict=True):
        if not is_data:
            skip(file.path, "not taken for data")
        elif file_format:
            by_format.setdefault(file_format, []).append(file)
        else:
            with reading(file.path):
                check_is_text(file, prefix)
            text_files.append(file)
    return [
        group
        for file_format, same_format in by_format.items()
        for group in _group_by_scan_key(file_format, same_format)
    ], text_files


def map_files(inspect_file: Callable[[File], T], files: Sequence[File]) -> list[T]:
    """Return `inspect_file(file)` for each file. For an object store, use threads to hide the latency."""

    def inspect_naming_errors(file: File) -> T:
        with reading(file.path):
            return inspect_file(file)

    if all(file.store.is_local for file in files):
        return list(map(inspect_naming_errors, files))
    with ThreadPoolExecutor(_CONCURRENT_REQUESTS) as pool:
        return list(pool.map(inspect_naming_errors, files))


def _group_by_scan_key(file_format: Format, files: list[File]) -> list[FileGroup]:
    """Split files of one format into groups that one scan can read."""
    files_by_key: dict[tuple[Any, ...], list[File]] = {}
    for file, scan_key in zip(files, map_files(partial(scan_key_of, file_format), files), strict=True):
        files_by_key.setdefault((scan_key, file.store, frozenset(file.partitions)), []).append(file)
    groups = []
    for (scan_key, *_), members in files_by_key.items():
        with reading(members[0].path):
            schema, scan = schema_and_scan(file_format, members[0], scan_key)
            checked_field_count(schema.dtypes())
        groups.append(FileGroup(members, file_format, schema, scan))
    return groups
