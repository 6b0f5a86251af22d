"""Passing batches from any source to an aggregation, so that the result does not depend on the source's dtypes.

The difficulty is a column that has been all-null so far. Its dtype is only a file reader's guess, but it can affect the
result: `fill_null(0)` gives the text "0" if the guess is String, and the number 0 if it is Int64. So while such a guess
can matter, the ingester keeps a copy of the incoming rows, called the history. If the column's first values have
another dtype, the history is aggregated again (replayed) with that dtype.
"""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import polars as pl

from polars_sketch.columns.buffers import deep_copy
from polars_sketch.core.errors import SketchError
from polars_sketch.stream.aggregation import Aggregation, Snapshot
from polars_sketch.stream.all_null_columns import fill_null_dtypes
from polars_sketch.stream.guess_checks import GuessChecks, check_guess_without_history
from polars_sketch.stream.input_checks import BuilderInputDtypes, Warn, warn_user
from polars_sketch.stream.planning.batch_planner import BatchPlanner, DtypeConfidence, KnownDtypes, update_known_dtypes
from polars_sketch.stream.planning.plan import Plan, ResultColumns
from polars_sketch.stream.reading import read_batches
from polars_sketch.stream.sources.morsels import Morsel
from polars_sketch.stream.sources.source_batch import SourceBatch, frame_with_height

T = TypeVar("T")

HISTORY_BYTES = 1 << 26  # A history that grows beyond this size is dropped.
_MIN_ENTRY_BYTES = 1 << 16  # Even a tiny batch counts as this size, because each batch takes time to replay.


class _HistoryBatch(NamedTuple):
    """A batch in the history, with the names of the columns whose dtype was a guess."""

    schema: pl.Schema
    rows: pl.DataFrame
    guessed_columns: tuple[str, ...]


class _Bookkeeping(NamedTuple):
    """An ingester's state apart from its aggregation. It is immutable, so a rollback only restores a reference."""

    known_dtypes: KnownDtypes
    guesses: dict[str, Any]  # The assumed dtype of each column whose dtype is still a guess and can affect the result.
    # The state before the first guess, followed by every batch and stored result since. It is None if there are no
    # guesses, or if `_add_to_history` has dropped it.
    history: tuple[Snapshot | pl.DataFrame | _HistoryBatch, ...] | None = None
    history_bytes: float = 0
    # Stored results that wait for the first batch. If the query has selectors, only the input's schema tells which
    # aggregation each stored column belongs to.
    pending_results: tuple[pl.DataFrame, ...] = ()


