"""A batch of rows, in the same form for Polars, pandas and Arrow sources."""

from collections.abc import Callable
from typing import Any, NamedTuple

import polars as pl

from polars_sketch.stream.all_null_columns import is_all_null
from polars_sketch.stream.planning.names import HIDDEN


class SourceBatch(NamedTuple):
    """A batch of a source's rows.

    `schema` has every column of the source, so that selectors match correctly. `rows` needs to have only the columns
    that the query reads.
    """

    schema: pl.Schema
    rows: pl.DataFrame
    is_all_null: Callable[[str], bool]  # Whether a column has no value in these rows.
    computed_by: Any = None  # The plan whose computed columns are already in `rows`, if any.

    @staticmethod
    def of(frame: pl.DataFrame) -> "SourceBatch":
        return SourceBatch(frame.schema, frame, lambda name: is_all_null(frame.get_column(name)))

    def as_frame(self, schema: pl.Schema) -> pl.DataFrame:
        """Return the rows with exactly the columns and dtypes of `schema`. Columns that were not read are all-null."""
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
    """Return a frame of these columns, plus a hidden column that keeps the height even if there are no others."""
    return pl.DataFrame({HIDDEN: _nulls(pl.Null, height), **columns})


def _nulls(dtype: Any, height: int) -> pl.Series:
    return pl.Series(dtype=dtype).clear(height)
