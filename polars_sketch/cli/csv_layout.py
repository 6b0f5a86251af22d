"""Which separator a CSV has, and where its header is. What is unclear is an error that names the flag to settle it."""

import collections
import contextlib
import csv
import itertools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from polars_sketch.cli.options import FileOptions
from polars_sketch.cli.spellings import MISSING, MISSING_AMONG_NUMBERS
from polars_sketch.core.errors import SketchError

_SEPARATORS = "\t;|,"  # Of two that fit as many rows, the first is taken, as a comma may also stand in every number.
_NO_SEPARATOR = "\x1f"
_SAMPLE_ROWS = 200
_NUMBER = re.compile(r"[-+\d.,:/ ]*\d[-+\d.,:/ ]*")  # Or a date.
_YEAR_OR_LABEL = re.compile(r"(19|20)\d\d([-/]\d\d)?|\d\d?")  # As columns may be named.
_COMMA_NUMBER = re.compile(r"\W*\d[\d.\s']*(,\d+)*(\.\d+)?\W*")


class Layout(NamedTuple):
    separator: str
    names: list[str]
    width: int  # Rows may have empty cells beyond the names.
    first_line: int  # Of the values, from 0.


class _Row(NamedTuple):
    start: int
    end: int
    cells: list[str]


def reader_of(lines: Iterable[str], separator: str, options: FileOptions, *, strict: bool = False) -> Any:
    quoting: Any = csv.QUOTE_NONE if options.no_quotes else csv.QUOTE_MINIMAL
    return csv.reader(lines, delimiter=separator, quoting=quoting, skipinitialspace=True, strict=strict)


def layout_of(lines: list[str], options: FileOptions) -> Layout:
    """From a file's first lines."""
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t|]*\n?', lines[0], re.IGNORECASE) if lines else None
    first = int(bool(declared)) if options.skip_rows is None else options.skip_rows
    separator = options.separator or (declared[1] if declared else _likely_separator(lines, first, options))
    rows = _rows(lines, first, separator, options)
    if not rows:
        raise SketchError("it is empty" if not options.skip_rows else "it has nothing below the lines of --skip-rows")
    if not options.no_header and options.skip_rows is None:
        rows = rows[_place_of_header(rows, lines) :]
    width = max(len(row.cells) for row in rows)
    cells = [""] * _usual_width(rows)[0] if options.no_header else rows[0].cells
    while not cells[-1] and not any(any(row.cells[len(cells) - 1 :]) for row in rows):
        cells = cells[:-1]
    return Layout(separator, _unique_names(cells), width, rows[0].start if options.no_header else rows[0].end)


def _rows(lines: list[str], first: int, separator: str, options: FileOptions) -> list[_Row]:
    """The first rows that are not blank, and are not to be dropped."""
    reader, found, start = reader_of(lines[first:], separator, options), [], first
    with contextlib.suppress(csv.Error):  # With the wrong separator, a quote may never close.
        for raw in reader:
            cells, end = [cell.strip() for cell in raw], first + reader.line_num
            if any(cells) and next(filter(None, cells)) not in (options.drop_row or ()):
                found.append(_Row(start, end, cells))
            if len(found) == _SAMPLE_ROWS:
                break
            start = end
    return found


def _usual_width(rows: list[_Row]) -> tuple[int, int]:
    """The number of cells that most rows have, and how many have it."""
    widths = collections.Counter(len(row.cells) for row in rows)
    return max(widths.items(), key=lambda pair: (pair[1], pair[0]), default=(1, 0))


def _likely_separator(lines: list[str], first: int, options: FileOptions) -> str:
    def fitting_rows(separator: str) -> int:
        width, rows = _usual_width(_rows(lines, first, separator, options))
        return rows * (width > 1)

    whole = [row.cells[0] for row in _rows(lines, first, _NO_SEPARATOR, options)]
    # Under one name, numbers with commas are one column.
    values = list(itertools.dropwhile(lambda cell: not _COMMA_NUMBER.fullmatch(cell), whole))
    has_one_name = 0 < len(values) < len(whole) and not set(_SEPARATORS) & set(whole[-len(values) - 1])
    if has_one_name and all(_COMMA_NUMBER.fullmatch(cell) or _is_missing(cell) for cell in values):
        return _NO_SEPARATOR
    best = max(_SEPARATORS, key=fitting_rows)
    # Rows may lack their last cells, and then only the header shows the separator.
    return best if fitting_rows(best) else max(_SEPARATORS[::-1], key="".join(whole[:1]).count)


def _place_of_header(rows: list[_Row], lines: list[str]) -> int:
    """Pass over comments, and over titles, which fill one cell of a wider table."""
    width, follows_bare_title = _usual_width(rows)[0], False
    is_one_column = not any(any(row.cells[1:]) for row in rows if not row.cells[0].startswith("#"))
    for place, (line, end, cells) in enumerate(rows):
        filled, later = sum(map(bool, cells)), [row.cells for row in rows[place + 1 :]]
        stands_apart = bool(later) and rows[place + 1].start > end
        # A header may start with "#" too, but is then as wide as the table.
        if cells[0].startswith("#") and (filled < width or ": " in cells[0] or (width == 1 and cells[0][1:2] == " ")):
            continue
        if filled == 1 and not is_one_column and (width > 2 or (width == 2 and cells[0])):
            follows_bare_title = len(cells) == 1 and not stands_apart
            continue
        # One column may have no name, as an index from pandas, and so may those that are empty.
        unnamed = [at for at, cell in enumerate(cells) if not cell and any(any(row[at : at + 1]) for row in later)]
        numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
        doubts = [
            any(any(row[len(cells) :]) for row in later) and len(cells) < width,
            unnamed not in ([], [0]) or cells[0].startswith("# "),
            len(numbers) == len(cells) or not all(map(_YEAR_OR_LABEL.fullmatch, numbers)),  # It may be a row of values.
            is_one_column and stands_apart,  # It may be a title.
            bool(later) and _names_numbers(later[0], later[1:]),  # The next line may be the header, or give units.
            follows_bare_title and width == 2 and not _names_numbers(cells, later),  # Or one column, with commas in it.
        ]
        if any(doubts):
            raise _unclear_header(line, lines[line])
        return place
    raise _unclear_header(rows[0].start, lines[rows[0].start])


def _unclear_header(number: int, line: str) -> SketchError:
    return SketchError(
        f"cannot tell whether line {number + 1}, {line.rstrip()[:60]!r}, is the header; pass --skip-rows with the "
        "number of lines above the header, or --no-header. For a row of units, pass --drop-row with its first cell"
    )


def _is_missing(cell: str) -> bool:
    return not cell or cell in MISSING or cell in MISSING_AMONG_NUMBERS


def _names_numbers(cells: list[str], later: list[list[str]]) -> bool:
    """Whether a row has only words, and one of them stands above a column of numbers."""
    if any(_NUMBER.fullmatch(cell) for cell in cells):
        return False
    columns = itertools.zip_longest(*later, fillvalue="")
    return any(
        not _is_missing(cell) and any(column) and all(not one or _NUMBER.fullmatch(one) for one in column)
        for cell, column in zip(cells, columns, strict=False)
        if not any(map(str.isdigit, cell[:2] + cell[-2:]))
    )


def _unique_names(cells: list[str]) -> list[str]:
    names: dict[str, None] = {}
    for at, cell in enumerate(cells):
        name = cell or f"column_{at + 1}"
        copies = (f"{name}_duplicated_{number}" for number in itertools.count())
        names[name if name not in names else next(one for one in copies if one not in names and one not in cells)] = (
            None
        )
    return list(names)
