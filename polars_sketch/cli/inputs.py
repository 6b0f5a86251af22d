"""The profiles of the tables that the user names."""

import contextlib
import difflib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from polars_sketch.cli.terminal import Notes, Progress
from polars_sketch.core.errors import SketchError
from polars_sketch.profiles.scanning import profile_of, rolled_together
from polars_sketch.profiles.sources import profile_in_one_pass, profile_in_passes
from polars_sketch.profiles.table import Profile, is_profile
from polars_sketch.tables.failures import reading
from polars_sketch.tables.listing import list_files
from polars_sketch.tables.parts import parts_of
from polars_sketch.tables.table import Table, is_pandas_index
from polars_sketch.tables.text.files import TextFile, text_files_of
from polars_sketch.tables.text.names import Names
from polars_sketch.tables.text.options import FileOptions
from polars_sketch.tables.text.typed_columns import ReadAgainError, TypedColumns


class _Input(NamedTuple):
    label: str
    table: Table
    scan_names: dict[str, str]  # For each column of the table's scan, the name to use.
    text_files: list[TextFile]
    saved: list[Profile]

    def names(self) -> list[str]:
        columns = (column for file in self.text_files for column in file.columns.values())
        return list(
            dict.fromkeys([*self.scan_names.values(), *(column.name for column in columns if not column.is_left_out)])
        )


class Reader:
    """One reader takes all of a command's tables, so that their columns get the same names and are read alike."""

    def __init__(self, by: Sequence[str], options: FileOptions, notes: Notes, output: Path | None = None) -> None:
        self._by, self._options, self._notes, self._output = list(dict.fromkeys(by)), options, notes, output
        self._names = Names(by)
        self.merged_keys: list[str] = []  # Those of saved profiles. They are no columns there, and yet not missing.

    def profiles(self, *tables: Sequence[str], in_passes: bool = True) -> list[Profile]:
        """Each table is given by the user's names for its files. Only the last must have all keys."""
        inputs = [self._opened(names, needs_keys=names is tables[-1]) for names in tables]
        of_text = self._of_text(inputs)
        found = []
        for at, source in enumerate(inputs):
            parts = [*source.saved, *([of_text[at]] if at in of_text else [])]
            if source.table.parts:
                if (of_scan := self._of_scan(source, in_passes)) is None:  # A file has changed.
                    return self.profiles(*tables, in_passes=False)
                parts.insert(0, of_scan)
            found.append(rolled_together(parts))
        return found

    def _opened(self, names: Sequence[str], *, needs_keys: bool) -> _Input:
        files = list_files(names, self._notes.skip, self._by)
        if self._output:  # It counts only if it is named itself, so that a second run does not count it in.
            files = [
                file for file in files if file.path in names or Path(file.path).resolve() != self._output.resolve()
            ] or files
        parts, text_files = parts_of(files, self._notes.skip)
        table = Table([part for part in parts if not is_profile(part.schema)], text_files)
        saved = []
        for part in (part for part in parts if is_profile(part.schema)):
            # Beside data, a profile is most likely of that data, which would then count twice.
            wanted = [file for file in part.files if file.path in names or not table.files]
            for file in set(part.files).difference(wanted):
                self._notes.skip(file.path, "a saved profile")
            if wanted:
                with reading(wanted[0].path):
                    saved.append(self._saved_profile(Table([part._replace(files=wanted)]).scan(), needs_keys))
        scan_names = self._names.matched(table.schema.names() if table.parts else [], is_text=False)
        label = names[0] + " and others" * (len(names) > 1)
        source = _Input(
            label, table, scan_names, text_files_of(table, self._names, self._options, self._notes.add), saved
        )
        if table.files and needs_keys:
            with reading(label):
                self._check_keys(source.names(), "column")
        for name in self._options.text or ():
            if text_files and name.casefold() not in map(str.casefold, source.names()):
                self._notes.add(label, f"it has no column {name!r} for --text")
        return source

    def _saved_profile(self, frame: pl.LazyFrame, needs_keys: bool) -> Profile:
        saved = Profile.read(frame, "it")
        saved = saved.without(list(filter(is_pandas_index, saved.columns.unique())))
        names = self._names.matched([*saved.keys, *saved.columns.unique(maintain_order=True)], is_text=False)
        keys = {names[key]: saved.labels.get_column(key).alias(names[key]) for key in saved.keys}
        self.merged_keys += keys
        if needs_keys:
            self._check_keys(keys, "key")
        return _renamed(saved, names).with_keys(keys[key] for key in self._by if key in keys).merged()

    def _of_scan(self, source: _Input, in_passes: bool) -> Profile | None:
        """None if a file has changed between two passes."""
        table, names = source.table, source.scan_names
        renamed_keys = {name: used for name, used in names.items() if used in self._by and used != name}
        nulls = [pl.lit(None).alias(name) for name in source.names()[len(names) :]]  # Those that only the text has.
        scan = table.scan().rename(renamed_keys) if renamed_keys else table.scan()
        scan = scan.with_columns(nulls) if nulls else scan
        by = [pl.selectors.by_name(key) for key in self._by if key in source.names()]
        with Progress(source.label) as progress, table.naming_the_damaged_file():
            if in_passes and table.can_be_read_in_passes():
                found = profile_in_passes(scan, by, table.has_changed, progress.add)
            else:
                found = profile_in_one_pass(scan, by, progress.add)
        return found and _renamed(found, names)

    def _of_text(self, inputs: list[_Input]) -> dict[int, Profile]:
        """By the place of each input that has text."""
        typed, found = TypedColumns([source.text_files for source in inputs], self._options), {}
        while unread := typed.unread_tables():
            source = inputs[unread[0]]
            keys = [key for key in self._by if key in source.names()]
            with contextlib.suppress(ReadAgainError), Progress(source.label) as progress:
                found[unread[0]] = profile_of(progress.counted(typed.batches(unread[0], source.names())), keys)
        for file in (file for source in inputs for file in source.text_files):
            with reading(file.path):
                for note in (note for column in file.columns.values() for note in column.notes()):
                    self._notes.add(file.path, note)
        return found

    def _check_keys(self, names: Collection[str], noun: str) -> None:
        for key in (key for key in self._by if key not in names):
            near, listed = difflib.get_close_matches(key, names, 1), ", ".join(map(repr, list(names)[:20]))
            hint = f"did you mean {near[0]!r}?" if near else f"it has {listed or 'none'}"
            raise SketchError(f"it has no {noun} {key!r} for --by; {hint}")


def _renamed(found: Profile, names: dict[str, str]) -> Profile:
    return Profile(found.labels.with_columns(found.columns.replace(names)), found.states)
