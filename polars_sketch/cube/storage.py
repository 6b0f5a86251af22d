"""A cube's Delta table: opening a snapshot, reading its files, committing, and cleaning up.

`deltalake` keeps the log. We write the Parquet files ourselves, so that a write replaces only those that it touches.
"""

import collections
import contextlib
import io
import json
import posixpath
import re
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import deltalake
import polars as pl
from deltalake.exceptions import DeltaError, TableNotFoundError
from deltalake.transaction import AddAction, CommitProperties, PostCommitHookProperties, RemoveAction

from polars_sketch.columns.buffers import frame_of
from polars_sketch.core.errors import SketchError, SketchWarning
from polars_sketch.cube.definition import Definition
from polars_sketch.cube.dtypes import delta_dtype, from_delta, to_delta
from polars_sketch.cube.expressions import by_name
from polars_sketch.cube.layers import DEFINITION, LAYER, SOURCE, SOURCES_SCHEMA, Layer, schema_of
from polars_sketch.cube.turns import WAITING_FOLDER, Turns
from polars_sketch.tables.failures import READ_FAILURES, cause_of
from polars_sketch.tables.listing import is_bookkeeping
from polars_sketch.tables.stores import StorageOptions, locate

T = TypeVar("T")

FORMAT_PROPERTY, FORMAT = "polars_sketch.cube.format", "1"
RETENTION_HOURS = 1  # Replaced files stay this long, for other engines' readers. Our readers would start again.
_CLEAN_UP_INTERVAL = 10  # In commits. Cleaning up takes longer than committing.
# Another writer's clean-up can delete entries of the log while they are read, without making a new version.
_ATTEMPTS_PER_VERSION = 3
# How many files are read at once. That hides an object store's latency, but a file's sketches take much memory.
_FILES_AT_ONCE, _FILES_AT_ONCE_WITH_SKETCHES = 16, 2
_DATA_FILE = re.compile(rf"{LAYER}=\w+/(?P<version>\d+)-[0-9a-f]{{32}}\.parquet")
# A commit is valid only on top of the snapshot that it was computed from, so `deltalake` must not retry it.
_NO_RETRIES = CommitProperties(max_commit_retries=0)
# A failed checkpoint would look like a failed commit, so `_clean_up` makes the checkpoints.
_NO_HOOKS = PostCommitHookProperties(create_checkpoint=False, cleanup_expired_logs=False)


class StorageError(SketchError):
    """The cube could not be read or written. If another writer has committed meanwhile, trying again may work."""


class DataFile(NamedTuple):
    layer: Layer
    name: str
    size: int
    rows: int
    written_at: int  # In milliseconds since 1970.


class Storage:
    """The folder or bucket of a cube."""

    def __init__(self, name: str, storage_options: StorageOptions | None) -> None:
        self.storage_options = None if storage_options is None else dict(storage_options)
        store, path = locate(name, storage_options, {})
        self.path = store.real_path(path)

    def snapshot(self) -> "Snapshot":
        """Return the cube as it is now. Raise if the folder holds anything else."""
        for _ in range(_ATTEMPTS_PER_VERSION - 1):
            with contextlib.suppress(StorageError):
                return Snapshot(self)
        return Snapshot(self)

    def snapshot_at(self, version: int) -> "Snapshot":
        """Return the cube as it is now. Raise if another writer has committed since `version`."""
        if (snapshot := self.snapshot()).version != version:
            raise StorageError(f"cannot write {self.path}: another writer has changed it")
        return snapshot

    def retrying(
        self,
        action: Callable[["Snapshot"], T],
        snapshot: "Snapshot | None" = None,
        around_attempt: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext,
    ) -> T:
        """Call `action` with a snapshot, and again with the latest one for as long as other writers get in its way."""
        failures: collections.Counter[int] = collections.Counter()
        while True:
            with around_attempt():
                snapshot = snapshot or self.snapshot()
                try:
                    return action(snapshot)
                except StorageError:
                    failures[snapshot.version] += 1
                    if failures[snapshot.version] == _ATTEMPTS_PER_VERSION:
                        raise
            snapshot = None

    def writing(self, action: Callable[["Snapshot"], object]) -> None:
        """Like `retrying`, for an action that commits. It takes turns with other writers."""
        store, _ = locate(self.path, self.storage_options, {})
        self.retrying(action, around_attempt=Turns(store, self.path).turn)


