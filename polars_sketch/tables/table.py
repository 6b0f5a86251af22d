"""Combining groups of files into one table, with one schema and one scan."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from functools import partial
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
    """Return whether this is the name under which pandas stores an unnamed index. Such a column is not data."""
    return bool(re.fullmatch(r"__index_level_\d+__", name))


class Table:
    """The files of one table, and their common schema.

    A column that a file lacks is null in that file's rows. Different dtypes are combined as docs/dtypes.md describes.

    The scan does not include `text_files`, but their partition values count when the partitions' dtypes are inferred.
    So do the values of `related_files`, which belong to tables that this table will be compared with.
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
        """Return the file's value for each of its partition keys, as a Series of length 1."""
        index = self._file_indices[file.path]
        return {key: values[index : index + 1] for key, values in self._partitions.items() if key in file.partitions}

    def scan(self) -> pl.LazyFrame:
        scans = [self._scan(group, group.files) for group in self.file_groups]
        return scans[0] if len(scans) == 1 else pl.concat(scans)

    def can_be_read_in_passes(self) -> bool:
        """Return whether reading only some columns is cheap, and `has_changed` is reliable."""
        is_columnar = all(group.format is not Format.ARROW_STREAM for group in self.file_groups)
        return is_columnar and all(
            file.store.is_local and not file.version.could_change_unseen() for file in self.files
        )

    def has_changed(self) -> bool:
        """Return whether any of the files has been modified or removed. A newly added file does not count."""
        return any(file.has_changed() for file in self.files)

    @contextlib.contextmanager
    def naming_the_damaged_file(self) -> Iterator[None]:
        """If reading fails, read each file by itself, to raise an error that names the file. Polars' errors do not."""
        try:
            yield
        except (DtypeChangedError, *READ_FAILURES):
            for group in self.file_groups:
                for file in group.files:
                    with reading(file.path):
                        self._scan(group, [file]).sink_batches(lambda _: False, engine="streaming")
            raise

    def _scan(self, group: FileGroup, files: Sequence[File]) -> pl.LazyFrame:
        """Scan some files of a group, in the table's schema.

        Steps are added to the scan only where needed, because every step makes Polars read further ahead.
        """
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
            return cast_column(pl.nth(positions[name]), dtype)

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
    """Return whether a partition key's values come from the folder names, and not from a stored column.

    As in Spark and Polars, the folders override a stored column of the same name, provided that its dtype can hold
    their values. Otherwise the stored column is used, and a partitioned file that lacks it is an error.
    """
    if stored_dtypes.get(key, pl.Null) in (pl.Null, values.dtype):
        return True
    for file in (*(group.files[0] for group in file_groups if key not in group.schema), *text_files):
        if key in file.partitions:
            file_with_column = next(group for group in file_groups if key in group.schema).files[0]
            raise SketchError(
                f"the column {key!r} is {stored_dtypes[key]} in {file_with_column.path}, which does not hold the "
                f"values of the folders of that name, such as that of {file.path}"
            )
    return False


def _common_column_dtype(name: str, file_groups: list[FileGroup]) -> Any:
    """Return the dtype that holds a column's values in all groups, or raise if there is none.

    A group in which the column is all-null is ignored, because its writer may have guessed the dtype.
    """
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
                f"the column {name!r} is {conflicting.schema[name]} in {conflicting.files[0].path} and "
                f"{group.schema[name]} in {group.files[0].path}, which do not go together; "
                "write both with one dtype, or name the files apart"
            )
        dtype = wider
    return dtype


def cast_column(column: pl.Expr, dtype: Any) -> pl.Expr:
    """Cast a column of a scan. The query raises if that would change a value."""
    return column.map_batches(partial(_cast, dtype), dtype, is_elementwise=True)


@safe_at_exit
def _cast(dtype: Any, values: pl.Series, **_: Any) -> pl.Series:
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
