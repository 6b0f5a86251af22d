"""Comparing a listing with the sources that a cube holds, to find what `sync` has to do."""

import posixpath
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from polars_sketch.core.errors import SketchError
from polars_sketch.cube.layers import IS_FILE, MEASURE_COUNT, PATH, SOURCE, VERSION
from polars_sketch.cube.source_files import Listing, SourceFile
from polars_sketch.cube.storage import Snapshot
from polars_sketch.tables.partitions import partitions_in

_MAX_NAMES_IN_MESSAGE = 3


class _Held(NamedTuple):
    """What the cube has recorded about a source. A file without a path has been archived."""

    version: str | None
    path: str | None
    is_file: bool
    measure_count: int


@dataclass(frozen=True)
class Differences:
    """The listed files, by how they relate to the cube's sources."""

    new: list[SourceFile]
    rewritten: list[SourceFile]
    lacking_measures: list[SourceFile]  # Unchanged, but last read before some measure was added.
    unchanged: list[SourceFile]


class Comparison:
    def __init__(self, listing: Listing, snapshot: Snapshot) -> None:
        self._listing, self._definition = listing, snapshot.definition
        rows = snapshot.sources.select(SOURCE, VERSION, PATH, IS_FILE, MEASURE_COUNT).rows()
        self.held = {row[0]: _Held(*row[1:]) for row in rows}

    def differences(self, *, has_new_measures: bool) -> Differences:
        differences, measure_count = Differences([], [], [], []), len(self._definition.measures)
        for file in self._listing.files.values():
            held = self.held.get(file.name)
            if held is None:
                differences.new.append(file)
            elif held.version is None or held.version != file.version or self._has_other_partitions(held, file):
                differences.rewritten.append(file)
            elif has_new_measures or held.measure_count < measure_count:
                differences.lacking_measures.append(file)
            else:
                differences.unchanged.append(file)
        return differences

    def dropped_and_archived(self, new: Collection[SourceFile], missing: str) -> tuple[list[str], list[str]]:
        """Decide about the files that the cube holds and that have disappeared. `new` has the new data files.

        A cube may be fed from several folders, so a file outside the listed folder counts only if it seems to have
        moved into it.
        """
        listing = self._listing
        unlisted = {name: held for name, held in self.held.items() if held.is_file and name not in listing.files}
        delta_folders = tuple(f"{table}/" for table in listing.delta_tables)
        new_traits = {traits for file in new for traits in _traits(file.name, file.version)}
        dropped: list[str] = []
        disappeared: list[str] = []
        for name, held in unlisted.items():
            # The log of a Delta table says which rows it has, so there is no doubt.
            if f"{name}/".startswith(delta_folders):
                dropped.append(name)
                continue
            may_have_moved, has_moved = (traits in new_traits for traits in _traits(name, held.version))
            is_in_folder = name.startswith(listing.folders) or (held.path or "").startswith(listing.folders)
            is_undecided = held.path is not None or missing == "drop"
            if not (has_moved or (is_undecided and (is_in_folder or may_have_moved))):
                continue
            if listing.has_disappeared(name, held.path or name):
                is_dropped = missing == "drop" or (has_moved and (missing == "keep" or held.path is None))
                (dropped if is_dropped else disappeared).append(name)
        if disappeared and missing == "raise":
            raise _disappeared_error(disappeared)
        return dropped, disappeared

    def _has_other_partitions(self, held: _Held, file: SourceFile) -> bool:
        """Return whether a link to the file has moved to another partition, or the file is back from the archive."""
        if held.path is None or held.path == file.path:
            return held.path is None
        old, new = (partitions_in(posixpath.dirname(path)) for path in (held.path, file.path))
        return any(old[key] != new[key] for key in old.keys() & new.keys())


def _traits(name: str, version: str | None) -> Iterable[tuple[object, ...]]:
    """Return what a file keeps when it is copied to another folder, and what it keeps when it is moved there."""
    size, modified, _ = (version or "::").split(":", 2)  # See `Version.as_text`.
    when_copied = posixpath.basename(name), size
    return when_copied, (*when_copied, modified, *partitions_in(posixpath.dirname(name)).items())


def _disappeared_error(names: list[str]) -> SketchError:
    shown = ", ".join(names[:_MAX_NAMES_IN_MESSAGE])
    others = len(names) - _MAX_NAMES_IN_MESSAGE
    return SketchError(
        f"the cube holds files that have disappeared: {shown}{f' and {others:,} more' if others > 0 else ''}. "
        "Nothing was changed. If they were compacted, moved or deleted on purpose, pass missing='drop' to remove "
        "their rows. If they have expired, pass missing='keep' to archive their rows"
    )
