"""An aggregation that takes batches of any source, and gives the same result whichever they come from.

A column without values has a dtype that a reader guessed, and a step such as `fill_null(0)` turns that guess into
values. So until such a column has had a value, the rows are kept; if its dtype then differs, they are taken in again.
"""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import polars as pl

from polars_sketch.columns.buffers import own_copy
from polars_sketch.core.errors import SketchError
from polars_sketch.stream.aggregation import Aggregation, Snapshot
from polars_sketch.stream.all_null_columns import completed
from polars_sketch.stream.guess_checks import GuessChecks, check_lost_guess
from polars_sketch.stream.input_checks import DtypesMet, Warn, warn_user
from polars_sketch.stream.planning.batch_planner import BatchPlanner, DtypeConfidence, KnownDtypes, updated_dtypes
from polars_sketch.stream.planning.plan import Plan, ResultColumns
from polars_sketch.stream.reading import parts_of
from polars_sketch.stream.sources.morsels import Morsel
from polars_sketch.stream.sources.source_batch import SourceBatch, rows_of

T = TypeVar("T")

HISTORY_BYTES = 1 << 26
_LEAST_BYTES = 1 << 16  # What even a tiny batch counts as, since each takes time to go through again.


class _Batch(NamedTuple):
    """Rows in the history, and the columns whose dtype was a guess."""

    schema: pl.Schema
    rows: pl.DataFrame
    guessed: tuple[str, ...]


class _Kept(NamedTuple):
    """An intake's state apart from the aggregation. It is replaced and never changed, so undoing is simple."""

    known: KnownDtypes
    guesses: dict[str, Any]  # The dtype that each column is taken for, as long as that is a guess and matters.
    # All that has come since the first guess, and the state before it. None without guesses, and once it is too large.
    history: tuple[Snapshot | pl.DataFrame | _Batch, ...] | None = None
    history_bytes: float = 0
    # Stored results whose columns cannot be matched to the selectors until a batch shows the input's.
    unmatched: tuple[pl.DataFrame, ...] = ()


