"""Calls that take turns on a state, each of which happens whole or not at all."""

import threading
import time
from collections.abc import Callable
from typing import TypeVar

from polars_sketch.core.errors import SketchError
from polars_sketch.stream.ingester import Ingester
from polars_sketch.stream.sources.lazy import READER_NAME

R = TypeVar("R")

STALLED_SECONDS = 3.0  # A stream that gives nothing for so long is taken to be waiting for a call that waits for it.


class Transactions:
    """Ctrl-C can come at any point, even while a call is being undone.

    So the way to undo a call is noted before it starts, and struck out in one step when it is done. Whoever finds such
    a note, be it the failed call or the next one, carries it out first.
    """

    def __init__(self, ingester: Ingester) -> None:
        self._ingester = ingester
        self._lock = threading.Lock()
        self._holder_thread_id: int | None = None
        self._rollback: Callable[[], None] | None = None

    def run(self, call: Callable[[Ingester], R]) -> R:
        if self._lock.locked():
            self._check_for_deadlock()
        with self._lock:
            try:
                self._holder_thread_id = threading.get_ident()
                self._roll_back_if_pending()
                self._rollback = self._ingester.checkpoint()
                result = call(self._ingester)
                self._rollback = None
                return result
            except BaseException:
                self._roll_back_if_pending()
                raise
            finally:
                self._holder_thread_id = None

    def _roll_back_if_pending(self) -> None:
        if self._rollback is not None:
            self._rollback()
            self._rollback = None

    def _check_for_deadlock(self) -> None:
        """Raise if this call comes from the stream that feeds the running `update`, as it would wait for itself."""
        if self._holder_thread_id == threading.get_ident():
            raise _deadlock_error()
        # Polars and DuckDB run a stream's code on threads that Python did not start. Such a thread may just as well
        # have nothing to do with the stream, so it waits for as long as that goes on.
        if threading.current_thread().name.startswith(("Dummy-", READER_NAME)):
            while not self._lock.acquire(timeout=STALLED_SECONDS):
                since = self._ingester.waiting_since
                if since is not None and time.monotonic() - since >= STALLED_SECONDS:
                    raise _deadlock_error()
            self._lock.release()


def _deadlock_error() -> SketchError:
    return SketchError(
        "this Accumulator is in the middle of an update, which cannot end while the stream that feeds it waits for "
        "this call. Pass the batches to update one by one, and call result() between those calls"
    )
