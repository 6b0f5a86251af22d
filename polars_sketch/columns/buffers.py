"""Series as arrays and spans, without copying, and back."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from polars_sketch.core.jit import Bytes, Flags, Ints, IntsOut, inline, kernel, u64
from polars_sketch.core.memory import address_of, read_u32
from polars_sketch.core.spans import NULL, Spans, group_of_each, offsets_of

VIEW_SIZE = 16
INLINE_SIZE = 12


def unnamed(series: pl.Series) -> pl.Series:
    """Many Series methods select the column by name, and take a name such as "*" for a pattern."""
    return series.alias("")


def validity(series: pl.Series) -> Flags | None:
    """Which rows are not null; None when all are."""
    return unnamed(series).is_not_null().to_numpy() if series.has_nulls() else None


def fixed_width(series: pl.Series, dtype: Any) -> NDArray[Any]:
    """The value buffer of a fixed-width Series. What lies under a null is arbitrary."""
    if not series.has_nulls() and np.dtype(dtype).shape == ():
        return series.to_numpy().view(dtype)
    array = series.rechunk().to_arrow()
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * np.dtype(dtype).itemsize)


def string_views(series: pl.Series) -> tuple[Bytes, Ints, Any]:
    """A String or Binary Series' 16-byte views, the addresses of its data buffers, and their owner."""
    array = series.rechunk().to_arrow(compat_level=pl.CompatLevel.newest())
    if not len(array):
        return np.empty(0, np.uint8), np.empty(0, np.int64), None
    _, views, *data = array.buffers()
    bases = np.array([0 if buffer is None else buffer.address for buffer in data], np.int64)
    return np.frombuffer(views, np.uint8, len(array) * VIEW_SIZE, array.offset * VIEW_SIZE), bases, array


def spans_of(series: pl.Series) -> Spans:
    """The strings of a String or Binary Series, in place."""
    views, bases, owner = string_views(series)
    addresses, sizes = np.empty((2, len(series)), np.int64)
    _resolve_views(views, bases, addresses, sizes)
    return Spans(addresses, sizes, owner).null_unless(validity(series))


def binary_series(spans: Spans) -> pl.Series:
    data, offsets = spans.packed()
    buffers = [_bitmap(spans.sizes != NULL), pa.py_buffer(offsets), pa.py_buffer(data)]
    array = pa.Array.from_buffers(pa.large_binary(), len(spans), buffers)
    # As a bare capsule: given a PyArrow array, Polars first imports `pyarrow.compute`, which takes 50 ms.
    return pl.Series(SimpleNamespace(__arrow_c_array__=array.__arrow_c_array__))


def masked_series(values: NDArray[Any], valid: Flags | None) -> pl.Series:
    """A Series that is null where `valid` is False."""
    if valid is None or valid.all():
        return pl.Series(values)
    return pl.Series(values).scatter(np.flatnonzero(~valid), None)


def struct_series(fields: dict[str, pl.Series], valid: Flags | None) -> pl.Series:
    """A Struct Series that is null where `valid` is False."""
    structs = pl.DataFrame(fields).to_struct()
    return structs if valid is None else structs.gather(masked_series(np.arange(len(valid)), valid))


def flatten(lists: pl.Series) -> tuple[pl.Series, Ints]:
    """The elements of a List Series, and each list's offsets among them. A null list has none."""
    lists = unnamed(lists)
    lengths = lists.list.len()
    if lengths.has_nulls():
        lengths = lengths.fill_null(0)
    return lists.explode(empty_as_null=False, keep_nulls=False), offsets_of(lengths.to_numpy())


def list_series(elements: pl.Series, offsets: Ints, valid: Flags | None = None) -> pl.Series:
    """The inverse of `flatten`."""
    # Through Polars, since Arrow cannot carry all of its dtypes.
    rows = pl.DataFrame({"list": group_of_each(offsets), "element": elements}).set_sorted("list")
    filled = offsets[1:] > offsets[:-1]
    lists = pl.concat(
        [elements.clear().implode(), rows.group_by("list", maintain_order=True).agg("element")["element"]]
    )
    return lists.gather(masked_series(np.cumsum(filled) * filled, valid))


def _bitmap(valid: Flags) -> Any:
    return None if valid.all() else pa.py_buffer(np.packbits(valid, bitorder="little"))


@inline
def resolve_view(views: Bytes, bases: Ints, row: int) -> tuple[int, int]:
    """The address and size of one string."""
    at = row * VIEW_SIZE
    size, buffer = read_u32(views, at), read_u32(views, at + 8)
    # The view under a null may name a buffer that does not exist.
    if size > INLINE_SIZE and buffer < len(bases):
        return bases[u64(buffer)] + read_u32(views, at + 12), size
    return address_of(views) + at + 4, size


@kernel
def _resolve_views(views: Bytes, bases: Ints, addresses: IntsOut, sizes: IntsOut) -> None:
    for row in range(len(sizes)):
        addresses[row], sizes[row] = resolve_view(views, bases, row)
