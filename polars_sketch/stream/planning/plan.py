"""From keys and aggregations, for one input schema, to the columns that have to be read."""

import contextlib
import itertools
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import polars as pl

from polars_sketch.columns.chunks import ColumnView
from polars_sketch.core.cancellation import safe_at_exit
from polars_sketch.core.errors import SketchError
from polars_sketch.core.threads import TASK_ROWS
from polars_sketch.stream.planning.expression_tree import (
    fingerprint,
    grouped_schema,
    holds_function,
    named_apart,
    reads_columns,
    resolves_in,
    selectors_in,
    without_names,
)
from polars_sketch.stream.planning.names import HIDDEN, check_unreserved, renamed
from polars_sketch.stream.planning.operations import SUPPORTED, Builtin, Operation, Parsed, can_sum
from polars_sketch.stream.planning.refusals import name_of, not_row_wise, unclear_columns
from polars_sketch.stream.planning.row_wise import exploded, is_row_wise, is_scalar, masked, same_mask
from polars_sketch.stream.sources.lazy import lazy_batches, projected
from polars_sketch.stream.sources.morsels import Input, Morsel
from polars_sketch.stream.tokens import unpaired_error

AnyFrame: TypeAlias = pl.DataFrame | pl.LazyFrame

WRONG_DTYPE = pl.exceptions.InvalidOperationError, pl.exceptions.SchemaError, pl.exceptions.ComputeError, SketchError
_MOST_ROWS_AT_ONCE = 4 * TASK_ROWS  # For a longer DataFrame, the inputs are computed batch by batch.


@dataclass(frozen=True)
class ResultColumns:
    """The names of a result's columns, and what makes each."""

    keys: tuple[str, ...]
    outputs: dict[str, Operation]

    @property
    def names(self) -> list[str]:
        return [*self.keys, *self.outputs]


class _Source(NamedTuple):
    """The names, in a batch, of the columns that make an `Input`."""

    values: str | None
    second_input: str | None = None
    exploded: bool = False


