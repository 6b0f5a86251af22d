"""Sketches that each thread updates in place, so that their tokens need not be buffered."""

from typing import NamedTuple

import numpy as np

from polars_sketch.batch import merging
from polars_sketch.core.jit import Ints, UInt32s
from polars_sketch.core.spans import Spans
from polars_sketch.core.tokens import Tokens
from polars_sketch.kinds.contract import SketchConfig
from polars_sketch.kinds.fast_paths import HasThreadLocalSketches, ThreadLocalSketches
from polars_sketch.stream.states import strategies
from polars_sketch.stream.states.shards import Shards


class _Window(NamedTuple):
    """One thread's sketches for a range of successive groups."""

    first_group: int  # The id of the first group in the range.
    sketches: ThreadLocalSketches


class ThreadLocalWindows:
    """A pool of windows, each of which one thread at a time uses.

    A window covers up to `capacity` groups; that is 0 if the kind has no thread-local sketches. A window is closed when
    the active groups move out of it, or when the update ends. Its rows are in no result until it has been closed and
    merged.
    """

    def __init__(self, config: SketchConfig) -> None:
        self._config = config
        self.capacity = (
            config.kind.max_thread_local_groups(config, strategies.thread_local_bytes())
            if isinstance(config.kind, HasThreadLocalSketches)
            else 0
        )
        self._idle: list[_Window] = []
        self._closed: list[_Window] = []

    def add(self, group_ids: UInt32s, tokens: Tokens, groups: range) -> Ints:
        """Add tokens whose group ids all lie in `groups`.

        Return the indices of any rows that must still be buffered.
        """
        window = self._window_for(groups)
        local_group_ids = group_ids - np.uint32(window.first_group) if window.first_group else group_ids
        remaining_rows = window.sketches.add(local_group_ids, tokens, groups.stop - window.first_group)
        self._idle.append(window)
        return remaining_rows

    def close(self) -> None:
        """Close all windows, so that the next `merge_closed_into` includes them."""
        self._closed, self._idle = self._closed + self._idle, []

    def merge_closed_into(self, sketches: Shards) -> Shards:
        """Return `sketches` with the closed windows merged in, and drop those windows. No thread may be adding rows."""
        closed, self._closed = self._closed, []
        for first_group in {window.first_group for window in closed}:
            per_window = [window.sketches.sketches() for window in closed if window.first_group == first_group]
            if length := max(map(len, per_window)):
                padded = (
                    Spans.concat([window_sketches, Spans.nulls(length - len(window_sketches))])
                    for window_sketches in per_window
                )
                merged = merging.union(sketches[first_group : first_group + length], *padded)
                sketches = sketches.with_runs(first_group, [Shards.own_copy(merged)])
        return sketches

    def _window_for(self, groups: range) -> _Window:
        """Take an idle window if it covers these groups. Otherwise close it, and return a new window."""
        try:
            window = self._idle.pop()
        except IndexError:
            pass
        else:
            if window.first_group <= groups.start and groups.stop <= window.first_group + self.capacity:
                return window
            self._closed.append(window)
        assert isinstance(self._config.kind, HasThreadLocalSketches)  # For any other kind, the capacity is 0.
        return _Window(groups.start, self._config.kind.thread_local_sketches(self._config, self.capacity))
