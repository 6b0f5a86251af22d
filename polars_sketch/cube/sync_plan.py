"""Working out what one attempt of `Cube.sync` reads, drops and archives."""

import posixpath
from collections.abc import Iterator, Sequence
from functools import partial

import polars as pl

from polars_sketch.columns.dtype_rules import common_dtype
from polars_sketch.core.errors import SketchError
from polars_sketch.cube.aggregating import Aggregated
from polars_sketch.cube.changes import Differences, differences, dropped_and_archived, held_sources
from polars_sketch.cube.expressions import Expressions, Output
from polars_sketch.cube.file_batches import FileBatch, batches_of
from polars_sketch.cube.source_files import Listing, SourceFile, identities_of
from polars_sketch.cube.storage import Snapshot
from polars_sketch.cube.verifying import definition_to_write
from polars_sketch.cube.writing import NewRows, Origin

_FILES_TO_CHECK = 3  # How many files are computed again to settle whether a definition has changed.


class SyncPlan:
    """The changes that bring one snapshot up to date with the files. It raises before anything is written.

    `earlier_rows` were aggregated by an earlier attempt. Those that are still wanted are kept as `reused`.
    """

    def __init__(
        self, snapshot: Snapshot, expressions: Expressions, source: str, missing: str, earlier_rows: Sequence[NewRows]
    ) -> None:
        self._expressions, self._stored = expressions, snapshot.definition
        # The listing is newer than the snapshot. So a commit on top of the snapshot cannot undo a newer sync's work.
        self._listing, self.held = Listing(source, snapshot.storage), held_sources(snapshot)
        files = differences(self._listing, self.held, self._stored.measure_count_for(expressions))
        self._choose_batches(files, earlier_rows)
        if not (self.origins or files.unchanged):
            raise SketchError(f"no data file is in {source!r}")
        new_identities = {origin.identity for name, origin in self.origins.items() if name not in self.held}
        self.dropped, self.archived = dropped_and_archived(self._listing, self.held, new_identities, missing)
        if error := self._retyped_folders_error():
            if not self.held.keys() <= {*self._listing.files, *self.dropped}:
                raise error
            files = Differences(files.new, [*files.rewritten, *files.lacking_measures, *files.unchanged], [], [])
            self._choose_batches(files, ())

        self.keeps_listed_rows = any(self.held[file.name].rows for file in files.unchanged)
        # Rows may have moved from one file to another, so no reader may see only a part of such a change.
        self.is_one_commit = bool(self.dropped or files.rewritten)
        self.definition = definition_to_write(
            snapshot,
            self._outputs(),
            partial(self._recompute, [*files.unchanged, *files.lacking_measures]),
            replaces_all=self.held.keys() <= {*self.dropped, *(file.name for file in files.rewritten)},
        )

    def _choose_batches(self, files: Differences, earlier_rows: Sequence[NewRows]) -> None:
        """Set `reused`, the `batches` to read, and the `origins` of the files of both."""
        wanted = {file.name: file for file in (*files.new, *files.rewritten, *files.lacking_measures)}

        def is_wanted(name: str, origin: Origin) -> bool:
            return name in wanted and (wanted[name].version, wanted[name].path) == (origin.version, origin.path)

        self.reused = [
            rows
            for rows in earlier_rows
            if self._stored.columns.keys() <= rows.definition.columns.keys()
            and all(is_wanted(name, origin) for name, origin in rows.origins.items())
        ]
        self.origins = {name: origin for rows in self.reused for name, origin in rows.origins.items()}
        self.batches = self._batches_of([file for name, file in wanted.items() if name not in self.origins])
        to_read = [file for batch in self.batches for file in batch.files]
        for file, identity in zip(to_read, identities_of(to_read), strict=True):
            self.origins[file.name] = Origin(file.version, file.path, identity)

    def _batches_of(self, files: Sequence[SourceFile]) -> list[FileBatch]:
        return batches_of(files, self._listing.files.values(), self.held, self._expressions, self._stored)

    def _retyped_folders_error(self) -> SketchError | None:
        """Return an error if a new folder has changed the dtype of a partition, as "zip=01067" does after numbers."""
        for batch in self.batches:
            for key, values in batch.partitions.items():
                known = self._stored.input_dtypes.get(key)
                if (
                    key in self._stored.inputs_with_values
                    and values.count()
                    and common_dtype(known, values.dtype) is None
                ):
                    return SketchError(
                        f"the folders of {key!r} were {known}, and with {posixpath.dirname(batch.files[0].path)} they "
                        f"are {values.dtype}. To read all sources again that way, sync a folder that has all of them. "
                        "Otherwise rename the folder, or start a new cube"
                    )
        return None

    def _outputs(self) -> list[Output]:
        """Return the outputs for all files. Raise if one reads a column that no source has, which may be a typo."""
        schemas = [*(rows.definition.input_dtypes for rows in self.reused), *(batch.schema for batch in self.batches)]
        schema = {name: dtype for schema in (*schemas, self._stored.input_dtypes) for name, dtype in schema.items()}
        lacks = f"no file in {self._listing.source!r} has"
        try:
            outputs = self._expressions.outputs(pl.Schema(schema))
        except pl.exceptions.ColumnNotFoundError as error:
            raise SketchError(f"{lacks} a column that the cube reads: {str(error).splitlines()[0]}") from None
        for output in outputs:
            if unknown := [name for name in output.fingerprint.columns if name not in schema]:
                raise SketchError(f"{lacks} the column {unknown[0]!r}, which {output.name!r} reads")
        return outputs

    def _recompute(self, unchanged: list[SourceFile], needs_all: bool) -> Iterator[Aggregated]:
        """Aggregate these files again, or only the largest of them."""
        largest = sorted(unchanged, key=lambda file: self.held[file.name].rows)[-_FILES_TO_CHECK:]
        for batch in self._batches_of(unchanged if needs_all else largest):
            yield batch.aggregate(self._expressions, self._stored)
