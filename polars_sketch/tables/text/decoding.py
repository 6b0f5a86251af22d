"""A file as text, with one kind of line end.

A code page is never guessed. On tables, which have little prose, detectors are wrong a third of the time or more, and a
wrong guess changes values without a sign.
"""

import contextlib
import functools
import gzip
import io
import re
import unicodedata
from collections.abc import Iterator
from typing import IO, Any

import charset_normalizer

from polars_sketch.core.errors import SketchError

CHUNK_CHARACTERS = 1 << 23
MAX_LINE_BYTES = 1 << 25
BLOCK_CELLS = 1 << 22  # A short line still has a cell for each column.
_SAMPLE_BYTES = 1 << 20

# Some systems write an accent apart from its letter.
to_nfc = functools.partial(unicodedata.normalize, "NFC")


class _LineLimitedReader(io.BufferedReader):
    """Refuses a line beyond the limit before all of it is in memory."""

    _line_bytes = 0

    def read1(self, size: int = -1, /) -> bytes:
        block = super().read1(size)
        self._line_bytes = 0 if b"\n" in block or b"\r" in block else self._line_bytes + len(block)
        if self._line_bytes > MAX_LINE_BYTES:
            raise SketchError(f"it has a line of more than {MAX_LINE_BYTES >> 20} MiB, which is the limit")
        return block


@contextlib.contextmanager
def open_text(path: str, code_page: str | None) -> Iterator[IO[str]]:
    """The code page is only for a file that is not Unicode, so that files of both sorts can be read together."""
    with open(path, "rb") as raw:
        open_file: Any = gzip.open if raw.read(2) == b"\x1f\x8b" else open
    with open_file(path, "rb") as raw:
        encoding = _encoding_of(raw.read(_SAMPLE_BYTES), code_page)
    try:
        with io.TextIOWrapper(_LineLimitedReader(open_file(path, "rb")), encoding) as file:
            yield file
    except UnicodeError as error:
        raise SketchError(
            f"it is not {encoding.removesuffix('-sig')} text; name its code page with --encoding{_code_page_hint(error)}"
        ) from None


def _encoding_of(sample: bytes, code_page: str | None) -> str:
    if len(sample) == _SAMPLE_BYTES:  # It must not end inside a character.
        sample = sample[: next((end for end in range(len(sample), 0, -4) if sample[end - 1] < 0x80), 0)]
    # Almost any bytes pass for UTF-16, so without a byte-order mark the header must have a zero byte.
    without_bom = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"] if 0 in sample.partition(b"\n")[0] else []
    candidates = ["ascii", "utf_8", "utf_16", "utf_32", *without_bom, *filter(None, [code_page])]
    # Codes and symbols are no sign of a wrong encoding in a table, so no reading is refused for being untidy.
    best = charset_normalizer.from_bytes(
        sample, cp_isolation=candidates, threshold=100, preemptive_behaviour=False
    ).best()
    # What is ASCII so far may still turn out to be in the code page.
    return {"ascii": code_page or "utf-8", "utf_8": "utf-8-sig"}.get(name := best.encoding if best else "ascii", name)


def _code_page_hint(error: UnicodeError) -> str:
    if not isinstance(error, UnicodeDecodeError) or error.encoding != "utf-8":
        return ""
    before, after = error.object[max(error.start - 20, 0) : error.start], error.object[error.start : error.start + 20]
    word = re.split(b"[,;\t\r\n]", before)[-1] + re.split(b"[,;\t\r\n]", after)[0]
    return f", such as cp1252 if {word.decode('cp1252', 'replace')!r} looks right"
