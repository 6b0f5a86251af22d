"""The parts of a table: its files, grouped so that one scan can read each group."""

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
from polars_sketch.tables.scans import Scan, likeness_of, schema_and_scan

T = TypeVar("T")

_REQUESTS_AT_ONCE = 32


class FileGroup(NamedTuple):
    """Files of one store, format and schema, with the same keys of partitions."""

    files: list[File]
    format: Format
    schema: pl.Schema
    scan: Scan

    def renamed(self, names: Mapping[str, str]) -> "FileGroup":
        """With other names for some of its columns and partitions."""
        columns = {old: new for old, new in names.items() if old != new and old in self.schema}
        files = self.files
        if any(names.get(key, key) != key for key in files[0].partitions):
            files = [
                replace(file, partitions={names.get(key, key): text for key, text in file.partitions.items()})
                for file in files
            ]
        schema = pl.Schema({columns.get(name, name): dtype for name, dtype in self.schema.items()})
        return FileGroup(
            files, self.format, schema, (lambda *given: self.scan(*given).rename(columns)) if columns else self.scan
        )


def group_files(files: Sequence[File], skip: Skip) -> tuple[list[FileGroup], list[File]]:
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


def _parts_in(known: Format, files: list[File]) -> list[FileGroup]:
    groups: dict[tuple[Any, ...], list[File]] = {}
    for file, likeness in zip(files, _for_each(partial(likeness_of, known), files), strict=True):
        groups.setdefault((likeness, file.store, frozenset(file.partitions)), []).append(file)
    parts = []
    for (likeness, *_), alike in groups.items():
        with reading(alike[0].path):
            schema, scan = schema_and_scan(known, alike[0], likeness)
            checked_field_count(schema.dtypes())
        parts.append(FileGroup(alike, known, schema, scan))
    return parts
