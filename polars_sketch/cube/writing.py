"""One write to a cube: adding, replacing and removing sources in all layers, in one commit."""

import io
import tempfile
import weakref
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import polars as pl

from polars_sketch.columns.buffers import frame_of
from polars_sketch.cube.aggregating import Aggregated
from polars_sketch.cube.definition import Definition
from polars_sketch.cube.layers import (
    DEFINITION,
    MEASURE_COUNT,
    PATH,
    ROWS,
    SOURCE,
    SOURCES_SCHEMA,
    Layer,
    cast_columns,
    conformed,
    kept_rows,
    schema_of,
)
from polars_sketch.cube.merging import Merger
from polars_sketch.cube.storage import DataFile, Snapshot

# Larger files would make a late or corrected source rewrite more, and smaller ones would make every read open more.
FILE_BYTES = 1 << 24
_TINY_FILE_BYTES = 1 << 18  # Rewriting a file of this size takes about as long as opening it.


class Origin(NamedTuple):
    """Where a source came from. Only a file has a path."""

    version: str | None
    path: str | None = None


class NewRows:
    """Aggregated sources that wait to be committed. They can be committed on top of any snapshot."""

    def __init__(self, aggregated: Aggregated, origins: Mapping[str, Origin]) -> None:
        self.definition, self.origins = aggregated.definition, origins
        self._rows: pl.DataFrame | None = aggregated.rows
        totals = dict(aggregated.rows.group_by(SOURCE).agg(pl.sum(ROWS)).rows())
        now = datetime.now(UTC)
        self.sources = pl.DataFrame(
            [
                (name, version, totals.get(name, 0), now, path, bool(path), 0)
                for name, (version, path) in origins.items()
            ],
            SOURCES_SCHEMA,
            orient="row",
        )

    def spill(self) -> None:
        """Move the rows to a temporary file, which has no name and so disappears with the process."""
        if self._rows is not None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as this object)
            weakref.finalize(self, self._file.close)
            self._file.write(self._rows.serialize())
            self._rows = None

    def rows(self) -> pl.DataFrame:
        if self._rows is not None:
            return self._rows
        self._file.seek(0)
        return pl.DataFrame.deserialize(io.BytesIO(self._file.read()))


def write(
    snapshot: Snapshot,
    definition: Definition,
    new: Sequence[NewRows] = (),
    dropped: Collection[str] = (),
    archived: Collection[str] = (),
) -> int:
    """Commit the next version of the cube, and return its number. `new` replaces any sources of the same names.

    `definition` is the snapshot's, apart from accepted fingerprints. If no old source remains, it may have no dtypes.
    """
    for new_rows in new:
        definition = definition.widened(new_rows.definition)
    leaving = [*dropped, *(name for new_rows in new for name in new_rows.origins)]
    is_leaving = snapshot.sources.get_column(SOURCE).is_in(leaving)
    remaining = snapshot.sources.filter(~is_leaving)
    sources = pl.concat(
        [
            remaining.with_columns(pl.when(~pl.col(SOURCE).is_in(list(archived))).then(PATH).alias(PATH)),
            *(
                rows.sources.with_columns(pl.lit(len(definition.measures), pl.Int64).alias(MEASURE_COUNT))
                for rows in new
            ),
        ]
    )
    with snapshot.transaction():
        by_source, merged = (
            _LayerWriter(snapshot, layer, definition, keeps_rows=not remaining.is_empty())
            for layer in (Layer.BY_SOURCE, Layer.MERGED)
        )
        stale_keys = _remove_sources(by_source, snapshot.sources.get_column(SOURCE).filter(is_leaving))
        _merge_touched_keys(by_source, merged, new, stale_keys, leaving)
        added, removed = [], []
        for writer in by_source, merged:
            writer.close()
            added += writer.added
            removed += writer.removed
        added.append(snapshot.write(Layer.SOURCES, sources.sort(SOURCE)))
        added.append(snapshot.write(Layer.DEFINITION, pl.DataFrame({DEFINITION: [definition.as_json()]})))
        removed += [*snapshot.files_in(Layer.SOURCES), *snapshot.files_in(Layer.DEFINITION)]
        return snapshot.commit(definition, added, removed)


