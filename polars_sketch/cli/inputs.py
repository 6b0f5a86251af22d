"""The profile of whatever files the user names."""

import contextlib
import difflib
import itertools
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import polars as pl

from polars_sketch.cli.csv_cells import csv_cells, csv_layout
from polars_sketch.cli.files import File, Format
from polars_sketch.cli.json_lines import json_cells, json_schema
from polars_sketch.cli.names import Names
from polars_sketch.cli.options import FileOptions
from polars_sketch.cli.spellings import ISO_MOMENTS, SPELLINGS
from polars_sketch.cli.terminal import Progress, say
from polars_sketch.cli.typed_columns import ReadAgainError, TypedColumns
from polars_sketch.columns.buffers import frame_of
from polars_sketch.core.errors import SketchError
from polars_sketch.profiles.scanning import profile_of, rolled_together
from polars_sketch.profiles.sources import profile_lazy
from polars_sketch.profiles.table import Profile, is_profile

_FAILURES = SketchError, OSError, EOFError, zlib.error, pl.exceptions.PolarsError, pl.exceptions.PanicException


class Reader:
    """One reader takes all of a command's files, so that their columns get the same names."""

    def __init__(self, by: Sequence[str], options: FileOptions) -> None:
        self._by, self._options, self._names = list(dict.fromkeys(by)), options, Names(by)
        self._may_lack_keys = False
        self.merged_keys: list[str] = []  # Those of saved profiles. They are no columns there, and yet not missing.

    def profile(self, files: Sequence[File], *, may_lack_keys: bool = False) -> Profile:
        self._may_lack_keys = may_lack_keys
        labels = (f"[{at}/{len(files)}] " * (len(files) > 1) + file.path.name for at, file in enumerate(files, 1))
        return rolled_together(map(self._of_file, files, labels))

    def _of_file(self, file: File, label: str) -> Profile:
        notes: dict[str, None] = {}
        try:
            with contextlib.closing(Progress(label)) as progress:
                own_format = file.format(self._options.encoding)
                if own_format in (Format.PARQUET, Format.ARROW):
                    found = self._of_scan(file, own_format, progress)
                elif own_format is Format.ARROW_STREAM:
                    found = self._of_arrow_stream(file.path, progress)
                else:
                    found = self._of_text(file.path, own_format, progress, notes.setdefault)
        except _FAILURES as error:
            raise SketchError(f"cannot read {file.path}: {getattr(error, 'strerror', None) or error}") from error
        for note in notes:
            say(f"note on {file.path}: {note}")
        return found

    def _of_scan(self, file: File, own_format: Format, progress: Progress) -> Profile:
        scan = file.scan(own_format)
        if is_profile((table := file.table_in(scan, own_format)).collect_schema()):
            return self._of_saved_profile(table)
        names: dict[str, str] = {}

        def arrange(source: pl.LazyFrame) -> tuple[pl.LazyFrame, list[pl.Expr]]:
            """This is called again if the file is replaced, and its columns may then be others."""
            nonlocal names
            frame = file.table_in(source, own_format)
            places = {name: at for at, name in enumerate(frame.collect_schema())}
            names = self._names.matched(list(places), is_text=False)
            keys = {name: names[name] for name in self._keys_among(names)}
            frame = frame.rename(keys) if list(keys) != list(keys.values()) else frame
            return frame, [pl.nth(places[name]) for name in keys]

        found = profile_lazy(scan, arrange, progress.add)
        return _renamed(found, names)

    def _of_saved_profile(self, frame: pl.LazyFrame) -> Profile:
        saved = Profile.read(frame, "it")
        names = self._names.matched([*saved.keys, *saved.columns.unique(maintain_order=True)], is_text=False)
        self.merged_keys += (names[key] for key in saved.keys)
        return _renamed(saved.rolled_up(self._keys_among({key: names[key] for key in saved.keys}, "key")), names)

    def _of_arrow_stream(self, path: Path, progress: Progress) -> Profile:
        import pyarrow as pa

        try:
            with pa.OSFile(str(path)) as file, pa.ipc.open_stream(file) as stream:
                batches = map(pl.DataFrame, itertools.chain([stream.schema.empty_table()], stream))
                return self._of_batches(progress.counted(batches), stream.schema.names, is_text=False)
        except pa.ArrowException as error:
            raise SketchError(str(error)) from error

    def _of_text(self, path: Path, own_format: Format, progress: Progress, note: Callable[[str], None]) -> Profile:
        """The columns are named by their places until they have their dtypes."""
        options = self._options.for_file(path)
        cells: Callable[[], Iterator[pl.DataFrame]]
        if own_format is Format.JSON_LINES:
            schema = json_schema(path, options.encoding)
            names, cells = schema.names(), partial(json_cells, path, options.encoding, schema)
            texts = {str(at): name for at, name in enumerate(names) if schema[name] == pl.String}
            columns = TypedColumns(texts, ISO_MOMENTS, options, is_json=True)
        else:
            layout = csv_layout(path, options)
            names, cells = layout.names, partial(csv_cells, path, layout, options, note)
            texts = {str(at): name for at, name in enumerate(names)}
            columns = TypedColumns(texts, SPELLINGS, options, prefers_point=layout.separator != ";")
        for name in options.text or ():
            if name.casefold() not in map(str.casefold, names):
                note(f"it has no column {name!r} for --text")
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
        lacking = [key for key in self._by if key not in own]
        if lacking and not self._may_lack_keys:
            near, listed = difflib.get_close_matches(lacking[0], names, 1), ", ".join(map(repr, list(names)[:20]))
            hint = f"did you mean {near[0]!r}?" if near else f"it has {listed or 'none'}"
            raise SketchError(f"it has no {noun} {lacking[0]!r} for --by; {hint}")
        return [own[key] for key in self._by if key in own]


def _renamed(found: Profile, names: dict[str, str]) -> Profile:
    keys = (found.labels.get_column(key).alias(names.get(key, key)) for key in found.keys)
    return Profile(frame_of([*keys, found.columns.replace(names)]), found.states)
