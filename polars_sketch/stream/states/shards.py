"""Storage for all groups' sketches, in runs of successive groups.

Each task of a flush produces one run. The runs are kept apart, so that no step has to visit all groups on one thread.
"""

import bisect
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import NULL, Spans
from polars_sketch.core.threads import TASK_ROWS, even_slices, run_all

_GROUPS_PER_TASK = TASK_ROWS // 2
# Python visits every run in a flush. So there may be this many runs, plus one for each `_BYTES_PER_EXTRA_RUN`.
_MAX_SMALL_RUNS, _BYTES_PER_EXTRA_RUN = 256, 1 << 20


class Shards:
    """An immutable sequence of serialized sketches, indexed by group id. `size` is the memory that it keeps alive."""

    def __init__(self, runs: Sequence[tuple[Spans, int]] = ()) -> None:
        """Each run is the sketches of successive groups, paired with the number of bytes that it keeps alive."""
        self._runs = runs
        self._starts = [0, *itertools.accumulate(len(spans) for spans, _ in runs)]
        self._bytes_before = [0, *itertools.accumulate(size for _, size in runs)]
        self.size = self._bytes_before[-1]

    @staticmethod
    def own_copy(spans: Spans) -> tuple[Spans, int]:
        """Copy the spans into a run that owns its memory, so that the memory they pointed into can be freed."""
        copied = spans.copy()
        return copied, len(copied.owners)

    def __len__(self) -> int:
        return self._starts[-1]

    @property
    def is_fragmented(self) -> bool:
        """Whether there are so many small runs that all sketches should be copied into fewer runs."""
        return len(self._runs) > _MAX_SMALL_RUNS + self.size // _BYTES_PER_EXTRA_RUN

    def __getitem__(self, groups: slice) -> Spans:
        """Return the sketches of these groups, with a null for each group that has no sketch yet."""
        first = bisect.bisect_right(self._starts, groups.start) - 1
        last = bisect.bisect_left(self._starts, groups.stop)
        runs = zip(self._runs[first:last], self._starts[first:], strict=False)
        slices = [spans[max(groups.start - start, 0) : groups.stop - start] for (spans, _), start in runs]
        missing = groups.stop - max(groups.start, len(self))
        return Spans.concat([*slices, Spans.nulls(missing)] if missing > 0 else slices)

    def bytes_before(self, group_ids: Ints) -> Ints:
        """Estimate the bytes of all sketches before each group id, assuming that a run's sketches have equal sizes."""
        return np.interp(group_ids, self._starts, self._bytes_before).astype(np.int64)

    def with_runs(self, first: int, runs: Sequence[tuple[Spans, int]]) -> "Shards":
        """Return new shards, in which `runs` replace the sketches of the groups from `first` on."""
        stop = first + sum(len(spans) for spans, _ in runs)
        pairs = list(zip(self._runs, self._starts, strict=False))
        before = [_slice_run(old, slice(first - start)) for old, start in pairs if start < first]
        gap = [(Spans.nulls(first - len(self)), 0)] if first > len(self) else []
        after = [
            _slice_run(old, slice(max(stop - start, 0), None)) for old, start in pairs if start + len(old[0]) > stop
        ]
        return Shards([*before, *gap, *runs, *after])

    def whole(self, group_count: int, make_empty_sketch: Callable[[], Spans] | None = None) -> Spans:
        """Return the sketches of the first `group_count` groups.

        A group without a sketch gets the result of `make_empty_sketch` if that is given, and otherwise a null.
        """
        addresses, sizes = np.empty((2, group_count), np.int64)

        def gather(groups: slice) -> bool:
            sketches = self[groups]
            addresses[groups], sizes[groups] = sketches.addresses, sketches.sizes
            return bool(sketches.sizes.min(initial=0) == NULL)

        has_nulls = any(run_all(gather, even_slices(group_count, _GROUPS_PER_TASK)))
        if make_empty_sketch is None or not has_nulls:
            return Spans(addresses, sizes, self)
        empty_sketch = make_empty_sketch()
        is_missing = sizes == NULL
        addresses[is_missing], sizes[is_missing] = empty_sketch.addresses[0], empty_sketch.sizes[0]
        return Spans(addresses, sizes, (self, empty_sketch))


def _slice_run(run: tuple[Spans, int], groups: slice) -> tuple[Spans, int]:
    """Return a slice of a run. A small slice is copied, so that it does not keep the whole run's memory alive."""
    spans, size = run
    if len(rest := spans[groups]) == len(spans):
        return run
    return (rest, size) if 2 * rest.total_size() > size else Shards.own_copy(rest)
