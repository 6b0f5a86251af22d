"""Reading a LazyFrame batch by batch, in such a way that a failure cannot be mistaken for the end of the rows."""

import functools
import queue
import threading
from collections.abc import Collection, Generator, Sequence

import polars as pl

from polars_sketch.core.cancellation import get_unless_cancelled, safe_at_exit
from polars_sketch.stream.planning.names import HIDDEN

READER_NAME = "polars-sketch-source"
# This many batches may wait for the consumer, so that Polars can read on while a round is committed.
_MAX_QUEUED_BATCHES = 4
_COALESCED_BYTES = 1 << 22  # Larger batches would need more memory, overflow the CPU cache, and save no more time.
_MAX_COALESCED_BATCHES = 8  # A filtered batch looks small, but can keep the whole unfiltered batch alive.
_SAMPLE_ROWS = 256  # Only a sample is measured, because measuring all strings would take a pass over them.
_WORD_BYTES = 8  # Added to Polars' size estimate for each value.
_STOP_TIMEOUT_SECONDS = 2


def project_columns(
    frame: pl.LazyFrame, schema: pl.Schema, computed: Sequence[pl.Expr], names: Collection[str]
) -> pl.LazyFrame:
    """Return a query for the columns in `names`, which are columns of the frame or outputs of `computed`.

    The result keeps the frame's height, even if all those columns are literals or there are none.
    """
    positions = {name: i for i, name in enumerate(schema)}
    # If the columns are in the input's order, a scan can select them itself. An extra step would buffer more batches.
    ordered = sorted(names, key=lambda name: positions.get(name, len(positions)))
    selection = [pl.col(name) if is_literal_name(name) else pl.nth(positions[name]) for name in ordered]
    return frame.with_columns(computed or pl.lit(None).alias(HIDDEN)).select(selection or HIDDEN)


def is_literal_name(name: str) -> bool:
    """Return whether `pl.col` treats this as the name of one column, and not as a pattern."""
    return name != "*" and not (name.startswith("^") and name.endswith("$"))


def row_bytes(batch: pl.DataFrame) -> float:
    """Estimate the size of a row in bytes, from the batch's first rows."""
    sample = batch.slice(0, _SAMPLE_ROWS)
    return sample.estimated_size() / max(sample.height, 1) + _WORD_BYTES * batch.width


class _BatchCoalescer:
    """Combines successive batches into one, without copying. Handing a batch over costs half a millisecond."""

    def __init__(self) -> None:
        self.batches: list[pl.DataFrame] = []
        self._size = 0.0

    def add(self, batch: pl.DataFrame) -> bool:
        """Add a batch, and return whether there is now enough to hand over."""
        self.batches.append(batch)
        self._size += batch.height * row_bytes(batch)
        return len(self.batches) == _MAX_COALESCED_BATCHES or self._size >= _COALESCED_BYTES

    def take(self) -> pl.DataFrame:
        batches, self.batches = self.batches, []
        self._size = 0.0
        return functools.reduce(pl.DataFrame.vstack, batches)  # `pl.concat` would wake Polars' threads.


def lazy_batches(frame: pl.LazyFrame) -> Generator[pl.DataFrame, None, None]:
    """Yield the frame's rows in batches. An empty frame gives one empty batch, which carries the dtypes.

    Polars' `collect_batches` ends without an error if the query panics, whereas `sink_batches` raises. So
    `sink_batches` runs on a separate thread, and the rows end only when it returns.
    """
    # The reader thread puts batches here, followed by an error or by None for the end.
    results: queue.SimpleQueue[pl.DataFrame | BaseException | None] = queue.SimpleQueue()
    # One True for each batch that the reader may hand over. False tells it to stop.
    permits: queue.SimpleQueue[bool] = queue.SimpleQueue()
    for _ in range(_MAX_QUEUED_BATCHES):
        permits.put(True)

    pending = _BatchCoalescer()

    def hand_over() -> bool:
        """Wait for a permit, and pass on the pending batches. Return True if Polars should stop instead."""
        if get_unless_cancelled(permits):
            results.put(pending.take())
            return False
        permits.put(False)
        return True

    @safe_at_exit
    def on_batch(batch: pl.DataFrame) -> bool:
        return pending.add(batch) and hand_over()

    @safe_at_exit  # The frame's own steps may call Python too.
    def read() -> None:
        # Name the engine, because a configured preference for the in-memory engine would load every row.
        frame.sink_batches(on_batch, engine="streaming")

    def run() -> None:
        try:
            read()
            if pending.batches:
                hand_over()
            results.put(None)
        except BaseException as error:  # A Polars panic is not an `Exception`.
            results.put(error)

    reader = threading.Thread(target=run, name=READER_NAME, daemon=True)
    try:
        reader.start()
        is_empty = True
        while (item := get_unless_cancelled(results)) is not None:
            if isinstance(item, BaseException):
                raise item
            permits.put(True)
            is_empty = False
            yield item
        if is_empty:
            yield pl.DataFrame(schema=frame.collect_schema())
    finally:
        permits.put(False)
        if reader.is_alive():
            reader.join(_STOP_TIMEOUT_SECONDS)
