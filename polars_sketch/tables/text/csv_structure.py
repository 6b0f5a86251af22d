"""Detecting a CSV's separator, its column names, and the line at which its values begin."""

import collections
import contextlib
import csv
import itertools
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from polars_sketch.core.errors import SketchError
from polars_sketch.tables.limits import MAX_COLUMNS, check_column_count
from polars_sketch.tables.text.csv_header import Row, has_row_names, is_header_above_numbers, is_prose, table_start
from polars_sketch.tables.text.decoding import MAX_LINE_BYTES, open_text, to_nfc
from polars_sketch.tables.text.options import FileOptions
from polars_sketch.tables.text.value_formats import is_missing

# If two separators fit equally many rows, the earlier one wins. The comma is last, as it also occurs in numbers.
_SEPARATORS = "\t;|,"
_NO_SEPARATOR = "\x1f"  # A character that is not in the file, used to read it as a single column.
_SAMPLE_CHARACTERS, _SAMPLE_ROWS, _MAX_ROWS_WITH_COMMENTS = 1 << 21, 200, 2000
_SEPARATING_COMMA = re.compile(r"(?<!\d),(?! )|,(?![\d ])")  # A comma that is not part of a number or of a sentence.
_COMMA_NUMBER = re.compile(r"\W*\d[\d.\s']*(,\d+)*(\.\d+)?\W*")


class CsvStructure(NamedTuple):
    """How to split a CSV into columns, as detected from its first rows."""

    separator: str
    names: list[str]
    # The number of columns up to the last that has text. A separator at the end of each line adds further columns,
    # which count only if they turn out to have a value.
    filled_width: int
    width: int  # The largest number of cells in a row. Rows may have empty cells beyond the header.
    first_line: int  # The index of the first line of values, from 0.


def reader_of(lines: Iterable[str], separator: str, options: FileOptions, *, strict: bool = False) -> Any:
    csv.field_size_limit(MAX_LINE_BYTES)
    quoting: Any = csv.QUOTE_NONE if options.no_quotes else csv.QUOTE_MINIMAL
    return csv.reader(lines, delimiter=separator, quoting=quoting, skipinitialspace=True, strict=strict)


def unclosed_quote_error(line: str) -> SketchError:
    return SketchError(
        f"a quote is not closed where its cell ends, at or above the line {line.rstrip()[:60]!r}; "
        "pass --no-quotes if quotes do not enclose cells in this file, or --separator if that is another"
    )


def detect_csv_structure(path: str, options: FileOptions, note: Callable[[str], None]) -> CsvStructure:
    """Detect a CSV's structure from its first lines. `note` receives each assumption that the user should know of."""
    with open_text(path, options.encoding) as file:
        skipped = list(itertools.islice(file, options.skip_rows or 0))
        lines = list(map(to_nfc, skipped + file.readlines(_SAMPLE_CHARACTERS)))
    declared = re.fullmatch(r'"?sep=([\t !#-~])"?[,;\t|]*\n?', lines[0], re.IGNORECASE) if lines else None
    first = int(bool(declared)) if options.skip_rows is None else options.skip_rows
    separator = options.separator or (declared[1] if declared else _likely_separator(lines, first, options, note))
    if not (rows := _sample_rows(lines, first, separator, options)):
        raise SketchError("it is empty" if not options.skip_rows else "it has nothing below the lines of --skip-rows")
    check_column_count(max(len(row.cells) for row in rows))
    has_header = not options.no_header
    if has_header and options.skip_rows is None:
        first_row, has_header = table_start(rows, _usual_width(rows)[0])
        start = rows[first_row].start
        if first_row:
            note(f"its table starts in line {start + 1}, below a title or comment; --skip-rows overrules that")
        if not has_header:
            note(f"its first row has values, so the columns are numbered; if it is a header, pass --skip-rows {start}")
        elif len(rows) > first_row + 1 and is_prose(rows[first_row:]):
            note(f"line {start + 1} is taken for its header; if it is a title, pass --skip-rows {start + 1}")
        _check_quotes(rows[: first_row + has_header], lines, separator, options)
        rows = rows[first_row:]
    cells = rows[0].cells if has_header else [""] * _usual_width(rows)[0]
    if has_header and has_row_names(rows):
        note("its header is one cell short, so the first column is taken for the names of the rows, as R writes them")
        cells = ["", *cells]
    filled_width, width = max(row.filled_width for row in rows), max(len(row.cells) for row in rows)
    return CsvStructure(
        separator, _unique_names(cells), filled_width, width, rows[0].end if has_header else rows[0].start
    )