class _LayerWriter:
    """Replaces some files of one layer. It packs the new rows into files of about `FILE_BYTES`."""

    def __init__(self, snapshot: Snapshot, layer: Layer, definition: Definition, *, keeps_rows: bool) -> None:
        self._snapshot, self._layer, self.definition = snapshot, layer, definition
        self.old_files = snapshot.files_in(layer) if keeps_rows else []
        self.removed = [] if keeps_rows else snapshot.files_in(layer)
        self.added: list[DataFile] = []
        self._pending: list[pl.DataFrame] = []

    def read(self, files: Sequence[DataFile]) -> Iterable[pl.DataFrame]:
        """Yield the rows of each old file, in the new schema."""
        return (conformed(rows, self._layer, self.definition) for rows in self._snapshot.read(files))

    def read_columns(self, names: Sequence[str]) -> Iterable[tuple[DataFile, pl.DataFrame]]:
        """Yield each old file with some of its keys and bookkeeping columns, in the new schema."""
        frames = self._snapshot.read(self.old_files, names)
        return zip(self.old_files, (cast_columns(rows, self._layer, self.definition) for rows in frames), strict=True)

    def take(self, files: Sequence[DataFile]) -> Iterable[pl.DataFrame]:
        """Remove old files from the layer, and yield their rows. The caller adds those that are to stay."""
        self.removed += files
        return self.read(files)

    def add(self, rows: pl.DataFrame) -> None:
        self._pending.append(rows)
        if self._pending_bytes() >= FILE_BYTES:
            self._flush()

    def close(self) -> None:
        """Write the remaining rows, together with those of any small files and of any files with an outdated schema.

        A file is taken in only if it is at most twice as large as the rows gathered so far. So a layer has only a few
        small files, and each row is rewritten only a few times before it is in a full file.
        """
        has_new_schema = schema_of(self._layer, self.definition) != schema_of(self._layer, self._snapshot.definition)
        for file in sorted(set(self.old_files).difference(self.removed), key=lambda file: file.size):
            is_small = file.size <= min(max(2 * self._pending_bytes(), _TINY_FILE_BYTES), FILE_BYTES // 2)
            if has_new_schema or (is_small and self._pending):
                for rows in self.take([file]):
                    self.add(rows)
        self._flush()

    def _pending_bytes(self) -> int:
        return sum(int(rows.estimated_size()) for rows in self._pending)

    def _flush(self) -> None:
        if not self._pending:
            return
        rows, size, self._pending = pl.concat(self._pending), self._pending_bytes(), []
        for file_rows in rows.iter_slices(max(-(-rows.height // max(size // FILE_BYTES, 1)), 1)):
            self.added.append(self._snapshot.write(self._layer, file_rows))


def _remove_sources(by_source: _LayerWriter, names: pl.Series) -> pl.DataFrame | None:
    """Remove the rows of these sources from the layer. Return their keys, or None if they have no rows."""
    if names.is_empty():
        return None
    members = names.implode()
    files = [file for file, rows in by_source.read_columns([SOURCE]) if rows.to_series().is_in(members).any()]
    keys = None
    for rows in by_source.take(files):
        is_leaving = rows.get_column(SOURCE).is_in(members)
        keys = _union(keys, _keys_of(rows, by_source.definition).filter(is_leaving))
        by_source.add(kept_rows(rows, ~is_leaving))
    return keys


def _merge_touched_keys(
    by_source: _LayerWriter,
    merged: _LayerWriter,
    new: Sequence[NewRows],
    stale_keys: pl.DataFrame | None,
    leaving: list[str],
) -> None:
    """Add the new rows to both layers.

    A sketch cannot forget rows, so each of `stale_keys` is merged again from the rows of all its remaining sources. For
    any other key, the new rows are merged into the old merged row.
    """
    definition = merged.definition
    merger = Merger(definition.keys, [definition.columns[name] for name in definition.measures])
    key_columns, touched_keys = [*definition.keys, ROWS], stale_keys

    def are_among(rows: pl.DataFrame, keys: pl.DataFrame | None) -> pl.Series:
        return _are_among(_keys_of(rows, definition), keys)

    if stale_keys is not None:
        files = [file for file, rows in by_source.read_columns(key_columns) if are_among(rows, stale_keys).any()]
        for rows in by_source.read(files):
            merger.add(kept_rows(rows, are_among(rows, stale_keys) & ~rows.get_column(SOURCE).is_in(leaving)))
    for new_rows in new:
        rows = conformed(new_rows.rows(), Layer.BY_SOURCE, definition)
        touched_keys = _union(touched_keys, _keys_of(rows, definition))
        by_source.add(rows)
        merger.add(rows)
    files = [file for file, rows in merged.read_columns(key_columns) if are_among(rows, touched_keys).any()]
    for rows in merged.take(files):
        is_touched = are_among(rows, touched_keys)
        merger.add(kept_rows(rows, is_touched & ~are_among(rows, stale_keys)))
        merged.add(kept_rows(rows, ~is_touched))
    if merger.has_rows:
        merged.add(conformed(merger.result(), Layer.MERGED, definition))


def _keys_of(rows: pl.DataFrame, definition: Definition) -> pl.DataFrame:
    """Return the key columns, named by their positions. A cube without keys gets one constant key."""
    if not definition.keys:
        return pl.repeat(0, rows.height, eager=True).to_frame("0")
    return frame_of(rows.get_column(name).alias(str(position)) for position, name in enumerate(definition.keys))


def _union(keys: pl.DataFrame | None, more_keys: pl.DataFrame) -> pl.DataFrame:
    return (more_keys if keys is None else pl.concat([keys, more_keys])).unique()


def _are_among(keys: pl.DataFrame, members: pl.DataFrame | None) -> pl.Series:
    """Return whether each row of `keys` is a row of `members`, whose rows are distinct."""
    if members is None:
        return pl.repeat(False, keys.height, eager=True)
    flagged = members.with_columns(is_member=True)
    matched = keys.join(flagged, on=keys.columns, how="left", nulls_equal=True, maintain_order="left")
    return matched.get_column("is_member").is_not_null()
