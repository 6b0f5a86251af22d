"""Running the calls of an Accumulator one at a time, so that each takes effect completely or not at all."""

import threading
import time
from collections.abc import Callable
from typing import TypeVar

from polars_sketch.core.errors import SketchError
from polars_sketch.stream.ingester import Ingester
from polars_sketch.stream.sources.lazy import READER_NAME

R = TypeVar("R")

# If an update's source gives no batch for this long while another call waits for the lock, we assume a deadlock.
STALLED_SECONDS = 3.0


class Transactions:
    """A lock and a rollback around each call on an `Ingester`.

    Ctrl-C can arrive at any point, even during a rollback. So a rollback function is saved before the call starts, and
    is cleared by a single assignment when the call succeeds. If a rollback function is still saved afterwards, the
    failed call runs it. If that is interrupted too, the next call runs it before doing anything else.
    """

    def __init__(self, ingester: Ingester) -> None:
        self._ingester = ingester
        self._lock = threading.Lock()
        self._holder_thread_id: int | None = None
        self._rollback: Callable[[], None] | None = None

    def run(self, call: Callable[[Ingester], R]) -> R:
        """Return `call(ingester)`, run under the lock. If it raises, roll back its changes."""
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
        """Raise if this call comes from the source of the running `update`, because each would wait for the other."""
        if self._holder_thread_id == threading.get_ident():
            raise _deadlock_error()
        # Polars and DuckDB run a source's code on threads that Python did not start, which Python names "Dummy-". Such
        # a thread may also be unrelated to the source. So it waits for the lock as long as the source keeps giving
        # batches.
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
