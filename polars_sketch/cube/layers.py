"""The four kinds of row in a cube's table, and their columns. docs/formats.md describes them."""

import enum
from typing import Any

import polars as pl

from polars_sketch.columns.buffers import frame_of
from polars_sketch.columns.exact_casts import cast_exactly
from polars_sketch.cube.definition import Definition
from polars_sketch.cube.expressions import RESERVED_PREFIX

LAYER = f"{RESERVED_PREFIX}layer"  # The table's partition column.
SOURCE = f"{RESERVED_PREFIX}source"
ROWS = f"{RESERVED_PREFIX}rows"  # The number of input rows.
LACKS = f"{RESERVED_PREFIX}lacks"  # The names of the measures that some of the input rows lack.
VERSION = f"{RESERVED_PREFIX}version"
READ_AT = f"{RESERVED_PREFIX}read_at"
PATH = f"{RESERVED_PREFIX}path"  # The path by which `sync` found a file. It is null for `put`, and once archived.
IDENTITY = f"{RESERVED_PREFIX}identity"  # What a file keeps when it moves. It is null for `put`.
MEASURE_COUNT = f"{RESERVED_PREFIX}measure_count"  # How many measures the cube had when the source was read.
DEFINITION = f"{RESERVED_PREFIX}definition"

SOURCES_SCHEMA: dict[str, Any] = {
    SOURCE: pl.String(),
    VERSION: pl.String(),
    ROWS: pl.Int64(),
    READ_AT: pl.Datetime("us", "UTC"),
    PATH: pl.String(),
    IDENTITY: pl.String(),
    MEASURE_COUNT: pl.Int64(),
}


class Layer(enum.StrEnum):
    MERGED = "merged"  # A row for each key.
    BY_SOURCE = "by_source"  # A row for each source and key.
    SOURCES = "sources"  # A row for each source.
    DEFINITION = "definition"  # One row.


def schema_of(layer: Layer, definition: Definition) -> dict[str, Any]:
    """Return the columns of a layer, in the dtypes that they have in memory."""
    if layer is Layer.DEFINITION:
        return {DEFINITION: pl.String()}
    if layer is Layer.SOURCES:
        return SOURCES_SCHEMA
    merged = {name: column.kept_dtype for name, column in definition.columns.items()}
    merged |= {ROWS: pl.Int64(), LACKS: pl.List(pl.String)}
    return merged if layer is Layer.MERGED else {**merged, SOURCE: pl.String()}


def conformed(rows: pl.DataFrame, layer: Layer, definition: Definition) -> pl.DataFrame:
    """Return a layer's rows in the schema of a wider definition. They lack each measure that has no column."""
    if lacking := [name for name in definition.measures if name not in rows.schema]:
        rows = rows.with_columns(
            pl.col(LACKS).list.concat(pl.lit(lacking)), *(pl.lit(None).alias(name) for name in lacking)
        )
    return cast_columns(frame_of(map(rows.get_column, schema_of(layer, definition))), layer, definition)


def cast_columns(rows: pl.DataFrame, layer: Layer, definition: Definition) -> pl.DataFrame:
    """Cast some of a layer's columns to the dtypes of a wider definition."""
    schema = schema_of(layer, definition)
    return frame_of(_cast(column, schema[column.name], definition) for column in rows)


def _cast(values: pl.Series, dtype: Any, definition: Definition) -> pl.Series:
    column = definition.columns.get(values.name)
    if column and column.is_builtin(["sum"]) and (values.dtype == pl.Duration) != (dtype == pl.Duration):
        # These are the zeros that an all-null column adds up to, when its dtype was a guess.
        return values.to_physical().cast(pl.Int64).cast(dtype)
    return cast_exactly(values, dtype)
