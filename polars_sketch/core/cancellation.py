"""Cancelling background work when its query is abandoned, or when Python exits.

While Python shuts down, it kills each thread that asks for the GIL. If that is a Polars thread inside a Python
callback, the whole process aborts. So before Python exits, the main thread tells the other threads to stop, and waits
until they have stopped.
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

POLL_SECONDS = 0.02  # How often a waiting thread checks whether it should stop.
# Cancelled work normally ends within this time. An interrupt is the last resort, as it may print a traceback.
_SECONDS_BEFORE_INTERRUPT = 2
_MAX_SECONDS_AT_EXIT = 10  # Our code stops much sooner, but a user's function may block for ever.

_is_exiting = False
_running_calls: set[object] = set()
_this_thread = threading.local()


def raise_if_cancelled() -> None:
    """Raise SystemExit if this thread's work has been cancelled. SystemExit ends a thread without a message."""
    cancelled = getattr(_this_thread, "cancelled", None)
    if (cancelled is not None and cancelled.is_set()) or (_is_exiting and not _is_main_thread()):
        raise SystemExit


def cancel_this_thread_on(cancelled: threading.Event) -> None:
    """Make `raise_if_cancelled` raise on this thread as soon as the event is set."""
    _this_thread.cancelled = cancelled


def get_unless_cancelled(items: queue.SimpleQueue[R]) -> R:
    """Wait for the next item of a queue. Raise SystemExit if this thread is cancelled in the meantime."""
    while True:
        raise_if_cancelled()
        try:
            return items.get(timeout=POLL_SECONDS)
        except queue.Empty:
            continue


def safe_at_exit(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a function that Polars calls, or that waits for Polars, so that Python does not exit while it runs."""

    @functools.wraps(function)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> R:
        call = object()
        try:
            if not _is_main_thread():  # On the main thread, Ctrl-C could leave the call in the set.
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
    """Raise a SystemExit that keeps its exit status when it passes through Polars.

    Polars re-raises a callback's exception as the same class with a longer message. An ordinary SystemExit that has a
    message exits with status 1.
    """

    class Exit(SystemExit):
        def __init__(self, *_: object) -> None:
            super().__init__(request.code)

    raise Exit from None


class _LastExitHandler:
    """Stops background work after all `atexit` handlers have run, because those handlers may still run queries.

    `atexit` releases its handlers only after it has called all of them, so the work is done in `__del__`.
    """

    _was_called = False  # A child of `multiprocessing` releases the handlers without calling them.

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
    """Return whether one of Polars' threads is running Python code.

    That can happen after a query has failed, because Polars does not then wait for the user's functions to return.
    """
    outermost = (list(traceback.walk_stack(frame))[-1][0] for frame in sys._current_frames().values())
    return any(frame.f_globals.get("__name__", "").startswith("polars.") for frame in outermost)


def _interrupt_polars() -> None:
    """Send Ctrl-C to this process. Nothing else stops a query that runs for long without calling our code."""
    # A custom handler would have replaced Polars' handler.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


atexit.register(_LastExitHandler())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_running_calls.clear)
