"""Which way a piece's rows take to their sketches. All of those choices are made here, and none changes a result.

The choices come in this order:

    Route   When                                                 Chosen by
    Live    Its active groups are few, and have many rows each   `thread_local_window`
    Sieved  It is not live, and the kind has a sieve             The kind
    Binned  It has to wait, and each bin gets several rows       `should_bin_now`; otherwise the fold bins it
    Alone   At the fold, there is one group, and it is long      `should_flush_directly`

docs/architecture.md has the gains.
"""

from polars_sketch.core.cache_size import core_cache_bytes
from polars_sketch.stream.states.state import GroupedInput

# Live sketches are hit at random. Beyond twice a core's own cache, sorting the rows into their groups is faster.
_THREAD_LOCAL_CACHE_MULTIPLE = 2
_MIN_THREAD_LOCAL_ROWS = 1 << 17  # A shorter update would not repay merging the live sketches in at its end.
_MIN_ROWS_PER_LOCAL_SKETCH = 256  # In each thread. With fewer, setting one up costs more than it saves.
_ROWS_A_PASSING_SKETCH = 4096  # Sorted rows are cheap to bin, so a group that soon ends needs more of them to gain.

SIEVED_GROUPS = 1 << 16  # Large groups tend to come early, and only they gain from a sieve.

_MIN_DIRECT_FLUSH_BYTES = 1 << 19  # For a shorter piece, the call costs more than copying it would.
_MIN_DIRECT_FLUSH_SKETCH_SIZES = 16  # Each piece that goes in alone rewrites the whole sketch.

_MAX_UNSHARED_BINS = 1 << 15  # Writing to more places at once overflows the cache, so then groups share bins.
_SHARED_BIN_BITS = 8
_MIN_ROWS_TO_BIN = 1 << 13  # For fewer, the call costs more than the sorting.
_MIN_ROWS_PER_BIN = 8  # With fewer, a piece's offsets would outweigh its rows.

# A fold costs time for every group, so rows may wait until they have this many bytes for each.
_WAITING_A_GROUP = 8192
# With many groups that would be too much memory. The cap is a fixed amount, and room for a few rows of each group.
_BUFFER_CAP_BASE, _BUFFER_CAP_PER_GROUP = 1 << 26, 160
_MIN_BUFFER_BYTES = 1 << 20
_BUFFER_BYTES_PER_SKETCH_BYTE = 2  # A fold rewrites the sketches. With this much more, that costs a row constant time.


def thread_local_bytes() -> int:
    """What one thread's live sketches may take."""
    return _THREAD_LOCAL_CACHE_MULTIPLE * core_cache_bytes()


def thread_local_window(grouped_input: GroupedInput, capacity: int, threads: int) -> range | None:
    """The groups that need live sketches for these rows, of `capacity` at most. None if the rows should wait."""
    if not capacity or grouped_input.expected_rows < _MIN_THREAD_LOCAL_ROWS:
        return None
    if (
        grouped_input.group_count <= capacity
        and grouped_input.expected_rows >= _MIN_ROWS_PER_LOCAL_SKETCH * threads * grouped_input.group_count
    ):
        return range(grouped_input.group_count)
    active = grouped_input.active_groups()
    if len(active) <= capacity and len(grouped_input.group_ids) >= _ROWS_A_PASSING_SKETCH * len(active):
        return active
    return None


def should_flush_directly(buffer_bytes: int, sketch_bytes: int, group_count: int) -> bool:
    """Whether a piece is folded in by itself, which spares joining it to the others."""
    return group_count == 1 and buffer_bytes > max(
        _MIN_DIRECT_FLUSH_SKETCH_SIZES * sketch_bytes, _MIN_DIRECT_FLUSH_BYTES
    )


def should_bin_now(row_count: int, group_count: int) -> bool:
    """Whether a piece is binned now, while it is in the cache."""
    return row_count > max(_MIN_ROWS_TO_BIN, _MIN_ROWS_PER_BIN * (group_count >> bin_shift(group_count)))


def bin_shift(group_count: int) -> int:
    """A group's bin is its number, shifted right by this."""
    return (group_count - 1).bit_length() - _SHARED_BIN_BITS if group_count > _MAX_UNSHARED_BINS else 0


def should_flush(buffered_bytes: int, sketch_bytes: int, group_count: int) -> bool:
    allowance = min(_WAITING_A_GROUP * group_count, _BUFFER_CAP_BASE + _BUFFER_CAP_PER_GROUP * group_count)
    return buffered_bytes > _BUFFER_BYTES_PER_SKETCH_BYTE * sketch_bytes + max(allowance, _MIN_BUFFER_BYTES)
