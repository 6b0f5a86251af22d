"""From columns of text to numbers, dates and times. A column gets a dtype only if every one of its values fits it.

The first rows of each file suggest a spelling, and all others are checked as they pass. One that does not fit is added
to the evidence, and if that changes how earlier rows are read, their table has to be read again.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from polars_sketch.columns.buffers import frame_of
from polars_sketch.columns.exact_casts import cast_exactly
from polars_sketch.tables.failures import reading
from polars_sketch.tables.text.choices import settle
from polars_sketch.tables.text.decoding import CHUNK_CHARACTERS
from polars_sketch.tables.text.files import TextFile
from polars_sketch.tables.text.inference import Column, learn
from polars_sketch.tables.text.options import FileOptions
from polars_sketch.tables.text.value_formats import MISSING, MISSING_AMONG_NUMBERS

_SAMPLE_CHARACTERS, _SAMPLE_VALUES = 1 << 16, 50


class TypedColumns:
    """For all tables of a call, so that one file can show how another's values are meant."""

    def __init__(self, tables: Sequence[Sequence[TextFile]], options: FileOptions) -> None:
        self._tables, self._options = tables, options
        given = options.null or []
        self._usual = [] if "" in given else list(MISSING)
        self._given = list(filter(None, given))
        # For each table, how its columns are to be read, and how they were.
        self._plans: list[list[Any]] = [[] for _ in tables]
        self._used_plans = self._plans.copy()
        samples: dict[Column, list[str]] = {}
        for file in (file for table in tables for file in table):
            with reading(file.path):
                for batch in filter(len, file.cells(_SAMPLE_CHARACTERS)):
                    samples |= self._news(file, batch, batch)
                    break
        self._learn(samples)

    def unread_tables(self) -> list[int]:
        """The places of those that have not been read with the dtypes that they have now."""
        return [at for at, plan in enumerate(self._plans) if plan is not self._used_plans[at]]

    def batches(self, table: int, other_names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """A table's rows in one schema. If that changes, the rest is only checked, and it stays unread."""
        files, schema = self._tables[table], None
        for file in files:
            with reading(file.path):
                for batch in filter(len, file.cells(CHUNK_CHARACTERS)):
                    rows = self._checked(file, batch)
                    schema = self._schema(table, other_names) if schema is None else schema
                    if table not in self.unread_tables():
                        self._note_guesses(file, batch, rows)
                        yield _in_schema(file, rows, schema)
        yield pl.DataFrame(schema=self._schema(table, other_names) if schema is None else schema)

    def _schema(self, table: int, other_names: Sequence[str]) -> pl.Schema:
        self._used_plans[table] = self._plans[table]
        columns = [column for file in self._tables[table] for column in file.columns.values()]
        dtypes = {column.name: column.dtype for column in columns if not column.is_left_out}
        return pl.Schema(dtypes | {name: pl.Null() for name in other_names if name not in dtypes})

    def _learn(self, news: dict[Column, list[str]]) -> None:
        learn(news)
        settle(self._tables, self._options)
        for at, table in enumerate(self._tables):
            plan = [
                (column.read_as, column.dtype, column.is_left_out) for file in table for column in file.columns.values()
            ]
            self._plans[at] = self._plans[at] if plan == self._plans[at] else plan

    def _checked(self, file: TextFile, batch: pl.DataFrame) -> pl.DataFrame:
        """The batch in its dtypes. They are inferred again until every value parses."""
        while True:
            rows = batch.with_columns(self._reading(file, place) for place in file.text_places)
            if not (news := self._news(file, batch, rows)):
                return rows
            self._learn(news)

    def _missing(self, file: TextFile) -> list[str]:
        """JSON has its own nulls."""
        return self._given if file.is_json else [*self._usual, *self._given]

    def _reading(self, file: TextFile, place: str) -> pl.Expr:
        column, text = file.columns[place], pl.when(~pl.col(place).is_in(self._missing(file))).then(pl.col(place))
        if column.read_as is None:
            return (text if column.dtype == pl.String else pl.lit(None)).alias(place)
        return column.read_as.read(text).alias(place)

    def _news(self, file: TextFile, batch: pl.DataFrame, rows: pl.DataFrame) -> dict[Column, list[str]]:
        """For each column, some of the batch's values that would change what is known of it."""
        gaps = [*self._missing(file), *(MISSING_AMONG_NUMBERS if self._usual and not file.is_json else ())]
        questions = [
            text.filter(is_news & ~text.is_in(gaps)).unique(maintain_order=True).head(_SAMPLE_VALUES).implode()
            for place in file.text_places
            if (is_news := file.columns[place].is_news(text := pl.col(place), rows[place])) is not None
        ]
        found = batch.select(questions).row(0, named=True) if questions else {}
        return {file.columns[place]: values for place, values in found.items() if values}

    def _note_guesses(self, file: TextFile, batch: pl.DataFrame, rows: pl.DataFrame) -> None:
        for place in file.text_places:
            column, texts, values = file.columns[place], batch[place], rows[place]
            if column.guess is None and column.fitting == [] and values.null_count() > texts.null_count():
                for marker in texts.filter(texts.is_in(self._usual)).head(0 if file.is_json else 1):
                    column.guess = (
                        f"{marker!r} counts as missing in the column {column.name!r}; if it is a value, pass --null ''"
                    )
            elif column.guess is None and column.read_as and column.read_as.short_years:
                is_short = texts.str.contains(column.read_as.short_years)
                if (latest := values.filter(is_short).arg_max()) is not None:
                    column.guess = (
                        f"the column {column.name!r} has years of two digits, which are taken for 1969 to 2068: "
                        f"{texts.filter(is_short)[latest]!r} is read as {values.filter(is_short)[latest]}"
                    )


def _in_schema(file: TextFile, rows: pl.DataFrame, schema: pl.Schema) -> pl.DataFrame:
    found = {file.columns[values.name].name: values for values in rows if values.name in file.columns}
    found |= {name: value.new_from_index(0, rows.height) for name, value in file.partitions.items()}

    def column(name: str, dtype: pl.DataType) -> pl.Series:
        values = (found[name] if name in found else pl.Series(dtype=dtype).clear(rows.height)).alias(name)
        return values.cast(dtype) if dtype == pl.String else cast_exactly(values, dtype)

    return frame_of(column(name, dtype) for name, dtype in schema.items())
