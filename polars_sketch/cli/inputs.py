"""Reading the tables that the user names on the command line, and profiling them."""

import difflib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from polars_sketch.cli.saved_profiles import saved_profile, with_null_columns
from polars_sketch.cli.terminal import Notes, Progress
from polars_sketch.core.errors import SketchError
from polars_sketch.profiles.scanning import merge_incrementally, profile_of
from polars_sketch.profiles.sources import profile_in_one_pass, profile_in_passes
from polars_sketch.profiles.table import Profile, is_profile
from polars_sketch.tables.failures import reading
from polars_sketch.tables.file_groups import FileGroup, group_files
from polars_sketch.tables.listing import ChosenBy, File, list_files
from polars_sketch.tables.table import Table, is_pandas_index
from polars_sketch.tables.text.files import TextFile, text_files_of
from polars_sketch.tables.text.names import Names
from polars_sketch.tables.text.options import FileOptions
from polars_sketch.tables.text.typed_columns import TypedColumns


class _ListedFiles(NamedTuple):
    """The files of one table, divided into binary data files, text files and saved profiles."""

    label: str
    file_groups: list[FileGroup]
    text: list[File]
    saved: list[FileGroup]  # Each group is a single file.

    def all(self) -> list[File]:
        return [*(file for group in (*self.file_groups, *self.saved) for file in group.files), *self.text]


class _OpenedTable(NamedTuple):
    """One table whose schemas and saved profiles have been read. `label` is how messages refer to it."""

    label: str
    table: Table
    text_files: list[TextFile]
    saved: list[Profile]

    def names(self) -> list[str]:
        """Return the names of all of its columns and keys."""
        in_text = (
            column.name for file in self.text_files for column in file.columns.values() if not column.is_left_out
        )
        in_saved = (name for saved in self.saved for name in (*saved.keys, *saved.columns.unique(maintain_order=True)))
        return list(dict.fromkeys([*(self.table.schema if self.table.file_groups else ()), *in_text, *in_saved]))


