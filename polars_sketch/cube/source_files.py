"""Listing the files for `sync`, each under the name by which the cube knows it."""

import hashlib
import os
import posixpath
import urllib.parse
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.cube.storage import FORMAT_PROPERTY, Storage
from polars_sketch.tables.failures import reading
from polars_sketch.tables.file_groups import map_files
from polars_sketch.tables.listing import ChosenBy, File, list_files, split_glob
from polars_sketch.tables.managed import delta_errors, maps_columns, open_log, scan_delta
from polars_sketch.tables.partitions import partitions_in
from polars_sketch.tables.stores import StorageOptions, Store, locate
from polars_sketch.tables.versions import Version

_IDENTITY_BYTES = 1 << 14  # At each end of a file. That covers the first rows, and a usual footer with its statistics.
# One store can be written with several schemes. A source's name always has the usual one.
_USUAL_SCHEMES = {"s3a": "s3", "gcs": "gs", **dict.fromkeys(["azure", "adl", "abfs", "abfss"], "az")}


class DeltaSource:
    """A Delta table whose data files are separate sources, so that an append costs only the new files."""

    def __init__(self, table: File, partitions: pl.DataFrame) -> None:
        self.table = table
        self.partitions = partitions  # A row for each data file. Only the log has these columns.

    @cached_property
    def schema(self) -> pl.Schema:
        with reading(self.table.path):
            return scan_delta(self.table.store, self.table.path).collect_schema()


class SourceFile(NamedTuple):
    name: str  # The real path, which is the same for every spelling.
    path: str  # The absolute path by which it was found. That may go through links.
    version: str | None  # None if the file may still change without getting another version.
    file: File
    delta: DeltaSource | None = None
    position_in_delta: int = 0
    table_id: str | None = None  # The id of the Delta table that it is, or is part of.


class Listing:
    """The files that a path, a glob or a URL refers to. Cubes among them are left out."""

    def __init__(self, source: str, storage: Storage) -> None:
        self.source, self._storage_options = source, storage.storage_options
        self._stores: dict[str, Store] = {}
        self.files: dict[str, SourceFile] = {}
        self.delta_tables: list[str] = []
        cube_folder = source_name(storage.path, storage.storage_options) + "/"
        for file in list_files([source], lambda *_: None, (), storage.storage_options):
            if not f"{_with_usual_scheme(file.real_path)}/".startswith(cube_folder):
                for source_file in self._in_delta_table(file) if file.is_delta else [_source_file(file)]:
                    self._add(source_file)

    @cached_property
    def _folders(self) -> tuple[str, ...]:
        """The absolute and the real path of the folder that was searched, each with a final slash."""
        store, path = locate(self.source, self._storage_options, self._stores)
        if store.is_file(path):
            path = posixpath.dirname(path)
        elif not store.is_folder(path):
            path, _ = split_glob(path)
        return tuple(
            f"{_with_usual_scheme(name).rstrip('/')}/" for name in (_absolute(store, path), store.real_path(path))
        )

    def covers(self, path: str) -> bool:
        return path.startswith(self._folders)

    def has_disappeared(self, name: str, path: str) -> bool:
        """Return whether the file `name` is gone, or whether a link at `path` in this folder no longer leads to it."""
        store, _ = locate(name, self._storage_options, self._stores)
        with reading(name):
            if not (store.is_file(name) or store.is_folder(name)):
                return True
        return store.is_local and self.covers(path) and store.real_path(path) != name

    def _add(self, source_file: SourceFile) -> None:
        if (other := self.files.setdefault(source_file.name, source_file)) is not source_file:
            raise SketchError(
                f"{other.path} and {source_file.path} are one file in two partitions, and a cube counts a file once; "
                "replace one of the links by a copy"
            )

    def _in_delta_table(self, table: File) -> Iterator[SourceFile]:
        """Yield the table's data files. If they cannot be read without its log, yield the whole table as one file."""
        with reading(table.path), delta_errors():
            log = open_log(table.store, table.path)
            metadata, actions = log.metadata(), pl.DataFrame(log.get_add_actions())
        if FORMAT_PROPERTY in metadata.configuration:
            return
        self.delta_tables.append(_with_usual_scheme(table.real_path))
        if (
            maps_columns(log)
            or actions.get_column("deletion_vector", default=pl.Series([None])).count()
            or actions.get_column("path").str.contains("^/|^[a-z0-9]+:/").any()  # A clone uses another table's files.
        ):
            yield _source_file(table)._replace(table_id=str(metadata.id))
            return
        partitions = actions.get_column("partition").struct.unnest() if "partition" in actions else pl.DataFrame()
        delta = DeltaSource(table, partitions)
        for position, (path, size) in enumerate(actions.select("path", "size_bytes").rows()):
            path = urllib.parse.unquote(path)
            file = replace(
                table,
                path=posixpath.join(table.path, path),
                real_path=posixpath.join(table.real_path, path),
                version=Version(size, 0, ""),  # A data file never changes.
                chosen_by=ChosenBy.NAME,
                is_delta=False,
            )
            yield _source_file(file)._replace(delta=delta, position_in_delta=position, table_id=str(metadata.id))


def identities_of(files: Sequence[SourceFile]) -> list[str]:
    """Return for each file what it keeps when it is moved or copied to another folder.

    That is its name, its partitions, its size, and its first and last bytes. All files of a Delta table
    share the table's id, since they may be compacted after the table has moved.
    """
    plain_files = [source.file for source in files if source.table_id is None]
    ends = iter(map_files(_digest_of_ends, plain_files))

    def identity(source: SourceFile) -> str:
        traits = source.file.name, partitions_in(posixpath.dirname(source.path)), source.file.version.size
        return hashlib.sha256(repr(traits).encode() + next(ends)).hexdigest()[:32]

    return [source.table_id or identity(source) for source in files]


def _digest_of_ends(file: File) -> bytes:
    with file.store.open(file.path) as content:
        start = content.read(_IDENTITY_BYTES)
        content.seek(max(file.version.size - _IDENTITY_BYTES, 0))
        return hashlib.sha256(start + content.read(_IDENTITY_BYTES)).digest()


def source_name(path: str, storage_options: StorageOptions | None) -> str:
    """Return the name by which a cube knows the file at this path or URL."""
    store, path = locate(path, storage_options, {})
    return _with_usual_scheme(store.real_path(path))


def _source_file(file: File) -> SourceFile:
    version = None if file.store.is_local and file.version.could_change_unseen() else file.version.as_text()
    path = _with_usual_scheme(_absolute(file.store, file.path))
    return SourceFile(_with_usual_scheme(file.real_path), path, version, file)


def _absolute(store: Store, path: str) -> str:
    return os.path.abspath(path).replace(os.sep, "/") if store.is_local else store.real_path(path)


def _with_usual_scheme(path: str) -> str:
    scheme, separator, rest = path.partition("://")
    return f"{_USUAL_SCHEMES.get(scheme, scheme)}{separator}{rest}"
