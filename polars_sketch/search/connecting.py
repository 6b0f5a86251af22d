"""The kernels that connect each row to the candidates that it is a pair with.

A pair that is already connected is not checked. But a bucket of n similar rows would still take n^2 steps to see that
all are connected. So each member has a skip count: the number of members directly before it that are known to be in its
cluster.

With an index of blocks there are two complete ways to go through a row's candidates, and it is not known which is the
shorter. So they take turns, until one of them ends. Where blocks rule out little, their turns would only add work. So
they are paid from a credit, which grows by the work that they save, and by a small share of all other work.
"""

from polars_sketch.core.jit import IntsOut, UInt32s, UInt32sOut, helper, i64, inline, kernel
from polars_sketch.core.memory import scale_to
from polars_sketch.core.murmur import remix
from polars_sketch.search.blocks import Blocks, Probe, skip_ruled_out
from polars_sketch.search.candidates import Candidates
from polars_sketch.search.checking import BLOCK_CREDIT, WORK_DONE, Checker, similarity_if_pair
from polars_sketch.search.forest import are_connected, connect
from polars_sketch.search.scheduling import NO_ROW, WorkQueue, next_row

_RANGE_TURN, _BLOCK_TURN = 128, 1024  # The work of one turn. The ranges go first, and most rows need no second turn.
_NO_LIMIT = 1 << 62
_MIN_MISS_COST = 2  # The work of a candidate in another cluster, if the row has met it before.
_WORK_PER_CREDIT = 64  # Blocks that never save anything add one 64th to the work.


@inline
def _skip_same_cluster(
    members: UInt32s, skip_counts: UInt32sOut, checker: Checker, parents: IntsOut, row: int, start: int, top: int
) -> int:
    """Return the last member from `start` to `top` that is not in the row's cluster, or an index below `start` if none.

    The skip counts of the members that are passed over are increased. Clusters never split, so a skip count is valid
    whichever thread wrote it last.
    """
    stop = top
    while stop >= start and are_connected(parents, row, i64(members[stop])):
        stop -= 1 + skip_counts[stop]
        checker.counters[WORK_DONE] += 1
    while top > stop:
        skip_count = i64(skip_counts[top])
        if skip_count < top - stop - 1:
            skip_counts[top] = top - stop - 1
        top -= 1 + skip_count
    return stop


@inline
def _scan_range(
    work_queue: WorkQueue, checker: Checker, parents: IntsOut, row: int, start: int, top: int, max_misses: int
) -> int:
    """Connect a row to its pairs among the members from `top` down to `start`, until `max_misses` were not pairs.

    Return the member to go on with, which is below `start` if none is left.
    """
    members, misses = work_queue.candidates.members, 0
    while misses < max_misses:
        top = _skip_same_cluster(members, work_queue.skip_counts, checker, parents, row, start, top)
        if top < start:
            break
        if similarity_if_pair(checker, row, i64(members[top])):
            connect(parents, row, i64(members[top]))
        else:
            top, misses = top - 1, misses + 1
    return top


@kernel
def connect_pairs(work_queue: WorkQueue, checker: Checker, parents: IntsOut, stops_at_miss: bool) -> None:
    """Run one step: take rows from the queue, and connect each row to all candidates that it is a pair with.

    With `stops_at_miss`, leave each range of candidates at the first one that is not a pair, which may lose pairs.
    """
    candidates, row = work_queue.candidates, next_row(work_queue, checker)
    while row != NO_ROW:
        for at in range(candidates.offsets[row], candidates.offsets[row + 1]):
            start, top = candidates.starts[at], candidates.starts[at] + candidates.lengths[at] - 1
            _scan_range(work_queue, checker, parents, row, start, top, 1 if stops_at_miss else _NO_LIMIT)
        row = next_row(work_queue, checker)


@inline
def _take_block_turn(blocks: Blocks, probe: Probe, checker: Checker, parents: IntsOut, row: int, top: int) -> int:
    """Connect a row to its pairs among the blocks' members, from `top` down. Return the member to go on with."""
    counters, start = checker.counters, i64(blocks.starts[row])
    work_before = counters[WORK_DONE]
    while counters[WORK_DONE] < work_before + _BLOCK_TURN:
        top = _skip_same_cluster(blocks.members, blocks.skip_counts, checker, parents, row, start, top)
        if top < start:
            break
        member = skip_ruled_out(blocks, probe, counters, row, top)
        if member < top:
            top = member
        elif similarity_if_pair(checker, row, i64(blocks.members[top])):
            connect(parents, row, i64(blocks.members[top]))
        else:
            top -= 1
    counters[BLOCK_CREDIT] -= _WORK_PER_CREDIT * (counters[WORK_DONE] - work_before)
    return top


@helper
def _estimate_work_left(candidates: Candidates, parents: IntsOut, row: int, at: int, top: int) -> int:
    """Estimate the work of a row's candidates from the member `top` of the range `at` on.

    Those in the row's cluster cost nearly nothing. One random candidate stands for all, which is right on average.
    """
    length = total = max(top + 1 - candidates.starts[at], 0)
    for later_length in candidates.lengths[at + 1 : candidates.offsets[row + 1]]:
        total += later_length
    if total == 0:
        return 0
    position = scale_to(remix(row, 0), total)
    while position >= length:
        at, position, length = at + 1, position - length, i64(candidates.lengths[at + 1])
    other = i64(candidates.members[candidates.starts[at] + position])
    return 0 if are_connected(parents, row, other) else _MIN_MISS_COST * total


@inline
def _connect_in_turns(
    work_queue: WorkQueue, checker: Checker, parents: IntsOut, blocks: Blocks, probe: Probe, row: int
) -> None:
    """Connect a row to its pairs, going through its ranges and through the blocks in turns."""
    candidates, counters, block_top = work_queue.candidates, checker.counters, i64(blocks.stops[row]) - 1
    has_turns = counters[BLOCK_CREDIT] >= 0 and block_top >= blocks.starts[row]
    next_turn, end = counters[WORK_DONE] + _RANGE_TURN, candidates.offsets[row + 1]
    for at in range(candidates.offsets[row], end):
        start, top = candidates.starts[at], candidates.starts[at] + candidates.lengths[at] - 1
        while top >= start:
            top = _scan_range(work_queue, checker, parents, row, start, top, 1 if has_turns else _NO_LIMIT)
            if has_turns and counters[WORK_DONE] >= next_turn:
                block_top = _take_block_turn(blocks, probe, checker, parents, row, block_top)
                next_turn = counters[WORK_DONE] + _RANGE_TURN
                if block_top < blocks.starts[row]:
                    saved = _estimate_work_left(work_queue.candidates, parents, row, at, top)
                    counters[BLOCK_CREDIT] = min(counters[BLOCK_CREDIT] + _WORK_PER_CREDIT * saved, _NO_LIMIT)
                    return


@kernel
def connect_pairs_with_blocks(
    work_queue: WorkQueue, checker: Checker, parents: IntsOut, blocks: Blocks, probe: Probe
) -> None:
    """Like `connect_pairs`, but leave a row as soon as either its ranges or the blocks have no candidate left."""
    row = next_row(work_queue, checker)
    while row != NO_ROW:
        work_before = checker.counters[WORK_DONE]
        _connect_in_turns(work_queue, checker, parents, blocks, probe, row)
        checker.counters[BLOCK_CREDIT] += checker.counters[WORK_DONE] - work_before
        row = next_row(work_queue, checker)
