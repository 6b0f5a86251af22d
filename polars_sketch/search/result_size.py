"""The limit on the pairs that a join returns, and the exact count that enforces it."""

import threading

import numpy as np

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Ints, UInt32s
from polars_sketch.search.set_summaries import SetSummaries

MAX_PAIRS = 500_000_000  # Their row numbers and Jaccard indexes alone take 8 GB.


def count_duplicates(summaries: SetSummaries) -> Ints:
    """Return the number of equal rows at the first row of each set, and 0 at its duplicates.

    The search sees only the first.
    """
    return np.bincount(summaries.first_equal_rows, minlength=len(summaries.first_equal_rows))


def too_many_pairs(size: str) -> SketchError:
    return SketchError(
        f"the join would have {size}; join_similar returns at most {MAX_PAIRS:,} pairs, and n similar rows make "
        "n (n - 1) / 2 of them. To group or drop near-duplicates without listing their pairs, use sketch.cluster. "
        'To keep or drop the rows that have a match in another frame, pass how="semi" or how="anti"'
    )


class PairCount:
    """Counts the rows of the result, from all threads, and raises as soon as they exceed the limit.

    In a self-join the count starts with the pairs of equal rows, which need no search.
    """

    def __init__(self, summaries: SetSummaries, copies: Ints) -> None:
        self._copies, self._lock = copies, threading.Lock()
        self.total = 0 if summaries.has_two_sides else int(copies @ (copies - 1)) // 2
        if self.total > MAX_PAIRS:
            raise too_many_pairs(f"at least {self.total:,} rows, as up to {copies.max():,} rows are equal")

    @property
    def remaining(self) -> int:
        """How many more pairs the limit allows."""
        return MAX_PAIRS - self.total

    def add(self, rows: UInt32s, others: UInt32s) -> None:
        """Count pairs that the search found. Each pair also stands for all pairs of its two rows' duplicates."""
        count = int(self._copies[rows] @ self._copies[others])
        with self._lock:
            self.total += count
            if self.total > MAX_PAIRS:
                raise too_many_pairs(f"at least {self.total:,} rows")
