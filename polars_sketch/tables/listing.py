"""Listing the files that paths, globs, folders and URLs refer to. Nothing here opens a data file."""

import enum
import fnmatch
import glob
import os
import posixpath
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from polars_sketch.core.errors import SketchError
from polars_sketch.tables.failures import reading
from polars_sketch.tables.managed import DELTA, delta_version, managed_table_error, table_format
from polars_sketch.tables.partitions import Partitions, partitions_in
from polars_sketch.tables.stores import StorageOptions, Store, locate
from polars_sketch.tables.versions import Version

# A callback for each file or folder that is skipped. It takes the path and a reason, such as "hidden".
Skip = Callable[[str, str], None]

# Writers and file browsers put these files beside the data. They hold no rows, so they are skipped without a note.
_BOOKKEEPING = re.compile(
    r"_SUCCESS|_(common_)?metadata|_(started|committed)_.+|\..+\.crc|\._.+|\.DS_Store|\.(git)?keep|.*_\$folder\$"
)


class ChosenBy(enum.IntEnum):
    """How the user selected a file, from the least to the most deliberate.

    FOLDER also covers a glob that ends with "*", and SUFFIX covers any other glob.
    """

    FOLDER, SUFFIX, NAME = range(3)


@dataclass(frozen=True, eq=False)
class File:
    """One data file. A whole Delta table counts as one file."""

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
        """Return whether a local file has been modified or removed since it was listed."""
        try:
            return _version(self.store, self.path, self.is_delta) != self.version
        except SketchError:
            return True


def list_files(
    names: Iterable[str], skip: Skip, keys: Collection[str] = (), storage_options: StorageOptions | None = None
) -> list[File]:
    """Return the files that the names refer to, without duplicates. Raise if a name refers to no file.

    A folder such as "day=1" becomes a partition if it lies inside a folder that the user named or that a glob matched.
    If it is only part of the path to a file, or of the glob itself, it becomes a partition only if `keys` has "day".
    """
    lister, files = _Lister(skip, keys, storage_options), []
    for name in names:
        files += lister.files_for(name)
    files = _deduplicate(files, skip)
    lister.check_outside_managed_tables(files)
    return files


class _GlobState(NamedTuple):
    """How much of a glob the path walked so far has matched. A plain folder is walked with an empty pattern."""

    store: Store
    pattern: tuple[str, ...]  # The glob's segments, starting at the first segment that has a wildcard.
    keys: Collection[str]  # The partition keys that count even in folders outside `table_folder`.
    positions: frozenset[int]  # The indices of the segments that the next name may match.
    table_folder: str | None  # The deepest folder of the path so far that matched the whole pattern.
    real_parents: frozenset[str] = frozenset()  # The real paths of the folders above, to detect cycles of links.

    @property
    def has_matched(self) -> bool:
        return len(self.pattern) in self.positions

    def with_positions(self, positions: Iterable[int]) -> "_GlobState":
        """Return a state at these positions, and also past each "**" among them, since that can match no name."""
        reachable = set(positions)
        for position, segment in enumerate(self.pattern):
            if position in reachable and segment == "**":
                reachable.add(position + 1)
        return self._replace(positions=frozenset(reachable))

    def advance(self, name: str) -> "_GlobState":
        """Return the state after descending into `name`."""
        if not self.positions:
            return self
        segments = self._segments_matching(name)
        return self.with_positions(position + (segment != "**") for position, segment in segments.items())

    def matches_hidden_name(self, name: str) -> bool:
        """Return whether the pattern explicitly has the character that makes this name hidden, as "_*" does."""
        return any(segment[0] == name[0] for segment in self._segments_matching(name).values())

    def _segments_matching(self, name: str) -> dict[int, str]:
        segments = {position: self.pattern[position] for position in self.positions if position < len(self.pattern)}
        return {position: segment for position, segment in segments.items() if fnmatch.fnmatch(name, segment)}


