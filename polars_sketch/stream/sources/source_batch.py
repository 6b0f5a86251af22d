"""Some rows of a stream, in one form for every source."""

from collections.abc import Callable
from typing import Any, NamedTuple

import polars as pl

from polars_sketch.stream.all_null_columns import is_all_null
from polars_sketch.stream.planning.names import HIDDEN


class SourceBatch(NamedTuple):
    """`schema` has every column, so that selectors pick the right ones. `rows` has those that are read."""

    schema: pl.Schema
    rows: pl.DataFrame
    is_all_null: Callable[[str], bool]  # Whether a column has no value in these rows.
    computed_by: Any = None  # The plan whose computed columns are among the rows already, if any.

    @staticmethod
    def of(frame: pl.DataFrame) -> "SourceBatch":
        return SourceBatch(frame.schema, frame, lambda name: is_all_null(frame.get_column(name)))

    def as_frame(self, schema: pl.Schema) -> pl.DataFrame:
        """The rows with all columns of `schema`, in its dtypes. The columns that are not read are null."""
        if schema == self.schema and self.rows.columns == schema.names():
            return self.rows
        with_values = (column for column in self.rows if column.name in schema and not is_all_null(column))
        cast_columns = {
            column.name: column if column.dtype == schema[column.name] else column.cast(schema[column.name])
            for column in with_values
        }
        height = self.rows.height
        columns = {
            name: cast_columns[name] if name in cast_columns else _nulls(dtype, height)
            for name, dtype in schema.items()
        }
        return pl.DataFrame(columns) if columns else pl.DataFrame(height=height)


def frame_with_height(columns: dict[str, pl.Series], height: int) -> pl.DataFrame:
    """A frame of these columns and a hidden one, which keeps the height if there are no others."""
    return pl.DataFrame({HIDDEN: _nulls(pl.Null, height), **columns})


def _nulls(dtype: Any, height: int) -> pl.Series:
    return pl.Series(dtype=dtype).clear(height)
