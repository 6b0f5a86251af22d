"""From keys and aggregations, for one input schema, to the columns that have to be read."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.core.threads import TASK_ROWS
from polars_sketch.stream.operations import SUPPORTED, Operation, Parsed, without_filters

_HIDDEN = "\x1fsketch"


@dataclass(frozen=True)
class Layout:
    """The names of a result's columns, and what makes each."""

    keys: tuple[str, ...]
    outputs: dict[str, Operation]

    @property
    def names(self) -> list[str]:
        return [*self.keys, *self.outputs]


class Plan:
    def __init__(self, schema: pl.Schema, keys: Sequence[pl.Expr], aggs: Sequence[Parsed]) -> None:
        if not keys and not aggs:
            raise SketchError(f"nothing to aggregate; pass any of {SUPPORTED}")
        self._schema, self._blank, self._keys = schema, pl.LazyFrame(schema=schema), keys
        self._computed: list[pl.Expr] = []
        self._selected: list[pl.Expr] = []
        key_names = [name for key in keys for name in self._add_key(key)]
        self._key_count = len(key_names)
        outputs = {name: agg.operation for agg in aggs for name in self._add_output(agg)}
        self.layout = Layout(tuple(key_names), outputs)
        self.schema = self._grouped([agg.expr for agg in aggs])

    @staticmethod
    def for_part(schema: pl.Schema, keys: Sequence[pl.Expr], aggs: Sequence[Parsed]) -> "Plan":
        """For a frame that is only some of the rows, so that its keys have to be row-wise too."""
        plan = Plan(schema, keys, aggs)
        for key in keys:
            _require_row_wise(key, schema)
        return plan

    def batches(self, frame: pl.DataFrame | pl.LazyFrame) -> Iterator[pl.DataFrame]:
        """The keys and each output's input, under the result's names. At least one batch, for its dtypes."""
        if self._computed:
            # `with_columns` keeps the frame's height even if all of these are literals.
            projected = frame.lazy().with_columns(self._computed).select(self._selected)
        else:
            projected = frame.lazy().select(self._selected)
        if isinstance(frame, pl.DataFrame) and frame.height <= 4 * TASK_ROWS:
            yield projected.collect(engine="in-memory")
            return
        batch = None
        for batch in projected.collect_batches():
            yield batch
        if batch is None:
            yield pl.DataFrame(schema=projected.collect_schema())

    def _grouped(self, exprs: Sequence[pl.Expr]) -> pl.Schema:
        """The schema that Polars' own aggregation gives."""
        return (
            self._blank.group_by(self._keys).agg(exprs) if self._keys else self._blank.select(exprs)
        ).collect_schema()

    def _output_schema(self, expr: pl.Expr) -> dict[str, Any]:
        return dict(list(self._grouped([expr]).items())[self._key_count :])

    def _selected_in_agg(self, selection: pl.Expr) -> list[str]:
        # Under other names, as it may pick a key.
        return [name.removeprefix(_HIDDEN) for name in self._output_schema(selection.name.prefix(_HIDDEN))]

    def _add_key(self, key: pl.Expr) -> list[str]:
        names = self._blank.select(key).collect_schema().names()
        self._selected += [column.alias(name) for name, column in zip(names, self._compute(key), strict=True)]
        return names

    def _add_output(self, agg: Parsed) -> list[str]:
        outputs = self._output_schema(agg.expr)
        columns = [column for source in agg.sources for column in self._inputs(source, agg.operation)]
        if not agg.sources:
            columns = self._compute(pl.lit(True))
        if len(columns) != len(outputs):
            raise SketchError(f"cannot tell which columns {agg.expr} reads; name them in place of the selector")
        for (name, dtype), column in zip(outputs.items(), columns, strict=True):
            counted = column.is_not_null() if agg.operation in ("len", "count") else column
            summed = counted.cast(dtype) if agg.operation in ("len", "count", "sum") else counted
            self._selected.append(summed.alias(name))
        return list(outputs)

    def _inputs(self, source: pl.Expr, operation: Operation) -> list[pl.Expr]:
        """One expression for each column that an aggregation reads, null in the rows that it skips."""
        values, kept = without_filters(source)
        if operation == "len":
            values = values.is_null()
        if kept is not None:
            values = pl.when(kept).then(values)
        if values.meta.is_column():
            return [values]
        if values.meta.is_column_selection():
            return [self._column(name) for name in self._selected_in_agg(values)]
        leaves = [leaf for leaf in _leaves(values) if leaf.meta.is_column_selection()]
        if not leaves:
            raise SketchError(f"cannot stream {source}, which reads no column. Supported are {SUPPORTED}")
        # Inside `agg`, a selector passes over the keys. Show the expression only what it would see there.
        seen = [self._selected_in_agg(leaf) if leaf.meta.has_multiple_outputs() else None for leaf in leaves]
        every = [self._blank.select(leaf).collect_schema().names() for leaf in leaves]
        if all(names in (None, all_names) for names, all_names in zip(seen, every, strict=True)):
            _require_row_wise(values, self._schema)
            return self._compute(values)
        visible = {name for names, all_names in zip(seen, every, strict=True) for name in names or all_names}
        schema = {name: dtype for name, dtype in self._schema.items() if name in visible}
        _require_row_wise(values, schema)
        dtype = pl.Struct(pl.LazyFrame(schema=schema).select(values).collect_schema())
        rows = pl.struct(map(self._column, schema))
        (both,) = self._compute(rows.map_batches(partial(_evaluate, values), dtype, is_elementwise=True))
        return [both.struct[at] for at in range(len(dtype.fields))]

    def _column(self, name: str) -> pl.Expr:
        return pl.nth(self._schema.names().index(name))  # `pl.col` would take some names for patterns.

    def _compute(self, expr: pl.Expr) -> list[pl.Expr]:
        """Evaluate `expr` once, on the input's own columns. Returns a reference to each of its outputs."""
        if expr.meta.is_column():
            return [expr]
        hidden = _renamed(expr, f"{_HIDDEN}{len(self._computed)}:")
        self._computed.append(hidden)
        return [pl.col(name) for name in self._blank.select(hidden).collect_schema()]


def _require_row_wise(expr: pl.Expr, schema: Mapping[str, Any]) -> None:
    """Refuse what looks beyond its own row. Polars moves a filter below a step exactly when it does not."""
    if expr.meta.is_column_selection(allow_aliasing=True) or not schema:
        return
    probe = pl.LazyFrame(schema=schema).with_columns(_renamed(expr, _HIDDEN)).filter(pl.nth(0).is_null())
    if probe.explain().lstrip().startswith("FILTER"):
        raise SketchError(
            f"cannot stream {expr}, which depends on other rows than its own. Supported are {SUPPORTED}. "
            "Compute it, or explode it, in the frame beforehand"
        )


def _renamed(expr: pl.Expr, prefix: str) -> pl.Expr:
    return expr.name.prefix(prefix) if expr.meta.has_multiple_outputs() else expr.alias(prefix)


def _leaves(expr: pl.Expr) -> list[pl.Expr]:
    inputs = expr.meta.pop()
    return [leaf for one in inputs for leaf in _leaves(one)] if inputs else [expr]


def _evaluate(expr: pl.Expr, rows: pl.Series, **_: Any) -> pl.Series:
    return rows.struct.unnest().select(expr).to_struct()
