"""Comparing a listing with the sources that a cube holds, to find what `sync` has to do."""

import posixpath
from collections.abc import Collection
from typing import NamedTuple

from polars_sketch.core.errors import SketchError
from polars_sketch.cube.layers import IDENTITY, MEASURE_COUNT, PATH, ROWS, SOURCE, VERSION
from polars_sketch.cube.source_files import Listing, SourceFile
from polars_sketch.cube.storage import Snapshot
from polars_sketch.tables.partitions import partitions_in

_MAX_NAMES_IN_MESSAGE = 3


class Held(NamedTuple):
    """What the cube has recorded about a source. Only a file has an identity. It has no path once it is archived."""

    version: str | None
    path: str | None
    identity: str | None
    measure_count: int
    rows: int


class Differences(NamedTuple):
    """The listed files, by how they relate to the cube's sources."""

    new: list[SourceFile]
    rewritten: list[SourceFile]
    lacking_measures: list[SourceFile]  # Unchanged, but last read before some measure was added.
    unchanged: list[SourceFile]


def held_sources(snapshot: Snapshot) -> dict[str, Held]:
    rows = snapshot.sources.select(SOURCE, VERSION, PATH, IDENTITY, MEASURE_COUNT, ROWS).rows()
    return {row[0]: Held(*row[1:]) for row in rows}


def differences(listing: Listing, sources: dict[str, Held], measure_count: int) -> Differences:
    """Sort the listed files. A file is up to date only if it was read for at least `measure_count` measures."""
    files = Differences([], [], [], [])
    for file in listing.files.values():
        held = sources.get(file.name)
        if held is None:
            files.new.append(file)
        elif held.version is None or held.version != file.version or _has_other_path(held, file):
            files.rewritten.append(file)
        elif held.measure_count < measure_count:
            files.lacking_measures.append(file)
        else:
            files.unchanged.append(file)
    return files


def dropped_and_archived(
    listing: Listing, sources: dict[str, Held], new_identities: Collection[str | None], missing: str
) -> tuple[list[str], list[str]]:
    """Decide about the files that the cube holds and that have disappeared.

    A cube may be fed from several folders. So a file outside the listed folder counts only if it has moved into it,
    which shows as a new file with the same identity.
    """
    delta_folders = tuple(f"{table}/" for table in listing.delta_tables)
    dropped: list[str] = []
    undecided: list[str] = []
    archive: list[str] = []
    for name, held in sources.items():
        if held.identity is None or name in listing.files:
            continue
        is_archived, has_moved = held.path is None, held.identity in new_identities
        if f"{name}/".startswith(delta_folders):
            dropped.append(name)  # The table's log leaves no doubt.
        elif not (has_moved or listing.covers(name) or listing.covers(held.path or name)):
            continue
        elif is_archived and not has_moved and missing != "drop":
            archive.append(name)
        elif listing.has_disappeared(name, held.path or name):
            # Keeping a file that has moved would count it twice.
            is_dropped = missing == "drop" or (has_moved and (is_archived or missing == "keep"))
            (dropped if is_dropped else undecided).append(name)
    if undecided and missing == "raise":
        raise _disappeared_error(undecided, len(archive))
    return dropped, undecided


def _has_other_path(held: Held, file: SourceFile) -> bool:
    """Return whether a link to the file has moved to another partition, or the file is back from the archive."""
    if held.path is None or held.path == file.path:
        return held.path is None
    old, new = (partitions_in(posixpath.dirname(path)) for path in (held.path, file.path))
    return any(old[key] != new[key] for key in old.keys() & new.keys())


def _disappeared_error(names: list[str], archived_count: int) -> SketchError:
    shown = ", ".join(names[:_MAX_NAMES_IN_MESSAGE])
    if len(names) > _MAX_NAMES_IN_MESSAGE:
        shown += f" and {len(names) - _MAX_NAMES_IN_MESSAGE:,} more"
    removing = "pass missing='drop' to remove their rows"
    if archived_count:
        removing = (
            "call drop for each of them. Passing missing='drop' would also remove the rows of the "
            f"{archived_count:,} that you archived earlier"
        )
    return SketchError(
        f"the cube holds files that have disappeared: {shown}. Nothing was changed. If they were compacted, moved or "
        f"deleted on purpose, {removing}. If they have expired, pass missing='keep' to archive their rows"
    )
