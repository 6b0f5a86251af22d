"""Aggregating the rows of one or more sources, by source and key."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from polars_sketch.columns.time_units import ticks_in
from polars_sketch.core.errors import DtypeChangedError, SketchError
from polars_sketch.cube.definition import Column, Definition
from polars_sketch.cube.expressions import Expressions, Output
from polars_sketch.cube.layers import LACKS, ROWS, SOURCE, Layer, conformed
from polars_sketch.expr.queries.inspection import n_rows
from polars_sketch.stream.aggregation import Snapshot
from polars_sketch.stream.all_null_columns import all_null_columns
from polars_sketch.stream.ingester import Ingester
from polars_sketch.stream.planning.batch_planner import BatchPlanner
from polars_sketch.stream.planning.expression_tree import columns_of
from polars_sketch.stream.planning.operations import MOMENTS, Builtin, ParsedAggregation
from polars_sketch.stream.planning.recognition import binary_stand_in
from polars_sketch.stream.states.builtin.moments import check_has_moment
from polars_sketch.tables.failures import cause_of


@dataclass(frozen=True)
class Aggregated:
    """Rows for the layer `BY_SOURCE`, and a definition with their dtypes. `layers.conformed` completes the rows."""

    rows: pl.DataFrame
    definition: Definition
    warnings: list[str]


def aggregate(
    frame: pl.LazyFrame,
    sources: Sequence[str],
    expressions: Expressions,
    definition: Definition,
    required: Collection[str] = (),
) -> Aggregated:
    """Aggregate a frame in one pass, so that it can be merged with the rows of a cube that has this definition.

    If there are several sources, the frame's column `SOURCE` has each row's index in `sources`. A measure is left out
    if it reads a column that the frame lacks, unless that column is `required`.
    """
    frame = _with_known_dtypes_for_nulls(_with_columns_if_empty(frame, expressions), expressions, definition)
    schema = frame.collect_schema()
    input_dtypes = {name: dtype for name, dtype in schema.items() if name != SOURCE and dtype != pl.Object}
    outputs = expressions.outputs(pl.Schema({**definition.input_dtypes, **input_dtypes}))
    definition.compare(outputs)
    computed, warnings = _computable(outputs, schema, required)

    empty_frame = pl.LazyFrame(schema=schema)
    keys = [output.inputs[0].alias(output.name) for output in computed if output.operation is None]
    aggs = [_stored_aggregation(output, empty_frame) for output in computed if output.operation is not None]
    source_key = pl.col(SOURCE) if len(sources) > 1 else pl.lit(0, pl.UInt8).alias(SOURCE)
    ingester = Ingester(
        BatchPlanner([*keys, source_key], [*aggs, ParsedAggregation(pl.len().alias(ROWS), Builtin("len"), [])]),
        warnings.append,
        seen_dtypes={name: column.seen_dtypes for name, column in definition.columns.items()},
    )
    ingester.update(frame)
    for name, message in ingester.guess_errors().items():
        if name not in definition.inputs_with_values:
            raise SketchError(message)
    assert ingester.aggregation is not None
    result = ingester.aggregation.snapshot()

    columns = {**definition.without_rows().columns, **{output.name: Column.without_rows(output) for output in outputs}}
    columns |= {output.name: _with_dtypes(columns[output.name], output, result, empty_frame) for output in computed}
    columns_read = {name for output in computed for name in output.fingerprint.columns}
    new_definition = Definition(columns, input_dtypes, frozenset(columns_read & ingester.columns_with_values()))
    rows = result.frame.with_columns(
        pl.lit(pl.Series(sources, dtype=pl.String)).gather(pl.col(SOURCE)).alias(SOURCE),
        pl.lit([], pl.List(pl.String)).alias(LACKS),
    )
    # This raises now if a dtype or a value does not fit, while it is known which sources have it.
    conformed(rows, Layer.BY_SOURCE, definition.widened(new_definition))
    return Aggregated(rows, new_definition, warnings)


def source_error(name: str, error: BaseException) -> SketchError:
    """Return the error for a source that cannot be read or aggregated."""
    if isinstance(error, DtypeChangedError):
        advice = "give this source the earlier dtype, or start a new cube that casts the column"
        return SketchError(f"cannot read {name}: {error.cause}; {advice}")
    cause = cause_of(error).partition(". Supported are")[0]  # That list is the one for `sketch.group_by`.
    return SketchError(f"cannot read {name}: {cause}")


def _with_columns_if_empty(frame: pl.LazyFrame, expressions: Expressions) -> pl.LazyFrame:
    """Add the columns that a frame without rows lacks. A job that has found nothing often writes no columns either."""
    schema = frame.collect_schema()
    lacking = expressions.named_columns.difference(schema)
    if not lacking or frame.select(pl.len()).collect(engine="streaming").item():
        return frame
    return pl.LazyFrame(schema={**schema, **dict.fromkeys(sorted(lacking), pl.Null)})


def _with_known_dtypes_for_nulls(frame: pl.LazyFrame, expressions: Expressions, definition: Definition) -> pl.LazyFrame:
    """Give each all-null column the dtype that it had in earlier sources, because its own may be a writer's guess."""
    retyped = {
        name
        for name, dtype in frame.collect_schema().items()
        if name in definition.inputs_with_values
        and definition.input_dtypes.get(name, dtype) != dtype
        and (expressions.has_selectors or name in expressions.named_columns)
    }
    all_null = all_null_columns(frame, retyped) if retyped else ()
    nulls = [pl.lit(None, definition.input_dtypes[name]).alias(name) for name in all_null]
    return frame.with_columns(nulls) if nulls else frame


