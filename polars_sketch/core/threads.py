"""Fork and join over as many threads as Polars has. Kernels release the GIL."""

import functools
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np
from polars import thread_pool_size

from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import offsets_of

T = TypeVar("T")
R = TypeVar("R")

# Work for one task: enough to hide Python's overhead, and little enough to stay in cache.
TASK_ROWS = 1 << 18
TASK_BYTES = 1 << 22


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(thread_pool_size() - 1, 1), "polars-sketch")


def run_all(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`function` of each item, in order. When this returns or raises, no call is still running.

    The caller works too and never waits for a thread to come free, so calls may nest. Inside a
    Polars callback, `function` must not use Polars, whose threads may all be waiting here.
    """
    helpers = min(thread_pool_size(), len(items)) - 1
    if helpers <= 0:
        return [function(item) for item in items]
    # The helpers reach everything through this list, as a cancelled one may stay queued for long.
    outcomes: list[list[R]] = [[] for _ in items]
    waiting = [(function, item, outcome) for item, outcome in zip(items, outcomes, strict=True)][::-1]
    futures = [_pool().submit(_work, waiting) for _ in range(helpers)]
    try:
        _work(waiting)
    finally:
        started = [future for future in futures if not future.cancel()]
        wait(started)
    for future in started:
        future.result()
    return [outcome[0] for outcome in outcomes]


def _work(waiting: list[Any]) -> None:
    try:
        while True:
            try:
                function, item, outcome = waiting.pop()
            except IndexError:
                return
            outcome.append(function(item))
    finally:
        waiting.clear()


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
