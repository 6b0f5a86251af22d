"""A LazyFrame's rows, batch by batch, such that no failure can look like their end."""

import queue
import threading
from collections.abc import Collection, Generator, Sequence

import polars as pl

from polars_sketch.core.cancellation import get_unless_cancelled, safe_at_exit
from polars_sketch.stream.planning.names import HIDDEN

READER_NAME = "polars-sketch-source"
_AHEAD = 2  # So many hand-overs may wait for the consumer, which lets Polars read on while a round ends.
_GATHERED_BYTES = 1 << 22  # More would take memory and leave the cache, and save no further time.
_MOST_GATHERED = 8  # What a filter has left of a batch looks small, but can keep all of it alive.
_SAMPLE_ROWS = 256  # Measuring all of a batch's strings would take a pass over them.
_WORD_BYTES = 8  # What each value counts as, on top of the size that Polars estimates.
_SECONDS_TO_STOP = 2


def projected(
    frame: pl.LazyFrame, schema: pl.Schema, computed: Sequence[pl.Expr], names: Collection[str]
) -> pl.LazyFrame:
    """The columns in `names`, from among the frame's own and the `computed` ones.

    The result keeps the frame's height, even if those are all literals or there are none.
    """
    positions = {name: at for at, name in enumerate(schema)}
    # In the input's order, a scan can do the selecting itself. One more step would buffer more batches.
    ordered = sorted(names, key=lambda name: positions.get(name, len(positions)))
    selection = [pl.col(name) if _is_plain(name) else pl.nth(positions[name]) for name in ordered]
    return frame.with_columns(computed or pl.lit(None).alias(HIDDEN)).select(selection or HIDDEN)


def _is_plain(name: str) -> bool:
    """Whether `pl.col` takes this for the name of one column, and not for a pattern."""
    return name != "*" and not (name.startswith("^") and name.endswith("$"))


def row_bytes(batch: pl.DataFrame) -> float:
    """An estimate, from its first rows."""
    sample = batch.slice(0, _SAMPLE_ROWS)
    return sample.estimated_size() / max(sample.height, 1) + _WORD_BYTES * batch.width


class _Gathered:
    """Successive batches that are handed over as one, without a copy. Each hand-over costs half a millisecond."""

    def __init__(self) -> None:
        self.batches: list[pl.DataFrame] = []
        self._size = 0.0

    def add(self, batch: pl.DataFrame) -> bool:
        """Add a batch, and tell whether there are now enough to hand over."""
        self.batches.append(batch)
        self._size += batch.height * row_bytes(batch)
        return len(self.batches) == _MOST_GATHERED or self._size >= _GATHERED_BYTES

    def take(self) -> pl.DataFrame:
        batches, self.batches = self.batches, []
        self._size = 0.0
        return pl.concat(batches, rechunk=False)


def lazy_batches(frame: pl.LazyFrame) -> Generator[pl.DataFrame, None, None]:
    """The frame's rows in batches. Without rows there is one empty batch, which shows the dtypes.

    Polars' `collect_batches` ends without an error when the query panics. `sink_batches` raises, so
    it runs on a thread of its own, and only its return counts as the end.
    """
    handed: queue.SimpleQueue[pl.DataFrame | BaseException | None] = queue.SimpleQueue()
    room: queue.SimpleQueue[bool] = queue.SimpleQueue()  # True for each batch that may come; False to stop.
    for _ in range(_AHEAD):
        room.put(True)

    gathered = _Gathered()

    def hand_over() -> bool:
        """Wait for room, and pass on the gathered batches. Returns whether Polars should stop instead."""
        if get_unless_cancelled(room):
            handed.put(gathered.take())
            return False
        room.put(False)
        return True

    @safe_at_exit
    def take_batch(batch: pl.DataFrame) -> bool:
        return gathered.add(batch) and hand_over()

    @safe_at_exit  # The frame's own steps may call Python too.
    def read() -> None:
        # The engine is named, or an affinity for the in-memory one would load every row.
        frame.sink_batches(take_batch, engine="streaming")

    def run() -> None:
        try:
            read()
            if gathered.batches:
                hand_over()
            handed.put(None)
        except BaseException as error:  # A panic is no `Exception`.
            handed.put(error)

    reader = threading.Thread(target=run, name=READER_NAME, daemon=True)
    try:
        reader.start()
        nothing_yet = True
        while (item := get_unless_cancelled(handed)) is not None:
            if isinstance(item, BaseException):
                raise item
            room.put(True)
            nothing_yet = False
            yield item
        if nothing_yet:
            yield pl.DataFrame(schema=frame.collect_schema())
    finally:
        room.put(False)
        if reader.is_alive():
            reader.join(_SECONDS_TO_STOP)