class Plan:
    """Which columns to read or compute for the keys and aggregations, and how to make pieces of them.

    Each step looks only at the columns that its expression names, so that planning is linear in a wide table.

    With `resumable`, a stored result must be able to stand for its rows. Without, outputs that are the same are
    computed once, and `copies` names the output that each of the others repeats.
    """

    def __init__(self, schema: pl.Schema, keys: Sequence[pl.Expr], aggs: Sequence[Parsed], *, resumable: bool) -> None:
        if not keys and not aggs:
            raise SketchError(f"nothing to aggregate; pass any of {SUPPORTED}")
        check_unreserved(schema)
        self.input = schema
        self._blank = pl.LazyFrame(schema=schema)
        self._keys = keys
        self._resumable = resumable
        self._computed: dict[Hashable, tuple[pl.Expr, list[str]]] = {}
        self.computed_from: set[str] = set()  # The columns whose dtype may have a say in a computed one.
        self.schema = grouped_schema(self._blank, keys, [agg.expr for agg in aggs])
        self._key_sources = {name: source for key in keys for name, source in self._add_key(key)}
        found = [(agg.operation, source) for agg in aggs for source in self._sources_of(agg)]
        named = dict(zip(self.schema.names()[len(self._key_sources) :], found, strict=True))
        firsts: dict[Any, str] = {}
        originals = {name: name if resumable else firsts.setdefault(same, name) for name, same in named.items()}
        self.copies = {name: original for name, original in originals.items() if name != original}
        self._sources = {name: source for name, (_, source) in named.items() if name not in self.copies}
        self.layout = ResultColumns(tuple(self._key_sources), {name: named[name][0] for name in self._sources})
        inputs = (name for one in self._sources.values() for name in (one.values, one.second_input) if name is not None)
        self._columns = list(dict.fromkeys([*self._key_sources.values(), *inputs]))

    @staticmethod
    def for_part(schema: pl.Schema, keys: Sequence[pl.Expr], aggs: Sequence[Parsed]) -> "Plan":
        """A plan for a frame that is only some of the rows, so that its keys have to be row-wise too."""
        plan = Plan(schema, keys, aggs, resumable=True)
        for key in keys:
            if not is_row_wise(key, plan._blank_for(key)):
                raise not_row_wise(f"the key {name_of(key)}", key, plan._blank_for(key))
        return plan

    @cached_property
    def takes_its_dtypes(self) -> bool:
        """Whether every step accepts the input's dtypes.

        Some, such as `dt.date`, refuse a dtype only when they run, so they are tried on no rows. A user's function is
        not tried.
        """
        sums = (name for name, operation in self.layout.outputs.items() if operation == Builtin("sum"))
        if not all(can_sum(self.schema[name]) for name in sums):  # Polars 1 plans a sum of dates.
            return False
        steps = [expr for expr, _ in self._computed.values() if not holds_function(expr)]
        try:
            if steps:
                self._blank.with_columns(steps).collect(engine="in-memory")
        except WRONG_DTYPE:
            return False
        return True

    @cached_property
    def input_dtypes(self) -> dict[str, Any]:
        """The dtype of the values that each output takes."""
        schema = self.projected(self._blank).collect_schema()
        return {name: schema[source.values] for name, source in self._sources.items() if source.values is not None}

    @cached_property
    def computed_from_nulls(self) -> dict[str, Any]:
        """What each step makes of a row of nulls, by its name in a batch. A user's function is not tried."""
        steps = [expr for expr, _ in self._computed.values() if not holds_function(expr)]
        return {column.name: column.to_list() for column in pl.DataFrame(schema=self.input).clear(1).select(steps)}

    def input_of(self, output: str) -> str | None:
        """The name, in a batch, of the values that an output takes."""
        return self._sources[output].values

    def batches(self, frame: AnyFrame) -> Iterator[Morsel]:
        """The frame's rows as keys and inputs. Without rows there is one empty batch, which shows the dtypes."""
        if isinstance(frame, pl.DataFrame) and not self._computed:
            yield self.morsel_of(frame, self.input)
        elif isinstance(frame, pl.DataFrame) and frame.height <= _MOST_ROWS_AT_ONCE:
            yield self.morsel_of(self.projected(frame.lazy()).collect(engine="in-memory"))
        else:
            with contextlib.closing(lazy_batches(self.projected(frame.lazy()))) as batches:
                schema = None
                for batch in batches:
                    schema = schema or batch.schema
                    yield self.morsel_of(batch, schema)

    def projected(self, frame: pl.LazyFrame, more: Collection[str] = ()) -> pl.LazyFrame:
        """What `morsel_of` takes, and `more` columns of the input."""
        computed = [expr for expr, _ in self._computed.values()]
        return projected(frame, self.input, computed, dict.fromkeys([*self._columns, *more]))

    def morsel_of(self, batch: pl.DataFrame, schema: pl.Schema | None = None) -> Morsel:
        schema = schema or batch.schema
        columns: dict[str | None, ColumnView] = {
            name: ColumnView.of(batch, name, schema[name]) for name in self._columns
        }
        inputs = {
            name: Input(columns.get(values), columns.get(second_input), self.schema[name], is_exploded)
            for name, (values, second_input, is_exploded) in self._sources.items()
        }
        return Morsel(batch.height, {name: columns[source] for name, source in self._key_sources.items()}, inputs)

    def _names_in_agg(self, expr: pl.Expr) -> list[str]:
        """The names of the columns that the expression gives inside `agg`."""
        # They get a prefix for the moment, as one may be that of a key.
        names = grouped_schema(self._blank, self._keys, [expr.name.prefix(HIDDEN)]).names()[len(self._key_sources) :]
        return [name.removeprefix(HIDDEN) for name in names]

    def _blank_for(self, expr: pl.Expr) -> pl.LazyFrame:
        """A frame without rows that has the columns which `expr` can see."""
        if expr.meta.has_multiple_outputs():
            return self._blank
        own = pl.LazyFrame(schema={name: self.input[name] for name in expr.meta.root_names() if name in self.input})
        if expr.meta.is_column() or resolves_in(expr, own):
            return own
        self.computed_from.update(self.input)
        return self._blank

    def _add_key(self, key: pl.Expr) -> Iterator[tuple[str, str]]:
        """The name of each of its columns, in the result and in a batch."""
        blank = self._blank_for(key)
        names = [key.meta.output_name()] if key.meta.is_column() else _names_in(blank, key)
        return zip(names, self._compute(key, blank), strict=True)

    def _sources_of(self, agg: Parsed) -> list[_Source]:
        """Where each output of an aggregation finds its input in a batch."""
        if not agg.sources:
            return [_Source(None)] * (len(self._names_in_agg(agg.expr)) if agg.expr.meta.has_multiple_outputs() else 1)
        sources = [one for expr in agg.sources for one in self._inputs(without_names(expr), agg)]
        if agg.second_input is not None:
            second_input = self._companion(agg.second_input, agg)
            sources = [one._replace(second_input=second_input) for one in sources]
        if agg.expr.meta.has_multiple_outputs() and len(sources) != len(self._names_in_agg(agg.expr)):
            raise unclear_columns(agg.expr)
        return sources

    def _companion(self, expr: pl.Expr, agg: Parsed) -> str:
        """The name, in a batch, of a builder's weights. They must be filtered just as its values are."""
        blank = self._blank_for(expr)
        found = masked(expr, blank)
        if found is None:
            raise not_row_wise(f"the output {name_of(agg.expr)}", expr, blank)
        for source in agg.sources:
            own = masked(source, self._blank_for(source))
            if own is None or (reads_columns(expr) and not same_mask(own.kept, found.kept)):
                raise unpaired_error()
        return self._compute(found.with_nulls(), blank)[0]

    def _inputs(self, expr: pl.Expr, agg: Parsed) -> list[_Source]:
        """A source for each column that `expr` gives to the aggregation. Raises if it cannot stream."""
        output = f"the output {name_of(agg.expr)}"
        operation = agg.operation
        if not reads_columns(expr):
            raise _of_a_literal(output)
        if expr.meta.is_column_selection():
            names = [expr.meta.output_name()] if expr.meta.is_column() else self._names_in_agg(expr)
            return [_Source(name) for name in names]
        visible = self._visible_to(expr)
        blank = self._blank_for(expr) if visible is None else pl.LazyFrame(schema=visible)
        expr = named_apart(expr, blank)
        found = masked(expr, blank)
        is_exploded = found is None
        if found is None and not isinstance(operation, Builtin):
            found = exploded(expr, blank)
        if found is None:
            raise not_row_wise(output, expr, blank)
        if is_scalar(found.values, blank):
            raise _of_a_literal(output)
        names = self._compute_among(found.with_nulls(), blank, visible)
        if found.kept is None or not isinstance(operation, Builtin) or not _sees_nulls(operation):
            return [_Source(name, None, is_exploded) for name in names]
        if self._resumable and operation.name in ("first", "last"):
            raise SketchError(
                f"cannot resume {output} from a stored result: a null there may be the {operation.name} value, or "
                f"stand for no row that passed the filter. Keep .{operation.name}(ignore_nulls=True) in its place"
            )
        kept = self._compute_among(found.kept, blank, visible)
        return [_Source(name, mask) for name, mask in zip(names, itertools.cycle(kept))]

    def _compute_among(self, expr: pl.Expr, blank: pl.LazyFrame, visible: dict[str, Any] | None) -> list[str]:
        """`_compute`, such that the expression sees only the `visible` columns, if those are given."""
        if visible is None:
            return self._compute(expr, blank)
        dtype = pl.Struct(blank.select(expr).collect_schema())
        positions = self.input.names()
        columns = pl.struct(pl.nth(positions.index(name)) for name in visible)
        rows = columns.map_batches(partial(_evaluate, expr), dtype, is_elementwise=True)
        return self._compute(rows.struct.unnest(), self._blank)

    def _visible_to(self, source: pl.Expr) -> dict[str, Any] | None:
        """Inside `agg`, a selector passes over the keys. If that matters here, the columns to show the expression."""
        selectors = selectors_in(source)
        seen = [self._names_in_agg(selector) for selector in selectors]
        if all(names == _names_in(self._blank, selector) for names, selector in zip(seen, selectors, strict=True)):
            return None
        wanted = {*source.meta.root_names(), *(name for names in seen for name in names)}
        visible = {name: dtype for name, dtype in self.input.items() if name in wanted}
        blank = pl.LazyFrame(schema=visible)
        if any(names != _names_in(blank, selector) for names, selector in zip(seen, selectors, strict=True)):
            raise unclear_columns(source)
        return visible

    def _compute(self, expr: pl.Expr, blank: pl.LazyFrame) -> list[str]:
        """Evaluate `expr` once, on the input's own columns. Returns the name of each of its outputs."""
        if expr.meta.is_column():
            return [expr.meta.output_name()]
        if not expr.meta.is_column_selection(allow_aliasing=True):
            self.computed_from.update(self.input if expr.meta.has_multiple_outputs() else expr.meta.root_names())
        if (key := fingerprint(expr)) not in self._computed:
            hidden = renamed(expr, f"{HIDDEN}{len(self._computed)}:")
            names = _names_in(blank, hidden) if expr.meta.has_multiple_outputs() else [hidden.meta.output_name()]
            self._computed[key] = hidden, names
        return self._computed[key][1]


def _sees_nulls(operation: Builtin) -> bool:
    """Whether a null differs from no row, so that it cannot stand for a row that a filter dropped."""
    return operation.name in ("len", "null_count") or not operation.skips_nulls


def _names_in(blank: pl.LazyFrame, expr: pl.Expr) -> list[str]:
    return blank.select(expr).collect_schema().names()


def _of_a_literal(output: str) -> SketchError:
    return SketchError(f"cannot stream {output}: it aggregates a literal, not rows. Supported are {SUPPORTED}")


@safe_at_exit
def _evaluate(expr: pl.Expr, rows: pl.Series, **_: Any) -> pl.Series:
    return rows.struct.unnest().select(expr).to_struct()
