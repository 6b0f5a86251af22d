"""Detecting each file's format from its first bytes, and deciding which of a folder's files hold data."""

import enum
import posixpath
import re
from collections.abc import Sequence

from polars_sketch.core.errors import SketchError
from polars_sketch.tables.listing import ChosenBy, File, Skip, is_bookkeeping

JSON_SUFFIXES, CSV_SUFFIXES = {".json", ".jsonl", ".ndjson"}, {".csv", ".tsv"}
_BINARY_SUFFIXES = {".parquet", ".arrow", ".feather", ".ipc"}
_OTHER_DATA_SUFFIXES = {".orc", ".avro"}
_COMPRESSION = re.compile(r"\.(gz|gzip|zst|zstd|bz2|xz|zip|lz4|snappy|deflate)$")
_DOCUMENT = re.compile(
    r"(readme|licen[cs]e)(\.txt)?|.*\.(md|rst|html|pdf|png|jpe?g|py|ipynb|r|sql|ya?ml|toml|crc)", re.I
)
_UNSUPPORTED_MAGIC_BYTES = {
    b"PK\x03\x04": "a workbook or a ZIP archive; save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook; save it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
    b"BZh91AY&SY": "compressed with bzip2; unpack it, or use gzip",
    b"SQLite format 3\0": "an SQLite database; export the table as CSV",
}


class Format(enum.Enum):
    PARQUET, ARROW, ARROW_STREAM, DELTA = range(4)


_MAGIC_BYTES = {b"PAR1": Format.PARQUET, b"ARROW1\0\0": Format.ARROW, b"\xff\xff\xff\xff": Format.ARROW_STREAM}


def suffix_of(name: str) -> str:
    """Return a file name's suffix in lower case, ignoring a compression suffix such as ".gz"."""
    return posixpath.splitext(_COMPRESSION.sub("", name.lower()))[1]


def first_bytes(file: File) -> bytes:
    with file.store.open(file.path) as source:
        return source.read(16)


def binary_format(file: File, prefix: bytes) -> Format | None:
    """Return the format whose magic bytes `prefix` begins with, if any.

    A CSV may begin with the word "PAR1" too. In a Parquet file, those bytes are followed by a byte that is not text.
    """
    if prefix.startswith(b"PAR1") and suffix_of(file.name) in CSV_SUFFIXES and prefix[4:5] != b"\x15":
        return None
    return next((file_format for magic, file_format in _MAGIC_BYTES.items() if prefix.startswith(magic)), None)


def check_is_text(file: File, prefix: bytes) -> None:
    """Raise if a file in none of the binary formats cannot be read as CSV or JSON Lines either."""
    for magic, description in _UNSUPPORTED_MAGIC_BYTES.items():
        if prefix.startswith(magic):
            raise SketchError(f"it is {description}")
    suffix = suffix_of(file.name)
    if suffix in _OTHER_DATA_SUFFIXES:
        raise SketchError(f"{suffix} files are not read; convert it to Parquet")
    if suffix in _BINARY_SUFFIXES:
        raise SketchError("it does not begin as its suffix says, so it is damaged, encrypted or of another format")
    if not file.store.is_local:
        raise SketchError("only Parquet, Arrow and Delta are read from a URL; download other files first")


def without_empty_files(files: Sequence[File], skip: Skip) -> list[File]:
    """Drop empty files, and bookkeeping files such as "_SUCCESS", which a shell's glob passes along with the data."""
    files = [file for file in files if not is_bookkeeping(file.name)] or files
    if not any(file.version.size for file in files):
        raise SketchError(f"cannot read {files[0].path}: it is empty")
    for file in files:
        if not file.version.size:
            skip(file.path, "empty")
    return [file for file in files if file.version.size]


def are_data(files: Sequence[File], formats: Sequence[Format | None]) -> list[bool]:
    """Return whether each file counts as data.

    Of the files found in a folder, only those that are most certainly data count. So "notes.txt" counts if it is alone,
    but not beside "a.csv".
    """
    suffixes = [suffix_of(file.name) for file in files]
    sure_suffixes = _BINARY_SUFFIXES | _OTHER_DATA_SUFFIXES | CSV_SUFFIXES | JSON_SUFFIXES
    if not set(suffixes) & (JSON_SUFFIXES - {".json"}):
        sure_suffixes.remove(".json")  # Beside other formats, a ".json" file is usually a schema or a manifest.

    def certainty(file: File, suffix: str, file_format: Format | None) -> int:
        if suffix in sure_suffixes or file.is_delta:
            return 2
        if file_format:  # A name such as "a.parquet.bak" suggests a copy.
            return 1 if suffix_of(file.name.lower().removesuffix(suffix)) in _BINARY_SUFFIXES else 2
        return 0 if _DOCUMENT.fullmatch(file.name) else 1

    levels = list(map(certainty, files, suffixes, formats))
    highest = max(levels)
    return [
        (level == highest or level > 0) if file.chosen_by > ChosenBy.FOLDER else level == highest > 0
        for file, level in zip(files, levels, strict=True)
    ]
