"""Letting a slow writer have its turn.

A write that takes a second would never win against one that commits ten times a second. So a writer that keeps losing
leaves a marker in the cube's folder, and other writers wait for it. No result depends on this. A marker expires by
itself, in case its writer is killed.
"""

import contextlib
import posixpath
import re
import time
import uuid
from collections.abc import Iterator

from polars_sketch.tables.stores import Store

WAITING_FOLDER = "_waiting"
_MARKER = re.compile(r"(?P<since>\d+)-(?P<until>\d+)-[0-9a-f]{32}")  # The times are in nanoseconds since 1970.
_LOSSES_BEFORE_MARKING = 2  # One lost race is usual, and not worth making others wait.
_MARGIN = 3  # A marker lasts this many times as long as the attempt that was last lost.
# A marker outlasts a short pause of its writer. A killed writer holds the others up for ten minutes at most.
_MIN_SECONDS, _MAX_SECONDS = 5, 600
_POLL_SECONDS = 0.05  # About the time of a small write.


class Turns:
    """One writer's attempts at one call."""

    def __init__(self, store: Store, cube_folder: str) -> None:
        self._store, self._folder = store, posixpath.join(cube_folder, WAITING_FOLDER)
        self._since = time.time_ns()
        self._losses, self._last_seconds = 0, 0.0

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Wait for the marked writers that began earlier, and enclose one attempt."""
        marker = None
        try:
            if self._losses >= _LOSSES_BEFORE_MARKING:
                seconds = min(max(_MARGIN * self._last_seconds, _MIN_SECONDS), _MAX_SECONDS)
                marker = f"{self._since}-{time.time_ns() + int(seconds * 1e9)}-{uuid.uuid4().hex}"
                with contextlib.suppress(OSError):
                    self._store.write(posixpath.join(self._folder, marker), b"")
            while self._is_another_writer_waiting(is_marked=marker is not None):
                time.sleep(_POLL_SECONDS)
            start = time.monotonic()
            try:
                yield
            finally:
                self._losses, self._last_seconds = self._losses + 1, time.monotonic() - start
        finally:
            if marker:
                self._delete(marker)

    def _is_another_writer_waiting(self, *, is_marked: bool) -> bool:
        is_waiting = False
        for marker in filter(None, map(_MARKER.fullmatch, self._store.names_in(self._folder))):
            if int(marker["until"]) < time.time_ns():
                self._delete(marker[0])
            elif not is_marked or int(marker["since"]) < self._since:
                is_waiting = True
        return is_waiting

    def _delete(self, marker: str) -> None:
        with contextlib.suppress(OSError):
            self._store.delete(posixpath.join(self._folder, marker))
