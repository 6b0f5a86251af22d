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

    The files of text are not in the scan. Those, and any files `beside` the table that it will be compared with, have a
    say in the dtypes of the partitions.
    """

    def __init__(
        self, parts: Sequence[FileGroup], text_files: Sequence[File] = (), beside: Sequence[File] = ()
    ) -> None:
        self.parts, self.text_files = parts, text_files
        self.files = [*(file for part in parts for file in part.files), *text_files]
        self._rows = {file.path: row for row, file in enumerate(self.files)}
        holders: dict[str, list[FileGroup]] = {}
        for part in parts:
            for name in part.schema:
                holders.setdefault(name, []).append(part)
        stored = {name: _settled_dtype(name, found) for name, found in holders.items() if not is_pandas_index(name)}
        keys = {key for file in self.files for key in file.partitions}
        columns = partition_columns([file.partitions for file in (*self.files, *beside)], stored)
        self._partitions = {
            key: values
            for key, values in columns.items()
            if key in keys and _overrules(key, values, stored, parts, text_files)
        }
        self.schema = pl.Schema(stored | {key: values.dtype for key, values in self._partitions.items()})

    def partitions_of(self, file: File) -> dict[str, pl.Series]:
        """For each of the file's keys, a Series of its one value."""
        row = self._rows[file.path]
        return {key: values[row : row + 1] for key, values in self._partitions.items() if key in file.partitions}

    def scan(self) -> pl.LazyFrame:
        scans = [self._scan(part, part.files) for part in self.parts]
        return scans[0] if len(scans) == 1 else pl.concat(scans)

    def can_be_read_in_passes(self) -> bool:
        """Whether reading some of the columns is cheap, and `has_changed` can be relied on."""
        is_columnar = all(part.format is not Format.ARROW_STREAM for part in self.parts)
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
            for part in self.parts:
                for file in part.files:
                    with reading(file.path):
                        self._scan(part, [file]).sink_batches(lambda _: False, engine="streaming")
            raise

    def _scan(self, part: FileGroup, files: Sequence[File]) -> pl.LazyFrame:
        """Steps are added only where they are needed, as any step makes Polars read further ahead."""
        keys = [key for key in self._partitions if key in files[0].partitions]
        scan = part.scan(files, _PATH if keys else None)
        places = {name: place for place, name in enumerate(part.schema)}
        if keys:
            sources = pl.Enum([file.store.source(file.path) for file in files])
            scan = scan.with_columns(pl.col(_PATH).cast(sources).to_physical())
        elif list(part.schema.items()) == list(self.schema.items()):
            return scan
        rows = [self._rows[file.path] for file in files]

        def column(name: str, dtype: Any) -> pl.Expr:
            if name in keys:
                return pl.lit(self._partitions[name].gather(rows)).gather(pl.col(_PATH))
            if name not in places:
                return pl.lit(None, dtype)
            if part.schema[name] == dtype:
                return pl.nth(places[name])
            return pl.nth(places[name]).map_batches(lambda values: _cast(values, dtype), dtype, is_elementwise=True)

        # `select` alone would give one row where all columns are literals.
        columns = [column(name, dtype).alias(name) for name, dtype in self.schema.items()]
        return scan.with_columns(columns).select(pl.selectors.by_name(self.schema.names()))


def _overrules(
    key: str, values: pl.Series, stored: dict[str, Any], parts: Sequence[FileGroup], text_files: Sequence[File]
) -> bool:
    """As in Spark and Polars, a folder overrules a column of its name, if that can hold the folders' values."""
    if stored.get(key, pl.Null) in (pl.Null, values.dtype):
        return True
    for file in (*(part.files[0] for part in parts if key not in part.schema), *text_files):
        if key in file.partitions:
            holder = next(part for part in parts if key in part.schema).files[0]
            raise SketchError(
                f"the column {key!r} is {stored[key]} in {holder.path}, which does not hold the values of the folders "
                f"of that name, such as that of {file.path}"
            )
    return False


def _settled_dtype(name: str, parts: list[FileGroup]) -> Any:
    """The dtype of a column without values gives way, as its writer may have guessed it."""
    if any(part.schema[name] != parts[0].schema[name] for part in parts):
        parts = [part for part in parts if _has_values(part, name)] or parts[:1]
    settled = parts[0].schema[name]
    for part in parts[1:]:
        if (wider := common_dtype(settled, part.schema[name])) is None:
            other = next(
                (other for other in parts if common_dtype(other.schema[name], part.schema[name]) is None), parts[0]
            )
            raise SketchError(
                f"the column {name!r} is {other.schema[name]} in {other.files[0].path} and {part.schema[name]} in "
                f"{part.files[0].path}, which do not go together; write both with one dtype, or name the files apart"
            )
        settled = wider
    return settled


@safe_at_exit
def _cast(values: pl.Series, dtype: Any) -> pl.Series:
    try:
        return cast_exactly(values, dtype)
    except DtypeChangedError as error:
        raise DtypeChangedError(f"{error.cause}; write all files with one dtype") from None


def _has_values(part: FileGroup, name: str) -> bool:
    column = pl.nth(part.schema.names().index(name))
    with reading(part.files[0].path):
        return (
            not part.scan(part.files, None).select(column).drop_nulls().head(1).collect(engine="streaming").is_empty()
        )
