"""The files that paths, globs, folders and URLs stand for. Nothing here opens a data file."""

import enum
import fnmatch
import glob
import os
import posixpath
import re
import urllib.parse
import urllib.request
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from polars_sketch.core.errors import SketchError
from polars_sketch.tables.failures import reading
from polars_sketch.tables.managed import DELTA, delta_version, managed_table_error, table_format
from polars_sketch.tables.partitions import Partitions, partitions_in
from polars_sketch.tables.stores import LocalStore, StorageOptions, Store
from polars_sketch.tables.versions import Version

# Takes the path of a file or folder that is left out, and why: a phrase such as "hidden".
Skip = Callable[[str, str], None]

# Writers and file browsers keep these beside the data. They hold no rows, so nobody needs to be told of them.
_BOOKKEEPING = re.compile(
    r"_SUCCESS|_(common_)?metadata|_(started|committed)_.+|\..+\.crc|\._.+|\.DS_Store|\.(git)?keep|.*_\$folder\$"
)


class ChosenBy(enum.IntEnum):
    """How the user has picked a file, from the least to the most deliberate."""

    FOLDER, SUFFIX, NAME = range(3)


@dataclass(frozen=True, eq=False)
class File:
    """A Delta table counts as one file."""

    path: str
    real_path: str
    store: Store
    version: Version
    partitions: Partitions
    chosen_by: ChosenBy
    is_delta: bool = False

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    def has_changed(self) -> bool:
        """For a local file."""
        try:
            return _version(self.store, self.path, self.is_delta) != self.version
        except SketchError:
            return True


def list_files(
    names: Iterable[str], skip: Skip, keys: Collection[str] = (), storage_options: StorageOptions | None = None
) -> list[File]:
    """Each file once. Raises for a name that stands for none.

    A folder such as "day=1" gives a partition if it lies inside a folder that is named or matched. On the way to a file
    or through a glob, it does only if `keys` has "day".
    """
    lister, files = _Lister(skip, keys, storage_options), []
    for name in names:
        files += lister.files_for(name)
    files = _deduplicate(files, skip)
    lister.check_outside_managed_tables(files)
    return files


class _GlobState(NamedTuple):
    """How far a walk has come. A folder is searched like a glob that it has matched."""

    store: Store
    pattern: tuple[str, ...]  # The parts of the glob, from the first with a wildcard.
    keys: Collection[str]  # Those of the partitions that count also outside `table_folder`.
    positions: frozenset[int]  # Of the parts that the next name may match.
    table_folder: str | None  # The deepest folder on the way that matched all of the pattern.
    real_parents: frozenset[str] = frozenset()

    @property
    def has_matched(self) -> bool:
        return len(self.pattern) in self.positions

    def with_positions(self, positions: Iterable[int]) -> "_GlobState":
        """A "**" may also match no name at all."""
        reachable = set(positions)
        for position, segment in enumerate(self.pattern):
            if position in reachable and segment == "**":
                reachable.add(position + 1)
        return self._replace(positions=frozenset(reachable))

    def advance(self, name: str) -> "_GlobState":
        segments = self._segments_matching(name)
        return self.with_positions(position + (segment != "**") for position, segment in segments.items())

    def matches_hidden_name(self, name: str) -> bool:
        """Whether the pattern spells out what makes a name hidden, as "_*" does."""
        return any(segment[0] == name[0] for segment in self._segments_matching(name).values())

    def _segments_matching(self, name: str) -> dict[int, str]:
        segments = {position: self.pattern[position] for position in self.positions if position < len(self.pattern)}
        return {position: segment for position, segment in segments.items() if fnmatch.fnmatch(name, segment)}


