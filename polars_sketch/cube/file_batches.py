"""Reading many small files with one query, while keeping their rows apart."""

import posixpath
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from polars_sketch.columns.canonical import TEXT
from polars_sketch.core.errors import SketchError
from polars_sketch.cube.aggregating import Aggregated, aggregate, source_error
from polars_sketch.cube.definition import Definition
from polars_sketch.cube.expressions import Expressions, by_name
from polars_sketch.cube.layers import SOURCE
from polars_sketch.cube.source_files import DeltaSource, SourceFile
from polars_sketch.profiles.table import is_profile
from polars_sketch.tables.failures import READ_FAILURES
from polars_sketch.tables.file_groups import FileGroup, group_files
from polars_sketch.tables.partitions import Partitions, partition_columns, partitions_in
from polars_sketch.tables.table import cast_column, is_pandas_index

# These bound the size of one query's result, and so the memory of a sync.
MAX_BATCH_FILES = 1000
MAX_BATCH_BYTES = 1 << 28


@dataclass(frozen=True)
class FileBatch:
    """Files with the same columns. `partitions` has a row for each file, with the columns that come from its path."""

    files: list[SourceFile]
    group: FileGroup
    partitions: dict[str, pl.Series]

    @property
    def schema(self) -> dict[str, Any]:
        delta = self.files[0].delta
        stored = {name: dtype for name, dtype in (delta or self.group).schema.items() if not is_pandas_index(name)}
        return stored | {
            name: values.dtype for name, values in self.partitions.items() if not delta or name not in stored
        }

    def __getitem__(self, files: slice) -> "FileBatch":
        partitions = {name: values[files] for name, values in self.partitions.items()}
        return replace(self, files=self.files[files], partitions=partitions)

    def scan(self) -> pl.LazyFrame:
        """Return the rows, with the index of each row's file in the column `SOURCE`."""
        files = [source.file for source in self.files]
        paths = pl.Enum([file.store.source(file.path) for file in files])
        scan = self.group.scan(files, SOURCE).with_columns(pl.col(SOURCE).cast(paths).to_physical())

        def column(name: str, dtype: Any) -> pl.Expr:
            if name in self.partitions:
                return pl.lit(self.partitions[name].cast(dtype)).gather(pl.col(SOURCE))
            # In a Delta table, a column may have been added or widened since the file was written.
            return cast_column(by_name(name), dtype) if name in self.group.schema else pl.lit(None, dtype)

        schema = self.schema
        computed = [
            name for name, dtype in schema.items() if name in self.partitions or self.group.schema.get(name) != dtype
        ]
        return scan.with_columns(column(name, schema[name]).alias(name) for name in computed).select(
            by_name(*schema, SOURCE)
        )

    def aggregate(self, expressions: Expressions, definition: Definition) -> Aggregated:
        """Aggregate the files. If that fails, aggregate each half, until the error can name one file."""
        try:
            return aggregate(self.scan(), [file.name for file in self.files], expressions, definition)
        except (SketchError, *READ_FAILURES) as error:
            if len(self.files) > 1:
                middle = len(self.files) // 2
                for half in self[:middle], self[middle:]:
                    half.aggregate(expressions, definition)
            others = f" and the {len(self.files) - 1:,} files after it" if len(self.files) > 1 else ""
            raise source_error(self.files[0].name + others, error) from error


def batches_of(
    files: Sequence[SourceFile],
    listed: Collection[SourceFile],
    held: Collection[str],
    expressions: Expressions,
    definition: Definition,
) -> list[FileBatch]:
    """Open the footers of some of the `listed` files, and return those that hold data in batches.

    `held` has the names of the cube's sources. None of those may have turned into something else.
    """
    by_path = {source.file.path: source for source in files}

    def skip(path: str, reason: str) -> None:
        if by_path[path].name in held:
            raise SketchError(f"cannot read {by_path[path].name}: it held data, and now it is {reason}")

    for source in files:
        if not source.file.version.size:  # Its writer may have only just begun.
            skip(source.file.path, "empty")
    if not (non_empty := [source.file for source in files if source.file.version.size]):
        return []
    known_data = next(([source.file] for source in listed if source.name in held), [])
    groups, text_files = group_files(non_empty, skip, known_data)
    if text_files:
        raise SketchError(
            f"cannot read {text_files[0].path}: sync reads Parquet, Arrow and Delta. Leave it out with a glob such as "
            "'**/*.parquet', and add its rows with put"
        )
    # As in the command, all folders count in inferring the dtypes of partitions. So do those of earlier syncs.
    folders = {posixpath.dirname(path) for path in (*(source.path for source in listed), *held)}
    related = list(filter(None, map(partitions_in, folders)))
    batches: list[FileBatch] = []
    for group in groups:
        alike: dict[tuple[DeltaSource | None, frozenset[str]], list[SourceFile]] = {}
        for file in group.files:
            if is_profile(group.schema):
                skip(file.path, "a saved profile")
                continue
            source = _with_outer_partitions(by_path[file.path], expressions, definition)
            alike.setdefault((source.delta, frozenset(source.file.partitions)), []).append(source)
        for members in alike.values():
            batches += _split(FileBatch(members, group, _partitions_of(members, related, group.schema, definition)))
    return batches


def _with_outer_partitions(source: SourceFile, expressions: Expressions, definition: Definition) -> SourceFile:
    """Take the columns that the cube reads from all folders of the path, so that its spelling does not matter."""
    outer = {
        key: text
        for key, text in partitions_in(posixpath.dirname(source.path)).items()
        if key in expressions.named_columns or key in definition.inputs_with_values
    }
    return source._replace(file=replace(source.file, partitions=outer | source.file.partitions)) if outer else source


def _partitions_of(
    files: list[SourceFile], related: list[Partitions], schema: pl.Schema, definition: Definition
) -> dict[str, pl.Series]:
    """Return each file's partition values, in dtypes that also suit the `related` folders."""
    partitions = {}
    if keys := files[0].file.partitions.keys():
        # Where `put` has given the cube text, folders that happen to have only digits are text too.
        known_text = {
            name: pl.String()
            for name in definition.inputs_with_values
            if isinstance(definition.input_dtypes[name], TEXT)
        }
        columns = partition_columns([*(source.file.partitions for source in files), *related], known_text | schema)
        # The folders override a stored column, provided that its dtype can hold their values.
        partitions = {
            key: columns[key].head(len(files))
            for key in keys
            if schema.get(key, pl.Null) in (pl.Null, columns[key].dtype)
        }
    if delta := files[0].delta:
        positions = [source.position_in_delta for source in files]
        partitions |= {column.name: column.gather(positions) for column in delta.partitions}
    return partitions


def _split(batch: FileBatch) -> Iterator[FileBatch]:
    start, size = 0, 0
    for end, source in enumerate(batch.files, 1):
        size += source.file.version.size
        if size >= MAX_BATCH_BYTES or end - start == MAX_BATCH_FILES or end == len(batch.files):
            yield batch[start:end]
            start, size = end, 0
