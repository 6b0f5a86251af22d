"""`Cube.sync`: bringing a cube up to date with a listing of files."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.cube.aggregating import Aggregated
from polars_sketch.cube.changes import Comparison
from polars_sketch.cube.cluster import ClusterReader
from polars_sketch.cube.definition import Definition
from polars_sketch.cube.expressions import Expressions, Output
from polars_sketch.cube.file_batches import MAX_BATCH_FILES, FileBatch, batches_of
from polars_sketch.cube.layers import ROWS, SOURCE
from polars_sketch.cube.source_files import Listing, SourceFile
from polars_sketch.cube.storage import Snapshot, Storage
from polars_sketch.cube.verifying import cannot_check_error, check_unchanged
from polars_sketch.cube.writing import NewRows, Origin, write
from polars_sketch.stream.group_by import import_progress_bar
from polars_sketch.stream.input_checks import warn_user

COMMIT_SECONDS = 10  # A sync that only adds rows commits once it has read for this long, so that it can resume.
_FILES_TO_CHECK = 3  # How many files are computed again to settle whether a definition has changed.


class Sync:
    """One call of `Cube.sync`.

    If another writer commits first, the files are listed and compared again. Rows that have been aggregated are kept,
    if they are still wanted then.
    """

    def __init__(
        self, storage: Storage, expressions: Expressions, source: str, missing: str, progress: bool, client: Any
    ) -> None:
        self._storage, self._expressions, self._source = storage, expressions, source
        self._missing, self._client = missing, client
        self._progress_bar_class = import_progress_bar() if progress else None
        self._uncommitted: list[NewRows] = []
        self._actions: dict[str, str] = {}

    def run(self) -> pl.DataFrame:
        self._storage.retrying(self._attempt)
        return pl.DataFrame(sorted(self._actions.items()), {"source": pl.String, "action": pl.String}, orient="row")

    def _attempt(self, snapshot: Snapshot) -> None:
        # The listing is newer than the snapshot. So a commit on top of the snapshot cannot undo a newer sync's work.
        listing = Listing(self._source, self._storage)
        comparison, definition = Comparison(listing, snapshot), snapshot.definition
        outputs = definition.outputs_of(self._expressions)
        has_new_measures = outputs is None or any(output.name not in definition.columns for output in outputs)
        files = comparison.differences(has_new_measures=has_new_measures)

        def batches_for(sources: Sequence[SourceFile]) -> list[FileBatch]:
            return batches_of(sources, listing.files.values(), comparison.held, self._expressions, definition)

        wanted = {file.name: file for file in (*files.new, *files.rewritten, *files.lacking_measures)}
        self._uncommitted = [
            rows
            for rows in self._uncommitted
            if definition.columns.keys() <= rows.definition.columns.keys()
            and all(name in wanted and _origin(wanted[name]) == origin for name, origin in rows.origins.items())
        ]
        aggregated = {name for rows in self._uncommitted for name in rows.origins}
        batches = batches_for([file for name, file in wanted.items() if name not in aggregated])
        data_files = aggregated.union(file.name for batch in batches for file in batch.files)
        if not (data_files or files.unchanged):
            raise SketchError(f"no data file is in {self._source!r}")
        new = [file for file in files.new if file.name in data_files]
        dropped, archived = comparison.dropped_and_archived(new, self._missing)

        in_doubt = definition.compare(self._outputs_for(batches, definition) if batches else outputs or [])
        if comparison.held.keys() <= {*dropped, *(file.name for file in files.rewritten)}:
            definition = definition.without_rows()
        elif in_doubt:
            samples = _samples([*files.unchanged, *files.lacking_measures], snapshot)
            if not samples:
                raise cannot_check_error(in_doubt[0])
            for batch in batches_for(samples):
                check_unchanged(snapshot, in_doubt, batch.aggregate(self._expressions, definition))
        definition = definition.accepting(in_doubt)

        # Rows may have moved from one file to another, so no reader may see only a part of such a change.
        is_one_commit, version = bool(dropped or files.rewritten), None
        for _ in self._read_in_stages(batches, definition, is_one_commit):
            if not (self._uncommitted or dropped or archived or in_doubt):
                return
            if version is not None:
                snapshot = self._storage.snapshot()
                snapshot.check_is_version(version)
                definition = snapshot.definition
            version = write(snapshot, definition, self._uncommitted, dropped, archived)
            self._actions |= dict.fromkeys(dropped, "dropped")
            for name in (name for rows in self._uncommitted for name in rows.origins):
                self._actions.setdefault(name, "replaced" if name in comparison.held else "added")
            self._uncommitted, dropped, archived, in_doubt = [], [], [], []

    def _outputs_for(self, batches: Sequence[FileBatch], definition: Definition) -> list[Output]:
        """Return the outputs for all files. Raise if one reads a column that no source has, which may be a typo."""
        schema = {name: dtype for batch in batches for name, dtype in batch.schema.items()} | {
            **definition.input_dtypes
        }
        outputs = self._expressions.outputs(pl.Schema(schema))
        for output in outputs:
            if unknown := [name for name in output.fingerprint.columns if name not in schema]:
                raise SketchError(
                    f"no file in {self._source!r} has the column {unknown[0]!r}, which {output.name!r} reads"
                )
        return outputs

    def _read_in_stages(
        self, batches: Sequence[FileBatch], definition: Definition, is_one_commit: bool
    ) -> Iterator[None]:
        """Aggregate the batches into `_uncommitted`. Yield whenever it is time to commit, and at the end."""
        total = sum(len(batch.files) for batch in batches)
        bar_class = self._progress_bar_class
        with bar_class(total=total, unit=" files") if bar_class else contextlib.nullcontext() as bar:
            stage_start = time.monotonic()
            for batch, aggregated in zip(batches, self._aggregate_all(batches, definition), strict=True):
                for message in aggregated.warnings:
                    others = f" and {len(batch.files) - 1:,} more" if len(batch.files) > 1 else ""
                    warn_user(f"{batch.files[0].name}{others}: {message}")
                self._uncommitted.append(NewRows(aggregated, {file.name: _origin(file) for file in batch.files}))
                if bar is not None:
                    bar.update(len(batch.files))
                if batch is batches[-1]:
                    break
                file_count = sum(len(rows.origins) for rows in self._uncommitted)
                is_due = time.monotonic() - stage_start >= COMMIT_SECONDS or file_count >= MAX_BATCH_FILES
                if is_due and not is_one_commit:
                    yield
                    stage_start = time.monotonic()
                else:
                    self._uncommitted[-1].spill()
            yield

    def _aggregate_all(self, batches: Sequence[FileBatch], definition: Definition) -> Iterator[Aggregated]:
        """Yield each batch's rows. Its values are hashed like those before it, in case the dtypes differ."""
        for rows in self._uncommitted:
            definition = definition.widened(rows.definition)
        cluster = ClusterReader(self._client, batches, self._expressions) if self._client else None
        for batch in batches:
            from_cluster = cluster.next_result(definition) if cluster else None
            aggregated = from_cluster or batch.aggregate(self._expressions, definition)
            definition = definition.widened(aggregated.definition)
            yield aggregated


def _origin(file: SourceFile) -> Origin:
    return Origin(file.version, file.path)


def _samples(files: Sequence[SourceFile], snapshot: Snapshot) -> list[SourceFile]:
    """Return a few of the files that have rows, spread evenly and including the last."""
    with_rows = set(snapshot.sources.filter(pl.col(ROWS) > 0).get_column(SOURCE))
    candidates = [file for file in reversed(files) if file.name in with_rows]
    return candidates[:: max(-(-len(candidates) // _FILES_TO_CHECK), 1)]
