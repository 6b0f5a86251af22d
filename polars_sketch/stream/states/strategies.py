"""Which way a piece's rows take to their sketches. All of those choices are made here, and none changes a result.

The choices come in this order:

    Route   When                                                 Chosen by
    Live    Its active groups are few, and have many rows each   `live_window`
    Sieved  It is not live, and the kind has a sieve             The kind
    Binned  It has to wait, and each bin gets several rows       `is_binned_at_once`; otherwise the fold bins it
    Alone   At the fold, there is one group, and it is long      `goes_in_alone`

docs/architecture.md has the gains.
"""

from polars_sketch.core.cache_size import core_cache_bytes
from polars_sketch.stream.states.state import GroupedInput

# Live sketches are hit at random. Beyond twice a core's own cache, sorting the rows into their groups is faster.
_LIVE_CACHES = 2
_ROWS_TO_GO_LIVE = 1 << 17  # A shorter update would not repay merging the live sketches in at its end.
_ROWS_A_LIVE_SKETCH = 256  # In each thread. With fewer, setting one up costs more than it saves.
_ROWS_A_PASSING_SKETCH = 4096  # Sorted rows are cheap to bin, so a group that soon ends needs more of them to gain.

SIEVED_GROUPS = 1 << 16  # Large groups tend to come early, and only they gain from a sieve.

_BYTES_TO_GO_ALONE = 1 << 19  # For a shorter piece, the call costs more than copying it would.
_SKETCH_SIZES_TO_GO_ALONE = 16  # Each piece that goes in alone rewrites the whole sketch.

_GROUPS_WITH_OWN_BINS = 1 << 15  # Writing to more places at once overflows the cache, so then groups share bins.
_SHARED_BIN_BITS = 8
_ROWS_TO_BIN = 1 << 13  # For fewer, the call costs more than the sorting.
_ROWS_A_BIN = 8  # With fewer, a piece's offsets would outweigh its rows.

# A fold costs time for every group, so rows may wait until they have this many bytes for each.
_WAITING_A_GROUP = 8192
# With many groups that would be too much memory. The cap is a fixed amount, and room for a few rows of each group.
_CAP_BASE, _CAP_A_GROUP = 1 << 26, 160
_LEAST_WAITING = 1 << 20
_WAITING_A_SKETCH_BYTE = 2  # A fold rewrites the sketches. With this much more, that costs a row constant time.


def thread_local_bytes() -> int:
    """What one thread's live sketches may take."""
    return _LIVE_CACHES * core_cache_bytes()


def live_window(feed: GroupedInput, room: int, threads: int) -> range | None:
    """The groups that need live sketches for these rows, of `room` at most. None if the rows should wait."""
    if not room or feed.expected_rows < _ROWS_TO_GO_LIVE:
        return None
    if feed.group_count <= room and feed.expected_rows >= _ROWS_A_LIVE_SKETCH * threads * feed.group_count:
        return range(feed.group_count)
    active = feed.active_groups()
    if len(active) <= room and len(feed.numbers) >= _ROWS_A_PASSING_SKETCH * len(active):
        return active
    return None


def goes_in_alone(piece_bytes: int, sketch_bytes: int, groups: int) -> bool:
    """Whether a piece is folded in by itself, which spares joining it to the others."""
    return groups == 1 and piece_bytes > max(_SKETCH_SIZES_TO_GO_ALONE * sketch_bytes, _BYTES_TO_GO_ALONE)


def is_binned_at_once(rows: int, groups: int) -> bool:
    """Whether a piece is binned now, while it is in the cache."""
    return rows > max(_ROWS_TO_BIN, _ROWS_A_BIN * (groups >> bin_shift(groups)))


def bin_shift(groups: int) -> int:
    """A group's bin is its number, shifted right by this."""
    return (groups - 1).bit_length() - _SHARED_BIN_BITS if groups > _GROUPS_WITH_OWN_BINS else 0


def is_time_to_fold(waiting_bytes: int, sketch_bytes: int, groups: int) -> bool:
    allowance = min(_WAITING_A_GROUP * groups, _CAP_BASE + _CAP_A_GROUP * groups)
    return waiting_bytes > _WAITING_A_SKETCH_BYTE * sketch_bytes + max(allowance, _LEAST_WAITING)
