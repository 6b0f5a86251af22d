"""The profile of whatever files the user names. A file's first bytes tell its format."""

import contextlib
import difflib
import glob
import itertools
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import polars as pl

from polars_sketch.cli.csv_cells import csv_cells, csv_layout
from polars_sketch.cli.json_lines import json_rows, json_schema
from polars_sketch.cli.names import Names
from polars_sketch.cli.options import FileOptions
from polars_sketch.cli.spellings import ISO_MOMENTS, SPELLINGS
from polars_sketch.cli.terminal import Progress, say
from polars_sketch.cli.text_files import opened
from polars_sketch.cli.typed_columns import ReadAgainError, TypedColumns
from polars_sketch.core.errors import SketchError
from polars_sketch.profiles.scanning import profile_of, rolled_together
from polars_sketch.profiles.sources import profile_frame
from polars_sketch.profiles.table import Profile, check_keys, is_profile

_ARROW_STREAM = b"\xff\xff\xff\xff"
_UNREAD = {
    b"PK\x03\x04": "a workbook or a ZIP archive; save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook; save it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
}
_JSON_SUFFIXES, _CSV_SUFFIXES = {".json", ".jsonl", ".ndjson"}, {".csv", ".tsv"}
_FAILURES = SketchError, OSError, EOFError, zlib.error, pl.exceptions.PolarsError, pl.exceptions.PanicException


def paths_in(patterns: Iterable[str]) -> list[Path]:
    """Each file once. A name that exists is never taken for a pattern."""
    found: dict[Path, Path] = {}
    for pattern in map(os.path.expanduser, patterns):
        names = (
            [pattern] if os.path.exists(pattern) else sorted(filter(os.path.isfile, glob.glob(pattern, recursive=True)))
        )
        if not names:
            raise SketchError(f"no file {'matches' if glob.escape(pattern) != pattern else 'is named'} {pattern!r}")
        for name in names:
            found.setdefault(Path(name).resolve(), Path(name))
    return list(found.values())


def scanned(path: Path) -> pl.LazyFrame | None:
    """A folder of Parquet files, or a Parquet or Arrow file."""
    if path.is_dir():
        return pl.scan_parquet(path.absolute(), glob=False)
    start = _start_of(path)
    if start.startswith(b"PAR1"):
        return pl.scan_parquet(path.absolute(), glob=False)
    return pl.scan_ipc(path.absolute(), glob=False) if start.startswith(b"ARROW1") else None


def _start_of(path: Path) -> bytes:
    if not path.is_file():
        raise SketchError("it is a pipe or a device, which cannot be read twice; save it to a file first")
    with path.open("rb") as file:
        return file.read(8)