class Reader:
    """Reads all of a command's tables, so that their columns get matching names and are parsed in the same way."""

    def __init__(self, by: Sequence[str], options: FileOptions, notes: Notes, output: Path | None = None) -> None:
        self._by, self._options, self._notes = list(dict.fromkeys(by)), options, notes
        self._names, self._output = Names(by), output and output.resolve().as_posix()
        # The keys of the saved profiles. A saved profile has no state for its keys, but they must not be treated as
        # missing columns.
        self.merged_keys: list[str] = []

    def profiles(self, *tables: Sequence[str], in_passes: bool = True) -> list[Profile]:
        """Return a profile of each table, which is given as the user's names for its files.

        Only the last table must have all the keys of `--by`.
        """
        listed = list(map(self._list, tables))
        partitioned = list({tuple(file.partitions.items()): file for files in listed for file in files.all()}.values())
        inputs = [self._open_table(files, partitioned, needs_keys=files is listed[-1]) for files in listed]
        text_profiles, results = self._profile_text_files(inputs), []
        for i, source in enumerate(inputs):
            columns = [name for name in source.names() if name not in (*self._by, *self.merged_keys)]
            profiles = [
                *([text_profiles[i]] if i in text_profiles else []),
                *(with_null_columns(saved, columns) for saved in source.saved),
            ]
            if source.table.file_groups:
                # A file changed between two passes, so start again and read in one pass.
                if (scan_profile := self._profile_scan(source, in_passes)) is None:
                    return self.profiles(*tables, in_passes=False)
                profiles.insert(0, scan_profile)
            results.append(merge_incrementally(profiles))
        return results

    def _list(self, names: Sequence[str]) -> _ListedFiles:
        label, files = names[0] + " and others" * (len(names) > 1), list_files(names, self._notes.skip, self._by)
        # The file that `--save` writes is read only if it is named explicitly, so that a second run does not include
        # it.
        files = [file for file in files if file.chosen_by is ChosenBy.NAME or file.real_path != self._output] or files
        file_groups, text = group_files(files, self._notes.skip)
        data, saved = [self._with_matched_names(group) for group in file_groups if not is_profile(group.schema)], []
        for group in file_groups:
            if not is_profile(group.schema):
                continue
            for file in group.files:
                if file.chosen_by is ChosenBy.NAME or not (data or text):
                    saved.append(group._replace(files=[file]))
                else:  # The profile most likely describes the data beside it, which would then count twice.
                    self._notes.skip(file.path, "a saved profile")
        if not (data or text or saved):
            raise SketchError(f"no data file is in {label!r}")
        return _ListedFiles(label, data, text, saved)

    def _with_matched_names(self, group: FileGroup) -> FileGroup:
        for name, dtype in group.schema.items():
            if is_pandas_index(name) and not dtype.is_integer():
                self._notes.add(group.files[0].path, "its index is left out, as it has no name")
        return group.renamed(self._names.matched(list({**group.schema, **group.files[0].partitions}), is_text=False))

    def _open_table(self, files: _ListedFiles, partitioned: list[File], *, needs_keys: bool) -> _OpenedTable:
        """Read a table's schemas and saved profiles.

        `partitioned` has a file from each partition of all the command's tables, so that partition keys get the same
        dtypes in every table.
        """
        table, saved = Table(files.file_groups, files.text, partitioned), []
        for group in files.saved:
            with reading(group.files[0].path):
                profile = saved_profile(Table([group], related_files=partitioned).scan(), self._names)
                if needs_keys:
                    self._check_keys(profile.keys, "key")
            self.merged_keys += [key for key in profile.keys if key not in self.merged_keys]
            saved.append(profile.rolled_up([key for key in self._by if key in profile.keys]))
        source = _OpenedTable(
            files.label, table, text_files_of(table, self._names, self._options, self._notes.add), saved
        )
        if needs_keys:
            with reading(files.label):
                self._check_keys(source.names(), "column")
        for name in self._options.text or ():
            if files.text and name.casefold() not in map(str.casefold, source.names()):
                self._notes.add(files.label, f"it has no column {name!r} for --text")
        return source

    def _profile_scan(self, source: _OpenedTable, in_passes: bool) -> Profile | None:
        """Profile a table's binary files. Return None if a file changed between two passes."""
        table, names = source.table, source.names()
        nulls = [pl.lit(None).alias(name) for name in names if name not in table.schema]
        scan = table.scan().with_columns(nulls) if nulls else table.scan()
        by = [pl.selectors.by_name(key) for key in self._by if key in names]
        with Progress(source.label) as progress, table.naming_the_damaged_file():
            if in_passes and table.can_be_read_in_passes():
                return profile_in_passes(scan, by, table.has_changed, progress.add)
            return profile_in_one_pass(scan, by, progress.add)

    def _profile_text_files(self, inputs: list[_OpenedTable]) -> dict[int, Profile]:
        """Profile the text files of each table that has any. Return the profiles by the table's index in `inputs`."""
        typed, profiles = TypedColumns([source.text_files for source in inputs], self._options), {}
        while unread := typed.unread_tables():
            source = inputs[unread[0]]
            keys = [key for key in self._by if key in source.names()]
            with Progress(source.label) as progress:
                profiles[unread[0]] = profile_of(progress.counted(typed.batches(unread[0], source.names())), keys)
        for file in (file for source in inputs for file in source.text_files):
            with reading(file.path):
                for note in (note for column in file.columns.values() for note in column.notes()):
                    self._notes.add(file.path, note)
        return profiles

    def _check_keys(self, names: Collection[str], noun: str) -> None:
        """Raise if a key of `--by` is not among `names`."""
        if missing := [key for key in self._by if key not in names]:
            key = missing[0]
            near, listed = difflib.get_close_matches(key, names, 1), ", ".join(map(repr, list(names)[:20]))
            hint = f"did you mean {near[0]!r}?" if near else f"it has {listed or 'none'}"
            raise SketchError(f"it has no {noun} {key!r} for --by; {hint}")
