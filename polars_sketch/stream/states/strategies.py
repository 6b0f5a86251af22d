"""The choice of how a morsel's tokens get into their sketches, with every threshold. No choice changes a result.

By default, tokens are buffered with their group ids. A flush later sorts them by group, and adds them to the sketches.
The faster strategies are considered in this order:

1. Thread-local sketches (`thread_local_window`). If few groups are active and each has many rows, every thread
   updates its own sketches in place, and nothing is buffered.
2. A prefilter. Otherwise, if the kind has a prefilter, it drops the tokens that cannot change their sketch.
3. Early binning (`should_bin_now`). If each bin gets several rows, the morsel is sorted into bins before it is
   buffered, and not during the flush. A bin holds the rows of one group, or of several if there are very many.
4. A direct flush (`should_flush_directly`). If there is only one group, a long buffer is added to the sketch by itself.
5. An early flush (`should_flush_early`). In data that is sorted by a key, earlier groups get no more rows. Their tokens
   are flushed after each round, which keeps the buffers small.

docs/architecture.md has the measured gains.
"""

from polars_sketch.core.cache_size import core_cache_bytes
from polars_sketch.stream.states.state import GroupedInput

# Thread-local sketches are accessed at random. Beyond twice the size of a core's cache, sorting the rows is faster.
_THREAD_LOCAL_CACHE_MULTIPLE = 2
_MIN_THREAD_LOCAL_ROWS = 1 << 17  # A shorter update would not repay the cost of merging the thread-local sketches.
_MIN_ROWS_PER_LOCAL_SKETCH = 256  # For each thread. With fewer rows, setting up a sketch costs more than it saves.
# The minimum when only the active groups of sorted data get thread-local sketches. It is higher, because sorted rows
# are cheap to bin.
_MIN_ROWS_PER_ACTIVE_GROUP = 4096

# Only this many of the first groups are prefiltered. Only large groups gain, and they tend to appear early.
MAX_PREFILTERED_GROUPS = 1 << 16

_MIN_DIRECT_FLUSH_BYTES = 1 << 19  # For a smaller buffer, the extra call costs more than copying the rows would.
# Each direct flush rewrites the whole sketch, so the buffer must be this many times larger.
_MIN_DIRECT_FLUSH_SKETCH_SIZES = 16

_MAX_UNSHARED_BINS = 1 << 15  # Writing to more bins at once overflows the CPU cache, so more groups share bins.
_SHARED_BIN_BITS = 8  # When groups share bins, there are at most 2^8 bins.
_MIN_ROWS_TO_BIN = 1 << 13  # For fewer rows, the call costs more than the sorting.
_MIN_ROWS_PER_BIN = 8  # With fewer, the bins' offsets would take more memory than the rows.

# A flush takes time for every group, so the buffers may grow to this many bytes for each group.
_BUFFER_BYTES_PER_GROUP = 8192
# With many groups that would be too much memory. The cap is a fixed amount, plus a few rows for each group.
_BUFFER_CAP_BASE, _BUFFER_CAP_PER_GROUP = 1 << 26, 160
_MIN_BUFFER_BYTES = 1 << 20
# A flush rewrites all sketches. Buffering in proportion to their size keeps the cost for each row constant.
_BUFFER_BYTES_PER_SKETCH_BYTE = 2


def thread_local_bytes() -> int:
    """Return how much memory one thread's thread-local sketches may take."""
    return _THREAD_LOCAL_CACHE_MULTIPLE * core_cache_bytes()


def thread_local_window(grouped_input: GroupedInput, capacity: int, threads: int) -> range | None:
    """Return the range of groups that should get thread-local sketches, or None if the rows should be buffered.

    One thread can hold sketches for at most `capacity` groups.
    """
    if not capacity or grouped_input.expected_rows < _MIN_THREAD_LOCAL_ROWS:
        return None
    if (
        grouped_input.group_count <= capacity
        and grouped_input.expected_rows >= _MIN_ROWS_PER_LOCAL_SKETCH * threads * grouped_input.group_count
    ):
        return range(grouped_input.group_count)
    active = grouped_input.active_groups()
    if len(active) <= capacity and len(grouped_input.group_ids) >= _MIN_ROWS_PER_ACTIVE_GROUP * len(active):
        return active
    return None


def should_flush_directly(buffer_bytes: int, sketch_bytes: int, group_count: int) -> bool:
    """Return whether a buffer should be added to the sketch by itself, which avoids concatenating it with others."""
    return group_count == 1 and buffer_bytes > max(
        _MIN_DIRECT_FLUSH_SKETCH_SIZES * sketch_bytes, _MIN_DIRECT_FLUSH_BYTES
    )


def should_bin_now(row_count: int, group_count: int) -> bool:
    """Return whether a morsel should be sorted into bins now, while it is in the CPU cache."""
    return row_count > max(_MIN_ROWS_TO_BIN, _MIN_ROWS_PER_BIN * (group_count >> bin_shift(group_count)))


def bin_shift(group_count: int) -> int:
    """Return the number of bits by which a group id is shifted right to give its bin."""
    return (group_count - 1).bit_length() - _SHARED_BIN_BITS if group_count > _MAX_UNSHARED_BINS else 0


def should_flush(buffered_bytes: int, sketch_bytes: int, group_count: int) -> bool:
    """Return whether the buffers have grown large enough to be flushed into the sketches."""
    allowance = min(_BUFFER_BYTES_PER_GROUP * group_count, _BUFFER_CAP_BASE + _BUFFER_CAP_PER_GROUP * group_count)
    return buffered_bytes > _BUFFER_BYTES_PER_SKETCH_BYTE * sketch_bytes + max(allowance, _MIN_BUFFER_BYTES)


def should_flush_early(buffered_bytes: int, sketch_bytes: int, buffered_groups: range, latest_groups: range) -> bool:
    """Return whether to flush because most buffered groups seem complete: the latest rows belong to later groups.

    Few of their sketches will have to be extended again, so the allowance for each group would save nothing.
    `sketch_bytes` is the size of the sketches that the buffered groups already have.
    """
    has_moved_on = latest_groups.start > (buffered_groups.start + buffered_groups.stop) / 2
    return has_moved_on and should_flush(buffered_bytes, sketch_bytes, group_count=0)
