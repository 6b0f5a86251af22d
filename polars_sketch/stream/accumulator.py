"""An aggregation that stays open."""

import contextlib
import copy
import itertools
import threading
from collections.abc import Iterator
from typing import Any

import polars as pl

from polars_sketch.batch.reading import holds_sketches
from polars_sketch.columns.buffers import spans_of
from polars_sketch.core.errors import SketchError
from polars_sketch.stream.aggregation import Aggregation
from polars_sketch.stream.group_by import Exprs
from polars_sketch.stream.planning.operations import RESUMABLE, Plain, expressions
from polars_sketch.stream.planning.parts import plan_for_part, void_columns
from polars_sketch.stream.planning.plan import AnyFrame, Layout, Plan
from polars_sketch.stream.planning.query import resumable
from polars_sketch.stream.sources.foreign import described


class Accumulator:
    """Aggregate an endless stream, batch by batch.

    A call that fails leaves the state as it was, and calls from several threads are safe. A copy or a
    pickle is independent of the original. To keep the state across releases, store `result()`.

    Parameters
    ----------
    *aggs, **named
        What `sketch.group_by(...).agg` takes, as far as a stored result can be resumed: not `mean`, `var` or `std`,
        and no step after an aggregation, such as `estimate`.
    by
        Keys: a name, an expression or a list of them. With none, the result has one row.

    Examples
    --------
    >>> live = sketch.Accumulator(sketch.hll("user"), pl.len(), by="day")
    >>> live.update(pl.DataFrame({"day": [1, 1], "user": ["ann", "bo"]}))
    >>> resumed = sketch.Accumulator(sketch.hll("user"), pl.len(), by="day")
    >>> resumed.merge(live.result())
    >>> resumed.update(pl.DataFrame({"day": [1, 2], "user": ["ann", "cy"]}))
    >>> resumed.result().with_columns(sketch.estimate("user")).rows()
    [(1, 2.0, 3), (2, 1.0, 1)]
    """

    def __init__(self, *aggs: Exprs, by: Exprs | None = None, **named: pl.Expr) -> None:
        self._keys = expressions([] if by is None else [by], {})
        self._aggs = resumable(expressions(aggs, named))
        if not self._aggs:
            raise SketchError(f"nothing to aggregate; pass any of {RESUMABLE}")
        # The name of each key's and aggregation's column; None where it has several.
        self._names = [_single_name(expr) for expr in [*self._keys, *(agg.expr for agg in self._aggs)]]
        self._lock = threading.Lock()
        self._last_plan: tuple[pl.Schema, Plan] | None = None
        self._aggregation: Aggregation | None = None
        # Stored results whose columns cannot be matched to the selectors until a batch shows the input's.
        self._unmatched: list[pl.DataFrame] = []

    def update(self, batch: Any) -> None:
        """Add the rows of a DataFrame, a LazyFrame or any Arrow stream, at a cost that follows their number."""
        if isinstance(batch, pl.DataFrame | pl.LazyFrame):
            plan, frame = plan_for_part(self._with_known_dtypes(batch), self._plan_for)
            batches = plan.batches(frame)
        else:
            from polars_sketch.stream.sources.arrow import ArrowSource  # Only this needs PyArrow, which is large.

            source = ArrowSource(batch)
            plan = self._plan_for(source.schema)
            batches = (rows for frame in source.frames(plan.reads) for rows in plan.batches(frame))
        with self._lock, self._changing(plan.layout) as aggregation:
            aggregation.update(batches)

    def merge(self, stored_result: pl.DataFrame | pl.LazyFrame) -> None:
        """Add an earlier `result()`, of this or another Accumulator with the same keys and aggregations."""
        if not isinstance(stored_result, pl.DataFrame | pl.LazyFrame):
            raise SketchError(f"expected a stored result as a Polars DataFrame, got {described(stored_result)}")
        stored = stored_result.lazy().collect()
        if stored.is_empty() or (None in self._names and stored.equals(self._result_of_nothing())):
            return
        with self._lock:
            layout = self._aggregation.layout if self._aggregation else self._layout_of(stored.columns)
            if layout is None:
                self._check_unmatched(stored)
                self._unmatched.append(stored)
                return
            with self._changing(layout) as aggregation:
                _merge(aggregation, stored)

    def result(self) -> pl.DataFrame:
        """One row for each group so far, in the order of their first rows. The stream may go on."""
        with self._lock:
            if self._aggregation:
                return self._aggregation.result()
            if len(self._unmatched) > 1:
                raise SketchError(
                    "cannot tell which stored columns belong to which selector before a batch shows the input's "
                    "columns; update with one first, even an empty one, or give each aggregation one column"
                )
            return self._unmatched[0].clone() if self._unmatched else self._result_of_nothing()

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            held = self._aggregation.snapshot() if self._aggregation else None
            return {**vars(self), "_lock": None, "_last_plan": None, "_aggregation": held}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock(), _unmatched=list(state["_unmatched"]))
        if (held := state["_aggregation"]) is not None:
            self._aggregation = Aggregation(held.layout)
            self._aggregation.merge(held.frame, held.dtypes)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Accumulator":
        return copy.copy(self)  # Expressions never change, and one that holds a Python function may not pickle.

    def _with_known_dtypes(self, batch: AnyFrame) -> AnyFrame:
        """Give the columns that have no value their last dtype, in place of the one that a reader guessed."""
        last = self._last_plan
        if last is None or (schema := batch.collect_schema()) == last[0]:
            return batch
        known = {name: dtype for name, dtype in last[0].items() if dtype not in (pl.Null, pl.Object)}
        changed = [name for name, dtype in schema.items() if known.get(name, dtype) != dtype]
        if isinstance(batch, pl.LazyFrame):  # Looking costs a scan, so look only at what a reader guesses.
            changed = [name for name in changed if schema[name] in (pl.String, pl.Null)]
        return batch.with_columns(pl.lit(None, known[name]).alias(name) for name in void_columns(batch, changed))

    def _plan_for(self, schema: pl.Schema) -> Plan:
        last = self._last_plan
        if last is None or last[0] != schema:
            last = self._last_plan = schema, Plan.for_part(schema, self._keys, self._aggs)
        return last[1]

    @contextlib.contextmanager
    def _changing(self, layout: Layout) -> Iterator[Aggregation]:
        aggregation = self._aggregation or Aggregation(layout)
        if layout != aggregation.layout:
            raise SketchError(
                f"this batch gives the columns {layout.names}, and earlier ones {aggregation.layout.names}"
            )
        with aggregation.all_or_nothing():
            for stored in self._unmatched:
                _merge(aggregation, stored)
            yield aggregation
        self._aggregation, self._unmatched = aggregation, []

    def _layout_of(self, columns: list[str]) -> Layout | None:
        """Match a result's columns to the expressions, which works if at most one has several outputs."""
        names = self._names
        if names.count(None) > 1:
            return None
        each = [[name] if name is not None else [other for other in columns if other not in names] for name in names]
        keys, outputs = each[: len(self._keys)], zip(each[len(self._keys) :], self._aggs, strict=True)
        return Layout(tuple(itertools.chain(*keys)), {name: agg.operation for own, agg in outputs for name in own})

    def _check_unmatched(self, stored: pl.DataFrame) -> None:
        """As much as can be told without the selectors' columns."""
        missing = [name for name in self._names if name is not None and name not in stored.columns]
        sketched = sum(not isinstance(agg.operation, Plain) for agg in self._aggs)
        sound = sum(one.dtype == pl.Binary and holds_sketches(spans_of(one)) for one in stored)
        if missing or sound < sketched or stored.width < len(self._names):
            raise SketchError(f"the stored columns {stored.columns} are not a sound result of these aggregations")

    def _result_of_nothing(self) -> pl.DataFrame:
        """Before any batch the dtypes of keys, sums and extremes are unknown, and selectors match nothing."""
        layout = self._layout_of([]) or Layout((), {})
        return Aggregation(layout).result().head(0 if self._keys else 1)


def _single_name(expr: pl.Expr) -> str | None:
    return None if expr.meta.has_multiple_outputs() else expr.meta.output_name(raise_if_undetermined=False)


def _merge(aggregation: Aggregation, stored: pl.DataFrame) -> None:
    if set(stored.columns) != set(aggregation.layout.names):
        raise SketchError(f"expected a stored result with the columns {aggregation.layout.names}, got {stored.columns}")
    aggregation.merge(stored)