class Reader:
    """One reader takes all of a command's files, so that their columns get the same names."""

    def __init__(self, by: Sequence[str], options: FileOptions) -> None:
        check_keys(by)
        self._by, self._options, self._names = list(dict.fromkeys(by)), options, Names(by)
        self._needs_keys = True

    def profile(self, patterns: Iterable[str], *, needs_keys: bool = True) -> Profile:
        """Unless it `needs_keys`, it has only those that the files have."""
        paths, self._needs_keys = paths_in(patterns), needs_keys
        return rolled_together(
            self._of_file(path, f"[{at}/{len(paths)}] " * (len(paths) > 1)) for at, path in enumerate(paths, 1)
        )

    def _of_file(self, path: Path, place: str) -> Profile:
        notes: dict[str, None] = {}
        try:
            with contextlib.closing(Progress(f"{place}{path.name}")) as progress:
                if (frame := scanned(path)) is not None:
                    found = self._of_frame(frame, progress)
                elif _start_of(path).startswith(_ARROW_STREAM):
                    found = self._of_arrow_stream(path, progress)
                else:
                    found = self._of_text(path, progress, notes.setdefault)
        except _FAILURES as error:
            raise SketchError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from error
        for note in notes:
            say(f"note on {path}: {note}")
        return found

    def _of_frame(self, frame: pl.LazyFrame, progress: Progress) -> Profile:
        schema = frame.collect_schema()
        if not is_profile(schema):
            names = self._names.matched(schema.names(), is_text=False)
            by = [pl.nth(schema.names().index(name)) for name in self._keys_among(names)]
            return _renamed(profile_frame(frame, by, progress.add), names)
        saved = Profile.read(frame, "it")
        keys = self._keys_among(names := self._names.matched(saved.keys, is_text=False), "key")
        columns = self._names.matched(saved.columns.unique(maintain_order=True).to_list(), is_text=False)
        return _renamed(saved.rolled_up(keys), columns | names)

    def _of_arrow_stream(self, path: Path, progress: Progress) -> Profile:
        import pyarrow as pa

        try:
            with pa.ipc.open_stream(pa.OSFile(str(path))) as stream:
                batches = map(pl.DataFrame, itertools.chain([stream.schema.empty_table()], stream))
                return self._of_batches(progress.counted(batches), stream.schema.names, is_text=False)
        except pa.ArrowException as error:
            raise SketchError(str(error)) from error

    def _of_text(self, path: Path, progress: Progress, note: Callable[[str], None]) -> Profile:
        options = self._options
        if _is_json(path, options):
            schema = json_schema(path, options.encoding)
            names, places = schema.names(), [str(at) for at in range(len(schema))]
            texts = {place: name for place, name in zip(places, names, strict=True) if schema[name] == pl.String}
            columns = TypedColumns(texts, ISO_MOMENTS, options, is_json=True)

            def cells() -> Iterator[pl.DataFrame]:
                chunks = itertools.chain([pl.DataFrame(schema=schema)], json_rows(path, options.encoding, schema))
                return (rows.rename(dict(zip(names, places, strict=True))) for rows in chunks)
        else:
            layout = csv_layout(path, options)
            names, cells = layout.names, partial(csv_cells, path, layout, options, note)
            texts = {str(at): name for at, name in enumerate(names)}
            columns = TypedColumns(texts, SPELLINGS, options, prefers_point=layout.separator != ";")
        while True:
            with contextlib.suppress(ReadAgainError):
                found = self._of_batches(columns.typed(progress.counted(cells())), names, is_text=True)
                for text in columns.notes():
                    note(text)
                return found

    def _of_batches(self, batches: Iterable[pl.DataFrame], own: list[str], *, is_text: bool) -> Profile:
        names = self._names.matched(own, is_text=is_text)
        keys = [names[name] for name in self._keys_among(names)]
        return profile_of((rows.rename(dict(zip(rows.columns, names.values(), strict=True))) for rows in batches), keys)

    def _keys_among(self, names: dict[str, str], noun: str = "column") -> list[str]:
        """The file's own names for the keys."""
        own = {used: name for name, used in names.items()}
        for key in (key for key in self._by if key not in own and self._needs_keys):
            near = difflib.get_close_matches(key, names, 1)
            hint = (
                f"did you mean {near[0]!r}?" if near else f"it has {', '.join(map(repr, list(names)[:20])) or 'none'}"
            )
            raise SketchError(f"it has no {noun} {key!r} for --by; {hint}")
        return [own[key] for key in self._by if key in own]


def _is_json(path: Path, options: FileOptions) -> bool:
    for what in (what for mark, what in _UNREAD.items() if _start_of(path).startswith(mark)):
        raise SketchError(f"it is {what}")
    suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
    if suffixes & {".parquet", ".arrow", ".feather", ".ipc"} and not suffixes & (_CSV_SUFFIXES | _JSON_SUFFIXES):
        raise SketchError("it does not begin as its suffix says, so it is empty, damaged or of another format")
    with opened(path, options.encoding) as file:
        start = file.read(1 << 12).lstrip()
    return not suffixes & _CSV_SUFFIXES and (start.startswith(("{", "[{")) or bool(suffixes & _JSON_SUFFIXES))


def _renamed(found: Profile, names: dict[str, str]) -> Profile:
    keys = (found.labels.get_column(key).alias(names[key]) for key in found.keys)
    return Profile(pl.DataFrame([*keys, found.columns.replace(names)]), found.states)
