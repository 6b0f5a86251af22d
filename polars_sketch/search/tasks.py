"""Splits a search into short tasks, so that it can be cancelled between them."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import offsets_of
from polars_sketch.core.threads import run_streaming, weighted_slices

T = TypeVar("T")
R = TypeVar("R")

# A function that raises if the search should stop. Only the thread that started the search calls it, and often.
CancelCheck = Callable[[], object]

_TASK_BYTES = 1 << 20  # Some milliseconds of work, whose hashes stay in the cache.
_ROW_BYTES = 256  # Filling the slots of even the smallest set takes about as long as hashing so much text.


def run_cancellable(function: Callable[[T], R], items: Iterable[T], check_cancelled: CancelCheck) -> list[R]:
    """Call `function` on each item, on all threads, and check for cancellation before each item."""

    def watched() -> Iterator[T]:
        for item in items:
            check_cancelled()
            yield item

    return run_streaming(function, watched())


def slices_by_size(sizes: Ints) -> list[slice]:
    """Split the rows into slices that each make one task, given the size of each row in bytes."""
    return weighted_slices(offsets_of(np.maximum(sizes, 0) + _ROW_BYTES), _TASK_BYTES)
