"""Detecting where a CSV's table starts, and whether it has a header.

The first line is taken as the header unless that makes no sense. Most functions here take the rows from some point on,
and judge the first of those rows by comparing it with the rest. A "value" here is a number, a date or a time.
"""

import itertools
import re
import statistics
from typing import NamedTuple

from polars_sketch.core.errors import SketchError
from polars_sketch.tables.text.value_formats import is_missing

_MONTH = r"\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b"
_AFTER_A_DIGIT = r"(?<=\d)(?:[et](?=[-+\d])|z|st|nd|rd|th| ?[ap]m| utc)"
_VALUE = re.compile(rf"(?=.*\d)(?:{_AFTER_A_DIGIT}|{_MONTH}|[\W\d])++", re.IGNORECASE)  # A number, a date or a time.
_PLAIN_NUMBER = re.compile(r"[0-9]{1,15}(\.[0-9]+)?")
_OUTLIER_FACTOR = 4  # A number this many times smaller or larger than all numbers below it may be a column name.
_YEAR = re.compile(r"(19|20)\d\d")
_MAX_PREAMBLE_ROWS = 20  # Up to this many rows of metadata, such as "Station,Oslo", may come before a table.


class Row(NamedTuple):
    """A non-empty row. It spans the lines from `start` up to `end`, and `line` is the first of those lines."""

    start: int
    end: int
    line: str
    cells: list[str]

    @property
    def filled_cells(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def filled_width(self) -> int:
        """The number of cells, not counting empty cells at the end."""
        return max(i for i, cell in enumerate(self.cells, 1) if cell)


def table_start(rows: list[Row], width: int) -> tuple[int, bool]:
    """Return the index of the table's first row, and whether that row is a header. Raise if that is unclear.

    `width` is the most common number of cells in a row.
    """
    width = min(width, max(row.filled_width for row in rows))  # Every line may end with a separator.
    first_row = 0
    while first_row + 1 < len(rows) and (_is_comment(rows[first_row:], width) or _is_title(rows[first_row:], width)):
        first_row += 1
    rows = rows[first_row:]
    has_header = not _holds_values(rows)
    if _may_be_above_the_header(rows, width) if has_header else _may_be_numeric_header(rows):
        raise _unclear_header_error(rows[0])
    return first_row, has_header


def has_row_names(rows: list[Row]) -> bool:
    """Return whether each row begins with a row name that has no cell in the header, as R writes tables."""
    header, below = rows[0], rows[1:]
    first_cells = {row.cells[0] for row in below if row.cells[0] and len(row.cells) == len(header.cells) + 1}
    # R quotes both row names and column names, or neither. Without quotes, a comma followed by a space belongs to a
    # cell's text.
    is_quoted = header.line.startswith('"')
    is_like_r = all(
        row.line.startswith('"') if is_quoted else '"' in row.line or "\t" in row.line or ", " not in row.line
        for row in below
    )
    return len(first_cells) == len(below) and is_like_r and any(row.cells[-1] for row in below)


def is_header_above_numbers(rows: list[Row], min_count: int = 1) -> bool:
    """Return whether the first row has no values, and has a name above a column of at least `min_count` values."""
    if not rows or any(map(_VALUE.fullmatch, rows[0].cells)):
        return False
    named = (
        column
        for cell, column in _cells_with_columns(rows)
        if not is_missing(cell) and not re.search(r"^.?\d|\d.?$", cell)
    )
    return any(len(column) >= min_count and all(map(_VALUE.fullmatch, column)) for column in named)


def _is_comment(rows: list[Row], width: int) -> bool:
    """Return whether the first row is a comment.

    A header may start with "#" too, or with "# " as NumPy writes it, but is then as wide as the table.
    """
    row, below = rows[0], rows[1:]
    if not row.cells[0].startswith("#"):
        return False
    lacks_last_names = len(row.cells) >= width and row.filled_cells > 1 and _holds_values(below)
    if (row.filled_width < width and not lacks_last_names) or ": " in row.cells[0]:
        return True
    is_unlike_a_header = below[0].cells[0].startswith("#") or is_prose(rows) or len(row.cells) != width or width == 1
    return (
        row.cells[0].startswith("# ")
        and (is_unlike_a_header or is_header_above_numbers(below))
        and not _holds_values(below)
    )


def _is_title(rows: list[Row], width: int) -> bool:
    """Return whether the first row is a title. Raise if it is too short for a header, but not clearly a title."""
    row, below = rows[0], rows[1:]
    is_above_values = _holds_values(below)
    is_above_a_header = not is_above_values and (is_header_above_numbers(below) or _has_gap(rows))
    if row.filled_width >= width and (row.filled_cells > 1 or width <= 2):
        # The row is wide enough to be a header, so it is a title only if two signs say so.
        is_too_wide = all(len(later_row.cells) < row.filled_width for later_row in below)
        return is_above_a_header + is_prose(rows) + is_too_wide >= 2 and not is_above_values
    is_quoted, is_narrow = row.line.startswith('"'), len(row.cells) < width
    is_phrase = is_narrow and row.filled_cells == 1 and " " in row.cells[0] and ", " not in below[0].line
    if has_row_names(rows) and (not is_above_a_header if is_quoted else is_above_values and not is_phrase):
        return False
    # A single cell is a title if it has several words, or if an empty line or another single cell follows it.
    if row.filled_cells == 1 and (is_phrase or below[0].start > row.end or below[0].filled_cells == 1):
        return is_narrow or not _holds_values(rows)
    is_plainly_no_header = is_narrow or row.filled_cells == 1 or is_prose(rows) or _has_gap(rows)
    if (is_above_a_header and is_plainly_no_header) or (is_narrow and is_prose(rows) and not is_above_values):
        return True
    if not is_narrow and (row.filled_cells > 1 or is_above_values):
        return False  # It is a header in which some columns have no name.
    raise _unclear_header_error(row)


def is_prose(rows: list[Row]) -> bool:
    """Return whether the first row is a sentence that was split at its commas.

    The commas of a sentence are followed by a space, and the separators in the next row are not.
    """
    line, is_split_at_commas = rows[0].line, rows[0].line.count(",") + 1 == len(rows[0].cells)
    return is_split_at_commas and ", " in line and ", " not in rows[1].line and not line[0].islower()


def _may_be_above_the_header(rows: list[Row], width: int) -> bool:
    """Return whether the first row may be metadata above the real header.

    Such rows fill fewer cells than the table, or have an empty line below them.
    """
    if width == 1 and _has_gap(rows) and not _holds_values(rows[1:]):
        return True
    is_short = rows[0].filled_width < width - has_row_names(rows)
    candidate_headers = (i for i in range(1, min(len(rows), _MAX_PREAMBLE_ROWS)) if is_short or _has_gap(rows[i - 1 :]))
    return any(
        is_header_above_numbers(rows[i:], min_count=2) and not is_header_above_numbers(rows[:i])
        for i in candidate_headers
    )


def _holds_values(rows: list[Row]) -> bool:
    """Return whether the first row has values where the other rows do, and in the same form."""

    def form(value: str, row: Row) -> tuple[object, ...]:
        """Return the features that distinguish a header's year, date, range or percentage from the numbers below it."""
        marks = set(re.findall(r"(?<=\d)[-/:](?=\d)|[%<>#]|\+$", value))
        has_month = bool(re.search(_MONTH, value, re.IGNORECASE))
        return marks, has_month, bool(_YEAR.fullmatch(value)), row.line.count('"') >= 2 * len(row.cells)

    if len(rows) == 1 or not any(map(_VALUE.fullmatch, rows[0].cells)):
        return any(_VALUE.fullmatch(cell) and not _YEAR.fullmatch(cell) for cell in rows[0].cells)
    above_values = [
        (cell, values)
        for cell, column in _cells_with_columns(rows)
        if not is_missing(cell) and 2 * len(values := list(filter(_VALUE.fullmatch, column))) > len(column)
    ]
    value_like_cells = [
        cell
        for cell, values in above_values
        if _VALUE.fullmatch(cell) and any(form(cell, rows[0]) == form(value, rows[1]) for value in values)
    ]
    # A word above numbers makes the row a header, unless the row begins with a value, or has a value that is unlikely
    # as a name.
    has_a_name = any(not re.search(r"\d", cell) for cell, _ in above_values)
    return bool(value_like_cells) and not (
        has_a_name and all(map(str.isdecimal, value_like_cells)) and rows[0].cells[0] not in value_like_cells
    )


def _may_be_numeric_header(rows: list[Row]) -> bool:
    """Return whether a first row that looks like values could be a header, such as "2019,2020" or pandas' "0,1,2"."""
    cells, columns = rows[0].cells, _cells_with_columns(rows)
    words = (column for cell, column in columns if not _VALUE.fullmatch(cell) and not is_missing(cell))
    if any(2 * sum(map(bool, map(_VALUE.fullmatch, column))) > len(column) for column in words):
        return True
    if not cells[0] and all(cells[1:]) and len(rows) > 2 and len({row.cells[0] for row in rows}) == len(rows):
        return True  # pandas writes its index as a column without a name.
    pairs = [(float(cell), _numbers_in(column)) for cell, column in columns if _PLAIN_NUMBER.fullmatch(cell)]
    numbers = [number for number, _ in pairs]
    if not pairs or len(pairs) < sum(map(bool, map(_VALUE.fullmatch, cells))) or numbers != sorted(set(numbers)):
        return False
    are_years = all(1900 <= number < 2100 and number.is_integer() for number in numbers)
    if len(pairs) == 1:
        is_above_years = 1900 <= statistics.median(pairs[0][1] or numbers) < 2100
        return (are_years and not is_above_years) or list(filter(None, cells)) == ["0"]
    are_outliers = all(
        below and not min(below) / _OUTLIER_FACTOR <= number <= max(below) * _OUTLIER_FACTOR for number, below in pairs
    )
    # The names may be a scale, such as the sizes in "store,36,38,40".
    is_a_scale = (
        len(pairs) > 2
        and len(pairs) == len(cells) - 1
        and not _VALUE.fullmatch(cells[0])
        and numbers[-1] <= 10 * max(numbers[0], 1)
    )
    return are_years or are_outliers or is_a_scale or numbers == list(range(rows[0].filled_cells))


def _numbers_in(cells: list[str]) -> list[float]:
    return list(map(float, filter(_PLAIN_NUMBER.fullmatch, cells)))


def _cells_with_columns(rows: list[Row]) -> list[tuple[str, list[str]]]:
    """Pair each cell of the first row with the non-missing cells below it."""
    columns = itertools.zip_longest(*(row.cells for row in rows[1:]), fillvalue="")
    return [
        (cell, list(itertools.filterfalse(is_missing, column)))
        for cell, column in zip(rows[0].cells, columns, strict=False)
    ]


def _has_gap(rows: list[Row]) -> bool:
    """Return whether an empty line follows the first row but not the second. Some files have one after every row."""
    return [below.start > above.end for above, below in itertools.pairwise(rows[:3])] == [True, False]


def _unclear_header_error(row: Row) -> SketchError:
    return SketchError(
        f"cannot tell whether line {row.start + 1}, {row.line.rstrip()[:60]!r}, is the header. If it is, pass "
        f"--skip-rows {row.start}; if a later one is, the number of lines above that; if none is, --no-header. Write "
        "--skip-rows N:FILE for one of several files"
    )
