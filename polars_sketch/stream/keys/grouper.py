"""Converting key columns of any dtype to and from the forms that the key table stores."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import binary_series, masked_series
from polars_sketch.columns.canonical import Values, canonical, label_of, record
from polars_sketch.columns.chunks import PHYSICAL_TYPES, VIEWS, WIDENED, ColumnView
from polars_sketch.columns.restore import from_words, restore
from polars_sketch.core.jit import UInt32s
from polars_sketch.core.spans import NULL, Spans
from polars_sketch.core.threads import run_streaming
from polars_sketch.core.value_types import STRUCT
from polars_sketch.stream.all_null_columns import is_all_null
from polars_sketch.stream.keys.block import MAX_KEY_COLUMNS
from polars_sketch.stream.keys.table import KeyTable
from polars_sketch.stream.sources.morsels import MAX_MORSEL_ROWS, Morsel

R = TypeVar("R")

# For each dtype that kernels cannot read directly, the dtype that it is read as.
_READ_AS = WIDENED | dict.fromkeys([pl.Categorical, pl.Enum], pl.UInt32)
_ZEROS = np.zeros(MAX_MORSEL_ROWS, np.uint32)


class Grouper:
    """Assigns group ids to rows. This base class serves an aggregation without keys, which has a single group."""

    def __init__(self, schema: dict[str, Any]) -> None:
        self.schema = schema

    @staticmethod
    def of(schema: dict[str, Any]) -> "Grouper":
        """Return a new grouper for keys with these names and dtypes."""
        for dtype in schema.values():
            label_of(dtype)  # Raises for a dtype that cannot be a key.
        return _KeyedGrouper(schema) if schema else Grouper(schema)

    def __len__(self) -> int:
        """Return a number that every group id is less than. Some smaller ids may be unused."""
        return 1

    def assign_group_ids(self, morsels: Iterable[Morsel], process: Callable[[Morsel, UInt32s], R]) -> list[R]:
        """Assign group ids to the morsels on all threads, and return `process(morsel, group_ids)` for each morsel."""
        return run_streaming(lambda morsel: process(morsel, _ZEROS[: morsel.height]), morsels)

    def order(self) -> UInt32s:
        """Return the group ids, in the order of the groups' first rows."""
        return _ZEROS[:1]

    def key_columns(self, order: UInt32s) -> dict[str, pl.Series]:
        """Return the keys of the groups in `order`, as one Series for each key column."""
        return {}

    def checkpoint(self) -> Callable[[], None]:
        """Return a function that forgets all groups that are added after now."""
        return lambda: None

    def has_values(self, name: str) -> bool:
        """Return whether the key column `name` is non-null in some group."""
        return not is_all_null(self.key_columns(self.order())[name])


class _KeyedGrouper(Grouper):
    """A grouper with keys, backed by a `KeyTable`.

    Most key columns go to the table directly. Nested and 128-bit columns, and any beyond the table's limit on columns,
    are packed together into one more column of canonical bytes.
    """

    def __init__(self, schema: dict[str, Any]) -> None:
        super().__init__(schema)
        forms = {name: PHYSICAL_TYPES.get(_READ_AS.get(type(dtype), type(dtype))) for name, dtype in schema.items()}
        direct = dict([(name, form) for name, form in forms.items() if form is not None][: MAX_KEY_COLUMNS - 1])
        self._direct_names = list(direct)
        self._packed_schema = {name: schema[name] for name in schema if name not in direct}
        self._table = KeyTable([*direct.values(), *([VIEWS] if self._packed_schema else [])])
        # The codes of a Categorical stay valid only while some Series has its dtype, so keep one alive.
        self._categories = [pl.Series(dtype=dtype) for dtype in schema.values() if isinstance(dtype, pl.Categorical)]

    def __len__(self) -> int:
        return len(self._table)

    def assign_group_ids(self, morsels: Iterable[Morsel], process: Callable[[Morsel, UInt32s], R]) -> list[R]:
        return self._table.assign_group_ids(morsels, self._table_columns, process)

    def order(self) -> UInt32s:
        return self._table.order()

    def checkpoint(self) -> Callable[[], None]:
        return self._table.checkpoint()

    def key_columns(self, order: UInt32s) -> dict[str, pl.Series]:
        columns = {
            name: _keys_to_series(self._table.column(i, order), self.schema[name])
            for i, name in enumerate(self._direct_names)
        }
        if self._packed_schema:
            values = Values(self._table.column(len(columns), order), np.full(len(order), STRUCT, np.uint8))
            columns |= restore(values, pl.Struct(self._packed_schema)).struct.unnest().to_dict()
        return {name: columns[name] for name in self.schema}

    def _table_columns(self, morsel: Morsel) -> list[ColumnView]:
        """Return a morsel's keys as the columns that the table takes."""
        columns = [_to_table_form(morsel.keys[name]) for name in self._direct_names]
        if self._packed_schema:
            fields = [canonical(morsel.keys[name].series()) for name in self._packed_schema]
            columns.append(ColumnView(binary_series(record(fields, morsel.height).spans)))
        return columns


def _to_table_form(column: ColumnView) -> ColumnView:
    dtype = column.dtype
    if isinstance(dtype, pl.Categorical | pl.Enum):
        column = column.codes()
    return column if type(column.dtype) in PHYSICAL_TYPES else column.cast(_READ_AS[type(dtype)])


def _keys_to_series(keys: Spans, dtype: Any) -> pl.Series:
    """Convert the result of `KeyTable.column` to a Series of this dtype."""
    if PHYSICAL_TYPES.get(type(dtype)) == VIEWS:
        return binary_series(keys, is_text=dtype == pl.String)
    valid = keys.sizes != NULL
    if not valid.any():
        return pl.Series(dtype=dtype).clear(len(keys))
    if valid.all():
        return from_words(keys.addresses, dtype)
    return from_words(keys.addresses[valid], dtype).gather(masked_series(np.cumsum(valid) - 1, valid))
