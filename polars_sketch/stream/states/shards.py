"""Each group's sketch, kept in the runs that the folds made, so that no step walks all groups on one thread."""

import bisect
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import NULL, Spans
from polars_sketch.core.threads import TASK_ROWS, even_slices, run_all

_GROUPS_PER_TASK = TASK_ROWS // 2


class Shards:
    def __init__(self, runs: Sequence[tuple[Spans, int]] = ()) -> None:
        """Each run is the sketches of successive groups, paired with the bytes of memory that it keeps alive."""
        self._runs = runs
        self._starts = [0, *itertools.accumulate(len(spans) for spans, _ in runs)]
        self._bytes_before = [0, *itertools.accumulate(size for _, size in runs)]
        self.size = self._bytes_before[-1]

    @staticmethod
    def own_copy(spans: Spans) -> tuple[Spans, int]:
        """A run in memory of its own, which lets go of all that the spans pointed into."""
        copied = spans.copy()
        return copied, len(copied.owners)

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, groups: slice) -> Spans:
        """The sketches of these groups, with a null for each that has none yet."""
        first = bisect.bisect_right(self._starts, groups.start) - 1
        last = bisect.bisect_left(self._starts, groups.stop)
        runs = zip(self._runs[first:last], self._starts[first:], strict=False)
        slices = [spans[max(groups.start - start, 0) : groups.stop - start] for (spans, _), start in runs]
        missing = groups.stop - max(groups.start, len(self))
        return Spans.concat([*slices, Spans.nulls(missing)] if missing > 0 else slices)

    def bytes_before(self, group_ids: Ints) -> Ints:
        """For each of these numbers, the bytes of all earlier groups, as if the sketches of a run were of one size."""
        return np.interp(group_ids, self._starts, self._bytes_before).astype(np.int64)

    def with_run(self, first: int, run: Spans) -> "Shards":
        """New shards, in which a copy of `run` replaces the sketches of as many groups from `first` on."""
        stop = first + len(run)
        pairs = list(zip(self._runs, self._starts, strict=False))
        before = [_slice_run(old, slice(first - start)) for old, start in pairs if start < first]
        gap = [(Spans.nulls(first - len(self)), 0)] if first > len(self) else []
        after = [
            _slice_run(old, slice(max(stop - start, 0), None)) for old, start in pairs if start + len(old[0]) > stop
        ]
        return Shards([*before, *gap, Shards.own_copy(run), *after])

    def whole(self, group_count: int, make_empty_sketch: Callable[[], Spans] | None = None) -> Spans:
        """The first `group_count` groups, with the one sketch that `make_empty_sketch` gives in place of a null."""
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
    """Some of a run. A small rest gets a copy, so that it does not keep all of the run's memory alive."""
    spans, size = run
    if len(rest := spans[groups]) == len(spans):
        return run
    return (rest, size) if 2 * rest.total_size() > size else Shards.own_copy(rest)
