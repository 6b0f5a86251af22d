"""Optional fast paths for streaming, which a kind opts into by inheriting from a class here. None changes a result."""

from abc import abstractmethod
from typing import Protocol

from polars_sketch.core.jit import Ints, UInt32s
from polars_sketch.core.spans import Spans
from polars_sketch.core.tokens import Tokens
from polars_sketch.kinds.contract import Kind, SketchConfig, Sketches


class Prefilter(Protocol):
    """A filter that drops the tokens that cannot change their group's sketch."""

    def passing_rows(self, group_ids: UInt32s, tokens: Tokens) -> Ints:
        """Return the rows that may change a sketch. The caller must add those rows to the sketches. Thread-safe."""


class HasPrefilter(Kind):
    """A kind that can tell from its sketches which further tokens cannot change them."""

    @abstractmethod
    def prefilter(self, sketches: Sketches) -> Prefilter | None:
        """Return a prefilter for further rows, given each group's sketch. Return None if it would drop no row."""


class ThreadLocalSketches(Protocol):
    """A sketch for each group that one thread updates in place, so that tokens need not be buffered."""

    def add(self, group_ids: UInt32s, tokens: Tokens, group_count: int) -> Ints:
        """Add tokens to their groups, whose ids are all below `group_count`. Return the rows that were not added."""

    def sketches(self) -> Spans:
        """Return each group's sketch in a form that `merge` accepts, or null for a group that received no value."""


class HasThreadLocalSketches(Kind):
    """A kind that offers thread-local sketches. It must merge exactly, in any order."""

    @abstractmethod
    def max_thread_local_groups(self, config: SketchConfig, max_bytes: int) -> int:
        """Return how many thread-local sketches fit in `max_bytes` bytes."""

    @abstractmethod
    def thread_local_sketches(self, config: SketchConfig, group_count: int) -> ThreadLocalSketches:
        """Return empty thread-local sketches for up to `group_count` groups."""


class ReopensCheaply(Kind):
    """A kind that can skip most of `check` for sketches that are known to be valid."""

    @abstractmethod
    def check_before_extend(self, sketches: Sketches) -> None:
        """Fill in only the header fields that `extend` needs. This replaces `check` for sketches known to be valid."""
