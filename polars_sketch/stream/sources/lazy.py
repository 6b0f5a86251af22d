"""A LazyFrame's rows, batch by batch, such that no failure can look like their end."""

import queue
import threading
from collections.abc import Collection, Generator, Sequence

import polars as pl

from polars_sketch.core.cancellation import get_unless_cancelled, safe_at_exit
from polars_sketch.stream.planning.names import HIDDEN

READER_NAME = "polars-sketch-source"
_MAX_QUEUED_BATCHES = 2  # So many hand-overs may wait for the consumer, which lets Polars read on while a round ends.
_COALESCED_BYTES = 1 << 22  # More would take memory and leave the cache, and save no further time.
_MAX_COALESCED_BATCHES = 8  # What a filter has left of a batch looks small, but can keep all of it alive.
_SAMPLE_ROWS = 256  # Measuring all of a batch's strings would take a pass over them.
_WORD_BYTES = 8  # What each value counts as, on top of the size that Polars estimates.
_STOP_TIMEOUT_SECONDS = 2


def projected(
    frame: pl.LazyFrame, schema: pl.Schema, computed: Sequence[pl.Expr], names: Collection[str]
) -> pl.LazyFrame:
    """The columns in `names`, from among the frame's own and the `computed` ones.

    The result keeps the frame's height, even if those are all literals or there are none.
    """
    positions = {name: i for i, name in enumerate(schema)}
    # In the input's order, a scan can do the selecting itself. One more step would buffer more batches.
    ordered = sorted(names, key=lambda name: positions.get(name, len(positions)))
    selection = [pl.col(name) if _is_literal_name(name) else pl.nth(positions[name]) for name in ordered]
    return frame.with_columns(computed or pl.lit(None).alias(HIDDEN)).select(selection or HIDDEN)


def _is_literal_name(name: str) -> bool:
    """Whether `pl.col` takes this for the name of one column, and not for a pattern."""
    return name != "*" and not (name.startswith("^") and name.endswith("$"))


def row_bytes(batch: pl.DataFrame) -> float:
    """An estimate, from its first rows."""
    sample = batch.slice(0, _SAMPLE_ROWS)
    return sample.estimated_size() / max(sample.height, 1) + _WORD_BYTES * batch.width


class _BatchCoalescer:
    """Successive batches that are handed over as one, without a copy. Each hand-over costs half a millisecond."""

    def __init__(self) -> None:
        self.batches: list[pl.DataFrame] = []
        self._size = 0.0

    def add(self, batch: pl.DataFrame) -> bool:
        """Add a batch, and tell whether there are now enough to hand over."""
        self.batches.append(batch)
        self._size += batch.height * row_bytes(batch)
        return len(self.batches) == _MAX_COALESCED_BATCHES or self._size >= _COALESCED_BYTES

    def take(self) -> pl.DataFrame:
        batches, self.batches = self.batches, []
        self._size = 0.0
        return pl.concat(batches, rechunk=False)


def lazy_batches(frame: pl.LazyFrame) -> Generator[pl.DataFrame, None, None]:
    """The frame's rows in batches. Without rows there is one empty batch, which shows the dtypes.

    Polars' `collect_batches` ends without an error when the query panics. `sink_batches` raises, so
    it runs on a thread of its own, and only its return counts as the end.
    """
    results: queue.SimpleQueue[pl.DataFrame | BaseException | None] = queue.SimpleQueue()
    permits: queue.SimpleQueue[bool] = queue.SimpleQueue()  # True for each batch that may come; False to stop.
    for _ in range(_MAX_QUEUED_BATCHES):
        permits.put(True)

    pending = _BatchCoalescer()

    def hand_over() -> bool:
        """Wait for room, and pass on the gathered batches. Returns whether Polars should stop instead."""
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
        # The engine is named, or an affinity for the in-memory one would load every row.
        frame.sink_batches(on_batch, engine="streaming")

    def run() -> None:
        try:
            read()
            if pending.batches:
                hand_over()
            results.put(None)
        except BaseException as error:  # A panic is no `Exception`.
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