def _computable(
    outputs: Sequence[Output], schema: pl.Schema, required: Collection[str]
) -> tuple[list[Output], list[str]]:
    """Return the outputs whose columns are in the schema, and a warning for each other one."""
    computable, warnings = [], []
    for output in outputs:
        lacking = [name for name in output.fingerprint.columns if name not in schema]
        if not lacking:
            computable.append(output)
        elif output.operation is None or lacking[0] in required:
            raise SketchError(
                f"it has no column {lacking[0]!r}, which the {'key' if output.operation is None else 'measure'} "
                f"{output.name!r} needs; add that column, even with only nulls, or leave this source out"
            )
        else:
            warnings.append(
                f"it has no column {lacking[0]!r}, so {output.name!r} is null in every roll-up that includes its rows"
            )
    return computable, warnings


def _stored_aggregation(output: Output, empty_frame: pl.LazyFrame) -> ParsedAggregation:
    """Return the aggregation whose results the cube keeps for a measure."""
    operation, inputs = output.operation, output.inputs
    if config := Column.without_rows(output).sketch_config:
        values = inputs[0] if operation is config else _as_numbers_or_durations(inputs[0], empty_frame)
        return ParsedAggregation(binary_stand_in(values).alias(output.name), config, [values], *inputs[1:])
    assert isinstance(operation, Builtin)
    expr = getattr(inputs[0], operation.name)() if inputs else pl.len()  # It gives only the name and the dtype.
    return ParsedAggregation(expr.alias(output.name), operation, inputs)


def _as_numbers_or_durations(values: pl.Expr, empty_frame: pl.LazyFrame) -> pl.Expr:
    """Convert dates and times, which `stats` does not take, to the duration since 1970 or since midnight."""
    dtype = _dtype_of(values, empty_frame)
    if dtype == pl.Date:
        return (values.cast(pl.Int64) * ticks_in("D", "ms")).cast(pl.Duration("ms"))
    if dtype in (pl.Datetime, pl.Time):
        return values.to_physical().cast(pl.Duration(getattr(dtype, "time_unit", "ns")))
    return values


def _dtype_of(expr: pl.Expr, empty_frame: pl.LazyFrame) -> Any:
    """Return the expression's dtype, or Null if it rejects the guessed dtype of an all-null column."""
    columns = columns_of(expr, empty_frame)
    return columns[0][1] if columns else pl.Null()


def _with_dtypes(column: Column, output: Output, result: Snapshot, empty_frame: pl.LazyFrame) -> Column:
    """Return the column with the dtypes that it has in an aggregation's result."""
    values = result.frame.get_column(column.name).alias("values")
    column = replace(column, seen_dtypes=result.seen_dtypes.get(column.name, ()))
    if column.is_builtin(MOMENTS):
        assert isinstance(column.operation, Builtin)
        if not values.to_frame().select((n_rows("values") > 0).any()).item():
            return column
        check_has_moment(column.name, column.operation.name, _dtype_of(output.inputs[0], empty_frame))
        (dtype,) = empty_frame.select(getattr(output.inputs[0], column.operation.name)()).collect_schema().dtypes()
        return replace(column, dtype=dtype, has_values=True)
    has_values = values.count() > 0
    if has_values and column.is_builtin(["sum"]):
        has_values = (values.to_physical() != 0).any()  # An all-null column adds up to 0.
    return replace(column, dtype=result.dtypes.get(column.name, values.dtype), has_values=has_values)
