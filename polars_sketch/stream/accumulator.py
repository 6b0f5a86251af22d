"""An aggregation that stays open."""

import copy
import itertools
from functools import partial
from typing import Any

import polars as pl

from polars_sketch.batch.reading import holds_sketches
from polars_sketch.columns.buffers import spans_of
from polars_sketch.core.errors import SketchError
from polars_sketch.stream.aggregation import Aggregation
from polars_sketch.stream.group_by import Exprs
from polars_sketch.stream.ingester import Ingester
from polars_sketch.stream.planning.arguments import expressions, keys_in
from polars_sketch.stream.planning.batch_planner import BatchPlanner
from polars_sketch.stream.planning.names import single_name
from polars_sketch.stream.planning.operations import RESUMABLE, Builtin
from polars_sketch.stream.planning.plan import ResultColumns
from polars_sketch.stream.planning.query import resumable
from polars_sketch.stream.sources.foreign import described
from polars_sketch.stream.transactions import Transactions


class Accumulator:
    """Aggregate an endless stream, batch by batch.

    A call that fails leaves the state as it was, and one that is interrupted as it was or as it would have been.
    Calls from several threads take turns. A copy or a pickle is independent of the original. To keep the state
    across releases, store `result()`.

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
        self._keys = keys_in(by)
        self._aggs = resumable(expressions(aggs, named))
        if not self._aggs:
            raise SketchError(f"nothing to aggregate; pass any of {RESUMABLE}")
        # The name of each key's and aggregation's column; None where it has several.
        self._names = [single_name(expr) for expr in [*self._keys, *(agg.expr for agg in self._aggs)]]
        self._turns = Transactions(Ingester(BatchPlanner(self._keys, self._aggs)))

    def update(self, batch: Any) -> None:
        """Add the rows of a DataFrame, a LazyFrame or any Arrow stream, at a cost that follows their number."""
        self._turns.take(lambda intake: intake.update(batch))

    def merge(self, stored_result: pl.DataFrame | pl.LazyFrame) -> None:
        """Add an earlier `result()`, of this or another Accumulator with the same keys and aggregations."""
        if not isinstance(stored_result, pl.DataFrame | pl.LazyFrame):
            raise SketchError(f"expected a stored result as a Polars DataFrame, got {described(stored_result)}")
        stored = stored_result.lazy().collect()
        if stored.is_empty() or (None in self._names and stored.equals(self._result_of_nothing())):
            return
        self._turns.take(partial(self._merge, stored))

    def result(self) -> pl.DataFrame:
        """One row for each group so far, in the order of their first rows. The stream may go on."""
        return self._turns.take(self._result)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_turns": self._turns.take(Ingester.saved)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _turns=Transactions(Ingester.restored(*state["_turns"])))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Accumulator":
        return copy.copy(self)  # Expressions never change, and one that holds a Python function may not pickle.

    def _merge(self, stored: pl.DataFrame, intake: Ingester) -> None:
        layout = intake.aggregation.layout if intake.aggregation else self._layout_of(stored.columns)
        if layout is None:
            self._check_unmatched(stored)
        intake.merge(stored, layout)

    def _result(self, intake: Ingester) -> pl.DataFrame:
        if intake.aggregation:
            for reason in intake.guesses_in_sketches().values():
                raise SketchError(reason)
            return intake.aggregation.result()
        if len(intake.unmatched) > 1:
            raise SketchError(
                "cannot tell which stored columns belong to which selector before a batch shows the input's "
                "columns; update with one first, even an empty one, or give each aggregation one column"
            )
        return intake.unmatched[0].clone() if intake.unmatched else self._result_of_nothing()

    def _layout_of(self, columns: list[str]) -> ResultColumns | None:
        """Match a result's columns to the expressions, which works if at most one has several outputs."""
        names = self._names
        if names.count(None) > 1:
            return None
        each = [[name] if name is not None else [other for other in columns if other not in names] for name in names]
        keys, outputs = each[: len(self._keys)], zip(each[len(self._keys) :], self._aggs, strict=True)
        return ResultColumns(
            tuple(itertools.chain(*keys)), {name: agg.operation for own, agg in outputs for name in own}
        )

    def _check_unmatched(self, stored: pl.DataFrame) -> None:
        """Refuse a stored result that cannot be ours, as far as that shows without knowing what the selectors pick."""
        missing = [name for name in self._names if name is not None and name not in stored.columns]
        sketched = sum(not isinstance(agg.operation, Builtin) for agg in self._aggs)
        sound = sum(one.dtype == pl.Binary and holds_sketches(spans_of(one)) for one in stored)
        if missing or sound < sketched or stored.width < len(self._names):
            raise SketchError(f"the stored columns {stored.columns} are not a sound result of these aggregations")

    def _result_of_nothing(self) -> pl.DataFrame:
        """The result before any batch, when keys, sums and extremes have no dtype yet and selectors match nothing."""
        layout = self._layout_of([]) or ResultColumns((), {})
        return Aggregation(layout).result().head(0 if self._keys else 1)
