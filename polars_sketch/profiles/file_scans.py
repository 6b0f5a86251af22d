"""Recognises a LazyFrame that gives the same rows each time it is read.

That is certain only for a file scan: a scan of local Parquet or Arrow files with no further step, for as long as the
files do not change. A LazyFrame that is not recognised is read only once, which is still right but takes more memory.
"""

import glob
import io
import itertools
import os
import re
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePath

import polars as pl

from polars_sketch.tables.versions import Version

_LISTED_SOURCES = re.compile(r"(?:Parquet|Ipc) SCAN \[(.*)\]\n")
_FIRST_KEY = b"\xa4root"  # The first key of the MessagePack map that follows the header of a serialized plan.
# A scan with these arguments still depends only on its files. Every other argument must be unset. Iceberg and Delta,
# for example, use other arguments to name files that list deleted rows.
_HARMLESS_ARGUMENTS = {
    *("glob", "expand_paths", "hidden_file_prefix", "hive_options", "cloud_options", "cache", "rechunk"),
    *("schema", "cast_columns_policy", "missing_columns_policy", "extra_columns_policy"),
    *("row_index", "pre_slice", "include_file_paths"),
}


@dataclass(frozen=True)
class FileScan:
    """A file scan, and the versions that its files had when the scan was recognised."""

    _plan: bytes
    _sources: list[str]
    _expands_globs: bool
    _versions: dict[str, Version]

    @staticmethod
    def of(frame: pl.LazyFrame) -> "FileScan | None":
        """Return the frame's file scan, or None if the frame is not known to be one."""
        if not _looks_like_a_scan_of_files(frame):
            return None
        try:
            plan = frame.serialize()
            sources, expands_globs = _sources_in(plan)
            versions = _versions_of(sources, expands_globs)
        except (pl.exceptions.PolarsError, OSError, ValueError, LookupError, TypeError, AttributeError):
            return None
        if any(version.could_change_unseen() for version in versions.values()):
            return None
        return FileScan(plan, sources, expands_globs, versions)

    def has_changed(self) -> bool:
        """Return whether a file has been written, replaced, added or removed."""
        try:
            return _versions_of(self._sources, self._expands_globs) != self._versions
        except (OSError, ValueError):
            return True

    def reopened(self) -> pl.LazyFrame:
        """Return a new scan of the files as they are now.

        The original LazyFrame caches its file list and their metadata.
        """
        return pl.LazyFrame.deserialize(io.BytesIO(self._plan))


def _looks_like_a_scan_of_files(frame: pl.LazyFrame) -> bool:
    """A quick check that proves nothing. It avoids serializing a plan that may hold a whole table, or credentials."""
    listed = _LISTED_SOURCES.match(frame.explain(optimized=False))
    if not listed:
        return False
    # The first source ends at one of the commas, but its name may contain commas too.
    return any(map(os.path.isfile, itertools.accumulate(listed[1].split(", "), "{}, {}".format)))


def _sources_in(plan: bytes) -> tuple[list[str], bool]:
    """Return the paths of a serialized file scan, and whether they may be globs. Raises for any other plan."""
    import msgpack  # Imported here, because the build imports this module and has no `msgpack`.

    steps = msgpack.unpackb(plan[plan.index(_FIRST_KEY) - 1 :], strict_map_key=False)
    scan = steps["dsl_plans"][steps["root"]["idx"]]["value"]["Scan"]
    arguments = scan["unified_scan_args"]
    is_supported_format = scan["scan_type"].keys() <= {"Parquet", "Ipc"}
    if not is_supported_format or any(
        value is not None for name, value in arguments.items() if name not in _HARMLESS_ARGUMENTS
    ):
        raise ValueError("the scan may depend on more than its files")
    return [path["inner"] for path in scan["sources"]["Paths"]], arguments["glob"]


def _versions_of(sources: list[str], expands_globs: bool) -> dict[str, Version]:
    """Return the version of each file that Polars may read for these sources.

    It may include files that Polars skips.
    """
    versions: dict[str, Version] = {}
    for source in sources:
        paths = {source} if os.path.lexists(source) else set()
        if expands_globs:
            if any(folder.startswith(".") and glob.escape(folder) != folder for folder in PurePath(source).parts[:-1]):
                raise ValueError(f"in Polars, but not in Python, a part of {source} also matches '.' and '..'")
            paths.update(glob.glob(source, recursive=True, include_hidden=True))
        if not paths or "://" in source:
            raise ValueError(f"{source} names no local file")
        for path in paths:
            # Polars reads all of a folder that is named, but skips one that only matches a glob.
            if path == source or not os.path.isdir(path):
                versions.update(_versions_under(path))
    return versions


def _versions_under(path: str) -> Iterator[tuple[str, Version]]:
    """Yield the version of a file, or of each file in a folder at any depth. Like Polars, this follows links."""
    status = os.stat(path)
    if stat.S_ISDIR(status.st_mode):
        for name in os.listdir(path):
            yield from _versions_under(os.path.join(path, name))
    elif stat.S_ISREG(status.st_mode):
        yield path, Version.of(status)
    else:
        raise ValueError(f"{path} is a pipe or a device")
