"""One table from the parts: one schema, and a scan that gives every file's rows in it."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from polars_sketch.columns.dtype_rules import common_dtype
from polars_sketch.columns.exact_casts import cast_exactly
from polars_sketch.core.cancellation import safe_at_exit
from polars_sketch.core.errors import DtypeChangedError, SketchError
from polars_sketch.stream.planning.names import HIDDEN
from polars_sketch.tables.failures import READ_FAILURES, reading
from polars_sketch.tables.file_groups import FileGroup
from polars_sketch.tables.formats import Format
from polars_sketch.tables.listing import File
from polars_sketch.tables.partitions import partition_columns

_PATH = f"{HIDDEN}path"


def is_pandas_index(name: str) -> bool:
    """Whether this is what pandas calls an index without a name. That numbers the rows, and is none of the data."""
    return bool(re.fullmatch(r"__index_level_\d+__", name))


class Table:
    """A column that a file lacks is null in its rows. Dtypes that differ go together as docs/dtypes.md says.

    The files of text are not in the scan. Those, and any files `related_files` the table that it will be compared with, have a
    say in the dtypes of the partitions.
    """

    def __init__(
        self, file_groups: Sequence[FileGroup], text_files: Sequence[File] = (), related_files: Sequence[File] = ()
    ) -> None:
        self.file_groups, self.text_files = file_groups, text_files
        self.files = [*(file for group in file_groups for file in group.files), *text_files]
        self._file_indices = {file.path: row for row, file in enumerate(self.files)}
        groups_by_column: dict[str, list[FileGroup]] = {}
        for group in file_groups:
            for name in group.schema:
                groups_by_column.setdefault(name, []).append(group)
        stored_dtypes = {
            name: _common_column_dtype(name, groups_with_column)
            for name, groups_with_column in groups_by_column.items()
            if not is_pandas_index(name)
        }
        keys = {key for file in self.files for key in file.partitions}
        columns = partition_columns([file.partitions for file in (*self.files, *related_files)], stored_dtypes)
        self._partitions = {
            key: values
            for key, values in columns.items()
            if key in keys and _partition_overrides_column(key, values, stored_dtypes, file_groups, text_files)
        }
        self.schema = pl.Schema(stored_dtypes | {key: values.dtype for key, values in self._partitions.items()})

    def partitions_of(self, file: File) -> dict[str, pl.Series]:
        """For each of the file's keys, a Series of its one value."""
        index = self._file_indices[file.path]
        return {key: values[index : index + 1] for key, values in self._partitions.items() if key in file.partitions}

    def scan(self) -> pl.LazyFrame:
        scans = [self._scan(group, group.files) for group in self.file_groups]
        return scans[0] if len(scans) == 1 else pl.concat(scans)

    def can_be_read_in_passes(self) -> bool:
        """Whether reading some of the columns is cheap, and `has_changed` can be relied on."""
        is_columnar = all(group.format is not Format.ARROW_STREAM for group in self.file_groups)
        return is_columnar and all(
            file.store.is_local and not file.version.could_change_unseen() for file in self.files
        )

    def has_changed(self) -> bool:
        """Whether one of the files has been written or removed. One that is added is no part of this table."""
        return any(file.has_changed() for file in self.files)

    @contextlib.contextmanager
    def naming_the_damaged_file(self) -> Iterator[None]:
        """Polars does not say which file it has failed on. So after a failure, each is read by itself."""
        try:
            yield
        except (DtypeChangedError, *READ_FAILURES):
            for group in self.file_groups:
                for file in group.files:
                    with reading(file.path):
                        self._scan(group, [file]).sink_batches(lambda _: False, engine="streaming")
            raise

    def _scan(self, group: FileGroup, files: Sequence[File]) -> pl.LazyFrame:
        """Steps are added only where they are needed, as any step makes Polars read further ahead."""
        keys = [key for key in self._partitions if key in files[0].partitions]
        scan = group.scan(files, _PATH if keys else None)
        positions = {name: position for position, name in enumerate(group.schema)}
        if keys:
            sources = pl.Enum([file.store.source(file.path) for file in files])
            scan = scan.with_columns(pl.col(_PATH).cast(sources).to_physical())
        elif list(group.schema.items()) == list(self.schema.items()):
            return scan
        file_indices = [self._file_indices[file.path] for file in files]

        def column(name: str, dtype: Any) -> pl.Expr:
            if name in keys:
                return pl.lit(self._partitions[name].gather(file_indices)).gather(pl.col(_PATH))
            if name not in positions:
                return pl.lit(None, dtype)
            if group.schema[name] == dtype:
                return pl.nth(positions[name])
            return pl.nth(positions[name]).map_batches(lambda values: _cast(values, dtype), dtype, is_elementwise=True)

        # `select` alone would give one row where all columns are literals.
        columns = [column(name, dtype).alias(name) for name, dtype in self.schema.items()]
        return scan.with_columns(columns).select(pl.selectors.by_name(self.schema.names()))


def _partition_overrides_column(
    key: str,
    values: pl.Series,
    stored_dtypes: dict[str, Any],
    file_groups: Sequence[FileGroup],
    text_files: Sequence[File],
) -> bool:
    """As in Spark and Polars, a folder overrules a column of its name, if that can hold the folders' values."""
    if stored_dtypes.get(key, pl.Null) in (pl.Null, values.dtype):
        return True
    for file in (*(group.files[0] for group in file_groups if key not in group.schema), *text_files):
        if key in file.partitions:
            file_with_column = next(group for group in file_groups if key in group.schema).files[0]
            raise SketchError(
                f"the column {key!r} is {stored_dtypes[key]} in {file_with_column.path}, which does not hold the values of the folders "
                f"of that name, such as that of {file.path}"
            )
    return False


def _common_column_dtype(name: str, file_groups: list[FileGroup]) -> Any:
    """The dtype of a column without values gives way, as its writer may have guessed it."""
    if any(group.schema[name] != file_groups[0].schema[name] for group in file_groups):
        file_groups = [group for group in file_groups if _has_values(group, name)] or file_groups[:1]
    dtype = file_groups[0].schema[name]
    for group in file_groups[1:]:
        if (wider := common_dtype(dtype, group.schema[name])) is None:
            conflicting = next(
                (
                    conflicting
                    for conflicting in file_groups
                    if common_dtype(conflicting.schema[name], group.schema[name]) is None
                ),
                file_groups[0],
            )
            raise SketchError(
                f"the column {name!r} is {conflicting.schema[name]} in {conflicting.files[0].path} and {group.schema[name]} in "
                f"{group.files[0].path}, which do not go together; write both with one dtype, or name the files apart"
            )
        dtype = wider
    return dtype


@safe_at_exit
def _cast(values: pl.Series, dtype: Any) -> pl.Series:
    try:
        return cast_exactly(values, dtype)
    except DtypeChangedError as error:
        raise DtypeChangedError(f"{error.cause}; write all files with one dtype") from None


def _has_values(group: FileGroup, name: str) -> bool:
    column = pl.nth(group.schema.names().index(name))
    with reading(group.files[0].path):
        return (
            not group.scan(group.files, None).select(column).drop_nulls().head(1).collect(engine="streaming").is_empty()
        )
