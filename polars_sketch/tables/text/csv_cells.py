"""Splitting a CSV into text cells, one block of lines at a time.

Polars' own scan is not used, because it reads only UTF-8 with one style of line end, and maps the whole file into
memory.
"""

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.tables.text.csv_structure import CsvStructure, reader_of, unclosed_quote_error
from polars_sketch.tables.text.decoding import BLOCK_CELLS, open_text, to_nfc
from polars_sketch.tables.text.options import FileOptions

_TOTALS = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|summa)\W*", re.IGNORECASE)
_QUOTED = '"(?:[^"]|"")*"'


def csv_cells(
    path: str, structure: CsvStructure, options: FileOptions, note: Callable[[str], None], characters: int
) -> Iterator[pl.DataFrame]:
    """Yield the file's cells in blocks, with columns named by position.

    Cells are stripped, and empty cells are null.
    """
    last_row: list[str] = []
    empty_rows, stripped = 0, pl.all().str.strip_chars()
    with open_text(path, options.encoding) as file:
        next(itertools.islice(file, structure.first_line, structure.first_line), None)
        for lines, rest in _blocks_of_lines(file, characters, structure.width):
            raw = _split_with_polars(lines, structure, options)
            raw = _split_with_python(lines, rest, structure, options) if raw is None else raw
            if not options.keep_empty_rows:
                filled = raw.filter(_is_filled(raw))
                raw, empty_rows = filled, empty_rows + raw.height - filled.height
            cells = raw.select(pl.when(stripped != "").then(stripped))
            cells = cells.remove(pl.coalesce(pl.all()).is_in(options.drop_row)) if options.drop_row else cells
            _check_width(cells, structure)
            last_row = list(filter(None, cells.row(-1))) if cells.height else last_row
            yield cells[:, : len(structure.names)]
    if empty_rows:
        subject = "1 empty row is" if empty_rows == 1 else f"{empty_rows:,} empty rows are"
        note(f"{subject} left out; --keep-empty-rows counts them as nulls")
    if last_row and (_TOTALS.fullmatch(last_row[0]) or (len(last_row) == 1 and structure.filled_width > 2)):
        note(
            "its last row may be a total or a footer, and counts like any other; "
            f"--drop-row {last_row[0]!r} leaves it out"
        )


def _blocks_of_lines(file: IO[str], characters: int, width: int) -> Iterator[tuple[list[str], Iterator[str]]]:
    """Yield blocks of lines for a table of `width` columns.

    Each block comes with an iterator of the lines after it, in case a quoted cell continues beyond the block.
    """
    while lines := file.readlines(characters):
        remaining = iter(lines)
        while block := list(itertools.islice(remaining, BLOCK_CELLS // width)):
            yield block, itertools.chain(remaining, file)


def _split_with_polars(lines: list[str], structure: CsvStructure, options: FileOptions) -> pl.DataFrame | None:
    """Split lines into cells with Polars.

    Return None if a row is wider than expected, or if some quote does not enclose a whole cell within these lines.
    """
    positions, separator = list(map(str, range(structure.width))), rf"\x{ord(structure.separator):02x}"
    text = to_nfc(
        "".join([structure.separator.join(positions), "\n", *lines, "" if lines[-1].endswith("\n") else "\n"])
    )
    has_quotes, ends = not options.no_quotes and '"' in text, rf"{separator}\n"
    if has_quotes and not pl.Series([text]).str.contains(rf'\A(?:(?:{_QUOTED}|[^"{ends}]*)[{ends}])*\z').item():
        return None
    # A blank line is not a row, unless there is only one column.
    if structure.width > 1 and any(map(str.isspace, lines)):
        blank = rf"(?m:^[\s--[{ends}]]*\n)"
        text = pl.Series([text]).str.replace_all(f"({_QUOTED})|{blank}" if has_quotes else blank, "$1").item()
    quote = None if options.no_quotes else '"'
    try:
        return pl.read_csv(
            text.encode(), separator=structure.separator, quote_char=quote, schema=dict.fromkeys(positions, pl.String)
        )
    except pl.exceptions.ComputeError:
        return None


def _split_with_python(
    lines: list[str], rest: Iterator[str], structure: CsvStructure, options: FileOptions
) -> pl.DataFrame:
    """Split lines into cells with Python's `csv`, which is more lenient than Polars and several times slower.

    It reads as many rows as there are `lines`, and takes further lines from `rest` if rows span several lines.
    """
    unpadded, width = partial(re.compile(rf'" +(?={re.escape(structure.separator)}|$)').sub, '"'), structure.width
    reader = reader_of(
        map(unpadded, map(to_nfc, itertools.chain(lines, rest))), structure.separator, options, strict=True
    )
    try:
        rows = list(itertools.islice(reader, len(lines)))
    except csv.Error:
        raise unclosed_quote_error(lines[min(reader.line_num, len(lines)) - 1]) from None
    if width > 1:  # Drop the blank lines.
        rows = list(itertools.filterfalse([[], [""]].__contains__, rows))
    if max(map(len, rows), default=0) > width:  # Join all surplus cells of a row into one extra column.
        rows = [
            [*row[:width], structure.separator.join(filter(None, row[width:]))] if len(row) > width else row
            for row in rows
        ]
    # The dummy first row ensures that there are at least `width` columns.
    columns = itertools.zip_longest([None] * width, *rows)
    return pl.DataFrame([pl.Series(str(i), cells[1:], pl.String) for i, cells in enumerate(columns)])


def _is_filled(raw: pl.DataFrame) -> pl.Expr:
    """Return a mask of the non-empty rows. In a one-column file, a quoted empty cell is a null and not an empty row."""
    has_text = pl.any_horizontal(pl.all().str.strip_chars(" ") != "")
    return has_text | (pl.first() == "") if raw.width == 1 else has_text


def _check_width(cells: pl.DataFrame, structure: CsvStructure) -> None:
    extra_columns = cells.columns[len(structure.names) :]
    if extra_columns and len(rows := cells.filter(pl.coalesce(extra_columns).is_not_null())):
        row = structure.separator.join(cell or "" for cell in rows.row(0))[:80]
        raise SketchError(
            f"the row {row!r} has more cells than the {len(structure.names)} of the header; if those are not split at "
            f"{structure.separator!r}, pass --separator with another character. --drop-row leaves out a row"
        )
