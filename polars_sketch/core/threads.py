"""Fork and join over as many threads as Polars has. Kernels release the GIL.

Ctrl-C can come between any two calls, so only locks and queues that are written in C are used here: an interrupt inside
a `Condition` or a `Semaphore` can leave it locked for good.
"""

import collections
import itertools
import os
import queue
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from polars import thread_pool_size

from polars_sketch.core.cancellation import raise_if_cancelled
from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import offsets_of

T = TypeVar("T")
R = TypeVar("R")

# Work for one task: enough to hide Python's overhead, and little enough to stay in cache.
TASK_ROWS = 1 << 18
TASK_BYTES = 1 << 22


class _Job(Generic[T, R]):
    """One call of `run_all`. Any thread may take its next item."""

    def __init__(self, function: Callable[[T], R]) -> None:
        self._function: Callable[[T], R] | None = function
        self._waiting: collections.deque[tuple[int, T]] = collections.deque()
        self._outcomes: list[Any] = []
        self.errors: dict[int, BaseException] = {}
        self.is_closed = False

    def add(self, item: T) -> None:
        self._outcomes.append(None)
        self._waiting.append((len(self._outcomes) - 1, item))

    def work(self, leaving: int = 0) -> None:
        """Take items until only so many wait."""
        while len(self._waiting) > leaving and not self.errors and not self.is_closed:
            try:
                at, item = self._waiting.popleft()
            except IndexError:
                return
            try:
                raise_if_cancelled()
                self._outcomes[at] = self._function(item)  # type: ignore[misc]
            except BaseException as error:
                self.errors[at] = error

    def run(self, hand_out: Callable[[], None]) -> list[R]:
        """Work on what `hand_out` adds, and then let go of everything: the job may stay in the helpers' queue."""
        try:
            hand_out()
            self.work()
            _helpers.wait(lambda job: job is self)
        finally:
            self.is_closed = True
            _helpers.wait(lambda job: job is self)  # Again, as the first wait is a likely place for Ctrl-C.
            outcomes, errors = self._outcomes, self.errors
            self._function, self._outcomes, self.errors = None, [], {}
            self._waiting.clear()
        if errors:
            raise errors[min(errors)]
        return outcomes


class _Helpers:
    """Daemon threads. Python shuts a `ThreadPoolExecutor` down when the main thread ends, though others go on."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """A forked child has none of its parent's threads."""
        self._jobs: queue.SimpleQueue[_Job[Any, Any]] = queue.SimpleQueue()
        self._started, self._starting = 0, threading.Lock()
        self._visits: dict[threading.Lock, _Job[Any, Any]] = {}  # A helper holds the lock while it works on the job.

    def offer(self, job: _Job[Any, Any], wanted: int, calls: int) -> None:
        """Have `wanted` threads, and wake `calls` of them."""
        with self._starting:
            while self._started < wanted:
                try:
                    threading.Thread(target=self._serve, name="polars-sketch", daemon=True).start()
                except RuntimeError:  # No more threads are to be had, so the caller does more itself.
                    break
                self._started += 1
        for _ in range(min(calls, self._started)):
            self._jobs.put(job)

    def wait(self, is_meant: Callable[[_Job[Any, Any]], bool]) -> None:
        """Until no helper works on such a job."""
        for visit, job in self._visits.copy().items():
            if is_meant(job):
                with visit:
                    pass

    def _serve(self) -> None:
        while True:
            self._visit(self._jobs.get())

    def _visit(self, job: _Job[Any, Any]) -> None:
        visit = threading.Lock()
        with visit:
            self._visits[visit] = job
            job.work()
            del self._visits[visit]


_helpers = _Helpers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.forget)


def run_all(function: Callable[[T], R], items: Sequence[T], *, parallel: bool = True) -> list[R]:
    """`function` of each item, in order. When this returns or raises, no call is still running.

    The caller works too and never waits for a thread to come free, so calls may nest. Inside a
    Polars callback, `function` must not use Polars, whose threads may all be waiting here.
    `parallel=False` is for work that takes less time than waking a thread.
    """
    raise_if_cancelled()
    helpers = min(thread_pool_size(), len(items)) - 1
    if helpers <= 0 or not parallel:
        return [function(item) for item in items]
    job = _Job(function)

    def hand_out() -> None:
        for item in items:
            job.add(item)
        _helpers.offer(job, helpers, helpers)

    return job.run(hand_out)


def run_as_they_come(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`run_all` for items that take time to come. Only the caller's thread draws them, and only a few ahead."""
    helpers, job = thread_pool_size() - 1, _Job(function)

    def hand_out() -> None:
        for count, item in enumerate(items):
            job.add(item)
            del item
            if count:  # A single item is not worth waking a thread.
                _helpers.offer(job, min(helpers, count + 1), 1)
            job.work(leaving=helpers + bool(helpers))
            if job.errors:
                break

    return job.run(hand_out)


def wait_for_strays() -> None:
    """A second Ctrl-C can make `run_all` raise while a helper is still at its last item. This waits for those."""
    _helpers.wait(lambda job: job.is_closed)


def even_slices(count: int, step: int = TASK_ROWS) -> list[slice]:
    """`0..count` in pieces of `step`; one empty piece for no rows."""
    return [slice(start, min(start + step, count)) for start in range(0, max(count, 1), step)]


def weighted_slices(offsets: Ints, step: int) -> list[slice]:
    """Runs of groups that weigh about `step` each, given the groups' running weight."""
    count = len(offsets) - 1
    if offsets[-1] - offsets[0] <= step:
        return [slice(0, count)]
    cuts = np.searchsorted(offsets, np.arange(offsets[0], offsets[-1], step)).tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise(sorted({*cuts, count}))]


def rows_in(offsets: Ints, groups: slice) -> tuple[slice, Ints]:
    """The rows of a run of groups, and the groups' offsets among those rows."""
    own = offsets[groups.start : groups.stop + 1]
    return slice(own[0], own[-1]), own - own[0]


def cut_groups(offsets: Ints, longest: int) -> tuple[Ints, Ints]:
    """Cut long groups into pieces: the offsets of the pieces, and those of each group among the pieces."""
    counts = np.maximum(-(-np.diff(offsets) // longest), 1)
    piece_groups = offsets_of(counts)
    within = np.arange(piece_groups[-1]) - np.repeat(piece_groups[:-1], counts)
    return np.append(np.repeat(offsets[:-1], counts) + within * longest, offsets[-1]), piece_groups