class Ingester:
    """Feeds batches and stored results to an aggregation. It is not thread-safe.

    `known` has dtypes of columns that were found out beforehand, and `met` those of the builders' inputs.
    """

    def __init__(
        self,
        planner: BatchPlanner,
        warn: Warn = warn_user,
        known: KnownDtypes | None = None,
        met: DtypesMet | None = None,
    ) -> None:
        self._planner, self._warn, self._met = planner, warn, met
        self._guess_checks = GuessChecks(planner)
        self._kept = _Kept(known or {}, {})
        self.aggregation: Aggregation | None = None
        self.waiting_since: float | None = None  # By `time.monotonic`, while it waits for a source.

    @property
    def unmatched(self) -> tuple[pl.DataFrame, ...]:
        return self._kept.unmatched

    def update(self, batch: Any) -> None:
        # An error's traceback would keep the source's query waiting, with its memory.
        with contextlib.closing(parts_of(batch, self._planner, self._kept.known, self._warn)) as parts:
            for (plan, guessed), run in itertools.groupby(self._waited_for(parts), self._plan_for):
                self._revise_guesses(plan, guessed)
                self._for(plan.layout).update(piece for part in run for piece in self._pieces(part, plan, guessed))

    def merge(self, stored: pl.DataFrame, layout: ResultColumns | None) -> None:
        """Take in a stored result. Without a layout, it is set aside until the first batch has given one."""
        if layout is None:
            self._kept = self._kept._replace(unmatched=(*self.unmatched, own_copy(stored)))
            return
        _merge(self._for(layout), stored)
        self._remember(stored, lambda copied: copied)

    def guesses_in_sketches(self) -> dict[str, str]:
        """The columns that keep a result from being stored until they have had a value, each with the reason."""
        assert self.aggregation is not None
        return self._guess_checks.errors(self._kept.known, self._kept.guesses, self.aggregation.met)

    def columns_with_values(self) -> set[str]:
        return {name for name, known in self._kept.known.items() if known.evidence > DtypeConfidence.VOID}

    def checkpoint(self) -> Callable[[], None]:
        """In constant time, a function that undoes all later calls. If it is interrupted, it can be called again."""
        aggregation, kept = self.aggregation, self._kept
        undo_aggregation = None if aggregation is None else aggregation.checkpoint()

        def undo() -> None:
            if undo_aggregation is not None:
                undo_aggregation()
            self.aggregation, self._kept, self.waiting_since = aggregation, kept, None

        return undo

    def saved(self) -> tuple[Any, ...]:
        """The arguments from which `restored` makes a copy. They pickle, and share nothing that changes."""
        return self._planner, self._kept, None if self.aggregation is None else self.aggregation.snapshot()

    @staticmethod
    def restored(planner: BatchPlanner, kept: _Kept, held: Snapshot | None) -> "Ingester":
        intake = Ingester(planner)
        intake._kept = kept
        intake.aggregation = None if held is None else Aggregation.resumed(held)
        return intake

    def _plan_for(self, part: SourceBatch) -> tuple[Plan, tuple[str, ...]]:
        """The plan, and the columns whose dtype is a guess that can change what it gives."""
        known = updated_dtypes(self._kept.known, part.schema, part.is_all_null)
        self._check_selectors(part.schema, known)
        self._kept = self._kept._replace(known=known)
        retyped = {name: known[name].dtype for name, dtype in part.schema.items() if known[name].dtype != dtype}
        guessed = tuple(name for name in part.schema if known[name].evidence < DtypeConfidence.VALUES)
        plan = self._planner.plan(pl.Schema({**part.schema, **retyped}) if retyped else part.schema, guessed)
        return plan, tuple(name for name in guessed if self._planner.has_selectors or name in plan.computed_from)

    def _check_selectors(self, schema: pl.Schema, known: KnownDtypes) -> None:
        """Warn of a column whose dtype has changed such that a selector picks it in only some batches."""
        earlier = self._kept.known
        if known is earlier or not self._planner.has_selectors:
            return
        for name in filter(earlier.__contains__, schema):
            (evidence, old), new = earlier[name], known[name].dtype
            is_changed = evidence == DtypeConfidence.VALUES and old != new
            if is_changed and not self._planner.picks_alike(pl.Schema({**schema, name: new}), {name: old}):
                self._warn(
                    f"column {name!r} has come both as {old} and as {new}, and a selector picks only one of those. "
                    "Cast every batch to one dtype, or give the reader a schema"
                )

    def _pieces(self, part: SourceBatch, plan: Plan, guessed: tuple[str, ...]) -> Iterator[Morsel]:
        if self._kept.history is not None:
            read = [name for name in self._planner.reads(plan.input) if not part.is_all_null(name)]
            rows = rows_of({name: part.rows.get_column(name) for name in read}, part.rows.height)
            self._remember(rows, lambda copied: _Batch(plan.input, copied, guessed))
        if part.computed_by is plan:
            return iter([plan.morsel_of(part.rows)])
        return self._waited_for(plan.batches(part.as_frame(plan.input)))

    def _revise_guesses(self, plan: Plan, guessed: tuple[str, ...]) -> None:
        """If an earlier guess has proved wrong, take in the history again, if that is still there.

        Then note the present guesses. The history starts with the first guess, and is dropped with the last.
        """
        earlier, history = self._kept.guesses, self._kept.history
        now = {name: plan.input.get(name, earlier.get(name)) for name in (*earlier, *guessed)}
        wrong = [name for name, dtype in earlier.items() if now[name] != dtype]
        if wrong and history is not None:
            self._replay(history, now)
        if history is None:
            for name in plan.computed_from.intersection(wrong):
                check_lost_guess(self._planner, plan, name, earlier[name], self._warn)
        guesses = {name: dtype for name, dtype in now.items() if name in guessed or name not in plan.input}
        self._kept = self._kept._replace(guesses=guesses, history=self._kept.history if guesses else None)
        if guesses and not earlier:
            before = (*self.unmatched,) if self.aggregation is None else (self.aggregation.snapshot(),)
            size = sum((one.frame if isinstance(one, Snapshot) else one).estimated_size() for one in before)
            self._kept = self._kept._replace(history=before, history_bytes=size)

    def _remember(self, rows: pl.DataFrame, entry: Callable[[pl.DataFrame], pl.DataFrame | _Batch]) -> None:
        """If there is a history, add what `entry` makes of a copy of the rows. Drop it if it cannot take them."""
        if (history := self._kept.history) is not None:
            size = self._kept.history_bytes + max(rows.estimated_size(), _LEAST_BYTES)
            fits = size <= HISTORY_BYTES and pl.Object not in rows.dtypes
            self._kept = self._kept._replace(
                history=(*history, entry(own_copy(rows))) if fits else None, history_bytes=size
            )

    def _replay(self, history: tuple[Snapshot | pl.DataFrame | _Batch, ...], dtypes: dict[str, Any]) -> None:
        """Build the aggregation anew from the history, with these dtypes in place of the guessed ones."""
        self.aggregation = None
        for entry in history:
            if isinstance(entry, Snapshot):
                self.aggregation = Aggregation.resumed(entry, self._warn)
            elif isinstance(entry, _Batch):
                own = entry.rows.schema  # It lacks the columns that have no value.
                revised = {
                    name: completed(own.get(name, pl.Null), dtypes[name]) for name in entry.guessed if name in dtypes
                }
                schema = pl.Schema({**entry.schema, **revised})
                plan = self._planner.plan(schema)
                self._for(plan.layout).update(plan.batches(SourceBatch.of(entry.rows).as_frame(schema)))
            elif self.aggregation is None:
                self._kept = self._kept._replace(unmatched=(*self.unmatched, entry))
            else:
                _merge(self.aggregation, entry)

    def _for(self, layout: ResultColumns) -> Aggregation:
        """The aggregation, which is made on first use. Raises if it has another layout."""
        if self.aggregation is None:
            self.aggregation = Aggregation(layout, self._warn, self._met)
            for stored in self.unmatched:
                _merge(self.aggregation, stored)
            self._kept = self._kept._replace(unmatched=())
        if layout != self.aggregation.layout:
            raise SketchError(
                f"this batch gives the columns {layout.names}, and earlier ones {self.aggregation.layout.names}"
            )
        return self.aggregation

    def _waited_for(self, items: Iterator[T]) -> Iterator[T]:
        """The same items, with `waiting_since` set for as long as each takes to come."""
        self.waiting_since = time.monotonic()
        for item in items:
            self.waiting_since = None
            yield item
            del item
            self.waiting_since = time.monotonic()
        self.waiting_since = None


def _merge(aggregation: Aggregation, stored: pl.DataFrame) -> None:
    if set(stored.columns) != set(aggregation.layout.names):
        raise SketchError(f"expected a stored result with the columns {aggregation.layout.names}, got {stored.columns}")
    aggregation.merge(stored)
