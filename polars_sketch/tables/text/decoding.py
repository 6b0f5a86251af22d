"""Opening a file as text: decompressing it, decoding it, and normalising its line ends.

A code page is never guessed. Tables have little prose, so detectors are wrong on a third of them or more, and a wrong
guess silently changes values.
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

BLOCK_CHARACTERS = 1 << 23  # Text is parsed in blocks of lines of about this size.
MAX_LINE_BYTES = 1 << 25
BLOCK_CELLS = 1 << 22  # A block's cells are limited too, because even a short line has a cell for each column.
_SAMPLE_BYTES = 1 << 20

# Some systems write an accent as a separate character after its letter. This joins the two.
to_nfc = functools.partial(unicodedata.normalize, "NFC")


class _LineLimitedReader(io.BufferedReader):
    """A reader that raises on an overlong line before the whole line is in memory."""

    _line_bytes = 0

    def read1(self, size: int = -1, /) -> bytes:
        block = super().read1(size)
        self._line_bytes = 0 if b"\n" in block or b"\r" in block else self._line_bytes + len(block)
        if self._line_bytes > MAX_LINE_BYTES:
            raise SketchError(f"it has a line of more than {MAX_LINE_BYTES >> 20} MiB, which is the limit")
        return block


@contextlib.contextmanager
def open_text(path: str, code_page: str | None) -> Iterator[IO[str]]:
    """Open a file, which may be gzipped, as text.

    `code_page` applies only if the file is not in a Unicode encoding, so that files of both types can be read together.
    """
    with open(path, "rb") as raw:
        open_file: Any = gzip.open if raw.read(2) == b"\x1f\x8b" else open
    with open_file(path, "rb") as raw:
        encoding = _encoding_of(raw.read(_SAMPLE_BYTES), code_page)
    try:
        with io.TextIOWrapper(_LineLimitedReader(open_file(path, "rb")), encoding) as file:
            yield file
    except UnicodeError as error:
        raise SketchError(
            f"it is not {encoding.removesuffix('-sig')} text; "
            f"name its code page with --encoding{_code_page_hint(error)}"
        ) from None


def _encoding_of(sample: bytes, code_page: str | None) -> str:
    """Return the encoding of a file that begins with `sample`: a Unicode encoding, or else `code_page`."""
    if len(sample) == _SAMPLE_BYTES:  # The sample must not end inside a character.
        sample = sample[: next((end for end in range(len(sample), 0, -4) if sample[end - 1] < 0x80), 0)]
    # Almost any bytes are valid UTF-16. So without a byte-order mark, it is considered only if the first line has a
    # zero byte.
    without_bom = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"] if 0 in sample.partition(b"\n")[0] else []
    candidates = ["ascii", "utf_8", "utf_16", "utf_32", *without_bom, *filter(None, [code_page])]
    # Tables are full of codes and symbols, so the threshold is set such that no decoding is rejected for looking messy.
    best = charset_normalizer.from_bytes(
        sample, cp_isolation=candidates, threshold=100, preemptive_behaviour=False
    ).best()
    # A file that is ASCII so far may still turn out to be in the code page.
    return {"ascii": code_page or "utf-8", "utf_8": "utf-8-sig"}.get(name := best.encoding if best else "ascii", name)


def _code_page_hint(error: UnicodeError) -> str:
    """Return the end of an error message, which shows how the undecodable word would look in cp1252."""
    if not isinstance(error, UnicodeDecodeError) or error.encoding != "utf-8":
        return ""
    before, after = error.object[max(error.start - 20, 0) : error.start], error.object[error.start : error.start + 20]
    word = re.split(b"[,;\t\r\n]", before)[-1] + re.split(b"[,;\t\r\n]", after)[0]
    return f", such as cp1252 if {word.decode('cp1252', 'replace')!r} looks right"
