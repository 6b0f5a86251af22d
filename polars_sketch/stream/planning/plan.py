"""Working out which columns to read or compute for the keys and aggregations, given one input schema."""

import contextlib
import itertools
from collections.abc import Collection, Generator, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import polars as pl

from polars_sketch.columns.chunks import ColumnView
from polars_sketch.core.cancellation import safe_at_exit
from polars_sketch.core.errors import SketchError
from polars_sketch.core.threads import TASK_ROWS
from polars_sketch.stream.planning.expression_tree import (
    columns_of,
    fingerprint,
    grouped_schema,
    holds_function,
    reads_columns,
    resolves_in,
    selectors_in,
    strip_aliases,
    with_distinct_names,
)
from polars_sketch.stream.planning.names import HIDDEN, check_unreserved, with_hidden_name
from polars_sketch.stream.planning.operations import SUPPORTED, Builtin, Operation, ParsedAggregation, can_sum
from polars_sketch.stream.planning.refusals import (
    name_of,
    not_row_wise_error,
    unclear_columns_error,
    unequal_filters_error,
)
from polars_sketch.stream.planning.row_wise import exploded_as_lists, is_row_wise, is_scalar, same_mask, to_masked
from polars_sketch.stream.sources.lazy import lazy_batches, project_columns
from polars_sketch.stream.sources.morsels import Input, Morsel
from polars_sketch.stream.tokens import unpaired_error

AnyFrame: TypeAlias = pl.DataFrame | pl.LazyFrame

# What planning or running a step raises if the step does not accept a dtype.
DTYPE_ERRORS = pl.exceptions.InvalidOperationError, pl.exceptions.SchemaError, pl.exceptions.ComputeError, SketchError
_MAX_UNBATCHED_ROWS = 4 * TASK_ROWS  # For a longer DataFrame, the inputs are computed batch by batch.


@dataclass(frozen=True)
class ResultColumns:
    """The columns of a result: the names of the keys, and the name and operation of each aggregation."""

    keys: tuple[str, ...]
    outputs: dict[str, Operation]

    @property
    def names(self) -> list[str]:
        return [*self.keys, *self.outputs]


class _InputColumns(NamedTuple):
    """The names of the batch's columns from which an `Input` is made. The fields match those of `Input`."""

    values: str | None
    second_input: str | None = None
    exploded: bool = False


