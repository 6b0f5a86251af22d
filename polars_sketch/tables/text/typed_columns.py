"""Parsing text columns as numbers, dates and times. A column gets a dtype only if all of its values fit that dtype.

The first rows of each file suggest a value format, and all later rows are checked as they are read. A value that does
not fit is added to the column's samples, and the format is inferred again. If that changes how earlier rows should have
been parsed, their table has to be read again.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from polars_sketch.columns.buffers import frame_of
from polars_sketch.columns.exact_casts import cast_exactly
from polars_sketch.tables.failures import reading
from polars_sketch.tables.text.choices import choose_formats
from polars_sketch.tables.text.decoding import BLOCK_CHARACTERS
from polars_sketch.tables.text.files import TextFile
from polars_sketch.tables.text.inference import Column, infer_formats
from polars_sketch.tables.text.options import FileOptions
from polars_sketch.tables.text.value_formats import MISSING, MISSING_AMONG_NUMBERS

_SAMPLE_CHARACTERS, _SAMPLE_VALUES = 1 << 16, 50


class TypedColumns:
    """Parses the text files of all of a command's tables, so that one file can resolve an ambiguity in another."""

    def __init__(self, tables: Sequence[Sequence[TextFile]], options: FileOptions) -> None:
        self._tables, self._options = tables, options
        user_nulls = options.null or []
        self._default_nulls = [] if "" in user_nulls else list(MISSING)
        self._user_nulls = list(filter(None, user_nulls))
        # For each table, the current format and dtype of each column, and those with which the table was last read. A
        # list is replaced only when it changes, so the two are compared by identity.
        self._decisions: list[list[Any]] = [[] for _ in tables]
        self._used_decisions = self._decisions.copy()
        samples: dict[Column, list[str]] = {}
        for file in (file for table in tables for file in table):
            with reading(file.path):
                first_batch = next(filter(len, file.cells(_SAMPLE_CHARACTERS)), None)
                if first_batch is not None:
                    samples |= self._informative_values(file, first_batch, first_batch)
        self._infer(samples)

    def unread_tables(self) -> list[int]:
        """Return the indices of the tables that have not been read with their current formats and dtypes."""
        return [i for i, decision in enumerate(self._decisions) if decision is not self._used_decisions[i]]

    def batches(self, table: int, other_names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Yield a table's rows in one schema, in which each of `other_names` that the text lacks is a Null column.

        If the inference changes on the way, the remaining rows are only checked, and the table stays in
        `unread_tables`.
        """
        files, schema = self._tables[table], None
        for file in files:
            with reading(file.path):
                for batch in filter(len, file.cells(BLOCK_CHARACTERS)):
                    rows = self._parse_and_infer(file, batch)
                    schema = self._schema(table, other_names) if schema is None else schema
                    if table not in self.unread_tables():
                        self._note_guesses(file, batch, rows)
                        yield _conform_to_schema(file, rows, schema)
        yield pl.DataFrame(schema=self._schema(table, other_names) if schema is None else schema)

    def _schema(self, table: int, other_names: Sequence[str]) -> pl.Schema:
        """Return the table's current schema, and record that the table is being read with it."""
        self._used_decisions[table] = self._decisions[table]
        columns = [column for file in self._tables[table] for column in file.columns.values()]
        dtypes = {column.name: column.dtype for column in columns if not column.is_left_out}
        return pl.Schema(dtypes | {name: pl.Null() for name in other_names if name not in dtypes})

    def _infer(self, new_samples: dict[Column, list[str]]) -> None:
        """Add new samples, and choose the formats and dtypes of all columns again."""
        infer_formats(new_samples)
        choose_formats(self._tables, self._options)
        for i, table in enumerate(self._tables):
            decision = [
                (column.read_as, column.dtype, column.is_left_out) for file in table for column in file.columns.values()
            ]
            self._decisions[i] = self._decisions[i] if decision == self._decisions[i] else decision

    def _parse_and_infer(self, file: TextFile, batch: pl.DataFrame) -> pl.DataFrame:
        """Return the batch with its columns parsed. Infer the formats again until every value parses."""
        while True:
            rows = batch.with_columns(self._parse_expression(file, position) for position in file.text_positions)
            if not (new_samples := self._informative_values(file, batch, rows)):
                return rows
            self._infer(new_samples)

    def _null_texts(self, file: TextFile) -> list[str]:
        """Return the texts that stand for null. JSON has real nulls, so only the user's texts apply to it."""
        return self._user_nulls if file.is_json else [*self._default_nulls, *self._user_nulls]

    def _parse_expression(self, file: TextFile, position: str) -> pl.Expr:
        column = file.columns[position]
        text = pl.when(~pl.col(position).is_in(self._null_texts(file))).then(pl.col(position))
        if column.read_as is None:
            return (text if column.dtype == pl.String else pl.lit(None)).alias(position)
        return column.read_as.read(text).alias(position)

    def _informative_values(self, file: TextFile, batch: pl.DataFrame, rows: pl.DataFrame) -> dict[Column, list[str]]:
        """Return, for each column, some of the batch's values that would change its inference."""
        missing_texts = [
            *self._null_texts(file),
            *(MISSING_AMONG_NUMBERS if self._default_nulls and not file.is_json else ()),
        ]
        queries = [
            text.filter(is_informative & ~text.is_in(missing_texts))
            .unique(maintain_order=True)
            .head(_SAMPLE_VALUES)
            .implode()
            for position in file.text_positions
            if (is_informative := file.columns[position].is_informative(text := pl.col(position), rows[position]))
            is not None
        ]
        values_by_position = batch.select(queries).row(0, named=True) if queries else {}
        return {file.columns[position]: values for position, values in values_by_position.items() if values}

    def _note_guesses(self, file: TextFile, batch: pl.DataFrame, rows: pl.DataFrame) -> None:
        """Give a column a note if a text such as "NA" was read as null, or if the century of a year was guessed."""
        for position in file.text_positions:
            column, texts, values = file.columns[position], batch[position], rows[position]
            if column.guess_note is None and column.fitting_formats == [] and values.null_count() > texts.null_count():
                null_texts = texts.filter(texts.is_in(self._default_nulls))
                if len(null_texts) and not file.is_json:
                    column.guess_note = (
                        f"{null_texts[0]!r} counts as missing in the column {column.name!r}; "
                        "if it is a value, pass --null ''"
                    )
            elif column.guess_note is None and column.read_as and column.read_as.short_years:
                is_short = texts.str.contains(column.read_as.short_years)
                if (latest := values.filter(is_short).arg_max()) is not None:
                    column.guess_note = (
                        f"the column {column.name!r} has years of two digits, which are taken for 1969 to 2068: "
                        f"{texts.filter(is_short)[latest]!r} is read as {values.filter(is_short)[latest]}"
                    )


def _conform_to_schema(file: TextFile, rows: pl.DataFrame, schema: pl.Schema) -> pl.DataFrame:
    """Return a file's parsed rows in the table's schema, adding its partition values and any missing columns."""
    columns_by_name = {file.columns[values.name].name: values for values in rows if values.name in file.columns}
    columns_by_name |= {name: value.new_from_index(0, rows.height) for name, value in file.partitions.items()}

    def column(name: str, dtype: pl.DataType) -> pl.Series:
        values = (
            columns_by_name[name] if name in columns_by_name else pl.Series(dtype=dtype).clear(rows.height)
        ).alias(name)
        return values.cast(dtype) if dtype == pl.String else cast_exactly(values, dtype)

    return frame_of(column(name, dtype) for name, dtype in schema.items())
