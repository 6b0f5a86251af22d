"""The public class `Cube`. It checks the arguments, and leaves the work to the other modules.

Those are imported on first use. They need `deltalake`, which is optional, and PyArrow, which takes a while to load.
"""

import os
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.stream.group_by import Exprs
from polars_sketch.stream.planning.arguments import parse_expressions, parse_keys
from polars_sketch.stream.planning.having import parse_predicates
from polars_sketch.stream.sources.foreign import describe_type

if TYPE_CHECKING:
    from polars_sketch.cube.expressions import Expressions


class Cube:
    """A stored aggregation that keeps itself up to date, so that each input file is read only once.

    The cube is a Delta Lake table, and needs the `delta` extra. Every write is all or nothing. Any number of processes
    may read and write one cube at the same time.

    Parameters
    ----------
    path
        A local folder, or a URL such as "s3://bucket/metrics". The first write creates the cube there.
    *aggs, **named
        The measures: any builder except `ams` and `recordinality`, or `len`, `count`, `null_count`, `sum`, `min`,
        `max`, `mean`, `var`, `std`, `any` or `all`. You may add measures to an existing cube, but any other change
        raises an error. Without measures, an existing cube is opened for reading.
    by
        The keys: a column name, an expression or a list of them. Choose the finest grain that you will ask about.
    storage_options
        The settings for an object store, as for `pl.scan_parquet`. They apply to the cube and to the files of `sync`.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     events = pl.DataFrame({"day": [1, 1, 2], "user": ["ann", "bo", "bo"]})
    ...     events.write_parquet(f"{folder}/events", partition_by="day")
    ...     cube = sketch.Cube(f"{folder}/metrics", sketch.hll("user"), pl.len(), by="day")
    ...     print(cube.sync(f"{folder}/events")["action"].to_list())
    ...     print(cube.rollup().with_columns(sketch.estimate("user")).collect().rows())
    ['added', 'added']
    [(2.0, 3)]
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *aggs: Exprs,
        by: Exprs | None = None,
        storage_options: Mapping[str, str] | None = None,
        **named: pl.Expr,
    ) -> None:
        _check_deltalake()
        from polars_sketch.cube.expressions import MEASURES, Expressions
        from polars_sketch.cube.storage import Snapshot, Storage

        keys, measures = parse_keys(by), parse_expressions(aggs, named)
        if keys and not measures:
            raise SketchError(f"a cube needs at least one measure; pass any of {MEASURES}")
        self._expressions = Expressions(keys, measures) if measures else None
        self._storage = Storage(_as_text("path", path), storage_options)
        if self._expressions is None:
            self._storage.retrying(Snapshot.check_is_written)
        else:
            self._storage.retrying(lambda snapshot: snapshot.definition.measures_for(self._expressions))

    def __repr__(self) -> str:
        return f"Cube({self._storage.path!r})"

    def sync(
        self,
        source: str | os.PathLike[str],
        *,
        missing: Literal["raise", "drop", "keep"] = "raise",
        progress: bool = False,
        client: Any = None,
    ) -> pl.DataFrame:
        """Read the files that are new or have changed, and any that lack a new measure.

        Returns a row for each change, with the `source` and the `action`: "added", "replaced" or "dropped".

        Parameters
        ----------
        source
            A folder, a glob or a URL of Parquet or Arrow files, or a Delta table. Folders such as "day=2026-01-01"
            become columns.
        missing
            What to do about a file that the cube holds and that has disappeared. "raise" raises an error and changes
            nothing. "drop" removes the file's rows, which is right after a compaction. "keep" archives them, which is
            right if the file has expired.
        progress
            Show a progress bar with the number of files read. Needs the `progress` extra.
        client
            A `distributed.Client`, whose workers then read the files.
        """
        from polars_sketch.cube.syncing import Sync

        if missing not in ("raise", "drop", "keep"):
            raise SketchError(f"missing must be 'raise', 'drop' or 'keep', got {missing!r}")
        return Sync(self._storage, self._for_writing(), _as_text("source", source), missing, progress, client).run()

    def put(self, name: str, frame: pl.DataFrame | pl.LazyFrame, *, version: str | int | None = None) -> None:
        """Store the rows of a frame as the source `name`, replacing what that name held.

        Use this for whatever `sync` does not read, such as CSV, Iceberg, a database or a join.

        Parameters
        ----------
        name
            Any text that identifies these rows, such as their date.
        frame
            A DataFrame or a LazyFrame.
        version
            If this equals the version that the source was last stored with, the frame is not read, unless the source
            lacks a new measure.
        """
        from polars_sketch.cube.putting import put

        if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
            raise SketchError(f"expected a Polars DataFrame or a LazyFrame to put, got {describe_type(frame)}")
        if not isinstance(version, str | int | None):
            raise SketchError(f"version must be text or a whole number, got {describe_type(version)}")
        stored_version = None if version is None else str(version)
        put(self._storage, self._for_writing(), _as_text("name", name), frame.lazy(), stored_version)

    def drop(self, name: str | os.PathLike[str]) -> None:
        """Remove a source, by the name given to `put` or by its path. `sync` adds a file again if it still exists."""
        from polars_sketch.cube.putting import drop

        self._for_writing()
        drop(self._storage, _as_text("name", name))

    def rollup(self, *by: Exprs, where: Exprs | None = None) -> pl.LazyFrame:
        """Return the cube as it is now, merged to these keys and sorted by them. No source is read.

        Sketches come as `Binary`, and the other measures as their values. A measure is null for a group if any of the
        group's sources lacks it.

        Parameters
        ----------
        *by
            Keys of the cube, or expressions of them. Without any, the result has one row.
        where
            A condition on the cube's keys, or a list of conditions. Only the rows that meet all of them are merged.
        """
        from polars_sketch.cube.rollup import rollup

        keys, conditions = parse_expressions(by, {}), parse_predicates([] if where is None else [where])
        return self._storage.retrying(partial(rollup, self._expressions, keys, conditions))

    def sources(self) -> pl.DataFrame:
        """Return a row for each source, with its name as `source`, its `version`, its `rows` and `read_at`."""
        from polars_sketch.cube.layers import READ_AT, ROWS, SOURCE, VERSION

        sources = self._storage.retrying(lambda snapshot: snapshot.sources)
        return sources.select(source=SOURCE, version=VERSION, rows=ROWS, read_at=READ_AT)

    def _for_writing(self) -> "Expressions":
        if self._expressions is None:
            raise SketchError("this cube was opened for reading; to write to it, pass its measures and keys to Cube")
        return self._expressions


def _check_deltalake() -> None:
    """Raise unless `deltalake` is installed and recent. An older one may not report a table's deletion vectors."""
    message = "sketch.Cube needs deltalake 1.8 or later: pip install --upgrade 'polars-sketch[delta]'"
    try:
        import deltalake
    except ImportError as error:
        raise ImportError(message) from error
    if tuple(map(int, deltalake.__version__.split(".")[:2])) < (1, 8):
        raise ImportError(message)


def _as_text(argument: str, value: Any) -> str:
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str) or not text:
        raise SketchError(f"{argument} must be a non-empty text or a path, got {value!r:.80}")
    return text
