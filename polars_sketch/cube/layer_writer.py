"""Replacing some files of one layer, and keeping the layer's files few."""

from collections.abc import Iterable, Sequence

import polars as pl

from polars_sketch.columns.buffers import deep_copy
from polars_sketch.cube.definition import Definition
from polars_sketch.cube.layers import Layer, cast_columns, conformed, schema_of
from polars_sketch.cube.storage import DataFile, Snapshot

# Larger files would make a late or corrected source rewrite more, and smaller ones would make every read open more.
FILE_BYTES = 1 << 24
_TINY_FILE_BYTES = 1 << 18  # Rewriting a file of this size takes about as long as opening it.


class LayerWriter:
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

    def keep(self, rows: pl.DataFrame, mask: pl.Series) -> None:
        """Add those rows of an old file that are to stay.

        Filtered rows hold on to all of the file's sketches, so they are copied if they are the smaller part. Otherwise
        a write that touches nearly every key would have the whole layer in memory once more.
        """
        kept = rows.filter(mask)
        self.add(deep_copy(kept) if 2 * kept.height < rows.height else kept)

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