class _Lister:
    """Lists the files for several names, caching the stores and which folders are managed tables."""

    def __init__(self, skip: Skip, keys: Collection[str], storage_options: StorageOptions | None) -> None:
        self._skip, self._keys, self._storage_options = skip, {key.casefold() for key in keys}, storage_options
        self._stores: dict[str, Store] = {}
        self._formats: dict[str, str | None] = {}  # For each folder checked, its managed table format, if any.

    def files_for(self, name: str) -> list[File]:
        """Return the files that one name refers to. A name that exists as a path is never treated as a glob."""
        with reading(name):
            store, path = locate(name, self._storage_options, self._stores)
            is_file = store.is_file(path)
            is_folder = not is_file and store.is_folder(path)
        if is_file:
            return [_make_file(store, path, self._keys, None, ChosenBy.NAME)]
        folder, pattern = (path, ()) if is_folder else split_glob(path)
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
        """Raise if Parquet files of a managed table are about to be read without its log.

        A single such file is allowed if the user named it. Several usually come from a glob that the shell expanded,
        and an unnamed file comes through a link.
        """
        seen_tables = set()
        for file in files:
            is_walked = not file.store.is_local and file.chosen_by < ChosenBy.NAME  # Checked during the walk.
            if (
                file.real_path.endswith(".parquet")
                and not is_walked
                and (table := self._enclosing_managed_table(file.store, file.real_path))
            ):
                if table in seen_tables or file.chosen_by < ChosenBy.NAME:
                    raise managed_table_error(file.path, "part of ", *table)
                seen_tables.add(table)

    def _enclosing_managed_table(self, store: Store, real_path: str) -> tuple[str, str] | None:
        """Return the format and the folder of the managed table that a path lies in, if there is one."""
        folder = real_path
        while (folder := folder.rpartition("/")[0]) and not folder.endswith(":/"):
            if folder not in self._formats:
                self._formats[folder] = table_format(store, folder)
            if format_name := self._formats[folder]:
                return format_name, folder
        return None

    def _managed_table_as_file(self, glob_state: _GlobState, folder: str, format_name: str, name: str) -> File:
        """Return a whole Delta table as a `File`. Raise for another format, or for only part of a table.

        `name` is how the error refers to it.
        """
        is_whole = glob_state.has_matched or glob_state.table_folder is not None
        if format_name != DELTA or not is_whole:
            raise managed_table_error(name, "" if is_whole else "part of ", format_name, folder or ".")
        return _make_file(
            glob_state.store, folder, glob_state.keys, glob_state.table_folder, ChosenBy.FOLDER, is_delta=True
        )

    def _walk(self, glob_state: _GlobState, folder: str) -> Iterator[File]:
        """Yield the matching files below a folder, in sorted order. Symbolic links are followed."""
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
                if not is_bookkeeping(name):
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


def is_bookkeeping(name: str) -> bool:
    return bool(_BOOKKEEPING.fullmatch(name))


def _version(store: Store, path: str, is_delta: bool) -> Version:
    with reading(path):
        return delta_version(store, path) if is_delta else store.version(path)


def _is_hidden(name: str) -> bool:
    """Return whether a name is hidden, by Spark's rules. A partition folder may begin with "_"."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name) or name.endswith("._COPYING_")


def split_glob(path: str) -> tuple[str, tuple[str, ...]]:
    """Split a path into the folder before its first wildcard and the remaining segments, if it has any."""
    segments = path.split("/")
    first = next((i for i, segment in enumerate(segments) if glob.escape(segment) != segment), len(segments))
    return "".join(f"{segment}/" for segment in segments[:first]), tuple(
        segment for segment in segments[first:] if segment not in ("", ".")
    )


def _deduplicate(files: list[File], skip: Skip) -> list[File]:
    """Drop the files that have already been reached by another path.

    A second path counts only if it gives other values for the same partition keys. So a link named "day=2" counts, and
    a link named "latest" does not.
    """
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
