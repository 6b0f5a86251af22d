"""Which of a CSV's first rows is its header. Where that is unclear, an error names the flags that settle it."""

import itertools
import re
from typing import NamedTuple

from polars_sketch.cli.spellings import MISSING, MISSING_AMONG_NUMBERS
from polars_sketch.core.errors import SketchError

_NUMBER = re.compile(r"[-+\d.,:/ ]*\d[-+\d.,:/ ]*")  # Or a date.
_YEAR = re.compile(r"(19|20)\d\d")
_MOST_ROWS_OF_FACTS = 20  # So many rows, such as "Station,Oslo", may stand above a table.


class Row(NamedTuple):
    """One that is not blank. It takes the lines from `start` up to `end`."""

    start: int
    end: int
    cells: list[str]


def is_missing(cell: str) -> bool:
    return not cell or cell in MISSING or cell in MISSING_AMONG_NUMBERS


def place_of_header(rows: list[Row], width: int, lines: list[str]) -> int:
    """Pass over comments, and over titles, which fill one cell of a wider table. Most rows have `width` cells."""
    is_one_column = not any(any(row.cells[1:]) for row in rows if not row.cells[0].startswith("#"))
    title = None
    for place, row in enumerate(rows):
        if _is_comment(row.cells, width):
            continue
        if sum(map(bool, row.cells)) == 1 and not is_one_column and (width > 2 or (width == 2 and row.cells[0])):
            title = row
            continue
        # Right above a row that is not plainly a header, the title may be a header that names only one column.
        if title and title.end == row.start and not _names_numbers(rows[place:]):
            raise _unclear(title, lines)
        if _is_doubtful(rows[place:], width, is_one_column):
            raise _unclear(row, lines)
        return place
    raise _unclear(rows[0], lines)


def _is_comment(cells: list[str], width: int) -> bool:
    """A header may start with "#" too, but is then as wide as the table."""
    is_narrow = sum(map(bool, cells)) < width or (width == 1 and cells[0][1:2] == " ")
    return cells[0].startswith("#") and (is_narrow or ": " in cells[0])


def _is_doubtful(rows: list[Row], width: int, is_one_column: bool) -> bool:
    """Whether the first of these rows may be something else than the header."""
    cells, columns = rows[0].cells, _columns(rows[1:])
    # One column may have no name, as an index from pandas, and so may those that are empty.
    unnamed = [at for at, (cell, column) in enumerate(zip(cells, columns, strict=False)) if not cell and any(column)]
    lacks_names = unnamed not in ([], [0]) or (len(cells) < width and any(map(any, columns[len(cells) :])))
    after_gaps = [at for at in range(1, min(len(rows), _MOST_ROWS_OF_FACTS)) if rows[at].start > rows[at - 1].end]
    may_be_a_title = is_one_column and 1 in after_gaps and not _NUMBER.fullmatch(rows[1].cells[0])
    # The row that follows may also give units.
    has_a_rival = any(_names_numbers(rows[at:], least=2) for at in (1, *after_gaps))
    holds_values = any(map(_is_like_its_column, cells, columns))
    return lacks_names or may_be_a_title or has_a_rival or holds_values or cells[0].startswith("# ")


def _columns(rows: list[Row]) -> list[tuple[str, ...]]:
    return list(itertools.zip_longest(*(row.cells for row in rows), fillvalue=""))


def _is_like_its_column(cell: str, column: tuple[str, ...]) -> bool:
    """Columns may be named by years, dates or ranges, but then hold numbers of another form."""

    def form(number: str) -> tuple[bool, set[str]]:
        return bool(_YEAR.fullmatch(number)), set(number[1:]) & set("-/:")

    numbers = filter(_NUMBER.fullmatch, column)
    return bool(_NUMBER.fullmatch(cell)) and any(form(cell) == form(one) for one in numbers)


def _names_numbers(rows: list[Row], least: int = 1) -> bool:
    """Whether the first row has only words, and one of them stands above a column of at `least` so many numbers."""
    if not rows or any(map(_NUMBER.fullmatch, rows[0].cells)):
        return False
    for cell, column in zip(rows[0].cells, _columns(rows[1:]), strict=False):
        values, is_word = [one for one in column if not is_missing(one)], not re.search(r"^.?\d|\d.?$", cell)
        if is_word and not is_missing(cell) and len(values) >= least and all(map(_NUMBER.match, values)):
            return True
    return False


def _unclear(row: Row, lines: list[str]) -> SketchError:
    return SketchError(
        f"cannot tell whether line {row.start + 1}, {lines[row.start].rstrip()[:60]!r}, is the header. If it is, pass "
        f"--skip-rows {row.start}; if a later one is, the number of lines above that; if none is, --no-header. Write "
        "--skip-rows N:FILE for one of several files. For a row of units, pass --drop-row with its first cell"
    )
