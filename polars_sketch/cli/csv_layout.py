"""Which separator a CSV has, what its columns are named, and where its values begin."""

import collections
import contextlib
import csv
import itertools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from polars_sketch.cli.csv_header import Row, is_missing, place_of_header
from polars_sketch.cli.options import FileOptions
from polars_sketch.core.errors import SketchError

_SEPARATORS = "\t;|,"  # Of two that fit as many rows, the first is taken, as a comma may also stand in every number.
_NO_SEPARATOR = "\x1f"
_SAMPLE_ROWS = 200
_COMMA_NUMBER = re.compile(r"\W*\d[\d.\s']*(,\d+)*(\.\d+)?\W*")


class Layout(NamedTuple):
    separator: str
    names: list[str]
    width: int  # Rows may have empty cells beyond the names.
    first_line: int  # Of the values, from 0.


def reader_of(lines: Iterable[str], separator: str, options: FileOptions, *, strict: bool = False) -> Any:
    quoting: Any = csv.QUOTE_NONE if options.no_quotes else csv.QUOTE_MINIMAL
    return csv.reader(lines, delimiter=separator, quoting=quoting, skipinitialspace=True, strict=strict)


def layout_of(lines: list[str], options: FileOptions) -> Layout:
    """From a file's first lines."""
    declared = re.fullmatch(r'"?sep=([\t !#-~])"?[,;\t|]*\n?', lines[0], re.IGNORECASE) if lines else None
    first = int(bool(declared)) if options.skip_rows is None else options.skip_rows
    separator = options.separator or (declared[1] if declared else _likely_separator(lines, first, options))
    rows = _rows(lines, first, separator, options)
    if not rows:
        raise SketchError("it is empty" if not options.skip_rows else "it has nothing below the lines of --skip-rows")
    if not options.no_header and options.skip_rows is None:
        rows = rows[place_of_header(rows, _usual_width(rows)[0], lines) :]
    width = max(len(row.cells) for row in rows)
    cells = [""] * _usual_width(rows)[0] if options.no_header else rows[0].cells
    while not cells[-1] and not any(any(row.cells[len(cells) - 1 :]) for row in rows):
        cells = cells[:-1]
    return Layout(separator, _unique_names(cells), width, rows[0].start if options.no_header else rows[0].end)


def _rows(lines: list[str], first: int, separator: str, options: FileOptions) -> list[Row]:
    """The first rows that are not blank, and are not to be dropped."""
    reader, found, start = reader_of(lines[first:], separator, options), [], first
    with contextlib.suppress(csv.Error):  # With the wrong separator, a quote may never close.
        for raw in reader:
            cells, end = [cell.strip() for cell in raw], first + reader.line_num
            if any(cells) and next(filter(None, cells)) not in (options.drop_row or ()):
                found.append(Row(start, end, cells))
            if len(found) == _SAMPLE_ROWS:
                break
            start = end
    return found


def _usual_width(rows: list[Row]) -> tuple[int, int]:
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
    if has_one_name and all(_COMMA_NUMBER.fullmatch(cell) or is_missing(cell) for cell in values):
        return _NO_SEPARATOR
    best = max(_SEPARATORS, key=fitting_rows)
    # Rows may lack their last cells, and then only the header shows the separator.
    return best if fitting_rows(best) else max(_SEPARATORS[::-1], key="".join(whole[:1]).count)


def _unique_names(cells: list[str]) -> list[str]:
    names: dict[str, None] = {}
    for at, cell in enumerate(cells):
        name = cell or f"column_{at + 1}"
        copies = (f"{name}_duplicated_{number}" for number in itertools.count())
        names[name if name not in names else next(one for one in copies if one not in names and one not in cells)] = (
            None
        )
    return list(names)
