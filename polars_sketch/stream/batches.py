"""Rows from any source, in pieces that suit one thread."""

from collections.abc import Iterable, Iterator
from typing import Any

import polars as pl
import pyarrow as pa

from polars_sketch.core.errors import SketchError
from polars_sketch.core.threads import TASK_BYTES, TASK_ROWS, even_slices

_PIECE_BYTES = 4 * TASK_BYTES
_PIECES_PER_THREAD = 4
_SAMPLE_ROWS = 256


def rounds(batches: Iterable[pl.DataFrame]) -> Iterator[list[pl.DataFrame]]:
    """Lists of pieces, each list to be worked on at once."""
    threads = pl.thread_pool_size()
    # The first round is short: until it is folded in, every key is new and no sieve works.
    pieces, enough = [], max(threads // 2, 1)
    for batch in batches:
        step = _piece_rows(batch)
        for rows in even_slices(batch.height, step):
            pieces.append(batch.slice(rows.start, step))
            # A short piece counts in full, as what a filter left of a batch can keep all of it alive.
            if len(pieces) == enough:
                yield pieces
                pieces, enough = [], min(2 * enough, _PIECES_PER_THREAD * threads)
    if pieces:
        yield pieces


def _piece_rows(batch: pl.DataFrame) -> int:
    """Fewer than usual when the rows are wide, as stored sketches are."""
    sample = batch.head(_SAMPLE_ROWS)
    return int(min(TASK_ROWS, _PIECE_BYTES * len(sample) // max(sample.estimated_size(), 1))) or 1


def arrow_batches(source: Any) -> Iterator[pl.DataFrame]:
    """An Arrow stream as frames of a useful size; at least one, for its schema."""
    if hasattr(source, "__arrow_c_stream__") and not isinstance(source, pl.Series | pa.ChunkedArray):
        reader = source if isinstance(source, pa.RecordBatchReader) else pa.RecordBatchReader.from_stream(source)
    elif hasattr(source, "to_arrow_reader"):  # A DuckDB connection after `execute`.
        reader = source.to_arrow_reader()
    else:
        raise SketchError(
            f"expected a DataFrame, a LazyFrame or an Arrow stream of record batches (with __arrow_c_stream__), "
            f"got {type(source).__name__}"
        )
    held, rows, size = [], 0, 0
    for batch in reader:
        held.append(batch)
        rows, size = rows + batch.num_rows, size + batch.nbytes
        if rows >= 2 * TASK_ROWS or size >= 2 * _PIECE_BYTES:
            yield pl.DataFrame(pa.Table.from_batches(held, reader.schema))
            held, rows, size = [], 0, 0
    yield pl.DataFrame(pa.Table.from_batches(held, reader.schema))