class Snapshot:
    """One version of a cube. Before the first write, it has no files, and its definition has no columns."""

    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self._store, _ = locate(storage.path, storage.storage_options, {})
        self._table: deltalake.DeltaTable | None = None
        self._written: list[str] = []
        self.version = -1
        with _failing_to("open", storage.path):
            if self._store.is_file(storage.path):
                raise SketchError("it is a file, and not a cube")
            try:
                self._load()
            except TableNotFoundError:
                self._check_is_empty()

    @cached_property
    def files(self) -> list[DataFile]:
        if self._table is None:
            return []
        with _failing_to("open", self.storage.path):
            actions = pl.DataFrame(self._table.get_add_actions(flatten=True)).sort("modification_time", "path")
        columns = f"partition.{LAYER}", "path", "size_bytes", "num_records", "modification_time"
        return [DataFile(Layer(layer), *fields) for layer, *fields in actions.select(columns).rows()]

    @cached_property
    def definition(self) -> Definition:
        for rows in self._read(self.files_in(Layer.DEFINITION), {DEFINITION: pl.String()}, 1):
            with _failing_to("open", self.storage.path):
                return Definition.from_json(rows.item())
        return Definition()

    @cached_property
    def sources(self) -> pl.DataFrame:
        frames = self._read(self.files_in(Layer.SOURCES), SOURCES_SCHEMA, 1)
        return pl.concat([pl.DataFrame(schema=SOURCES_SCHEMA), *frames])

    def files_in(self, layer: Layer) -> list[DataFile]:
        return [file for file in self.files if file.layer is layer]

    def read(self, files: Sequence[DataFile], names: Sequence[str] | None = None) -> Iterator[pl.DataFrame]:
        """Yield the rows of each file, with the named columns or with all. The files must be of one layer."""
        schema = schema_of(files[0].layer, self.definition) if files else {}
        schema = schema if names is None or not files else {name: schema[name] for name in names}
        has_sketches = pl.Binary in schema.values()
        return self._read(files, schema, _FILES_AT_ONCE_WITH_SKETCHES if has_sketches else _FILES_AT_ONCE)

    def files_with_rows_of(self, sources: pl.Series) -> list[DataFile]:
        """Return the files of the layer `BY_SOURCE` that have rows of these sources."""
        files, members = self.files_in(Layer.BY_SOURCE), sources.implode()
        names_by_file = zip(files, self.read(files, [SOURCE]), strict=True)
        return [file for file, names in names_by_file if names.to_series().is_in(members).any()]

    def check_is_written(self) -> None:
        if not self.definition.columns:
            raise SketchError(f"there is no cube at {self.storage.path} yet; the first sync or put creates it")

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Enclose calls of `write` and one of `commit`. If it is left before the commit, delete the written files."""
        if self._table is None:
            self._create()
        else:
            self.storage.snapshot_at(self.version)
        try:
            yield
        finally:
            while self._written:
                with contextlib.suppress(OSError):
                    self._store.delete(self._path_of(self._written.pop()))

    def write(self, layer: Layer, rows: pl.DataFrame) -> DataFile:
        """Write a file for the next version. It is not part of the cube until `commit`."""
        content = io.BytesIO()
        # LZ4 makes sketches as small as Snappy does, and reads twice as fast.
        frame_of(map(to_delta, rows)).write_parquet(content, compression="lz4", statistics=False)
        name = f"{LAYER}={layer}/{self.version + 1}-{uuid.uuid4().hex}.parquet"
        self._written.append(name)
        with _failing_to("write", self._path_of(name)):
            self._store.write(self._path_of(name), content.getvalue())
        return DataFile(layer, name, content.getbuffer().nbytes, rows.height, _now())

    def commit(self, definition: Definition, added: Sequence[DataFile], removed: Sequence[DataFile]) -> int:
        """Make the next version, and return its number. For other columns or dtypes, all files must be removed."""
        assert self._table is not None
        actions: list[AddAction | RemoveAction] = [
            AddAction(
                file.name, file.size, {LAYER: file.layer}, file.written_at, True, json.dumps({"numRecords": file.rows})
            )
            for file in added
        ]
        # Only an overwrite can change the schema. It removes all files by itself.
        replaces_all = len(removed) == len(self.files)
        if not replaces_all:
            actions += [RemoveAction(file.name, True, _now(), file.size, {LAYER: file.layer}) for file in removed]
        schema = {name: dtype for layer in Layer for name, dtype in schema_of(layer, definition).items()}
        # A commit that reports an error may still land, so its files must stay unless it has certainly lost.
        written, self._written = self._written, []
        try:
            with _failing_to("write", self.storage.path):
                self._table.create_write_transaction(
                    actions,
                    "overwrite" if replaces_all else "append",
                    _table_schema(schema),
                    [LAYER],
                    commit_properties=_NO_RETRIES,
                    post_commithook_properties=_NO_HOOKS,
                )
        except StorageError:
            latest = self.storage.snapshot()
            if latest.version > self.version and not any(file.name in written for file in latest.files):
                self._written = written
            raise
        idle_hours = (_now() - max((file.written_at for file in self.files), default=_now())) / 3_600_000
        if (self.version + 1) % _CLEAN_UP_INTERVAL == 0 or idle_hours > RETENTION_HOURS:
            self._clean_up()
        return self.version + 1

    def _load(self) -> None:
        table = deltalake.DeltaTable(self.storage.path, storage_options=self.storage.storage_options)
        stored_format = table.metadata().configuration.get(FORMAT_PROPERTY)
        if stored_format is None:
            raise SketchError("it is a Delta table, but not a cube; choose a new or empty folder")
        if stored_format != FORMAT:
            raise SketchError(f"it has the format {stored_format}, which needs a later release of polars-sketch")
        self._table, self.version = table, table.version()

    def _check_is_empty(self) -> None:
        """Raise unless the folder is missing or empty. A writer that was killed may have left an empty log."""
        path = self.storage.path
        names = self._store.entries(path) if self._store.is_folder(path) else {}
        if others := [
            name for name in names if name not in ("_delta_log", WAITING_FOLDER) and not is_bookkeeping(name)
        ]:
            raise SketchError(f"it is not a cube, and holds {min(others)!r}; choose a new or empty folder")

    def _create(self) -> None:
        """Commit a table without files, so that the folder is known to be a cube before any data is written to it."""
        retention = f"interval {RETENTION_HOURS} hours"
        with _failing_to("create", self.storage.path):
            deltalake.DeltaTable.create(
                self.storage.path,
                _table_schema({}),
                partition_by=[LAYER],
                configuration={
                    FORMAT_PROPERTY: FORMAT,
                    "delta.deletedFileRetentionDuration": retention,
                    "delta.logRetentionDuration": retention,
                },
                storage_options=self.storage.storage_options,
                commit_properties=_NO_RETRIES,
                raise_if_key_not_exists=False,
            )
            self._table = deltalake.DeltaTable(self.storage.path, 0, self.storage.storage_options)
        self.version = 0

    def _clean_up(self) -> None:
        """Make a checkpoint, and delete the files and the entries of the log that have been unused for long enough.

        Delta's own vacuum would also delete a user's files, and those of a slow writer. So it only lists candidates.
        """
        try:
            with _failing_to("clean up", self.storage.path):
                table = deltalake.DeltaTable(self.storage.path, storage_options=self.storage.storage_options)
                version = table.version()
                table.create_checkpoint()
                table.cleanup_metadata()
                for name in table.vacuum(dry_run=True, full=True):
                    if (match := _DATA_FILE.fullmatch(name)) and int(match["version"]) <= version:
                        with contextlib.suppress(FileNotFoundError):
                            self._store.delete(self._path_of(name))
        except StorageError as error:
            warnings.warn(f"the write has succeeded, but {error}", SketchWarning, stacklevel=2)

    def _read(self, files: Sequence[DataFile], schema: dict[str, Any], at_once: int) -> Iterator[pl.DataFrame]:
        for start in range(0, len(files), at_once):
            paths = [self._path_of(file.name) for file in files[start : start + at_once]]
            try:
                frames = self._read_together(paths, schema)
            except StorageError:  # Read each file by itself, so that the error names the right one.
                frames = [frame for path in paths for frame in self._read_together([path], schema)]
            yield from frames

    def _read_together(self, paths: list[str], schema: dict[str, Any]) -> list[pl.DataFrame]:
        options = {"glob": False, "hive_partitioning": False, **self._store.scan_options}
        with _failing_to("read", paths[0]):
            scans = [pl.scan_parquet(path, **options).select(by_name(*schema)) for path in paths]
            frames = pl.collect_all(scans, engine="in-memory")
            return [frame_of(from_delta(column, schema[column.name]) for column in frame) for frame in frames]

    def _path_of(self, name: str) -> str:
        return posixpath.join(self.storage.path, name)


def _table_schema(schema: dict[str, Any]) -> deltalake.Schema:
    dtypes = {**{name: delta_dtype(dtype) for name, dtype in schema.items()}, LAYER: pl.String()}
    return deltalake.Schema.from_arrow(
        pl.DataFrame(schema=dtypes).to_arrow(compat_level=pl.CompatLevel.oldest()).schema
    )


def _now() -> int:
    return time.time_ns() // 1_000_000


@contextlib.contextmanager
def _failing_to(verb: str, path: str) -> Iterator[None]:
    try:
        yield
    except (SketchError, DeltaError, *READ_FAILURES) as error:
        raise StorageError(f"cannot {verb} {path}: {cause_of(error)}") from error
