"""Stopping work that nobody waits for: that of an abandoned query, and all work in the background when Python exits.

Python ends by killing each thread that asks for the GIL. If Polars has called Python on that thread, the whole process
aborts. So before Python ends, the work on other threads is told to stop, and the main thread waits until it has.
"""

import atexit
import contextlib
import functools
import os
import queue
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import NoReturn, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

POLL_SECONDS = 0.02  # How often a thread that waits looks whether it should stop.
_SECONDS_BEFORE_INTERRUPT = 2  # Work that is told to stop ends sooner, and an interrupt may print a traceback.
_MAX_SECONDS_AT_EXIT = 10  # Our own work stops far sooner, but a user's function may block for ever.

_is_exiting = False
_running_calls: set[object] = set()
_this_thread = threading.local()


def raise_if_cancelled() -> None:
    """Raise SystemExit, which ends a thread without a message, if this thread's work is no longer wanted."""
    cancelled = getattr(_this_thread, "cancelled", None)
    if (cancelled is not None and cancelled.is_set()) or (_is_exiting and not _is_main_thread()):
        raise SystemExit


def cancel_this_thread_on(cancelled: threading.Event) -> None:
    """From now on, `raise_if_cancelled` raises on this thread once the event is set."""
    _this_thread.cancelled = cancelled


def get_unless_cancelled(items: queue.SimpleQueue[R]) -> R:
    """Wait for the next item of a queue."""
    while True:
        raise_if_cancelled()
        try:
            return items.get(timeout=POLL_SECONDS)
        except queue.Empty:
            continue


def safe_at_exit(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a function that Polars calls or that waits for Polars, so that Python does not end while it runs."""

    @functools.wraps(function)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> R:
        call = object()
        try:
            if not _is_main_thread():  # An interrupt on that thread could leave the call in the set.
                _running_calls.add(call)
            raise_if_cancelled()
            return function(*arguments, **options)
        except SystemExit as request:
            if _is_exiting:
                raise
            _raise_with_fixed_status(request)  # A signal handler has called `sys.exit`.
        finally:
            _running_calls.discard(call)

    return wrapper


def _is_main_thread() -> bool:
    return threading.get_ident() == threading.main_thread().ident


def _raise_with_fixed_status(request: SystemExit) -> NoReturn:
    """Polars raises a callback's exception again with a longer message. A SystemExit with a message has status 1."""

    class Exit(SystemExit):
        def __init__(self, *_: object) -> None:
            super().__init__(request.code)

    raise Exit from None


class _LastExitHandler:
    """Stops the background work after all `atexit` handlers have run, as those may still run queries of their own.

    `atexit` lets go of its handlers once it has called them all, which is when `__del__` runs.
    """

    _was_called = False  # A child of `multiprocessing` lets go of the handlers without calling them.

    def __call__(self) -> None:
        self._was_called = True

    def __del__(self) -> None:
        global _is_exiting
        if not self._was_called:
            return
        _is_exiting = True
        if not _running_calls:
            return
        _wait_for_calls(_SECONDS_BEFORE_INTERRUPT)
        if _running_calls:
            _interrupt_polars()
        _wait_for_calls(_MAX_SECONDS_AT_EXIT)
        time.sleep(POLL_SECONDS)  # Polars may still need the GIL to take a call's result.


def _wait_for_calls(seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while (_running_calls or _is_polars_in_python()) and time.monotonic() < deadline:
        time.sleep(POLL_SECONDS)


def _is_polars_in_python() -> bool:
    """Whether a thread of Polars' own runs Python code. A query that fails does not wait for its users' functions."""
    outermost = (list(traceback.walk_stack(frame))[-1][0] for frame in sys._current_frames().values())
    return any(frame.f_globals.get("__name__", "").startswith("polars.") for frame in outermost)


def _interrupt_polars() -> None:
    """A query that gives no rows for a long time never calls us. Only Ctrl-C stops it, so the process sends that."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # Any other handler has replaced Polars'.
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


atexit.register(_LastExitHandler())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_running_calls.clear)