class _Lister:
    def __init__(self, skip: Skip, keys: Collection[str], storage_options: StorageOptions | None) -> None:
        self._skip, self._keys, self._storage_options = skip, {key.casefold() for key in keys}, storage_options
        self._stores: dict[str, Store] = {"": LocalStore()}
        self._formats: dict[str, str | None] = {}  # For each folder above a path, the table that it is.

    def files_for(self, name: str) -> list[File]:
        """A name that exists is never taken for a glob."""
        with reading(name):
            store, path = self._resolve(name)
            is_file = store.is_file(path)
            is_folder = not is_file and store.is_folder(path)
        if is_file:
            return [_make_file(store, path, self._keys, None, ChosenBy.NAME)]
        folder, pattern = (path, ()) if is_folder else _split_glob(path)
        files = []
        if name and (is_folder or (pattern and store.is_folder(folder))):
            if table := self._enclosing_managed_table(store, store.real_path(folder)):
                raise managed_table_error(name, "part of ", *table)
            glob_state = _GlobState(store, pattern, self._keys if pattern else (), frozenset(), None).with_positions(
                [0]
            )
            if format_name := table_format(store, folder):
                return [self._managed_table_as_file(glob_state, folder, format_name, name)]
            files = list(self._walk(glob_state, folder))
        if not files:
            raise SketchError(f"no file {'is in' if is_folder else 'matches' if pattern else 'is named'} {name!r}")
        return files

    def check_outside_managed_tables(self, files: list[File]) -> None:
        """One such file may be named by itself. Others come through a link, or from a glob that the shell expanded."""
        seen_tables = set()
        for file in files:
            is_walked = not file.store.is_local and file.chosen_by < ChosenBy.NAME  # Those were checked on the way.
            if (
                file.real_path.endswith(".parquet")
                and not is_walked
                and (table := self._enclosing_managed_table(file.store, file.real_path))
            ):
                if table in seen_tables or file.chosen_by < ChosenBy.NAME:
                    raise managed_table_error(file.path, "part of ", *table)
                seen_tables.add(table)

    def _resolve(self, name: str) -> tuple[Store, str]:
        if name.startswith("file://"):
            name = urllib.request.url2pathname(name.removeprefix("file://").removeprefix("localhost"))
        if not (bucket := re.match(r"[a-zA-Z0-9]+://[^/]*", name)):
            return self._stores[""], os.path.expanduser(name).replace(os.sep, "/")
        if bucket[0] not in self._stores:
            from polars_sketch.tables.object_stores import ObjectStore  # Importing `obstore` takes a while.

            self._stores[bucket[0]] = ObjectStore(bucket[0], self._storage_options)
        return self._stores[bucket[0]], name

    def _enclosing_managed_table(self, store: Store, real_path: str) -> tuple[str, str] | None:
        """The format and the folder of the managed table that a path lies in."""
        folder = real_path
        while (folder := folder.rpartition("/")[0]) and not folder.endswith(":/"):
            if folder not in self._formats:
                self._formats[folder] = table_format(store, folder)
            if format_name := self._formats[folder]:
                return format_name, folder
        return None

    def _managed_table_as_file(self, glob_state: _GlobState, folder: str, format_name: str, name: str) -> File:
        """`name` is what the user would call it."""
        is_whole = glob_state.has_matched or glob_state.table_folder is not None
        if format_name != DELTA or not is_whole:
            raise managed_table_error(name, "" if is_whole else "part of ", format_name, folder or ".")
        return _make_file(
            glob_state.store, folder, glob_state.keys, glob_state.table_folder, ChosenBy.FOLDER, is_delta=True
        )

    def _walk(self, glob_state: _GlobState, folder: str) -> Iterator[File]:
        """Links are followed."""
        store, real_folder = glob_state.store, glob_state.store.real_path(folder)
        if real_folder in glob_state.real_parents:
            self._skip(folder, "a link to a folder above it")
            return
        with reading(folder):
            entries = store.entries(folder)
        if format_name := table_format(store, folder, entries):
            yield self._managed_table_as_file(glob_state, folder, format_name, folder)
            return
        table_folder = folder if glob_state.has_matched else glob_state.table_folder
        glob_state = glob_state._replace(
            table_folder=table_folder, real_parents=glob_state.real_parents | {real_folder}
        )
        for name, is_folder in sorted(entries.items()):
            path, child_state = posixpath.join(folder, name), glob_state.advance(name)
            if not (child_state.has_matched or table_folder is not None or (is_folder and child_state.positions)):
                continue
            if _is_hidden(name) and not glob_state.matches_hidden_name(name):
                if not _BOOKKEEPING.fullmatch(name):
                    self._skip(path, "hidden")
            elif is_folder:
                yield from self._walk(child_state, path)
            elif child_state.has_matched:
                chosen_by = ChosenBy.FOLDER if glob_state.pattern[-1].endswith("*") else ChosenBy.SUFFIX
                yield _make_file(store, path, glob_state.keys, None, chosen_by)
            else:
                yield _make_file(store, path, glob_state.keys, table_folder, ChosenBy.FOLDER)


def _make_file(
    store: Store,
    path: str,
    keys: Collection[str],
    table_folder: str | None,
    chosen_by: ChosenBy,
    *,
    is_delta: bool = False,
) -> File:
    folders = path if is_delta else posixpath.dirname(path)
    partitions = {key: text for key, text in partitions_in(folders).items() if key.casefold() in keys}
    if table_folder is not None:
        partitions |= partitions_in(folders.removeprefix(table_folder.rstrip("/")))
    return File(path, store.real_path(path), store, _version(store, path, is_delta), partitions, chosen_by, is_delta)


def is_bookkeeping(file: File) -> bool:
    return bool(_BOOKKEEPING.fullmatch(file.name))


def _version(store: Store, path: str, is_delta: bool) -> Version:
    with reading(path):
        return delta_version(store, path) if is_delta else store.version(path)


def _is_hidden(name: str) -> bool:
    """As in Spark. The key of a partition may begin with "_"."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name) or name.endswith("._COPYING_")


def _split_glob(path: str) -> tuple[str, tuple[str, ...]]:
    """The folder above the first wildcard, and the parts from there on. There are none without a wildcard."""
    segments = path.split("/")
    first = next((i for i, segment in enumerate(segments) if glob.escape(segment) != segment), len(segments))
    return "".join(f"{segment}/" for segment in segments[:first]), tuple(
        segment for segment in segments[first:] if segment not in ("", ".")
    )


def _deduplicate(files: list[File], skip: Skip) -> list[File]:
    """A file that is reached again counts only as another partition: if "day=2" links to it, but not "latest"."""
    by_real_path: dict[str, list[File]] = {}
    for file in sorted(files, key=lambda file: -len(file.partitions)):
        earlier = by_real_path.setdefault(file.real_path, [])
        if all(
            other.partitions.keys() == file.partitions.keys() and other.partitions != file.partitions
            for other in earlier
        ):
            earlier.append(file)
            continue
        if file.chosen_by > earlier[0].chosen_by:
            earlier[0] = replace(earlier[0], chosen_by=file.chosen_by)
        if all(os.path.abspath(other.path) != os.path.abspath(file.path) for other in earlier):
            skip(file.path, "read under another name already")
    return [file for copies in by_real_path.values() for file in copies]
