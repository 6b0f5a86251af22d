"""Scanning files through PyArrow, for the files that Polars cannot read or would misread."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from polars.io.plugins import register_io_source

from polars_sketch.core.cancellation import safe_at_exit
from polars_sketch.tables.listing import File

# Yields a file's rows with at least the named columns, or with all for None. The first batch is empty, and carries the
# schema.
Read = Callable[[pa.NativeFile, list[str] | None], Iterator[pa.Table | pa.RecordBatch]]


def read_stream(source: pa.NativeFile, _columns: list[str] | None) -> Iterator[pa.Table | pa.RecordBatch]:
    stream = pa.ipc.open_stream(source)
    yield stream.schema.empty_table()
    yield from stream


def read_parquet(source: pa.NativeFile, columns: list[str] | None) -> Iterator[pa.Table | pa.RecordBatch]:
    """Yield the file's row groups, regardless of the total number of rows that the footer claims."""
    parquet = pq.ParquetFile(source, coerce_int96_timestamp_unit="us")
    yield parquet.schema_arrow.empty_table()
    for row_group in range(parquet.num_row_groups):
        yield parquet.read_row_group(row_group, columns)


def arrow_schema(file: File, read: Read) -> pl.Schema:
    with file.store.open(file.path) as source:
        return pl.DataFrame(next(read(source, None))).schema


def arrow_scan(files: Sequence[File], read: Read, schema: pl.Schema, path_column: str | None) -> pl.LazyFrame:
    """Return a LazyFrame of the files' rows. If `path_column` is set, that column holds each row's file."""
    full_schema = pl.Schema({**schema, **({path_column: pl.String()} if path_column else {})})

    def frames(columns: list[str] | None, predicate: pl.Expr | None, n_rows: int | None) -> Iterator[pl.DataFrame]:
        requested = set(columns or full_schema)
        stored_columns = [name for name in schema if name in requested] or schema.names()[:1]
        for file in files:
            with file.store.open(file.path) as source:
                for batch in filter(len, read(source, stored_columns)):
                    rows = pl.DataFrame(batch.select(stored_columns)).slice(0, n_rows)
                    n_rows = None if n_rows is None else n_rows - rows.height
                    if path_column:
                        rows = rows.with_columns(pl.lit(file.store.source(file.path)).alias(path_column))
                    rows = rows if predicate is None else rows.filter(predicate)
                    yield rows[:, [rows.get_column_index(name) for name in columns or full_schema]]
                    if n_rows == 0:
                        return

    def source(
        columns: list[str] | None, predicate: pl.Expr | None, n_rows: int | None, _batch_size: int | None
    ) -> Iterator[pl.DataFrame]:
        next_frame = safe_at_exit(partial(next, frames(columns, predicate, n_rows), None))
        while (frame := next_frame()) is not None:
            yield frame

    return register_io_source(source, schema=full_schema)
