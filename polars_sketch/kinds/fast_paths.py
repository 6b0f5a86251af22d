"""Ways in which a kind can speed up a stream, by inheriting from a class here. None is needed, or changes a result."""

from abc import abstractmethod
from typing import Protocol

from polars_sketch.core.jit import Ints, UInt32s
from polars_sketch.core.spans import Spans
from polars_sketch.core.tokens import Tokens
from polars_sketch.kinds.contract import Kind, SketchConfig, Sketches


class Prefilter(Protocol):
    """Knows enough about each group's sketch to tell which tokens cannot change it."""

    def passing(self, group_ids: UInt32s, tokens: Tokens) -> Ints:
        """The rows that still matter. The caller must add them to the sketches. Thread-safe."""


class HasPrefilter(Kind):
    @abstractmethod
    def prefilter(self, sketches: Sketches) -> Prefilter | None:
        """A filter for the next rows of these groups. None if it would let all of them pass."""


class ThreadLocalSketches(Protocol):
    """Sketches of some groups, which one thread updates in place, so that their rows need not wait."""

    def add(self, group_ids: UInt32s, tokens: Tokens, group_count: int) -> Ints:
        """Take in rows, whose groups are all below `group_count`. Returns the rows that it did not take."""

    def sketches(self) -> Spans:
        """Bytes that `merge` takes, by group; null for a group that got no value."""


class HasThreadLocalSketches(Kind):
    """Only a kind that merges exactly in any order can have live sketches."""

    @abstractmethod
    def max_thread_local_groups(self, config: SketchConfig, max_bytes: int) -> int:
        """How many live sketches fit in so many bytes."""

    @abstractmethod
    def thread_local_sketches(self, config: SketchConfig, group_count: int) -> ThreadLocalSketches: ...


class ReopensCheaply(Kind):
    @abstractmethod
    def check_before_extend(self, sketches: Sketches) -> None:
        """In place of `check`, for sketches that are known to be sound: as much of it as `extend` needs."""
