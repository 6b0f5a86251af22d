"""Reading Arrow streams and pandas frames as Polars frames. Only the columns that a query reads are converted."""

import itertools
from collections.abc import Callable, Collection, Iterator
from types import SimpleNamespace
from typing import Any, TypeAlias

import polars as pl
import pyarrow as pa

from polars_sketch.columns.digits import MAX_DECIMAL_DIGITS
from polars_sketch.core.errors import SketchError
from polars_sketch.core.threads import TASK_BYTES, TASK_ROWS
from polars_sketch.stream.sources.foreign import is_pandas
from polars_sketch.stream.sources.pandas_objects import objects_as_arrow
from polars_sketch.stream.sources.source_batch import SourceBatch, frame_with_height

_BATCH_ROWS, _BATCH_BYTES = 2 * TASK_ROWS, 8 * TASK_BYTES


# A table of the requested columns, and a function that tells whether a column of the source is all-null in those rows.
_Table: TypeAlias = tuple[pa.Table, Callable[[str], bool]]


class ArrowSource:
    """An Arrow stream or a pandas DataFrame, opened for reading.

    `schema` has every column, so that selectors match correctly. A column that Polars cannot represent gets a
    placeholder dtype, usually Null, and raises only if it is read.

    An ordered categorical column is Categorical in `schema`, as Polars would read it. `orders` has the Enum that would
    keep the order of its categories.
    """

    def __init__(self, source: Any) -> None:
        self._tables: Callable[[list[str]], Iterator[_Table]]
        self._unreadable: dict[str, str] = {}  # For each column that cannot be read, the reason.
        samples = self._open_pandas(source) if is_pandas(source) else self._open_stream(source)
        self.schema = pl.Schema({field.name: _enum_from_metadata(field) or self._dtype(field) for field, _ in samples})
        categoricals = [(field.name, rows) for field, rows in samples if self.schema[field.name] == pl.Categorical]
        self.orders = {name: order for name, rows in categoricals if (order := _ordered_enum(rows))}

    def batches(self, columns_read: Collection[str], enum_columns: Collection[str]) -> Iterator[SourceBatch]:
        """Yield at least one batch, with small Arrow batches combined. `enum_columns` are read as Enums."""
        names = [name for name in self.schema if name in columns_read]
        for name in names:
            if name in self._unreadable:
                raise SketchError(f"cannot read column {name!r}: {self._unreadable[name]}; cast it, or leave it out")
        for table, is_all_null in self._tables(names):
            columns = {name: _to_series(column) for name, column in zip(names, table.columns, strict=True)}
            # The categories of a stream may change from batch to batch.
            dtypes = {name: _ordered_enum(table[name].chunks) or self.orders[name] for name in enum_columns}
            dtypes |= {name: dtype for name in names if isinstance(dtype := self.schema[name], pl.Enum)}
            columns |= {name: columns[name].cast(dtype) for name, dtype in dtypes.items()}
            schema = pl.Schema({**self.schema, **dtypes}) if dtypes else self.schema
            yield SourceBatch(schema, frame_with_height(columns, table.num_rows), is_all_null)

    def _dtype(self, field: pa.Field) -> Any:
        """Return the Polars dtype of a field. If there is none, record the reason and return a placeholder."""
        name, arrow_type = field.name, field.type
        if pa.types.is_run_end_encoded(arrow_type):
            arrow_type = arrow_type.value_type
        if pa.types.is_decimal256(arrow_type):
            self._unreadable[name] = f"Polars has no dtype for Arrow's {arrow_type}"
            return pl.Decimal(MAX_DECIMAL_DIGITS, 0)
        try:
            if _is_supported(arrow_type):
                return _to_series(pa.chunked_array([], arrow_type)).dtype
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            pass
        self._unreadable[name] = f"Polars has no dtype for Arrow's {arrow_type}"
        return pl.Null()

    def _open_stream(self, source: Any) -> list[tuple[pa.Field, list[pa.Array]]]:
        """Open an Arrow stream. Return each column's field, with its first rows if ordered categories must be read."""
        if hasattr(source, "__arrow_c_stream__") and not isinstance(source, pl.Series | pa.ChunkedArray):
            reader = source if isinstance(source, pa.RecordBatchReader) else _reader_of(source)
        elif hasattr(source, "to_arrow_reader"):  # A DuckDB connection after `execute`.
            reader = source.to_arrow_reader()
        else:
            raise _not_a_table_error(source)
        unnamed = _unnamed_index_columns(reader.schema)
        fields = _require_unique_names([(field.name, field) for field in reader.schema if field.name not in unnamed])
        peeked = list(itertools.islice(reader, 1 if any(_is_ordered(field.type) for _, field in fields) else 0))
        self._tables = lambda names: _coalesce(itertools.chain(peeked, reader), reader.schema, names)
        return [(field, [batch.column(name) for batch in peeked]) for name, field in fields]

    def _open_pandas(self, frame: Any) -> list[tuple[pa.Field, list[pa.Array]]]:
        """Open a pandas frame. Return a field for each column and named index level, with a sample if it is ordered."""
        columns = _require_unique_names([(str(name), values) for name, values in frame.items()])
        levels = [(str(name), i) for i, name in enumerate(frame.index.names) if name is not None]
        values_by_name = {**{name: frame.index.get_level_values(i) for name, i in levels}, **dict(columns)}
        samples = []
        for name in dict.fromkeys(name for name, _ in [*columns, *levels]):
            try:
                # Only a column of Python objects needs its values read to find its type.
                values = values_by_name[name]
                sample = _pandas_to_arrow(values if values.dtype == object else values.array[:0])
            except (pa.ArrowException, pl.exceptions.PolarsError, OverflowError, TypeError, SketchError) as error:
                self._unreadable[name] = str(error)
                sample = pa.nulls(0)
            samples.append((pa.field(name, sample.type), [sample] if _is_ordered(sample.type) else []))

        def tables(names: list[str]) -> Iterator[_Table]:
            table = pa.table(
                [pa.nulls(len(frame)), *(_pandas_to_arrow(values_by_name[name]) for name in names)], ["", *names]
            )
            yield table.select(range(1, table.num_columns)), lambda name: bool(values_by_name[name].isna().all())

        self._tables = tables
        return samples


