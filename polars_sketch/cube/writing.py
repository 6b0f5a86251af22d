"""One write to a cube: adding, replacing and removing sources in all layers, in one commit."""

import io
import tempfile
import weakref
from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import polars as pl

from polars_sketch.columns.buffers import frame_of
from polars_sketch.core.errors import DtypeChangedError, SketchError
from polars_sketch.cube.aggregating import Aggregated, source_error
from polars_sketch.cube.definition import Definition
from polars_sketch.cube.layer_writer import LayerWriter
from polars_sketch.cube.layers import (
    DEFINITION,
    PATH,
    ROWS,
    SOURCE,
    SOURCES_SCHEMA,
    Layer,
    conformed,
)
from polars_sketch.cube.merging import Merger
from polars_sketch.cube.storage import Snapshot
from polars_sketch.tables.failures import cause_of


class Origin(NamedTuple):
    """Where a source came from. Only a file has a path and an identity."""

    version: str | None
    path: str | None = None
    identity: str | None = None


class NewRows:
    """Aggregated sources that wait to be committed. They can be committed on top of any snapshot."""

    def __init__(self, aggregated: Aggregated, origins: Mapping[str, Origin]) -> None:
        self.definition, self.origins = aggregated.definition, origins
        self._rows: pl.DataFrame | None = aggregated.rows
        totals = dict(aggregated.rows.group_by(SOURCE).agg(pl.sum(ROWS)).rows())
        now, measure_count = datetime.now(UTC), len(self.definition.measures)
        rows = [
            (name, version, totals.get(name, 0), now, path, identity, measure_count)
            for name, (version, path, identity) in origins.items()
        ]
        self.sources = pl.DataFrame(rows, SOURCES_SCHEMA, orient="row")

    def spill(self) -> None:
        """Move the rows to a temporary file, which has no name and so disappears with the process."""
        if self._rows is not None:
            try:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as this object)
                weakref.finalize(self, self._file.close)
                self._file.write(self._rows.serialize())
                self._file.flush()
            except OSError as error:
                raise SketchError(
                    f"cannot write a temporary file in {tempfile.gettempdir()}: {cause_of(error)}"
                ) from error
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
    try:
        for new_rows in new:
            definition = definition.widened(new_rows.definition)
        return _write(snapshot, definition, new, dropped, archived)
    except DtypeChangedError as error:  # An old value does not fit the dtype that the new rows need.
        names = [name for new_rows in new for name in new_rows.origins]
        raise source_error(names[0] if len(names) == 1 else f"{names[0]} or a source after it", error) from error


def _write(
    snapshot: Snapshot,
    definition: Definition,
    new: Sequence[NewRows],
    dropped: Collection[str],
    archived: Collection[str],
) -> int:
    leaving = [*dropped, *(name for new_rows in new for name in new_rows.origins)]
    is_leaving = snapshot.sources.get_column(SOURCE).is_in(leaving)
    remaining = snapshot.sources.filter(~is_leaving)
    remaining = remaining.with_columns(pl.when(~pl.col(SOURCE).is_in(list(archived))).then(PATH).alias(PATH))
    sources = pl.concat([remaining, *(new_rows.sources for new_rows in new)]).sort(SOURCE)
    with snapshot.transaction():
        by_source, merged = (
            LayerWriter(snapshot, layer, definition, keeps_rows=not remaining.is_empty())
            for layer in (Layer.BY_SOURCE, Layer.MERGED)
        )
        stale_keys = None
        if is_leaving.any() and not remaining.is_empty():
            stale_keys = _remove_sources(snapshot, by_source, snapshot.sources.get_column(SOURCE).filter(is_leaving))
        _merge_touched_keys(by_source, merged, new, stale_keys, leaving)
        by_source.close()
        merged.close()
        added = [
            *by_source.added,
            *merged.added,
            snapshot.write(Layer.SOURCES, sources),
            snapshot.write(Layer.DEFINITION, pl.DataFrame({DEFINITION: [definition.as_json()]})),
        ]
        removed = [*snapshot.files_in(Layer.SOURCES), *snapshot.files_in(Layer.DEFINITION)]
        return snapshot.commit(definition, added, [*by_source.removed, *merged.removed, *removed])


def _remove_sources(snapshot: Snapshot, by_source: LayerWriter, names: pl.Series) -> pl.DataFrame | None:
    """Remove the rows of these sources from the layer. Return their keys, or None if they have no rows."""
    members = names.implode()
    keys = None
    for rows in by_source.take(snapshot.files_with_rows_of(names)):
        is_leaving = rows.get_column(SOURCE).is_in(members)
        keys = _union(keys, _keys_of(rows, by_source.definition).filter(is_leaving))
        by_source.keep(rows, ~is_leaving)
    return keys


def _merge_touched_keys(
    by_source: LayerWriter,
    merged: LayerWriter,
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
            merger.add(rows.filter(are_among(rows, stale_keys) & ~rows.get_column(SOURCE).is_in(leaving)))
    for new_rows in new:
        rows = conformed(new_rows.rows(), Layer.BY_SOURCE, definition)
        touched_keys = _union(touched_keys, _keys_of(rows, definition))
        by_source.add(rows)
        merger.add(rows)
    files = [file for file, rows in merged.read_columns(key_columns) if are_among(rows, touched_keys).any()]
    for rows in merged.take(files):
        is_touched = are_among(rows, touched_keys)
        merger.add(rows.filter(is_touched & ~are_among(rows, stale_keys)))
        merged.keep(rows, ~is_touched)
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