class Ingester:
    """Plans each batch, and passes batches and stored results to an `Aggregation`. It is not thread-safe.

    Dask passes `known_dtypes` and `seen_dtypes` so that all partitions hash equal values alike. `known_dtypes` has each
    input column's dtype, taken from all partitions. `seen_dtypes` has the dtypes of the values that each builder
    received in the partition that was aggregated first.
    """

    def __init__(
        self,
        planner: BatchPlanner,
        warn: Warn = warn_user,
        known_dtypes: KnownDtypes | None = None,
        seen_dtypes: BuilderInputDtypes | None = None,
    ) -> None:
        self._planner, self._warn, self._seen_dtypes = planner, warn, seen_dtypes
        self._guess_checks = GuessChecks(planner)
        self._bookkeeping = _Bookkeeping(known_dtypes or {}, {})
        self.aggregation: Aggregation | None = None
        # The `time.monotonic()` at which the current wait for the source began; None when not waiting.
        self.waiting_since: float | None = None

    @property
    def pending_results(self) -> tuple[pl.DataFrame, ...]:
        return self._bookkeeping.pending_results

    def update(self, source: Any) -> None:
        """Aggregate all rows of the source. Successive batches with the same plan go to the aggregation together."""
        # Otherwise an error's traceback would keep the source's query alive, along with its memory.
        with contextlib.closing(
            read_batches(source, self._planner, self._bookkeeping.known_dtypes, self._warn)
        ) as batches:
            for (plan, guessed_columns), same_plan_batches in itertools.groupby(
                self._track_waiting(batches), self._plan_for
            ):
                self._revise_guesses(plan, guessed_columns)
                self._aggregation_for(plan.result_columns).update(
                    morsel for batch in same_plan_batches for morsel in self._morsels_of(batch, plan, guessed_columns)
                )

    def merge(self, stored: pl.DataFrame, result_columns: ResultColumns | None) -> None:
        """Merge in a stored result.

        If `result_columns` is None, set the stored result aside until the first batch has been planned.
        """
        if result_columns is None:
            self._bookkeeping = self._bookkeeping._replace(pending_results=(*self.pending_results, deep_copy(stored)))
            return
        _merge_stored(self._aggregation_for(result_columns), stored)
        self._add_to_history(stored, lambda copied: copied)

    def guess_errors(self) -> dict[str, str]:
        """Return an error message for each all-null column whose guessed dtype makes the result unsafe to store."""
        assert self.aggregation is not None
        return self._guess_checks.errors(
            self._bookkeeping.known_dtypes, self._bookkeeping.guesses, self.aggregation.seen_dtypes
        )

    def columns_with_values(self) -> set[str]:
        """Return the names of the columns that have had at least one non-null value."""
        return {
            name
            for name, known_dtype in self._bookkeeping.known_dtypes.items()
            if known_dtype.confidence > DtypeConfidence.ALL_NULL
        }

    def checkpoint(self) -> Callable[[], None]:
        """Return a function that undoes everything done after this call. Taking the checkpoint costs constant time.

        If the rollback is interrupted, it can be called again.
        """
        aggregation, bookkeeping = self.aggregation, self._bookkeeping
        rollback_aggregation = None if aggregation is None else aggregation.checkpoint()

        def rollback() -> None:
            if rollback_aggregation is not None:
                rollback_aggregation()
            self.aggregation, self._bookkeeping, self.waiting_since = aggregation, bookkeeping, None

        return rollback

    def saved(self) -> tuple[Any, ...]:
        """Return the arguments from which `restored` makes a copy. They can be pickled, and share nothing mutable."""
        return self._planner, self._bookkeeping, None if self.aggregation is None else self.aggregation.snapshot()

    @staticmethod
    def restored(planner: BatchPlanner, bookkeeping: _Bookkeeping, snapshot: Snapshot | None) -> "Ingester":
        ingester = Ingester(planner)
        ingester._bookkeeping = bookkeeping
        ingester.aggregation = None if snapshot is None else Aggregation.from_snapshot(snapshot)
        return ingester

    def _plan_for(self, batch: SourceBatch) -> tuple[Plan, tuple[str, ...]]:
        """Update the known dtypes from a batch. Return its plan, and the columns whose guessed dtype can matter."""
        known_dtypes = update_known_dtypes(self._bookkeeping.known_dtypes, batch.schema, batch.is_all_null)
        self._check_selectors(batch.schema, known_dtypes)
        self._bookkeeping = self._bookkeeping._replace(known_dtypes=known_dtypes)
        retyped = {
            name: known_dtypes[name].dtype for name, dtype in batch.schema.items() if known_dtypes[name].dtype != dtype
        }
        guessed_columns = tuple(name for name in batch.schema if known_dtypes[name].confidence < DtypeConfidence.VALUES)
        plan = self._planner.plan(pl.Schema({**batch.schema, **retyped}) if retyped else batch.schema, guessed_columns)
        return plan, tuple(
            name for name in guessed_columns if self._planner.has_selectors or name in plan.computed_from
        )

    def _check_selectors(self, schema: pl.Schema, known_dtypes: KnownDtypes) -> None:
        """Warn if a column's dtype has changed in such a way that a selector matches it in only some batches."""
        earlier_dtypes = self._bookkeeping.known_dtypes
        if known_dtypes is earlier_dtypes or not self._planner.has_selectors:
            return
        for name in filter(earlier_dtypes.__contains__, schema):
            (confidence, old), new = earlier_dtypes[name], known_dtypes[name].dtype
            is_changed = confidence == DtypeConfidence.VALUES and old != new
            if is_changed and not self._planner.selectors_match_same_columns(
                pl.Schema({**schema, name: new}), {name: old}
            ):
                self._warn(
                    f"column {name!r} has come both as {old} and as {new}, and a selector picks only one of those. "
                    "Cast every batch to one dtype, or give the reader a schema"
                )

    def _morsels_of(self, batch: SourceBatch, plan: Plan, guessed_columns: tuple[str, ...]) -> Iterator[Morsel]:
        """Add the batch to the history, if one is kept. Return morsels of the keys and inputs that the plan needs."""
        if self._bookkeeping.history is not None:
            columns_read = [
                name for name in self._planner.columns_read(plan.input_schema) if not batch.is_all_null(name)
            ]
            rows = frame_with_height({name: batch.rows.get_column(name) for name in columns_read}, batch.rows.height)
            self._add_to_history(rows, lambda copied: _HistoryBatch(plan.input_schema, copied, guessed_columns))
        if batch.computed_by is plan:
            return iter([plan.morsel_of(batch.rows)])
        return self._track_waiting(plan.batches(batch.as_frame(plan.input_schema)))

    def _revise_guesses(self, plan: Plan, guessed_columns: tuple[str, ...]) -> None:
        """Correct any earlier guess that the new plan shows to be wrong, and record the current guesses.

        A wrong guess is corrected by replaying the history, or is reported if the history has been dropped. The history
        starts with the first guess, and is dropped when no guess remains.
        """
        earlier_guesses, history = self._bookkeeping.guesses, self._bookkeeping.history
        current_dtypes = {
            name: plan.input_schema.get(name, earlier_guesses.get(name))
            for name in (*earlier_guesses, *guessed_columns)
        }
        wrong_columns = [name for name, dtype in earlier_guesses.items() if current_dtypes[name] != dtype]
        if wrong_columns and history is not None:
            self._replay(history, current_dtypes)
        if history is None:
            for name in plan.computed_from.intersection(wrong_columns):
                check_guess_without_history(self._planner, plan, name, earlier_guesses[name], self._warn)
        guesses = {
            name: dtype
            for name, dtype in current_dtypes.items()
            if name in guessed_columns or name not in plan.input_schema
        }
        self._bookkeeping = self._bookkeeping._replace(
            guesses=guesses, history=self._bookkeeping.history if guesses else None
        )
        if guesses and not earlier_guesses:
            initial_entries = (*self.pending_results,) if self.aggregation is None else (self.aggregation.snapshot(),)
            size = sum(
                (entry.frame if isinstance(entry, Snapshot) else entry).estimated_size() for entry in initial_entries
            )
            self._bookkeeping = self._bookkeeping._replace(history=initial_entries, history_bytes=size)

    def _add_to_history(
        self, rows: pl.DataFrame, make_entry: Callable[[pl.DataFrame], pl.DataFrame | _HistoryBatch]
    ) -> None:
        """If there is a history, copy the rows and append `make_entry(copy)` to it.

        Drop the history instead if it would grow too large, or if the rows hold Objects, which cannot be copied.
        """
        if (history := self._bookkeeping.history) is not None:
            size = self._bookkeeping.history_bytes + max(rows.estimated_size(), _MIN_ENTRY_BYTES)
            fits = size <= HISTORY_BYTES and pl.Object not in rows.dtypes
            self._bookkeeping = self._bookkeeping._replace(
                history=(*history, make_entry(deep_copy(rows))) if fits else None, history_bytes=size
            )

    def _replay(self, history: tuple[Snapshot | pl.DataFrame | _HistoryBatch, ...], dtypes: dict[str, Any]) -> None:
        """Rebuild the aggregation from the history, with `dtypes` in place of the guessed dtypes."""
        self.aggregation = None
        for entry in history:
            if isinstance(entry, Snapshot):
                self.aggregation = Aggregation.from_snapshot(entry, self._warn)
            elif isinstance(entry, _HistoryBatch):
                row_schema = entry.rows.schema  # All-null columns were not copied, so they are missing here.
                revised = {
                    name: fill_null_dtypes(row_schema.get(name, pl.Null), dtypes[name])
                    for name in entry.guessed_columns
                    if name in dtypes
                }
                schema = pl.Schema({**entry.schema, **revised})
                plan = self._planner.plan(schema)
                self._aggregation_for(plan.result_columns).update(
                    plan.batches(SourceBatch.of(entry.rows).as_frame(schema))
                )
            elif self.aggregation is None:
                self._bookkeeping = self._bookkeeping._replace(pending_results=(*self.pending_results, entry))
            else:
                _merge_stored(self.aggregation, entry)

    def _aggregation_for(self, result_columns: ResultColumns) -> Aggregation:
        """Return the aggregation, creating it on first use. Raise if it was created with other `result_columns`."""
        if self.aggregation is None:
            self.aggregation = Aggregation(result_columns, self._warn, self._seen_dtypes)
            for stored in self.pending_results:
                _merge_stored(self.aggregation, stored)
            self._bookkeeping = self._bookkeeping._replace(pending_results=())
        if result_columns != self.aggregation.result_columns:
            raise SketchError(
                f"this batch gives the columns {result_columns.names}, "
                f"and earlier ones {self.aggregation.result_columns.names}"
            )
        return self.aggregation

    def _track_waiting(self, items: Iterator[T]) -> Iterator[T]:
        """Yield the same items, and keep `waiting_since` set while waiting for each of them."""
        self.waiting_since = time.monotonic()
        for item in items:
            self.waiting_since = None
            yield item
            del item
            self.waiting_since = time.monotonic()
        self.waiting_since = None


def _merge_stored(aggregation: Aggregation, stored: pl.DataFrame) -> None:
    if set(stored.columns) != set(aggregation.result_columns.names):
        raise SketchError(
            f"expected a stored result with the columns {aggregation.result_columns.names}, got {stored.columns}"
        )
    aggregation.merge(stored)
