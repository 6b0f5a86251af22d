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
from polars_sketch.stream.planning.arguments import keys_in, parse_expressions
from polars_sketch.stream.planning.batch_planner import BatchPlanner
from polars_sketch.stream.planning.names import single_name
from polars_sketch.stream.planning.operations import RESUMABLE, Builtin
from polars_sketch.stream.planning.plan import ResultColumns
from polars_sketch.stream.planning.query import parse_resumable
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
        self._aggs = parse_resumable(parse_expressions(aggs, named))
        if not self._aggs:
            raise SketchError(f"nothing to aggregate; pass any of {RESUMABLE}")
        # The name of each key's and aggregation's column; None where it has several.
        self._output_names = [single_name(expr) for expr in [*self._keys, *(agg.expr for agg in self._aggs)]]
        self._transactions = Transactions(Ingester(BatchPlanner(self._keys, self._aggs)))

    def update(self, batch: Any) -> None:
        """Add the rows of a DataFrame, a LazyFrame or any Arrow stream, at a cost that follows their number."""
        self._transactions.run(lambda ingester: ingester.update(batch))

    def merge(self, stored_result: pl.DataFrame | pl.LazyFrame) -> None:
        """Add an earlier `result()`, of this or another Accumulator with the same keys and aggregations."""
        if not isinstance(stored_result, pl.DataFrame | pl.LazyFrame):
            raise SketchError(f"expected a stored result as a Polars DataFrame, got {described(stored_result)}")
        stored = stored_result.lazy().collect()
        if stored.is_empty() or (None in self._output_names and stored.equals(self._empty_result())):
            return
        self._transactions.run(partial(self._merge, stored))

    def result(self) -> pl.DataFrame:
        """One row for each group so far, in the order of their first rows. The stream may go on."""
        return self._transactions.run(self._result)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_transactions": self._transactions.run(Ingester.saved)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _transactions=Transactions(Ingester.restored(*state["_transactions"])))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Accumulator":
        return copy.copy(self)  # Expressions never change, and one that holds a Python function may not pickle.

    def _merge(self, stored: pl.DataFrame, ingester: Ingester) -> None:
        result_columns = (
            ingester.aggregation.result_columns if ingester.aggregation else self._match_columns(stored.columns)
        )
        if result_columns is None:
            self._check_unmatched(stored)
        ingester.merge(stored, result_columns)

    def _result(self, ingester: Ingester) -> pl.DataFrame:
        if ingester.aggregation:
            if errors := ingester.guess_errors():
                raise SketchError(next(iter(errors.values())))
            return ingester.aggregation.result()
        if len(ingester.unmatched) > 1:
            raise SketchError(
                "cannot tell which stored columns belong to which selector before a batch shows the input's "
                "columns; update with one first, even an empty one, or give each aggregation one column"
            )
        return ingester.unmatched[0].clone() if ingester.unmatched else self._empty_result()

    def _match_columns(self, columns: list[str]) -> ResultColumns | None:
        """Match a result's columns to the expressions, which works if at most one has several outputs."""
        names = self._output_names
        if names.count(None) > 1:
            return None
        columns_per_expr = [
            [name] if name is not None else [column for column in columns if column not in names] for name in names
        ]
        keys, outputs = (
            columns_per_expr[: len(self._keys)],
            zip(columns_per_expr[len(self._keys) :], self._aggs, strict=True),
        )
        return ResultColumns(
            tuple(itertools.chain(*keys)), {name: agg.operation for agg_columns, agg in outputs for name in agg_columns}
        )

    def _check_unmatched(self, stored: pl.DataFrame) -> None:
        """Refuse a stored result that cannot be ours, as far as that shows without knowing what the selectors pick."""
        missing = [name for name in self._output_names if name is not None and name not in stored.columns]
        sketch_outputs = sum(not isinstance(agg.operation, Builtin) for agg in self._aggs)
        sketch_columns = sum(column.dtype == pl.Binary and holds_sketches(spans_of(column)) for column in stored)
        if missing or sketch_columns < sketch_outputs or stored.width < len(self._output_names):
            raise SketchError(f"the stored columns {stored.columns} are not a sound result of these aggregations")

    def _empty_result(self) -> pl.DataFrame:
        """The result before any batch, when keys, sums and extremes have no dtype yet and selectors match nothing."""
        result_columns = self._match_columns([]) or ResultColumns((), {})
        return Aggregation(result_columns).result().head(0 if self._keys else 1)
