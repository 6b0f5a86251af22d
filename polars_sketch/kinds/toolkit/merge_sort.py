"""A merge sort for any int64 values, including duplicates, with no branches that depend on the values."""

from polars_sketch.core.jit import Ints, IntsOut, helper, inline, u64
from polars_sketch.core.memory import stack_ints
from polars_sketch.kinds.toolkit.ranks import LANES, sort_by_rank

_BLOCK_SIZE = 48  # The maximum length of the initial runs, which are sorted by rank and then merged.
_BLOCK_CAPACITY = _BLOCK_SIZE + LANES
_INT_MIN = -(2**63)


@helper
def _sort_block(values: Ints, start: int, stop: int, out: IntsOut) -> None:
    """Sort at most `_BLOCK_SIZE` values into the same positions of `out`, which may be `values` itself."""
    block, ranked, count = stack_ints(_BLOCK_CAPACITY), stack_ints(_BLOCK_CAPACITY), stop - start
    for i in range(count):
        block[i] = values[u64(start + i)]
    sort_by_rank(block, count, ranked, _INT_MIN)
    previous = _INT_MIN
    for i in range(count):
        previous = out[u64(start + i)] = max(ranked[i], previous)  # A gap is a duplicate of the previous value.


@inline
def _merge(values: Ints, start: int, middle: int, stop: int, out: IntsOut) -> None:
    """Merge the sorted runs `values[start:middle]` and `values[middle:stop]` into `out[start:stop]`."""
    left, right, at = start, middle, start
    while left < middle and right < stop:
        a, b = values[left], values[right]
        out[at] = min(a, b)
        left, right, at = left + (a <= b), right + (a > b), at + 1
    remaining = left if left < middle else right
    while at < stop:
        out[at] = values[remaining]
        at, remaining = at + 1, remaining + 1


@helper
def sort(values: IntsOut, count: int, scratch: IntsOut) -> None:
    """Sort the first `count` values in place. `scratch` must be at least that long."""
    passes = 0
    while _BLOCK_SIZE << passes < count:
        passes += 1
    width = (count + (1 << passes) - 1) >> passes
    source, destination = (scratch, values) if passes & 1 else (values, scratch)
    for start in range(0, count, max(width, 1)):
        _sort_block(values, start, min(start + width, count), source)
    for _ in range(passes):
        for start in range(0, count, 2 * width):
            _merge(source, start, min(start + width, count), min(start + 2 * width, count), destination)
        source, destination, width = destination, source, 2 * width


@helper
def merge_in(values: IntsOut, count: int, new_values: Ints, new_count: int) -> None:
    """Merge the first `new_count` of `new_values` into the first `count` of `values`, in place. Both must be sorted."""
    left, right = count - 1, new_count - 1
    while left >= 0 and right >= 0:
        a, b = values[left], new_values[right]
        values[left + right + 1] = max(a, b)
        left, right = left - (a > b), right - (a <= b)
    while right >= 0:
        values[right] = new_values[right]
        right -= 1
