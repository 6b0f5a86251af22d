"""A CSV's cells as text, a chunk of lines at a time.

Polars' own scan would read only UTF-8 with one kind of line end, and map the whole file into memory.
"""

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.tables.text.csv_structure import CsvStructure, reader_of, unclosed_quote
from polars_sketch.tables.text.decoding import CHUNK_CELLS, composed, opened
from polars_sketch.tables.text.options import FileOptions

_TOTALS = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|summa)\W*", re.IGNORECASE)
_QUOTED = '"(?:[^"]|"")*"'


def csv_cells(
    path: str, layout: CsvStructure, options: FileOptions, note: Callable[[str], None], characters: int
) -> Iterator[pl.DataFrame]:
    """The columns are named by their places. Cells are stripped, and empty ones are null."""
    last: list[str] = []
    empty_rows, stripped = 0, pl.all().str.strip_chars()
    with opened(path, options.encoding) as file:
        next(itertools.islice(file, layout.first_line, layout.first_line), None)
        for lines, rest in _chunks_of(file, characters, layout.width):
            raw = _by_polars(lines, layout, options)
            raw = _by_python(lines, rest, layout, options) if raw is None else raw
            if not options.keep_empty_rows:
                filled = raw.filter(_is_filled(raw))
                raw, empty_rows = filled, empty_rows + raw.height - filled.height
            cells = raw.select(pl.when(stripped != "").then(stripped))
            cells = cells.remove(pl.coalesce(pl.all()).is_in(options.drop_row)) if options.drop_row else cells
            _check_width(cells, layout)
            last = list(filter(None, cells.row(-1))) if cells.height else last
            yield cells[:, : len(layout.names)]
    if empty_rows:
        counted = "1 empty row is" if empty_rows == 1 else f"{empty_rows:,} empty rows are"
        note(f"{counted} left out; --keep-empty-rows counts them as nulls")
    if last and (_TOTALS.fullmatch(last[0]) or (len(last) == 1 and layout.filled_width > 2)):
        note(
            f"its last row may be a total or a footer, and counts like any other; --drop-row {last[0]!r} leaves it out"
        )


def _chunks_of(file: IO[str], characters: int, width: int) -> Iterator[tuple[list[str], Iterator[str]]]:
    """Runs of lines for a table of so many columns. With each comes the rest, for a row that needs more lines."""
    while lines := file.readlines(characters):
        waiting = iter(lines)
        while chunk := list(itertools.islice(waiting, CHUNK_CELLS // width)):
            yield chunk, itertools.chain(waiting, file)


def _by_polars(lines: list[str], layout: CsvStructure, options: FileOptions) -> pl.DataFrame | None:
    """None if a row is wider than expected, or a quote does not enclose a whole cell within these lines."""
    places, separator = list(map(str, range(layout.width))), rf"\x{ord(layout.separator):02x}"
    text = composed("".join([layout.separator.join(places), "\n", *lines, "" if lines[-1].endswith("\n") else "\n"]))
    has_quotes, ends = not options.no_quotes and '"' in text, rf"{separator}\n"
    if has_quotes and not pl.Series([text]).str.contains(rf'\A(?:(?:{_QUOTED}|[^"{ends}]*)[{ends}])*\z').item():
        return None
    if layout.width > 1 and any(map(str.isspace, lines)):  # A blank line is no row, unless there is only one column.
        blank = rf"(?m:^[\s--[{ends}]]*\n)"
        text = pl.Series([text]).str.replace_all(f"({_QUOTED})|{blank}" if has_quotes else blank, "$1").item()
    quote = None if options.no_quotes else '"'
    try:
        return pl.read_csv(
            text.encode(), separator=layout.separator, quote_char=quote, schema=dict.fromkeys(places, pl.String)
        )
    except pl.exceptions.ComputeError:
        return None


def _by_python(lines: list[str], rest: Iterator[str], layout: CsvStructure, options: FileOptions) -> pl.DataFrame:
    """As many rows as there are lines, which may take more lines from `rest`. It is several times slower."""
    unpadded, width = partial(re.compile(rf'" +(?={re.escape(layout.separator)}|$)').sub, '"'), layout.width
    reader = reader_of(
        map(unpadded, map(composed, itertools.chain(lines, rest))), layout.separator, options, strict=True
    )
    try:
        rows = list(itertools.islice(reader, len(lines)))
    except csv.Error:
        raise unclosed_quote(lines[min(reader.line_num, len(lines)) - 1]) from None
    if width > 1:  # Without the blank lines.
        rows = list(itertools.filterfalse([[], [""]].__contains__, rows))
    if max(map(len, rows), default=0) > width:  # All surplus cells share one column, however many a row has.
        rows = [
            [*row[:width], layout.separator.join(filter(None, row[width:]))] if len(row) > width else row
            for row in rows
        ]
    columns = itertools.zip_longest([None] * width, *rows)  # The first row gives all columns their length.
    return pl.DataFrame([pl.Series(str(at), cells[1:], pl.String) for at, cells in enumerate(columns)])


def _is_filled(raw: pl.DataFrame) -> pl.Expr:
    """In a file of one column, a quoted empty cell is a null, and no empty row."""
    has_text = pl.any_horizontal(pl.all().str.strip_chars(" ") != "")
    return has_text | (pl.first() == "") if raw.width == 1 else has_text


def _check_width(cells: pl.DataFrame, layout: CsvStructure) -> None:
    beyond = cells.columns[len(layout.names) :]
    if beyond and len(rows := cells.filter(pl.coalesce(beyond).is_not_null())):
        row = layout.separator.join(cell or "" for cell in rows.row(0))[:80]
        raise SketchError(
            f"the row {row!r} has more cells than the {len(layout.names)} of the header; if those are not split at "
            f"{layout.separator!r}, pass --separator with another character. --drop-row leaves out a row"
        )
