"""`Cube.rollup`: merging the cube's rows to fewer keys, and turning them into the values that `group_by` gives."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import polars as pl

from polars_sketch.columns.exact_casts import cast_exactly
from polars_sketch.columns.time_units import NANOSECONDS_IN
from polars_sketch.core.errors import SketchError
from polars_sketch.cube.definition import Column
from polars_sketch.cube.expressions import RESERVED_PREFIX, Expressions
from polars_sketch.cube.layers import LACKS, ROWS, Layer
from polars_sketch.cube.merging import Merger
from polars_sketch.cube.storage import Snapshot
from polars_sketch.expr.queries import moments
from polars_sketch.stream.aggregation import Aggregation
from polars_sketch.stream.deferred import deferred
from polars_sketch.stream.planning.operations import MOMENTS, TOTALS, Builtin
from polars_sketch.stream.planning.plan import ResultColumns


def rollup(
    expressions: Expressions | None, by: Sequence[pl.Expr], where: Sequence[pl.Expr], snapshot: Snapshot
) -> pl.LazyFrame:
    """Return a lazy roll-up of the snapshot. `expressions` may have measures that no source has yet."""
    snapshot.check_is_written()
    definition = snapshot.definition
    measures = definition.measures_for(expressions)
    no_keys = pl.DataFrame(schema={name: definition.columns[name].dtype for name in definition.keys})
    try:
        key_schema = no_keys.lazy().filter(*where or [pl.lit(True)]).select(by).collect_schema()
    except pl.exceptions.ColumnNotFoundError as error:
        cause = str(error).partition("\n")[0].partition(";")[0]
        raise SketchError(
            f"`by` and `where` can use only the cube's keys, which are {definition.keys}: {cause}"
        ) from None
    for name in key_schema:
        if name.startswith(RESERVED_PREFIX) or any(measure.name == name for measure in measures):
            raise SketchError(f"the name {name!r} is taken by a column of the cube; rename that key, as with alias")
    schema = pl.Schema({**key_schema, **_result_dtypes(snapshot, measures)})

    def compute(names: list[str] | None) -> pl.DataFrame:
        wanted = [measure for measure in measures if names is None or measure.name in names]
        return snapshot.storage.retrying(partial(_compute, wanted, by, where, key_schema.names(), schema), snapshot)

    return deferred(compute, schema)


def _result_dtypes(snapshot: Snapshot, measures: Sequence[Column]) -> dict[str, Any]:
    """Return the dtypes that `group_by` gives the measures. A 32-bit total that may overflow gets 64 bits instead."""
    dtypes = {measure.name: measure.dtype for measure in measures}
    limits = {
        measure.name: 2**32 if measure.dtype == pl.UInt32 else 2**31
        for measure in measures
        if measure.is_builtin(TOTALS) and measure.dtype in (pl.Int32, pl.UInt32)
        if measure.name in snapshot.definition.columns
    }
    if limits and (files := snapshot.files_in(Layer.MERGED)):
        for totals in pl.concat(snapshot.read(files, list(limits))):
            if totals.cast(pl.Int128).abs().sum() >= limits[totals.name]:
                dtypes[totals.name] = pl.UInt64() if dtypes[totals.name] == pl.UInt32 else pl.Int64()
    return dtypes


def _compute(
    measures: Sequence[Column],
    by: Sequence[pl.Expr],
    where: Sequence[pl.Expr],
    key_names: Sequence[str],
    schema: pl.Schema,
    snapshot: Snapshot,
) -> pl.DataFrame:
    """Read the keys of all merged rows, and then the measures of only those files that have a wanted row."""
    definition, files = snapshot.definition, snapshot.files_in(Layer.MERGED)
    stored = [definition.columns[measure.name] for measure in measures if measure.name in definition.columns]
    merger = Merger(key_names, stored)
    if files:
        frames = list(snapshot.read(files, [*definition.keys, ROWS]))
        passes, new_keys = _select(pl.concat(frames), by, where)
        ends = list(itertools.accumulate(frame.height for frame in frames))
        masks = {file: passes[end - frame.height : end] for file, frame, end in zip(files, frames, ends, strict=True)}
        masks, start = {file: mask for file, mask in masks.items() if mask.any()}, 0
        names = [*(measure.name for measure in stored), ROWS, LACKS]
        for mask, rows in zip(masks.values(), snapshot.read(list(masks), names), strict=True):
            rows = rows.filter(mask)
            merger.add(rows.hstack([key.slice(start, rows.height) for key in new_keys]))
            start += rows.height
    if key_names and not merger.has_rows:
        return pl.DataFrame(schema=schema)
    merged = merger.result() if merger.has_rows else _of_no_rows(measures)
    if key_names:
        merged = merged.sort(pl.selectors.by_name(key_names))
    columns = {name: merged.get_column(name) for name in key_names}
    for measure in measures:
        values = merged.get_column(measure.name, default=pl.Series(dtype=pl.Null).clear(merged.height))
        columns[measure.name] = _values(measure, values, schema[measure.name])
    return pl.DataFrame(columns) if columns else pl.DataFrame(height=merged.height)


def _select(rows: pl.DataFrame, by: Sequence[pl.Expr], where: Sequence[pl.Expr]) -> tuple[pl.Series, list[pl.Series]]:
    """Return which of the cube's keys pass `where`, and the keys of the roll-up for those that do.

    The expressions see all keys at once, so `pl.col("day") == pl.col("day").max()` works.
    """

    def evaluate(keys: pl.DataFrame, exprs: Sequence[pl.Expr]) -> list[pl.Series]:
        # With several chunks, Polars gives some constant expressions a row for each chunk.
        columns = keys.drop(ROWS).rechunk().select(exprs)
        if columns.width and columns.height not in (1, keys.height):
            raise SketchError("`by` and `where` must give one value for each row of the cube")
        return [column if len(column) == keys.height else column.new_from_index(0, keys.height) for column in columns]

    (passes,) = evaluate(rows, [pl.all_horizontal(*where or [pl.lit(True)]).fill_null(False)])
    return passes, evaluate(rows.filter(passes), by)


def _of_no_rows(measures: Sequence[Column]) -> pl.DataFrame:
    """Return the one row that an aggregation without keys gives for no input."""
    operations = {measure.name: measure.sketch_config or measure.operation for measure in measures}
    result = Aggregation(ResultColumns((), {**operations, ROWS: Builtin("len")})).result()  # type: ignore[dict-item]
    zeros = (
        pl.lit(0).cast(measure.kept_dtype).alias(measure.name) for measure in measures if measure.is_builtin(["sum"])
    )
    return result.with_columns(zeros)


def _values(measure: Column, merged: pl.Series, dtype: Any) -> pl.Series:
    """Turn a measure's merged column into the values of the result."""
    merged = merged.alias("merged")
    if not measure.is_builtin(MOMENTS):
        return merged.cast(dtype) if dtype.is_float() else cast_exactly(merged.alias(measure.name), dtype)
    assert isinstance(measure.operation, Builtin)
    name, ddof = measure.operation.name, measure.operation.ddof
    values = moments.mean("merged") if name == "mean" else getattr(moments, name)("merged", ddof)
    if dtype.is_temporal():  # The sketch counts microseconds.
        nanoseconds = (values * NANOSECONDS_IN["us"]).round()
        ticks = nanoseconds / NANOSECONDS_IN[getattr(dtype, "time_unit", "ns")]
        values = ticks.cast(pl.Int128).clip(upper_bound=2**63 - 1).cast(pl.Int64)
    return merged.to_frame().select(values.cast(dtype)).to_series()
