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
        self._pending: collections.deque[tuple[int, T]] = collections.deque()
        self._results: list[Any] = []
        self.errors: dict[int, BaseException] = {}
        self.is_closed = False

    def add(self, item: T) -> None:
        self._results.append(None)
        self._pending.append((len(self._results) - 1, item))

    def work(self, leave_pending: int = 0) -> None:
        """Take items until only so many wait."""
        while len(self._pending) > leave_pending and not self.errors and not self.is_closed:
            try:
                index, item = self._pending.popleft()
            except IndexError:
                return
            try:
                raise_if_cancelled()
                self._results[index] = self._function(item)  # type: ignore[misc]
            except BaseException as error:
                self.errors[index] = error

    def run(self, submit_items: Callable[[], None]) -> list[R]:
        """Work on what `submit_items` adds, and then let go of everything: the job may stay in the helpers' queue."""
        try:
            submit_items()
            self.work()
            _helpers.wait(lambda job: job is self)
        finally:
            self.is_closed = True
            _helpers.wait(lambda job: job is self)  # Again, as the first wait is a likely place for Ctrl-C.
            results, errors = self._results, self.errors
            self._function, self._results, self.errors = None, [], {}
            self._pending.clear()
        if errors:
            raise errors[min(errors)]
        return results


class _WorkerPool:
    """Daemon threads. Python shuts a `ThreadPoolExecutor` down when the main thread ends, though others go on."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """A forked child has none of its parent's threads."""
        self._jobs: queue.SimpleQueue[_Job[Any, Any]] = queue.SimpleQueue()
        self._started, self._starting = 0, threading.Lock()
        self._running_jobs: dict[
            threading.Lock, _Job[Any, Any]
        ] = {}  # A helper holds the lock while it works on the job.

    def submit(self, job: _Job[Any, Any], thread_count: int, threads_to_wake: int) -> None:
        """Have `thread_count` threads, and wake `threads_to_wake` of them."""
        with self._starting:
            while self._started < thread_count:
                try:
                    threading.Thread(target=self._run_worker, name="polars-sketch", daemon=True).start()
                except RuntimeError:  # No more threads are to be had, so the caller does more itself.
                    break
                self._started += 1
        for _ in range(min(threads_to_wake, self._started)):
            self._jobs.put(job)

    def wait(self, should_wait_for: Callable[[_Job[Any, Any]], bool]) -> None:
        """Until no helper works on such a job."""
        for job_lock, job in self._running_jobs.copy().items():
            if should_wait_for(job):
                with job_lock:
                    pass

    def _run_worker(self) -> None:
        while True:
            self._work_on(self._jobs.get())

    def _work_on(self, job: _Job[Any, Any]) -> None:
        job_lock = threading.Lock()
        with job_lock:
            self._running_jobs[job_lock] = job
            job.work()
            del self._running_jobs[job_lock]


_helpers = _WorkerPool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.reset)


def run_all(function: Callable[[T], R], items: Sequence[T], *, parallel: bool = True) -> list[R]:
    """`function` of each item, in order. When this returns or raises, no call is still running.

    The caller works too and never waits for a thread to come free, so calls may nest. Inside a
    Polars callback, `function` must not use Polars, whose threads may all be waiting here.
    `parallel=False` is for work that takes less time than waking a thread.
    """
    raise_if_cancelled()
    worker_count = min(thread_pool_size(), len(items)) - 1
    if worker_count <= 0 or not parallel:
        return [function(item) for item in items]
    job = _Job(function)

    def submit_items() -> None:
        for item in items:
            job.add(item)
        _helpers.submit(job, worker_count, worker_count)

    return job.run(submit_items)


def run_as_they_come(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`run_all` for items that take time to come. Only the caller's thread draws them, and only a few ahead."""
    worker_count, job = thread_pool_size() - 1, _Job(function)

    def submit_items() -> None:
        for count, item in enumerate(items):
            job.add(item)
            del item
            if count:  # A single item is not worth waking a thread.
                _helpers.submit(job, min(worker_count, count + 1), 1)
            job.work(leave_pending=worker_count + bool(worker_count))
            if job.errors:
                break

    return job.run(submit_items)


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


def rows_in(offsets: Ints, group_range: slice) -> tuple[slice, Ints]:
    """The rows of a run of groups, and the groups' offsets among those rows."""
    run_offsets = offsets[group_range.start : group_range.stop + 1]
    return slice(run_offsets[0], run_offsets[-1]), run_offsets - run_offsets[0]


def cut_groups(offsets: Ints, max_rows: int) -> tuple[Ints, Ints]:
    """Cut long groups into pieces: the offsets of the pieces, and those of each group among the pieces."""
    segment_counts = np.maximum(-(-np.diff(offsets) // max_rows), 1)
    segment_offsets = offsets_of(segment_counts)
    index_in_group = np.arange(segment_offsets[-1]) - np.repeat(segment_offsets[:-1], segment_counts)
    return np.append(np.repeat(offsets[:-1], segment_counts) + index_in_group * max_rows, offsets[-1]), segment_offsets
