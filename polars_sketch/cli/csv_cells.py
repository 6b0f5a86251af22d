"""A CSV's cells as text, a chunk of lines at a time.

Polars' own scan would read only UTF-8 with one kind of line end, and map the whole file into memory.
"""

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO

import polars as pl

from polars_sketch.cli.csv_layout import Layout, layout_of, reader_of
from polars_sketch.cli.options import FileOptions
from polars_sketch.cli.text_files import CHUNK_CHARACTERS, composed, opened
from polars_sketch.core.errors import SketchError
from polars_sketch.core.tokens import MAX_KEPT_VALUE

_LAYOUT_CHARACTERS = 1 << 21
_TOTALS = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|summa)\W*", re.IGNORECASE)


def csv_layout(path: Path, options: FileOptions) -> Layout:
    csv.field_size_limit(MAX_KEPT_VALUE)
    with opened(path, options.encoding) as file:
        skipped = list(itertools.islice(file, options.skip_rows or 0))
        return layout_of(list(map(composed, skipped + file.readlines(_LAYOUT_CHARACTERS))), options)


def csv_cells(path: Path, layout: Layout, options: FileOptions, note: Callable[[str], None]) -> Iterator[pl.DataFrame]:
    """The columns are named by their places. Cells are stripped, empty ones are null, and empty rows are left out."""
    places = [str(at) for at in range(len(layout.names))]
    last: list[str] = []
    yield pl.DataFrame(schema=dict.fromkeys(places, pl.String))
    with opened(path, options.encoding) as file:
        next(itertools.islice(file, layout.first_line, layout.first_line), None)
        while lines := file.readlines(CHUNK_CHARACTERS):
            cells = _by_polars(lines, layout, options)
            cells = _by_python(lines, file, layout, options) if cells is None else cells
            cells = _without_empty_rows(cells, options)
            _check_width(cells, layout)
            cells = cells.select(places)
            last = list(filter(None, cells.row(-1))) if cells.height else last
            yield cells
    if last and (_TOTALS.fullmatch(last[0]) or (len(last) == 1 and len(places) > 2)):
        note(
            f"its last row may be a total or a footer, and counts like any other; --drop-row {last[0]!r} leaves it out"
        )


def _by_polars(lines: list[str], layout: Layout, options: FileOptions) -> pl.DataFrame | None:
    """None if a row is wider than expected, or a quote does not enclose a whole cell within these lines."""
    text = composed("".join([layout.separator.join(map(str, range(layout.width))), "\n", *lines, "\n"]))
    if not options.no_quotes and '"' in text:
        ends = rf"\x{ord(layout.separator):02x}\n"
        if not pl.Series([text]).str.contains(rf'\A(?:(?:"(?:[^"]|"")*"|[^"{ends}]*)[{ends}])*\z').item():
            return None
    quote, schema = None if options.no_quotes else '"', {str(at): pl.String for at in range(layout.width)}
    try:
        return pl.read_csv(text.encode(), separator=layout.separator, quote_char=quote, schema=schema)
    except pl.exceptions.ComputeError:
        return None


def _by_python(lines: list[str], rest: IO[str], layout: Layout, options: FileOptions) -> pl.DataFrame:
    """As many rows as there are lines, which may take more lines from `rest`. It is several times slower."""
    unpadded = partial(re.compile(rf'" +(?={re.escape(layout.separator)}|$)').sub, '"')
    reader = reader_of(
        map(unpadded, map(composed, itertools.chain(lines, rest))), layout.separator, options, strict=True
    )
    try:
        rows = list(itertools.islice(reader, len(lines)))
    except csv.Error:
        near = lines[min(reader.line_num, len(lines)) - 1].rstrip()[:60]
        raise SketchError(
            f"a quote is not closed where its cell ends, at or above the line {near!r}; "
            "pass --no-quotes if quotes do not enclose cells in this file, or --separator if that is another"
        ) from None
    columns = itertools.zip_longest([None] * layout.width, *rows)  # The empty row gives all columns their length.
    return pl.DataFrame([pl.Series(str(at), cells, pl.String) for at, cells in enumerate(columns)])


def _without_empty_rows(raw: pl.DataFrame, options: FileOptions) -> pl.DataFrame:
    """Also without the rows to drop. In a file of one column, a quoted empty cell is a null, and no empty row."""
    stripped = pl.all().str.strip_chars()
    cells = raw.select(pl.when(stripped != "").then(stripped))
    is_null = raw.to_series().eq_missing("") if raw.width == 1 else False
    first = pl.coalesce(pl.all())
    return cells.filter((first.is_not_null() & ~first.is_in(options.drop_row or [])) | is_null)


def _check_width(cells: pl.DataFrame, layout: Layout) -> None:
    beyond = cells.columns[len(layout.names) :]
    if beyond and len(rows := cells.filter(pl.coalesce(beyond).is_not_null())):
        row = layout.separator.join(cell or "" for cell in rows.row(0))[:80]
        raise SketchError(
            f"the row {row!r} has more cells than the {len(layout.names)} of the header; if those are not split at "
            f"{layout.separator!r}, pass --separator with another character. --drop-row leaves out a row"
        )
