"""Arrow streams and pandas frames as Polars frames. Only the columns that an aggregation reads are converted."""

from collections.abc import Callable, Collection, Iterator
from types import SimpleNamespace
from typing import Any

import polars as pl
import pyarrow as pa

from polars_sketch.core.errors import SketchError
from polars_sketch.core.threads import TASK_BYTES, TASK_ROWS
from polars_sketch.stream.sources.foreign import is_pandas

_FRAME_ROWS, _FRAME_BYTES = 2 * TASK_ROWS, 8 * TASK_BYTES


class ArrowSource:
    """`schema` has every column, so that selectors pick the right ones; one that Polars cannot hold is `Null`."""

    def __init__(self, source: Any) -> None:
        self._tables: Callable[[list[str]], Iterator[pa.Table]]
        self._problems: dict[str, str] = {}
        types = self._open_pandas(source) if is_pandas(source) else self._open_stream(source)
        self.schema = pl.Schema({name: self._dtype(name, arrow_type) for name, arrow_type in types})

    def frames(self, reads: Collection[str]) -> Iterator[pl.DataFrame]:
        """Frames of a useful size, at least one, with nulls in all columns but `reads`."""
        names = [name for name in self.schema if name in reads]
        for name in names:
            if name in self._problems:
                raise SketchError(f"cannot read column {name!r}: {self._problems[name]}; cast it, or leave it out")
        for table in self._tables(names):
            columns = {name: _series(column) for name, column in zip(names, table.columns, strict=True)}
            yield pl.DataFrame(
                {
                    name: columns[name] if name in columns else _nulls(dtype, table.num_rows)
                    for name, dtype in self.schema.items()
                },
                height=table.num_rows,
            )

    def _dtype(self, name: str, arrow_type: Any) -> Any:
        if pa.types.is_run_end_encoded(arrow_type):
            arrow_type = arrow_type.value_type
        if pa.types.is_decimal256(arrow_type):
            self._problems[name] = f"Polars has no dtype for Arrow's {arrow_type}"
            return pl.Decimal(38, 0)
        try:
            if _is_supported(arrow_type):
                return _series(pa.chunked_array([], arrow_type)).dtype
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            pass
        self._problems[name] = f"Polars has no dtype for Arrow's {arrow_type}"
        return pl.Null()

    def _open_stream(self, source: Any) -> list[tuple[str, Any]]:
        if hasattr(source, "__arrow_c_stream__") and not isinstance(source, pl.Series | pa.ChunkedArray):
            reader = source if isinstance(source, pa.RecordBatchReader) else _reader_of(source)
        elif hasattr(source, "to_arrow_reader"):  # A DuckDB connection after `execute`.
            reader = source.to_arrow_reader()
        else:
            raise _not_a_table(source)
        self._tables = lambda names: _gathered(reader, names)
        unnamed = _unnamed_index(reader.schema)
        return _distinct([(field.name, field.type) for field in reader.schema if field.name not in unnamed])

    def _open_pandas(self, frame: Any) -> list[tuple[str, Any]]:
        columns = _distinct([(str(name), values) for name, values in frame.items()])
        levels = [(str(name), at) for at, name in enumerate(frame.index.names) if name is not None]
        found = {**{name: frame.index.get_level_values(at) for name, at in levels}, **dict(columns)}
        types = []
        for name in dict.fromkeys(name for name, _ in [*columns, *levels]):
            try:
                # Only a column of Python objects needs a look at its values.
                values = found[name]
                types.append((name, pa.array(values if values.dtype == object else values.array[:0]).type))
            except (pa.ArrowException, OverflowError) as error:
                self._problems[name] = str(error)
                types.append((name, pa.null()))

        def tables(names: list[str]) -> Iterator[pa.Table]:
            table = pa.table([pa.nulls(len(frame)), *(pa.array(found[name]) for name in names)], ["", *names])
            yield table.select(range(1, table.num_columns))

        self._tables = tables
        return types


def _reader_of(source: Any) -> pa.RecordBatchReader:
    try:
        return pa.RecordBatchReader.from_stream(source)
    except pa.ArrowInvalid as error:  # A stream of one column, such as a pandas Series.
        raise _not_a_table(source) from error


def _not_a_table(source: Any) -> SketchError:
    return SketchError(
        "expected a DataFrame, a LazyFrame or an Arrow stream of record batches (with __arrow_c_stream__), "
        f"got {type(source).__name__}"
    )


def _distinct(columns: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    if len(dict(columns)) < len(columns):
        raise SketchError(f"column names must differ, got {[name for name, _ in columns]}")
    return columns


def _unnamed_index(schema: pa.Schema) -> set[str]:
    """The columns in which a table that came from pandas keeps an index that had no name."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return {name for name in index if isinstance(name, str) and name.startswith("__index_level_")}


def _is_supported(arrow_type: Any) -> bool:
    """Polars panics at these, and prints that even if the panic is caught."""
    refused = pa.types.is_union, pa.types.is_run_end_encoded, pa.types.is_decimal256, pa.types.is_interval
    if any(test(arrow_type) for test in (*refused, pa.types.is_list_view, pa.types.is_large_list_view)):
        return False
    if pa.types.is_dictionary(arrow_type):
        return _is_supported(arrow_type.value_type)
    return all(_is_supported(arrow_type.field(at).type) for at in range(arrow_type.num_fields))


def _gathered(reader: pa.RecordBatchReader, names: list[str]) -> Iterator[pa.Table]:
    """These columns of a stream, whose batches may be tiny, as tables of a useful size."""
    held, rows, size = [], 0, 0
    for batch in reader:
        held.append(batch.select(names))
        rows, size = rows + batch.num_rows, size + _size_of(held[-1])
        if rows >= _FRAME_ROWS or size >= _FRAME_BYTES:
            yield pa.Table.from_batches(held)
            held, rows, size = [], 0, 0
    yield pa.Table.from_batches(held, pa.schema(map(reader.schema.field, names)))


def _size_of(batch: pa.RecordBatch) -> int:
    try:
        return batch.nbytes
    except pa.ArrowException:  # PyArrow 18 cannot measure a slice of string views.
        return batch.get_total_buffer_size()


def _series(column: pa.ChunkedArray) -> pl.Series:
    if pa.types.is_run_end_encoded(column.type):
        from pyarrow.compute import run_end_decode

        column = run_end_decode(column)
    if pa.types.is_string_view(column.type) or pa.types.is_binary_view(column.type):
        # As a bare capsule: given the array itself, Polars calls PyArrow functions that version 18 lacks for views.
        return pl.Series(SimpleNamespace(__arrow_c_stream__=column.__arrow_c_stream__))
    return pl.Series(column)


def _nulls(dtype: Any, height: int) -> pl.Series:
    return pl.Series(dtype=dtype).clear(height)
