"""Which files the user means, and their formats. A file's first bytes tell its format."""

import enum
import glob
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from polars_sketch.cli.text_files import opened
from polars_sketch.core.errors import SketchError

JSON_SUFFIXES, CSV_SUFFIXES = {".json", ".jsonl", ".ndjson"}, {".csv", ".tsv"}
_BINARY_SUFFIXES = {".parquet", ".arrow", ".feather", ".ipc"}
_UNREAD = {
    b"PK\x03\x04": "a workbook or a ZIP archive; save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook; save it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
    b"BZh9": "compressed with bzip2; unpack it, or use gzip",
}


class Format(enum.Enum):
    PARQUET, ARROW, ARROW_STREAM, JSON_LINES, CSV = range(5)


_STARTS = {b"PAR1": Format.PARQUET, b"ARROW1": Format.ARROW, b"\xff\xff\xff\xff": Format.ARROW_STREAM}


class File(NamedTuple):
    path: Path
    partition_keys: frozenset[str] = frozenset()  # The columns that come from folders named like "day=2025-01-01".

    def format(self, encoding: str | None = None) -> Format:
        if not self.path.is_file():
            raise SketchError("it is a pipe or a device, which cannot be read twice; save it to a file first")
        with self.path.open("rb") as file:
            start = file.read(8)
        for mark, known in _STARTS.items():
            if start.startswith(mark):
                return known
        for mark, what in _UNREAD.items():
            if start.startswith(mark):
                raise SketchError(f"it is {what}")
        if self.path.suffix.lower() in _BINARY_SUFFIXES:
            raise SketchError("it does not begin as its suffix says, so it is empty, damaged or of another format")
        suffixes = {suffix.lower() for suffix in self.path.suffixes[-2:]}
        with opened(self.path, encoding) as text:
            is_json = text.read(1 << 12).lstrip().startswith(("{", "[{")) or suffixes & JSON_SUFFIXES
        return Format.JSON_LINES if is_json and not suffixes & CSV_SUFFIXES else Format.CSV

    def scan(self, own_format: Format) -> pl.LazyFrame:
        """A bare scan, which a profile reads in little memory. It may have columns that `table_in` drops."""
        return self._scan(own_format, with_partitions=bool(self.partition_keys))

    def table_in(self, scan: pl.LazyFrame, own_format: Format) -> pl.LazyFrame:
        """Polars takes a column from every folder named like a partition. Drop those of the folders above the table."""
        if not self.partition_keys:
            return scan
        kept = {*self._scan(own_format, with_partitions=False).collect_schema(), *self.partition_keys}
        dropped = set(scan.collect_schema()) - kept
        return scan.drop(pl.selectors.by_name(dropped)) if dropped else scan

    def _scan(self, own_format: Format, *, with_partitions: bool) -> pl.LazyFrame:
        scan = pl.scan_parquet if own_format is Format.PARQUET else pl.scan_ipc
        return scan(self.path.absolute(), glob=False, hive_partitioning=with_partitions)


def files_in(patterns: Iterable[str], keys: Sequence[str], output: Path | None = None) -> list[File]:
    """Each file once. The `output` counts only if it is named itself, so that a second run does not count it in."""
    found: dict[Path, File] = {}
    for pattern in map(os.path.expanduser, patterns):
        is_own = Path(pattern).exists() and not Path(pattern).is_dir()
        own = [one for one in _matches(pattern, keys) if is_own or not output or one.path.resolve() != output.resolve()]
        if not own:
            relation = (
                "is in" if Path(pattern).is_dir() else "is named" if glob.escape(pattern) == pattern else "matches"
            )
            raise SketchError(f"no file {relation} {pattern!r}")
        for one in own:
            found.setdefault(one.path.resolve(), one)
    return list(found.values())


def _matches(pattern: str, keys: Sequence[str]) -> Iterator[File]:
    """A name that exists is never taken for a pattern. Writers keep their own records in names with "." or "_"."""
    if (named := Path(pattern)).is_dir():
        for path in sorted(filter(Path.is_file, named.rglob("*"))):
            inner = path.relative_to(named)
            if not any(part.startswith((".", "_")) and "=" not in part for part in inner.parts):
                yield File(path, _partition_keys(inner))
    else:
        paths = (
            [named] if named.exists() else sorted(filter(Path.is_file, map(Path, glob.glob(pattern, recursive=True))))
        )
        yield from (File(path, _partition_keys(path).intersection(keys)) for path in paths)


def _partition_keys(path: Path) -> frozenset[str]:
    return frozenset(part.partition("=")[0] for part in path.parent.parts if "=" in part)
