"""Fork and join over as many threads as Polars has. Kernels release the GIL, so the threads run in parallel.

Ctrl-C can arrive between any two calls, so this module uses only locks and queues that are written in C. An interrupt
inside a `Condition` or a `Semaphore` can leave it locked for ever.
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
    """The items and results of one call of `run_all`. Any thread may take the next pending item."""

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
        """Process pending items until only `leave_pending` are left, an item has failed, or the job is closed."""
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
        """Process the items that `submit_items` adds, and return their results or raise the earliest item's error.

        The job then drops all its references, because it may stay in the workers' queue for some time.
        """
        try:
            submit_items()
            self.work()
            _workers.wait(lambda job: job is self)
        finally:
            self.is_closed = True
            _workers.wait(lambda job: job is self)  # Wait again, in case Ctrl-C interrupted the first wait.
            results, errors = self._results, self.errors
            self._function, self._results, self.errors = None, [], {}
            self._pending.clear()
        if errors:
            raise errors[min(errors)]
        return results


class _WorkerPool:
    """A pool of daemon threads.

    A `ThreadPoolExecutor` does not serve here: Python shuts it down when the main thread ends, even if other threads
    are still running queries.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Start with no threads. This also runs after a fork, because the child has none of its parent's threads."""
        self._jobs: queue.SimpleQueue[_Job[Any, Any]] = queue.SimpleQueue()
        self._started, self._starting = 0, threading.Lock()
        self._running_jobs: dict[
            threading.Lock, _Job[Any, Any]
        ] = {}  # A worker holds the key's lock while it works on the job.

    def submit(self, job: _Job[Any, Any], thread_count: int, threads_to_wake: int) -> None:
        """Start threads until there are `thread_count`, and wake `threads_to_wake` of them to work on the job."""
        with self._starting:
            while self._started < thread_count:
                try:
                    threading.Thread(target=self._run_worker, name="polars-sketch", daemon=True).start()
                except RuntimeError:  # The system refuses more threads, so the caller does more of the work.
                    break
                self._started += 1
        for _ in range(min(threads_to_wake, self._started)):
            self._jobs.put(job)

    def wait(self, should_wait_for: Callable[[_Job[Any, Any]], bool]) -> None:
        """Wait until no worker is working on a job for which `should_wait_for` is true."""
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


_workers = _WorkerPool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_workers.reset)


def run_all(function: Callable[[T], R], items: Sequence[T], *, parallel: bool = True) -> list[R]:
    """Call `function` on each item in parallel, and return the results in order.

    When this returns or raises, no call is still running. The calling thread works too, and never waits for a free
    worker, so calls may nest. Inside a Polars callback, `function` must not use Polars, because all of Polars' threads
    may be waiting here. Use `parallel=False` for work that takes less time than waking a thread.
    """
    raise_if_cancelled()
    worker_count = min(thread_pool_size(), len(items)) - 1
    if worker_count <= 0 or not parallel:
        return [function(item) for item in items]
    job = _Job(function)

    def submit_items() -> None:
        for item in items:
            job.add(item)
        _workers.submit(job, worker_count, worker_count)

    return job.run(submit_items)


def run_streaming(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Like `run_all`, for items that take time to produce.

    Only the calling thread iterates, and only a few items ahead.
    """
    worker_count, job = thread_pool_size() - 1, _Job(function)

    def submit_items() -> None:
        for count, item in enumerate(items):
            job.add(item)
            del item
            if count:  # A single item is not worth waking a thread.
                _workers.submit(job, min(worker_count, count + 1), 1)
            job.work(leave_pending=worker_count + bool(worker_count))
            if job.errors:
                break

    return job.run(submit_items)


def wait_for_abandoned_jobs() -> None:
    """Wait for workers that are still busy with a closed job. A second Ctrl-C can make `run_all` raise that early."""
    _workers.wait(lambda job: job.is_closed)


def even_slices(count: int, step: int = TASK_ROWS) -> list[slice]:
    """Split `0..count` into slices of `step` rows. If there are no rows, return one empty slice."""
    return [slice(start, min(start + step, count)) for start in range(0, max(count, 1), step)]


def weighted_slices(offsets: Ints, step: int) -> list[slice]:
    """Split the groups into ranges that each weigh about `step`. `offsets` has the cumulative weight of the groups."""
    count = len(offsets) - 1
    if offsets[-1] - offsets[0] <= step:
        return [slice(0, count)]
    cuts = np.searchsorted(offsets, np.arange(offsets[0], offsets[-1], step)).tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise(sorted({*cuts, count}))]


def rows_in(offsets: Ints, group_range: slice) -> tuple[slice, Ints]:
    """Return the rows of a range of groups, and the groups' offsets relative to the first of those rows."""
    run_offsets = offsets[group_range.start : group_range.stop + 1]
    return slice(run_offsets[0], run_offsets[-1]), run_offsets - run_offsets[0]


def split_long_groups(offsets: Ints, max_rows: int) -> tuple[Ints, Ints]:
    """Split each group into segments of at most `max_rows` rows.

    Returns each segment's offset among the rows, and each group's offset among the segments.
    """
    segment_counts = np.maximum(-(-np.diff(offsets) // max_rows), 1)
    segment_offsets = offsets_of(segment_counts)
    index_in_group = np.arange(segment_offsets[-1]) - np.repeat(segment_offsets[:-1], segment_counts)
    return np.append(np.repeat(offsets[:-1], segment_counts) + index_in_group * max_rows, offsets[-1]), segment_offsets
