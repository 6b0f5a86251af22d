"""`Accumulator`: an aggregation that takes more batches at any time, and can resume from a stored result."""

import copy
import itertools
from functools import partial
from typing import Any

import polars as pl

from polars_sketch.batch.reading import are_all_valid
from polars_sketch.columns.buffers import spans_of
from polars_sketch.core.errors import SketchError
from polars_sketch.stream.aggregation import Aggregation
from polars_sketch.stream.group_by import Exprs
from polars_sketch.stream.ingester import Ingester
from polars_sketch.stream.planning.arguments import parse_expressions, parse_keys
from polars_sketch.stream.planning.batch_planner import BatchPlanner
from polars_sketch.stream.planning.names import single_name
from polars_sketch.stream.planning.operations import RESUMABLE, Builtin
from polars_sketch.stream.planning.plan import ResultColumns
from polars_sketch.stream.planning.query import parse_resumable
from polars_sketch.stream.sources.foreign import describe_type
from polars_sketch.stream.transactions import Transactions


class Accumulator:
    """An aggregation over a stream of any length, which you update batch by batch.

    A call that fails leaves the state unchanged. A call that is interrupted, as by Ctrl-C, takes effect either
    completely or not at all. Calls from several threads run one at a time. A copy or a pickle is independent of the
    original. To keep the state across releases of this package, store `result()` and not a pickle.

    Parameters
    ----------
    *aggs, **named
        The aggregations, as for `sketch.group_by(...).agg`. They must be resumable from a stored result, which rules
        out `min_by`, `max_by`, and any step after an aggregation, such as `estimate`. In place of `mean`, `var` and
        `std`, use `sketch.stats`.
    by
        The keys to group by: a column name, an expression or a list of them. Without keys, the result has one row.

    Examples
    --------
    >>> totals = sketch.Accumulator(sketch.hll("user"), pl.len(), by="day")
    >>> totals.update(pl.DataFrame({"day": [1, 1], "user": ["ann", "bo"]}))
    >>> resumed = sketch.Accumulator(sketch.hll("user"), pl.len(), by="day")
    >>> resumed.merge(totals.result())
    >>> resumed.update(pl.DataFrame({"day": [1, 2], "user": ["ann", "cy"]}))
    >>> resumed.result().with_columns(sketch.estimate("user")).rows()
    [(1, 2.0, 3), (2, 1.0, 1)]
    """

    def __init__(self, *aggs: Exprs, by: Exprs | None = None, **named: pl.Expr) -> None:
        self._keys = parse_keys(by)
        self._aggs = parse_resumable(parse_expressions(aggs, named))
        if not self._aggs:
            raise SketchError(f"nothing to aggregate; pass any of {RESUMABLE}")
        # The output name of each key and aggregation. It is None for an expression that can have several outputs.
        self._output_names = [single_name(expr) for expr in [*self._keys, *(agg.expr for agg in self._aggs)]]
        self._transactions = Transactions(Ingester(BatchPlanner(self._keys, self._aggs)))

    def update(self, batch: Any) -> None:
        """Add the rows of a DataFrame, a LazyFrame, a pandas DataFrame or any Arrow stream.

        On average, the time that a call takes depends on the number of new rows, and not on the size of the state.
        """
        self._transactions.run(lambda ingester: ingester.update(batch))

    def merge(self, stored_result: pl.DataFrame | pl.LazyFrame) -> None:
        """Add an earlier `result()`, from this Accumulator or from another with the same keys and aggregations."""
        if not isinstance(stored_result, pl.DataFrame | pl.LazyFrame):
            raise SketchError(f"expected a stored result as a Polars DataFrame, got {describe_type(stored_result)}")
        stored = stored_result.lazy().collect()
        if stored.is_empty() or (None in self._output_names and stored.equals(self._empty_result())):
            return
        self._transactions.run(partial(self._merge, stored))

    def result(self) -> pl.DataFrame:
        """Return one row for each group so far, in the order of the groups' first rows. You can go on updating."""
        return self._transactions.run(self._result)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_transactions": self._transactions.run(Ingester.saved)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _transactions=Transactions(Ingester.restored(*state["_transactions"])))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Accumulator":
        # The expressions can be shared, as they are immutable. Deep-copying would pickle them, which can fail if they
        # hold a Python function.
        return copy.copy(self)

    def _merge(self, stored: pl.DataFrame, ingester: Ingester) -> None:
        result_columns = (
            ingester.aggregation.result_columns if ingester.aggregation else self._match_columns(stored.columns)
        )
        if result_columns is None:
            self._check_pending_result(stored)
        ingester.merge(stored, result_columns)

    def _result(self, ingester: Ingester) -> pl.DataFrame:
        if ingester.aggregation:
            if errors := ingester.guess_errors():
                raise SketchError(next(iter(errors.values())))
            return ingester.aggregation.result()
        if len(ingester.pending_results) > 1:
            raise SketchError(
                "cannot tell which stored columns belong to which selector before a batch shows the input's "
                "columns; update with one first, even an empty one, or give each aggregation one column"
            )
        return ingester.pending_results[0].clone() if ingester.pending_results else self._empty_result()

    def _match_columns(self, columns: list[str]) -> ResultColumns | None:
        """Work out which of a stored result's columns belong to which key or aggregation.

        Return None if more than one expression can have several outputs, because the names alone cannot tell then.
        """
        names = self._output_names
        if names.count(None) > 1:
            return None
        columns_per_expr = [
            [name] if name is not None else [column for column in columns if column not in names] for name in names
        ]
        keys = columns_per_expr[: len(self._keys)]
        outputs = zip(columns_per_expr[len(self._keys) :], self._aggs, strict=True)
        return ResultColumns(
            tuple(itertools.chain(*keys)), {name: agg.operation for agg_columns, agg in outputs for name in agg_columns}
        )

    def _check_pending_result(self, stored: pl.DataFrame) -> None:
        """Raise if a stored result cannot come from these aggregations, whichever columns the selectors match."""
        missing = [name for name in self._output_names if name is not None and name not in stored.columns]
        sketch_outputs = sum(not isinstance(agg.operation, Builtin) for agg in self._aggs)
        sketch_columns = sum(column.dtype == pl.Binary and are_all_valid(spans_of(column)) for column in stored)
        if missing or sketch_columns < sketch_outputs or stored.width < len(self._output_names):
            raise SketchError(f"the stored columns {stored.columns} are not a sound result of these aggregations")

    def _empty_result(self) -> pl.DataFrame:
        """Return the result before any batch.

        Keys, sums and extremes have the dtype Null, and selectors match nothing.
        """
        result_columns = self._match_columns([]) or ResultColumns((), {})
        return Aggregation(result_columns).result().head(0 if self._keys else 1)