def _pandas_to_arrow(column: Any) -> pa.Array:
    """Convert a pandas column, an index level, or the array behind either, to an Arrow array."""
    categories = getattr(column.dtype, "categories", None)
    if categories is not None and categories.dtype == object:
        values = objects_as_arrow(categories.to_numpy())
        if pa.types.is_temporal(values.type):
            codes = getattr(column, "array", column).codes
            return values.take(pa.array(codes, mask=codes < 0))
    return objects_as_arrow(column.to_numpy()) if column.dtype == object else pa.array(column)


def _reader_of(source: Any) -> pa.RecordBatchReader:
    try:
        return pa.RecordBatchReader.from_stream(source)
    except pa.ArrowInvalid as error:  # The source is a stream of a single column, such as a pandas Series.
        raise _not_a_table_error(source) from error


def _not_a_table_error(source: Any) -> SketchError:
    return SketchError(
        "expected a DataFrame, a LazyFrame or an Arrow stream of record batches (with __arrow_c_stream__), "
        f"got {type(source).__name__}"
    )


def _require_unique_names(columns: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    if len(dict(columns)) < len(columns):
        raise SketchError(f"column names must differ, got {[name for name, _ in columns]}")
    return columns


def _unnamed_index_columns(schema: pa.Schema) -> set[str]:
    """Return the columns in which a table converted from pandas stores an unnamed index."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return {name for name in index if isinstance(name, str) and name.startswith("__index_level_")}


def _is_supported(arrow_type: Any) -> bool:
    """Return False for the Arrow types that make Polars panic.

    We cannot just try the conversion, because Polars prints a panic even if it is caught.
    """
    refused = pa.types.is_union, pa.types.is_run_end_encoded, pa.types.is_decimal256, pa.types.is_interval
    if any(test(arrow_type) for test in (*refused, pa.types.is_list_view, pa.types.is_large_list_view)):
        return False
    if pa.types.is_dictionary(arrow_type):
        return _is_supported(arrow_type.value_type)
    return all(_is_supported(arrow_type.field(i).type) for i in range(arrow_type.num_fields))


def _is_ordered(arrow_type: Any) -> bool:
    return pa.types.is_dictionary(arrow_type) and arrow_type.ordered


def _enum_from_metadata(field: pa.Field) -> pl.Enum | None:
    """Return the Enum whose categories Polars has stored in the field's metadata, if there is one."""
    if not (field.metadata and pa.types.is_dictionary(field.type) and _is_supported(field.type)):
        return None
    (dtype,) = pl.DataFrame(pa.schema([field]).empty_table()).dtypes
    return dtype if isinstance(dtype, pl.Enum) else None


def _ordered_enum(chunks: list[pa.Array]) -> pl.Enum | None:
    """For an ordered dictionary of text, return an Enum with the first chunk's categories. Otherwise return None."""
    if not chunks or not _is_ordered(chunks[0].type):
        return None
    categories = _to_series(pa.chunked_array([chunks[0].dictionary]))
    return pl.Enum(categories.drop_nulls().unique(maintain_order=True)) if categories.dtype == pl.String else None


def _coalesce(batches: Iterator[pa.RecordBatch], schema: pa.Schema, names: list[str]) -> Iterator[_Table]:
    """Combine a stream's batches, which may be tiny, into larger tables of the named columns.

    A new table also starts wherever the categories of an ordered column change.
    """
    ordered = [name for name in names if _is_ordered(schema.field(name).type)]
    pending: list[pa.RecordBatch] = []
    row_count = size = 0
    all_null = set(schema.names)
    for batch in batches:
        is_reordered = pending and any(
            not batch[name].dictionary.equals(pending[0][name].dictionary) for name in ordered
        )
        if row_count >= _BATCH_ROWS or size >= _BATCH_BYTES or is_reordered:
            yield pa.Table.from_batches(pending), all_null.__contains__
            pending = []
            row_count = size = 0
            all_null = set(schema.names)
        pending.append(batch.select(names))
        row_count += batch.num_rows
        size += _size_of(pending[-1])
        all_null = {name for name in all_null if batch[name].null_count == batch.num_rows}
    yield pa.Table.from_batches(pending, pa.schema(map(schema.field, names))), all_null.__contains__


def _size_of(batch: pa.RecordBatch) -> int:
    try:
        return batch.nbytes
    except pa.ArrowException:  # PyArrow 18 cannot measure a slice of string views.
        return batch.get_total_buffer_size()


def _to_series(column: pa.ChunkedArray) -> pl.Series:
    if pa.types.is_run_end_encoded(column.type):
        from pyarrow.compute import run_end_decode

        column = run_end_decode(column)
    if pa.types.is_string_view(column.type) or pa.types.is_binary_view(column.type):
        # Pass only the C stream. Given the array itself, Polars calls functions that PyArrow 18 lacks for view types.
        return pl.Series(SimpleNamespace(__arrow_c_stream__=column.__arrow_c_stream__))
    return pl.Series(column)
