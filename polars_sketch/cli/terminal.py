"""Writing to a terminal: escaping text, fitting tables to its width, and showing progress."""

import contextlib
import io
import os
import shutil
import sys
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TextIO

import polars as pl
from rich.cells import cell_len, chop_cells, set_cell_size
from rich.console import Console
from rich.live import Live
from rich.text import Text

from polars_sketch.profiles.short_texts import printable

_GAP = "  "
_WIDTH_WITHOUT_TERMINAL = 200
MAX_CELL_WIDTH = 42  # The width of the longest number.
_MAX_PATHS_PER_NOTE = 10


class TableColumn(NamedTuple):
    heading: str
    cells: Sequence[str]
    priority: int  # If the table is too wide, the column with the lowest priority is dropped first.
    is_number: bool = False  # If true, the column is aligned to the right.
    min_width: int = MAX_CELL_WIDTH  # Its cells may be truncated to this width before any column is dropped.
    wraps: bool = False  # If true, a long cell continues on the next lines. Only the last column may wrap.


def can_show(text: str, stream: TextIO | None = None) -> bool:
    return escaped(text, stream) == text


def escaped(text: str, stream: TextIO | None = None) -> str:
    """Return the text with Python-style escapes for unprintable characters, and for those the stream cannot encode."""
    if text.isascii() and text.isprintable():
        return text
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def write(text: str, stream: TextIO | None) -> None:
    """Print a line to the stream. If that fails, redirect the stream to the null device, and re-raise.

    Otherwise Python would fail again when it flushes the stream at exit.
    """
    if stream is not None:
        try:
            print(text, file=stream, flush=True)
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
            raise


def say(message: str) -> None:
    """Print a message on one line of the standard error. A failure to print is ignored, so the exit status stays."""
    with contextlib.suppress(OSError):
        write(f"polars-sketch: {escaped(' '.join(message.split(chr(10))), sys.stderr)}", sys.stderr)


class Notes:
    """Collects notes for the user about their files. Each note is printed once, however many files it applies to."""

    def __init__(self) -> None:
        self._paths: dict[str, dict[str, None]] = {}

    def add(self, path: str, note: str) -> None:
        self._paths.setdefault(note, {})[path] = None

    def skip(self, path: str, reason: str) -> None:
        self.add(path, f"skipped, as it is {reason}")

    def say(self) -> None:
        for note, paths in self._paths.items():
            suffix = f" and {len(paths) - _MAX_PATHS_PER_NOTE:,} more" if len(paths) > _MAX_PATHS_PER_NOTE else ""
            say(f"note on {', '.join(list(paths)[:_MAX_PATHS_PER_NOTE])}{suffix}: {note}")


def terminal_width() -> int:
    return shutil.get_terminal_size((_WIDTH_WITHOUT_TERMINAL, 0)).columns or _WIDTH_WITHOUT_TERMINAL


def _truncate(text: str, width: int) -> str:
    mark = "…" if can_show("…") else "..."
    return set_cell_size(set_cell_size(text, max(width - len(mark), 0)) + mark, width)


def table_lines(columns: Sequence[TableColumn], max_width: int) -> tuple[Iterator[str], list[str]]:
    """Lay out a table within `max_width`. Return its lines, and the headings of the columns that were dropped.

    `rich.table` is not used, because it takes 100 times as long.
    """
    escaped_columns = [
        column._replace(heading=escaped(column.heading), cells=list(map(escaped, column.cells))) for column in columns
    ]
    widths = {
        i: min(max(map(cell_len, [column.heading, *column.cells])), max_width if column.wraps else MAX_CELL_WIDTH)
        for i, column in enumerate(escaped_columns)
    }
    min_widths = {i: min(width, escaped_columns[i].min_width) for i, width in widths.items()}

    def excess(sizes: Iterable[int]) -> int:
        return sum(sizes) + len(_GAP) * (len(widths) - 1) - max_width

    while len(widths) > 1 and excess(min_widths[i] for i in widths) > 0:
        del widths[min(widths, key=lambda i: escaped_columns[i].priority)]
    for _ in range(excess(widths.values())):
        widths[max(widths, key=lambda i: (widths[i] > min_widths[i], widths[i]))] -= 1
    padded = [
        map(
            partial(_wrap, width=width, indent=max_width + excess(widths.values()) - width)
            if escaped_columns[i].wraps
            else partial(_pad, width=width, align_right=escaped_columns[i].is_number),
            (escaped_columns[i].heading, *escaped_columns[i].cells),
        )
        for i, width in widths.items()
    ]
    left_out = [column.heading for i, column in enumerate(escaped_columns) if i not in widths]
    return (_GAP.join(row).rstrip() for row in zip(*padded, strict=True)), left_out


def _pad(cell: str, width: int, align_right: bool) -> str:
    if (padding := width - cell_len(cell)) < 0:
        return _truncate(cell, width)
    return " " * padding + cell if align_right else cell + " " * padding


def _wrap(cell: str, width: int, indent: int) -> str:
    if cell_len(cell) <= width:
        return cell
    lines = (part for line in textwrap.wrap(cell, max(width, 1)) for part in chop_cells(line, max(width, 2)))
    return ("\n" + " " * indent).join(lines)


class Progress(Live):
    """A count of rows on the standard error, redrawn in place. It is shown only if that is a terminal."""

    def __init__(self, label: str) -> None:
        self._label, self._rows = escaped(label, sys.stderr), 0.0
        is_terminal = sys.stderr is not None and sys.stderr.isatty()
        console = Console(file=sys.stderr if is_terminal else io.StringIO(), force_terminal=is_terminal)
        super().__init__(console=console, auto_refresh=is_terminal, transient=True)

    def get_renderable(self) -> Text:
        return Text(f"{self._rows:,.0f} rows of {self._label}")

    def add(self, rows: float) -> None:
        self._rows += rows

    def counted(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        for batch in batches:
            yield batch
            self.add(batch.height)
