"""`Cube.sync`: reading the files of a plan, and committing as it goes."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.cube.aggregating import Aggregated
from polars_sketch.cube.cluster import ClusterReader
from polars_sketch.cube.expressions import Expressions
from polars_sketch.cube.file_batches import MAX_BATCH_FILES, FileBatch
from polars_sketch.cube.layers import ROWS
from polars_sketch.cube.storage import Snapshot, Storage
from polars_sketch.cube.sync_plan import SyncPlan
from polars_sketch.cube.writing import NewRows, write
from polars_sketch.stream.group_by import import_progress_bar
from polars_sketch.stream.input_checks import warn_user

COMMIT_SECONDS = 10  # A sync that only adds rows commits once it has read for this long, so that it can resume.


class Sync:
    """One call of `Cube.sync`. If another writer commits first, it makes a new plan."""

    def __init__(
        self, storage: Storage, expressions: Expressions, source: str, missing: str, progress: bool, client: Any
    ) -> None:
        self._storage, self._expressions, self._source = storage, expressions, source
        self._missing, self._client = missing, client
        self._progress_bar_class = import_progress_bar() if progress else None
        self._uncommitted: list[NewRows] = []
        self._actions: dict[str, str] = {}

    def run(self) -> pl.DataFrame:
        self._storage.writing(self._attempt)
        if self._actions and self._expressions.has_selectors:
            # A selector may have matched a new column. That is a new measure, which the other files may have too.
            self._storage.writing(self._attempt)
        return pl.DataFrame(sorted(self._actions.items()), {"source": pl.String, "action": pl.String}, orient="row")

    def _attempt(self, snapshot: Snapshot) -> None:
        plan = SyncPlan(snapshot, self._expressions, self._source, self._missing, self._uncommitted)
        self._uncommitted, stage_start = list(plan.reused), time.monotonic()
        bar_class, total = self._progress_bar_class, sum(len(batch.files) for batch in plan.batches)
        with bar_class(total=total, unit=" files") if bar_class else contextlib.nullcontext() as bar:
            for batch, aggregated in zip(plan.batches, self._aggregate_all(plan), strict=True):
                self._add(plan, batch, aggregated)
                if bar is not None:
                    bar.update(len(batch.files))
                if batch is plan.batches[-1]:
                    break
                file_count = sum(len(rows.origins) for rows in self._uncommitted)
                is_due = time.monotonic() - stage_start >= COMMIT_SECONDS or file_count >= MAX_BATCH_FILES
                if is_due and not plan.is_one_commit:
                    snapshot = self._storage.snapshot_at(self._commit(snapshot, plan))
                    plan.definition, plan.archived, stage_start = snapshot.definition, [], time.monotonic()
                else:
                    self._uncommitted[-1].spill()
        if self._uncommitted or plan.dropped or plan.archived or plan.definition is not snapshot.definition:
            self._commit(snapshot, plan)

    def _aggregate_all(self, plan: SyncPlan) -> Iterator[Aggregated]:
        """Yield each batch's rows. Its values are hashed like those before it, in case the dtypes differ."""
        definition = plan.definition
        for rows in plan.reused:
            definition = definition.widened(rows.definition)
        cluster = ClusterReader(self._client, plan.batches, self._expressions) if self._client else None
        for batch in plan.batches:
            from_cluster = cluster.next_result(definition) if cluster else None
            aggregated = from_cluster or batch.aggregate(self._expressions, definition)
            definition = definition.widened(aggregated.definition)
            yield aggregated

    def _add(self, plan: SyncPlan, batch: FileBatch, aggregated: Aggregated) -> None:
        others = f" and {len(batch.files) - 1:,} more" if len(batch.files) > 1 else ""
        for message in aggregated.warnings:
            warn_user(f"{batch.files[0].name}{others}: {message}")
        self._uncommitted.append(NewRows(aggregated, {file.name: plan.origins[file.name] for file in batch.files}))

    def _commit(self, snapshot: Snapshot, plan: SyncPlan) -> int:
        has_rows = plan.keeps_listed_rows or any(rows.sources.get_column(ROWS).sum() for rows in self._uncommitted)
        if plan.dropped and not has_rows:
            raise SketchError(f"no file in {self._source!r} has any rows; to empty the cube, call drop for each source")
        version = write(snapshot, plan.definition, self._uncommitted, plan.dropped, plan.archived)
        self._actions |= dict.fromkeys(plan.dropped, "dropped")
        for name in (name for rows in self._uncommitted for name in rows.origins):
            self._actions.setdefault(name, "replaced" if name in plan.held else "added")
        self._uncommitted = []
        return version
