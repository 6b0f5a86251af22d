"""Text for a terminal: escaping, tables that fit, and progress."""

import shutil
import sys
import time
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TextIO

import polars as pl

_GAP = "  "
_WIDTH_OF_A_FILE = 200
MOST_WIDTH = 42  # That of the longest number.
_SECONDS_A_REDRAW = 0.1


class TableColumn(NamedTuple):
    heading: str
    cells: Sequence[str]
    priority: int  # Where room is short, the column with the least is left out first.
    is_number: bool = False  # It stands to the right.
    least_width: int = MOST_WIDTH  # Its cells are cut to so few characters before any column is left out.


def can_show(text: str, stream: TextIO | None = None) -> bool:
    return escaped(text, stream) == text


def escaped(text: str, stream: TextIO | None = None) -> str:
    """With escapes, as in Python, for control and other unseen characters, and for those that the stream lacks."""
    if not text.isprintable():
        text = "".join(one if one.isprintable() else one.encode("unicode_escape").decode() for one in text)
    encoding = (stream or sys.stdout).encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(message: str) -> None:
    print(f"polars-sketch: {escaped(' '.join(message.split(chr(10))), sys.stderr)}", file=sys.stderr)


def terminal_width() -> int:
    return shutil.get_terminal_size((_WIDTH_OF_A_FILE, 0)).columns or _WIDTH_OF_A_FILE


def width_of(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(
        (unicodedata.category(one) not in ("Mn", "Me")) + (unicodedata.east_asian_width(one) in "WF") for one in text
    )


def cut(text: str, width: int) -> str:
    if width_of(text) <= width:
        return text
    mark, text = "…" if can_show("…") else "...", text[:width]
    while text and width_of(text) + len(mark) > width:
        text = text[:-1]
    return (text + mark)[:width]


def table_lines(columns: Sequence[TableColumn], room: int) -> tuple[list[str], list[str]]:
    """The lines, and the headings of the columns that found no room."""
    shown = [one._replace(heading=escaped(one.heading), cells=list(map(escaped, one.cells))) for one in columns]
    widths = {at: min(max(map(width_of, [one.heading, *one.cells])), MOST_WIDTH) for at, one in enumerate(shown)}
    least = {at: min(width, shown[at].least_width) for at, width in widths.items()}

    def excess(sizes: Iterable[int]) -> int:
        return sum(sizes) + len(_GAP) * (len(widths) - 1) - room

    while len(widths) > 1 and excess(least[at] for at in widths) > 0:
        del widths[min(widths, key=lambda at: shown[at].priority)]
    for _ in range(excess(widths.values())):
        widths[max(widths, key=lambda at: (widths[at] > least[at], widths[at]))] -= 1
    padded = [
        [_padded(cell, width, shown[at].is_number) for cell in (shown[at].heading, *shown[at].cells)]
        for at, width in widths.items()
    ]
    left_out = [one.heading for at, one in enumerate(shown) if at not in widths]
    return [_GAP.join(row).rstrip() for row in zip(*padded, strict=True)], left_out


def _padded(cell: str, width: int, to_the_right: bool) -> str:
    cell = cut(cell, width)
    padding = " " * (width - width_of(cell))
    return padding + cell if to_the_right else cell + padding


class Progress:
    """One line on the standard error that is redrawn in place, and only if that is a terminal."""

    def __init__(self, label: str) -> None:
        self._label, self._rows, self._drawn_at, self._drawn = escaped(label, sys.stderr), 0.0, -_SECONDS_A_REDRAW, 0
        self.add(0)

    def add(self, rows: float) -> None:
        self._rows += rows
        if sys.stderr.isatty() and time.monotonic() >= self._drawn_at + _SECONDS_A_REDRAW:
            self._drawn_at = time.monotonic()
            self._draw(cut(f"{self._rows:,.0f} rows of {self._label}", terminal_width() - 1))

    def counted(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        self._rows = 0
        for batch in batches:
            yield batch
            self.add(batch.height)

    def close(self) -> None:
        if self._drawn:
            self._draw("")

    def _draw(self, line: str) -> None:
        print(f"\r{' ' * self._drawn}\r{line}", end="", file=sys.stderr, flush=True)
        self._drawn = width_of(line)
