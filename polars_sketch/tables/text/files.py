"""The CSV and JSON Lines files of a table: their columns, and how to get their cells."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.tables.failures import reading
from polars_sketch.tables.formats import CSV_SUFFIXES, JSON_SUFFIXES, suffix_of
from polars_sketch.tables.listing import File
from polars_sketch.tables.table import Table
from polars_sketch.tables.text.csv_cells import csv_cells
from polars_sketch.tables.text.csv_layout import csv_layout
from polars_sketch.tables.text.decoding import opened
from polars_sketch.tables.text.evidence import Column
from polars_sketch.tables.text.json_lines import json_cells, json_schema, widen
from polars_sketch.tables.text.names import Names
from polars_sketch.tables.text.options import FileOptions
from polars_sketch.tables.text.spellings import ISO_MOMENTS, SPELLINGS

_START_CHARACTERS = 1 << 12


class TextFile(NamedTuple):
    path: str
    is_json: bool
    cells: Callable[[int], Iterator[pl.DataFrame]]  # In chunks of so many characters, with their places as names.
    columns: dict[str, Column]  # By those places.
    partitions: dict[str, pl.Series]

    @property
    def text_places(self) -> list[str]:
        return [place for place, column in self.columns.items() if column.given_dtype is None]


def text_files_of(table: Table, names: Names, options: FileOptions, note: Callable[[str, str], None]) -> list[TextFile]:
    """`note` takes a path, and what the user should know about that file."""
    as_text = {name.casefold() for name in options.text or ()}
    as_text |= {name.casefold() for name, dtype in table.schema.items() if dtype == pl.String}
    files, json_schemas, json_dtypes = list[File](), {}, dict[str, Any]()
    for file in table.text_files:
        with reading(file.path), opened(file.path, options.encoding) as text:
            start = text.read(_START_CHARACTERS)
            if not start.strip() and len(start) < _START_CHARACTERS:
                if not files and not table.parts and file is table.text_files[-1]:
                    raise SketchError("it is empty")
                note(file.path, "skipped, as it is empty")
                continue
            files.append(file)
            if _is_json(file.path, start):
                json_schemas[file.path] = schema = json_schema(file.path, options.encoding)
                matched = names.matched(list(schema), is_text=True)
                widen(json_dtypes, {matched[key]: dtype for key, dtype in schema.items()})
    text_files = []
    for file in files:
        if is_json := file.path in json_schemas:
            matched = names.matched(list(json_schemas[file.path]), is_text=True)
            dtypes = pl.Schema({key: json_dtypes[name] for key, name in matched.items()})
            cells = partial(json_cells, file.path, options.encoding, dtypes)
            columns = [
                Column(name, ISO_MOMENTS) if json_dtypes[name] == pl.String else _given(name, json_dtypes[name])
                for name in matched.values()
            ]
        else:
            with reading(file.path):
                layout = csv_layout(file.path, options.for_file(file.path), partial(note, file.path))
            cells = partial(csv_cells, file.path, layout, options, partial(note, file.path))
            columns = [
                Column(
                    name, SPELLINGS, is_optional=at >= layout.filled_width, usually_has_point=layout.separator != ";"
                )
                for at, name in enumerate(names.matched(layout.names, is_text=True).values())
            ]
        for column in columns:
            column.fitting = [] if column.name.casefold() in as_text else column.fitting
        values = table.partitions_of(file)
        partitions = dict(zip(names.matched(list(values), is_text=False).values(), values.values(), strict=True))
        for name in partitions.keys() & {column.name for column in columns}:
            note(file.path, f"its column {name!r} is overruled by the folder of that name")
        by_place = {str(at): column for at, column in enumerate(columns) if column.name not in partitions}
        by_place |= {f"folder {name}": _given(name, value.dtype) for name, value in partitions.items()}
        text_files.append(TextFile(file.path, is_json, cells, by_place, partitions))
    return text_files


def _given(name: str, dtype: Any) -> Column:
    return Column(name, given_dtype=dtype, fitting=[])


def _is_json(path: str, start: str) -> bool:
    suffix = suffix_of(path)
    return suffix in JSON_SUFFIXES or (suffix not in CSV_SUFFIXES and start.lstrip().startswith(("{", "[{")))
