"""Opening the CSV and JSON Lines files of a table: finding their columns, and a function that reads their cells."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.tables.failures import reading
from polars_sketch.tables.formats import CSV_SUFFIXES, JSON_SUFFIXES, suffix_of
from polars_sketch.tables.table import Table
from polars_sketch.tables.text.csv_cells import csv_cells
from polars_sketch.tables.text.csv_structure import detect_csv_structure
from polars_sketch.tables.text.decoding import open_text
from polars_sketch.tables.text.inference import Column
from polars_sketch.tables.text.json_lines import json_cells, json_schema, widen
from polars_sketch.tables.text.names import Names
from polars_sketch.tables.text.options import FileOptions
from polars_sketch.tables.text.value_formats import ISO_FORMATS, VALUE_FORMATS

Note = Callable[[str, str], None]  # Takes a path, and a note for the user about that file.
# Yields a file's cells in blocks of about the given number of characters. The columns are named by position.
Cells = Callable[[int], Iterator[pl.DataFrame]]

_START_CHARACTERS = 1 << 12


class TextFile(NamedTuple):
    path: str
    is_json: bool
    cells: Cells
    columns: dict[str, Column]  # By position, or by "folder <name>" for a partition.
    partitions: dict[str, pl.Series]

    @property
    def text_positions(self) -> list[str]:
        return [position for position, column in self.columns.items() if column.fixed_dtype is None]


def text_files_of(table: Table, names: Names, options: FileOptions, note: Note) -> list[TextFile]:
    """Open the table's text files, skipping any that hold only white space."""
    starts = {file: _start_of(file.path, options) for file in table.text_files}
    files = [file for file, start in starts.items() if start]
    if not files and not table.file_groups and starts:
        raise SketchError(f"cannot read {table.text_files[0].path}: it is empty")
    for file in (file for file, start in starts.items() if not start):
        note(file.path, "skipped, as it is empty")
    schemas = _json_schemas([file.path for file in files if _is_json(file.path, starts[file])], names, options)
    as_text = {name.casefold() for name in options.text or ()}
    as_text |= {name.casefold() for name, dtype in table.schema.items() if dtype == pl.String}
    text_files = []
    for file in files:
        is_json = file.path in schemas
        cells, columns = (
            _open_json(file.path, schemas[file.path], names, options)
            if is_json
            else _open_csv(file.path, names, options, note)
        )
        values = table.partitions_of(file)
        partitions = {name: values[key] for key, name in names.matched(list(values), is_text=False).items()}
        for column in columns:
            if column.name.casefold() in as_text:
                column.fitting_formats = []
            if column.name in partitions:
                note(file.path, f"its column {column.name!r} is overruled by the folder of that name")
        by_position = {str(i): column for i, column in enumerate(columns) if column.name not in partitions}
        by_position |= {f"folder {name}": _typed_column(name, value.dtype) for name, value in partitions.items()}
        text_files.append(TextFile(file.path, is_json, cells, by_position, partitions))
    return text_files


def _start_of(path: str, options: FileOptions) -> str:
    """Return the first characters of the file after any leading white space."""
    with reading(path), open_text(path, options.encoding) as text:
        return next(filter(None, map(str.lstrip, iter(partial(text.read, _START_CHARACTERS), ""))), "")


def _json_schemas(paths: list[str], names: Names, options: FileOptions) -> dict[str, pl.Schema]:
    """Return each file's keys, with the dtypes that they would have if all lines were in one file."""
    dtypes: dict[str, Any] = {}
    matched = {}
    for path in paths:
        with reading(path):
            schema = json_schema(path, options.encoding)
            matched[path] = names.matched(list(schema), is_text=True)
            widen(dtypes, {name: schema[key] for key, name in matched[path].items()})
    return {path: pl.Schema({key: dtypes[name] for key, name in matched[path].items()}) for path in paths}


def _open_json(path: str, schema: pl.Schema, names: Names, options: FileOptions) -> tuple[Cells, list[Column]]:
    matched = names.matched(schema.names(), is_text=True)
    columns = [
        Column(matched[key], ISO_FORMATS) if dtype == pl.String else _typed_column(matched[key], dtype)
        for key, dtype in schema.items()
    ]
    return partial(json_cells, path, options.encoding, schema), columns


def _open_csv(path: str, names: Names, options: FileOptions, note: Note) -> tuple[Cells, list[Column]]:
    with reading(path):
        structure = detect_csv_structure(path, options.for_file(path), partial(note, path))
    columns = [
        Column(
            name,
            VALUE_FORMATS,
            is_optional=i >= structure.filled_width,
            default_decimal_is_point=structure.separator != ";",
        )
        for i, name in enumerate(names.matched(structure.names, is_text=True).values())
    ]
    return partial(csv_cells, path, structure, options, partial(note, path)), columns


def _typed_column(name: str, dtype: Any) -> Column:
    return Column(name, fixed_dtype=dtype, fitting_formats=[])


def _is_json(path: str, start: str) -> bool:
    suffix = suffix_of(path)
    return suffix in JSON_SUFFIXES or (suffix not in CSV_SUFFIXES and start.startswith(("{", "[{")))