def _sample_rows(lines: list[str], first: int, separator: str, options: FileOptions) -> list[Row]:
    """Return the first rows from the line `first` on, skipping empty rows and rows that `--drop-row` removes.

    Comment rows are included, but do not count towards `_SAMPLE_ROWS`.
    """
    reader, rows, start, non_comment_rows = reader_of(lines[first:], separator, options), [], first, 0
    with contextlib.suppress(csv.Error):  # With the wrong separator, a quote may never close.
        for raw in reader:
            cells, end = [cell.strip() for cell in raw[: MAX_COLUMNS + 1]], first + reader.line_num
            if any(cells) and next(filter(None, cells)) not in (options.drop_row or ()):
                rows.append(Row(start, end, lines[start], cells))
                non_comment_rows += not cells[0].startswith("#")
            if non_comment_rows == _SAMPLE_ROWS or len(rows) == _MAX_ROWS_WITH_COMMENTS:
                break
            start = end
    may_end_inside_quotes = len(rows) > 1 and rows[-1].end == len(lines) and sum(map(len, lines)) >= _SAMPLE_CHARACTERS
    return rows[:-1] if may_end_inside_quotes else rows


def _check_quotes(rows: list[Row], lines: list[str], separator: str, options: FileOptions) -> None:
    """Raise if one of these rows has a stray quote. In or above the header, it would swallow the rows below."""
    for row in (row for row in rows if row.end > row.start + 1):
        try:
            list(reader_of(lines[row.start : row.end], separator, options, strict=True))
        except csv.Error:
            raise unclosed_quote_error(row.line) from None


def _usual_width(rows: list[Row]) -> tuple[int, int]:
    """Return the most common number of cells in a row, and how many rows have that number."""
    below_comments = list(itertools.dropwhile(lambda row: row.cells[0].startswith("#"), rows))
    widths = collections.Counter(len(row.cells) for row in below_comments or rows)
    return max(widths.items(), key=lambda pair: (pair[1], pair[0]), default=(1, 0))


def _likely_separator(lines: list[str], first: int, options: FileOptions, note: Callable[[str], None]) -> str:
    """Return a comma if the file makes sense as a standard CSV, and otherwise the separator that fits most rows."""

    def fitting_rows(separator: str) -> int:
        width, count = _usual_width(rows_by_separator[separator])
        return count * (width > 1)

    rows_by_separator = {separator: _sample_rows(lines, first, separator, options) for separator in _SEPARATORS}
    best, by_comma = max(_SEPARATORS, key=fitting_rows), rows_by_separator[","]
    first_line, widths = by_comma[0].line if by_comma else "", {len(row.cells) for row in by_comma}
    if _is_one_column_of_numbers(by_comma) and not any(_NO_SEPARATOR in line for line in lines):
        return _NO_SEPARATOR
    if not fitting_rows(best):  # Rows may lack their last cells, and then only the header shows the separator.
        return max(_SEPARATORS[::-1], key=first_line.count)
    if len(widths) == 1 and _SEPARATING_COMMA.search(re.sub('"[^"]*"', "", first_line)):
        return ","
    if len(widths) > 1 or best in first_line or (widths == {1} and _begins_with_a_title(rows_by_separator[best])):
        return best
    if widths == {1} and fitting_rows(best) >= len(by_comma) - 1:
        note(f"it is read as one column; if its first line is a title, pass --separator {best!r} and --skip-rows 1")
    return ","


def _is_one_column_of_numbers(rows: list[Row]) -> bool:
    """Return whether the file is one column name followed by numbers, which may contain commas."""
    lines = [row.line.strip(" \n") for row in rows]
    above = list(itertools.takewhile(lambda line: not _COMMA_NUMBER.fullmatch(line), lines))
    values, names = lines[len(above) :], "".join(line for line in above if not line.startswith("#"))
    has_one_name = bool(above and values) and not set(_SEPARATORS) & set(names + above[-1])
    return has_one_name and all(_COMMA_NUMBER.fullmatch(line) or is_missing(line) for line in values)


def _begins_with_a_title(rows: list[Row]) -> bool:
    """Return whether the leading single-cell lines are clearly a title, and not the start of a one-column table."""
    first_wide_row = next(i for i, row in enumerate(rows) if len(row.cells) > 1)
    has_gap = any(below.start > above.end for above, below in itertools.pairwise(rows[: first_wide_row + 1]))
    return has_gap or rows[0].line.startswith("#") or is_header_above_numbers(rows[first_wide_row:])


def _unique_names(cells: list[str]) -> list[str]:
    """Return the header's cells as column names, naming empty cells by position and adding a suffix to duplicates."""
    names: dict[str, None] = {}
    taken, copies = set(cells), collections.defaultdict[str, Any](itertools.count)
    for i, cell in enumerate(cells):
        name = base_name = cell or f"column_{i + 1}"
        while name in names or (name != cell and name in taken):
            name = f"{base_name}_duplicated_{next(copies[base_name])}"
        names[name] = None
    return list(names)