class Plan:
    """The columns to read or compute for some keys and aggregations, and how to make morsels of those columns.

    Each expression is resolved against only the columns that it names, so that planning takes linear time for a wide
    table.

    With `resumable`, every output must be resumable from a stored result. Without it, identical outputs are computed
    only once, and `copies` maps each duplicate to the output that is computed. `schema` is the schema of the result.
    """

    def __init__(
        self, schema: pl.Schema, keys: Sequence[pl.Expr], aggs: Sequence[ParsedAggregation], *, resumable: bool
    ) -> None:
        if not keys and not aggs:
            raise SketchError(f"nothing to aggregate; pass any of {SUPPORTED}")
        check_unreserved(schema)
        self.input_schema = schema
        self._empty_frame = pl.LazyFrame(schema=schema)
        self._keys = keys
        self._resumable = resumable
        # The expressions that Polars evaluates for each batch, by fingerprint, each with the names of its outputs.
        self._computed: dict[Hashable, tuple[pl.Expr, list[str]]] = {}
        self.computed_from: set[str] = set()  # The input columns whose dtype may affect a computed column.
        self.schema = grouped_schema(self._empty_frame, keys, [agg.expr for agg in aggs])
        self._key_columns = {name: source for key in keys for name, source in self._add_key(key)}
        output_specs = [(agg.operation, source) for agg in aggs for source in self._add_aggregation(agg)]
        spec_by_name = dict(zip(self.schema.names()[len(self._key_columns) :], output_specs, strict=True))
        first_name_by_spec: dict[Any, str] = {}
        originals = {
            name: name if resumable else first_name_by_spec.setdefault(spec, name)
            for name, spec in spec_by_name.items()
        }
        self.copies = {name: original for name, original in originals.items() if name != original}
        self._input_columns = {name: source for name, (_, source) in spec_by_name.items() if name not in self.copies}
        self.result_columns = ResultColumns(
            tuple(self._key_columns), {name: spec_by_name[name][0] for name in self._input_columns}
        )
        inputs = (
            name
            for source in self._input_columns.values()
            for name in (source.values, source.second_input)
            if name is not None
        )
        self._morsel_columns = list(dict.fromkeys([*self._key_columns.values(), *inputs]))

    @staticmethod
    def for_batch(schema: pl.Schema, keys: Sequence[pl.Expr], aggs: Sequence[ParsedAggregation]) -> "Plan":
        """Return a resumable plan for a frame that holds only some of the rows. Raise unless the keys are row-wise."""
        plan = Plan(schema, keys, aggs, resumable=True)
        for key in keys:
            if not is_row_wise(key, plan._empty_frame_for(key)):
                raise not_row_wise_error(f"the key {name_of(key)}", key, plan._empty_frame_for(key))
        return plan

    @cached_property
    def accepts_dtypes(self) -> bool:
        """Whether every step accepts the input's dtypes.

        Some steps, such as `dt.date`, reject a dtype only when they run, so the steps are run on an empty frame. A
        user's function is not called.
        """
        sums = (name for name, operation in self.result_columns.outputs.items() if operation == Builtin("sum"))
        if not all(can_sum(self.schema[name]) for name in sums):  # Polars 1 does not reject a sum of dates.
            return False
        steps = [expr for expr, _ in self._computed.values() if not holds_function(expr)]
        try:
            if steps:
                self._empty_frame.with_columns(steps).collect(engine="in-memory")
        except DTYPE_ERRORS:
            return False
        return True

    @cached_property
    def input_dtypes(self) -> dict[str, Any]:
        """The dtype of each output's input values."""
        schema = self.projected(self._empty_frame).collect_schema()
        return {
            name: schema[source.values] for name, source in self._input_columns.items() if source.values is not None
        }

    @cached_property
    def computed_from_nulls(self) -> dict[str, Any]:
        """The value of each computed column for a row of nulls. Columns that call a user's function are left out."""
        steps = [expr for expr, _ in self._computed.values() if not holds_function(expr)]
        return {
            column.name: column.to_list() for column in pl.DataFrame(schema=self.input_schema).clear(1).select(steps)
        }

    def input_of(self, output: str) -> str | None:
        """Return the name of the batch's column that holds an output's input values."""
        return self._input_columns[output].values

    def batches(self, frame: AnyFrame) -> Generator[Morsel, None, None]:
        """Yield the frame's rows as keys and inputs. An empty frame gives one empty batch, which carries the dtypes."""
        if isinstance(frame, pl.DataFrame) and not self._computed:
            yield self.morsel_of(frame, self.input_schema)
        elif isinstance(frame, pl.DataFrame) and frame.height <= _MAX_UNBATCHED_ROWS:
            yield self.morsel_of(self.projected(frame.lazy()).collect(engine="in-memory"))
        else:
            time_keys = self._time_keys()
            with contextlib.closing(lazy_batches(self._without_computing(time_keys, frame.lazy()))) as batches:
                schema = None
                for batch in batches:
                    schema = schema or batch.with_columns(time_keys.values()).schema
                    yield self.morsel_of(batch, schema, time_keys)

    def projected(self, frame: pl.LazyFrame, extra_columns: Collection[str] = ()) -> pl.LazyFrame:
        """Return a query for the columns that `morsel_of` needs, plus `extra_columns` of the input."""
        computed = [expr for expr, _ in self._computed.values()]
        return project_columns(
            frame, self.input_schema, computed, dict.fromkeys([*self._morsel_columns, *extra_columns])
        )

    def morsel_of(
        self, batch: pl.DataFrame, schema: pl.Schema | None = None, missing: Mapping[str, pl.Expr] = {}
    ) -> Morsel:
        """Arrange the columns of a projected batch as keys and inputs.

        `missing` has the expression of each column that the batch lacks. `schema` must then include those columns.
        Otherwise passing it only saves time.
        """
        schema = schema or batch.schema
        columns: dict[str | None, ColumnView] = {
            name: ColumnView.of(batch, missing.get(name, name), schema[name]) for name in self._morsel_columns
        }
        inputs = {
            name: Input(columns.get(values), columns.get(second_input), self.schema[name], is_exploded)
            for name, (values, second_input, is_exploded) in self._input_columns.items()
        }
        return Morsel(batch.height, {name: columns[source] for name, source in self._key_columns.items()}, inputs)

    def _time_keys(self) -> dict[str, pl.Expr]:
        """Return the computed columns by name, if all are keys such as `pl.col("time").dt.date()`. Otherwise none.

        Our threads compute such keys for each morsel. A step in Polars' query would keep about twenty more batches in
        memory. Other expressions stay in that query, where they may shrink wide columns or share their work.
        """
        temporal_keys = {source for name, source in self._key_columns.items() if self.schema[name].is_temporal()}

        def is_time_key(expr: pl.Expr, names: list[str]) -> bool:
            if expr.meta.has_multiple_outputs() or names[0] not in temporal_keys or holds_function(expr):
                return False
            empty_frame = self._empty_frame_for(expr)
            dtypes = empty_frame.collect_schema().dtypes()
            reads_one_time = len(dtypes) == 1 and dtypes[0].is_temporal()
            return reads_one_time and is_row_wise(expr, empty_frame) and not is_scalar(expr, empty_frame)

        computed = self._computed.values()
        return {names[0]: expr for expr, names in computed} if all(itertools.starmap(is_time_key, computed)) else {}

    def _without_computing(self, time_keys: dict[str, pl.Expr], frame: pl.LazyFrame) -> pl.LazyFrame:
        """Return `projected(frame)`, with the columns that `time_keys` read in place of those keys."""
        if not time_keys:
            return self.projected(frame)
        sources = (name for key in time_keys.values() for name in self._empty_frame_for(key).collect_schema())
        names = dict.fromkeys([*self._morsel_columns, *sources])
        return project_columns(frame, self.input_schema, [], [name for name in names if name not in time_keys])

    def _names_in_agg(self, expr: pl.Expr) -> list[str]:
        """Return the names of the columns that the expression gives inside `agg`."""
        # The names get a temporary prefix, because one of them may also be the name of a key.
        names = grouped_schema(self._empty_frame, self._keys, [expr.name.prefix(HIDDEN)]).names()[
            len(self._key_columns) :
        ]
        return [name.removeprefix(HIDDEN) for name in names]

    def _empty_frame_for(self, expr: pl.Expr) -> pl.LazyFrame:
        """Return an empty frame with only the columns that `expr` needs, or with all columns if that is unclear."""
        if expr.meta.has_multiple_outputs():
            return self._empty_frame
        narrow_frame = pl.LazyFrame(
            schema={name: self.input_schema[name] for name in expr.meta.root_names() if name in self.input_schema}
        )
        if expr.meta.is_column() or resolves_in(expr, narrow_frame):
            return narrow_frame
        self.computed_from.update(self.input_schema)
        return self._empty_frame

    def _add_key(self, key: pl.Expr) -> Iterator[tuple[str, str]]:
        """Add a key to the plan. For each of its columns, return the name in the result and the name in a batch."""
        empty_frame = self._empty_frame_for(key)
        names = [key.meta.output_name()] if key.meta.is_column() else _names_in(empty_frame, key)
        return zip(names, self._add_computed(key, empty_frame), strict=True)

    def _add_aggregation(self, agg: ParsedAggregation) -> list[_InputColumns]:
        """Add an aggregation to the plan. Return the input columns of each of its outputs."""
        if not agg.sources:
            return [_InputColumns(None)] * (
                len(self._names_in_agg(agg.expr)) if agg.expr.meta.has_multiple_outputs() else 1
            )
        sources = [source for expr in agg.sources for source in self._add_input(strip_aliases(expr), agg)]
        if agg.second_input is not None:
            second_input = self._add_second_input(agg.second_input, agg)
            sources = [source._replace(second_input=second_input) for source in sources]
        if agg.expr.meta.has_multiple_outputs() and len(sources) != len(self._names_in_agg(agg.expr)):
            raise unclear_columns_error(agg.expr)
        return sources

    def _add_second_input(self, expr: pl.Expr, agg: ParsedAggregation) -> str:
        """Add a second input, such as a builder's weights, to the plan. Return its name in a batch.

        Raise unless it is filtered in the same way as the values. For a builder, it may also be a constant.
        """
        empty_frame = self._empty_frame_for(expr)
        is_builder = not isinstance(agg.operation, Builtin)
        if not is_builder and (
            len(columns_of(expr, empty_frame) or ()) != 1 or self._visible_columns(expr) is not None
        ):
            raise unclear_columns_error(agg.expr)
        masked_input = to_masked(expr, empty_frame)
        if masked_input is None:
            raise not_row_wise_error(f"the output {name_of(agg.expr)}", expr, empty_frame)
        if not is_builder and (not reads_columns(expr) or is_scalar(masked_input.values, empty_frame)):
            raise SketchError(
                f"cannot stream the output {name_of(agg.expr)}: its `by` is a literal, not a column. Polars reads a "
                "list of names as a literal too; to compare by several columns, pass pl.struct(names)"
            )
        for source in agg.sources:
            masked_values = to_masked(source, self._empty_frame_for(source))
            if masked_values is None or (reads_columns(expr) and not same_mask(masked_values.mask, masked_input.mask)):
                raise unpaired_error() if is_builder else unequal_filters_error(agg.expr)
        return self._add_computed(masked_input.with_nulls(), empty_frame)[0]

    def _add_input(self, expr: pl.Expr, agg: ParsedAggregation) -> list[_InputColumns]:
        """Add one input expression of an aggregation to the plan, and return an entry for each column that it gives.

        Raise if the expression cannot be computed one batch at a time.
        """
        output = f"the output {name_of(agg.expr)}"
        operation = agg.operation
        if not reads_columns(expr):
            raise _literal_error(output)
        if expr.meta.is_column_selection():
            names = [expr.meta.output_name()] if expr.meta.is_column() else self._names_in_agg(expr)
            return [_InputColumns(name) for name in names]
        visible = self._visible_columns(expr)
        empty_frame = self._empty_frame_for(expr) if visible is None else pl.LazyFrame(schema=visible)
        expr = with_distinct_names(expr, empty_frame)
        masked_input = to_masked(expr, empty_frame)
        is_exploded = masked_input is None
        if masked_input is None and not isinstance(operation, Builtin):
            masked_input = exploded_as_lists(expr, empty_frame)
        if masked_input is None:
            raise not_row_wise_error(output, expr, empty_frame)
        if is_scalar(masked_input.values, empty_frame):
            raise _literal_error(output)
        names = self._add_computed_on_visible(masked_input.with_nulls(), empty_frame, visible)
        if masked_input.mask is None or not isinstance(operation, Builtin) or not _is_affected_by_nulls(operation):
            return [_InputColumns(name, None, is_exploded) for name in names]
        if self._resumable and operation.name in ("first", "last"):
            raise SketchError(
                f"cannot resume {output} from a stored result: a null there may be the {operation.name} value, or "
                f"stand for no row that passed the filter. Keep .{operation.name}(ignore_nulls=True) in its place"
            )
        mask_names = self._add_computed_on_visible(masked_input.mask, empty_frame, visible)
        return [_InputColumns(name, mask) for name, mask in zip(names, itertools.cycle(mask_names))]

    def _add_computed_on_visible(
        self, expr: pl.Expr, empty_frame: pl.LazyFrame, visible: dict[str, Any] | None
    ) -> list[str]:
        """Like `_add_computed`, but the expression sees only the `visible` columns, unless that is None."""
        if visible is None:
            return self._add_computed(expr, empty_frame)
        dtype = pl.Struct(empty_frame.select(expr).collect_schema())
        positions = self.input_schema.names()
        columns = pl.struct(pl.nth(positions.index(name)) for name in visible)
        rows = columns.map_batches(partial(_evaluate, expr), dtype, is_elementwise=True)
        return self._add_computed(rows.struct.unnest(), self._empty_frame)

    def _visible_columns(self, source: pl.Expr) -> dict[str, Any] | None:
        """Return the only columns that `source` may see, or None if it may see all of them.

        Inside `agg`, a selector skips the keys. Our inputs are computed outside `agg`, so the keys have to be hidden
        from a selector that would match them.
        """
        selectors = selectors_in(source)
        names_in_agg = [self._names_in_agg(selector) for selector in selectors]
        if all(
            names == _names_in(self._empty_frame, selector)
            for names, selector in zip(names_in_agg, selectors, strict=True)
        ):
            return None
        needed_names = {*source.meta.root_names(), *(name for names in names_in_agg for name in names)}
        visible = {name: dtype for name, dtype in self.input_schema.items() if name in needed_names}
        empty_frame = pl.LazyFrame(schema=visible)
        if any(
            names != _names_in(empty_frame, selector) for names, selector in zip(names_in_agg, selectors, strict=True)
        ):
            raise unclear_columns_error(source)
        return visible

    def _add_computed(self, expr: pl.Expr, empty_frame: pl.LazyFrame) -> list[str]:
        """Have `expr` evaluated on each batch, unless an equal expression already is. Return its column names there."""
        if expr.meta.is_column():
            return [expr.meta.output_name()]
        if not expr.meta.is_column_selection(allow_aliasing=True):
            self.computed_from.update(self.input_schema if expr.meta.has_multiple_outputs() else expr.meta.root_names())
        if (key := fingerprint(expr)) not in self._computed:
            hidden = with_hidden_name(expr, f"{HIDDEN}{len(self._computed)}:")
            names = _names_in(empty_frame, hidden) if expr.meta.has_multiple_outputs() else [hidden.meta.output_name()]
            self._computed[key] = hidden, names
        return self._computed[key][1]


def _is_affected_by_nulls(operation: Builtin) -> bool:
    """Return whether a null row affects the aggregation. If so, a null cannot stand for a row that a filter dropped."""
    return operation.name in ("len", "null_count") or not operation.skips_nulls


def _names_in(empty_frame: pl.LazyFrame, expr: pl.Expr) -> list[str]:
    return empty_frame.select(expr).collect_schema().names()


def _literal_error(output: str) -> SketchError:
    return SketchError(f"cannot stream {output}: it aggregates a literal, not rows. Supported are {SUPPORTED}")


@safe_at_exit
def _evaluate(expr: pl.Expr, rows: pl.Series, **_: Any) -> pl.Series:
    """Evaluate `expr` on the fields of a struct column, and return its outputs as a struct column."""
    return rows.struct.unnest().select(expr).to_struct()
