"""A file as text, with one kind of line end.

A code page is never guessed. On tables, which have little prose, chardet and charset-normalizer are both wrong a third
of the time or more, and a wrong guess changes values without a sign.
"""

import codecs
import contextlib
import functools
import gzip
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from polars_sketch.core.errors import SketchError

CHUNK_CHARACTERS = 1 << 23
_START_BYTES = 1 << 20
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}

# Some systems write an accent apart from its letter.
composed = functools.partial(unicodedata.normalize, "NFC")


@contextlib.contextmanager
def opened(path: Path, encoding: str | None) -> Iterator[IO[str]]:
    """`encoding` is only for a file that does not show its own, so that files of both sorts can be read together."""
    with path.open("rb") as raw:
        open_file: Any = gzip.open if raw.read(2) == b"\x1f\x8b" else open
    with open_file(path, "rb") as raw:
        encoding = _encoding_of(raw.read(_START_BYTES), encoding)
    try:
        with open_file(path, "rt", encoding=encoding) as file:
            yield file
    except UnicodeError as error:
        raise SketchError(f"it is not {encoding} text; name its code page with --encoding{_example(error)}") from None


def _encoding_of(start: bytes, given: str | None) -> str:
    for mark, name in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return name
    if 8 * start.count(0) > len(start):
        if given:
            return given
        order = "le" if start[1::2].count(0) > start[::2].count(0) else "be"
        raise SketchError(
            f"it is binary, or UTF-16 without a byte-order mark; for that, pass --encoding utf-16-{order}"
        )
    with contextlib.suppress(UnicodeError):
        if not codecs.getincrementaldecoder("utf-8")().decode(start).isascii():
            return "utf-8"
    return given or "utf-8"


def _example(error: UnicodeError) -> str:
    if not isinstance(error, UnicodeDecodeError) or error.encoding != "utf-8":
        return ""
    before, after = error.object[max(error.start - 20, 0) : error.start], error.object[error.start : error.start + 20]
    word = re.split(b"[,;\t\r\n]", before)[-1] + re.split(b"[,;\t\r\n]", after)[0]
    return f", such as cp1252 if {word.decode('cp1252', 'replace')!r} looks right"
