"""Sorting any int64, repeats included, without branches that depend on the values."""

from polars_sketch.core.jit import Ints, IntsOut, helper, inline, u64
from polars_sketch.core.memory import stack_ints
from polars_sketch.kinds.toolkit.ranks import LANES, place_by_rank

_BLOCK = 48  # The longest run that is sorted by rank, before runs are merged.
_BLOCK_ROOM = _BLOCK + LANES
_LEAST = -(2**63)


@helper
def _sort_block(values: Ints, start: int, stop: int, out: IntsOut) -> None:
    """Sort `_BLOCK` values at most into the same places of `out`, which may be `values` itself."""
    own, placed, count = stack_ints(_BLOCK_ROOM), stack_ints(_BLOCK_ROOM), stop - start
    for at in range(count):
        own[at] = values[u64(start + at)]
    place_by_rank(own, count, placed, _LEAST)
    previous = _LEAST
    for at in range(count):
        previous = out[u64(start + at)] = max(placed[at], previous)  # A gap stands for a repeat of the value before.


@inline
def _merge(values: Ints, start: int, middle: int, stop: int, out: IntsOut) -> None:
    left, right, at = start, middle, start
    while left < middle and right < stop:
        a, b = values[left], values[right]
        out[at] = min(a, b)
        left, right, at = left + (a <= b), right + (a > b), at + 1
    rest = left if left < middle else right
    while at < stop:
        out[at] = values[rest]
        at, rest = at + 1, rest + 1


@helper
def sort(values: IntsOut, count: int, spare: IntsOut) -> None:
    """Sort the first `count` values."""
    passes = 0
    while _BLOCK << passes < count:
        passes += 1
    width = (count + (1 << passes) - 1) >> passes
    source, target = (spare, values) if passes & 1 else (values, spare)
    for start in range(0, count, max(width, 1)):
        _sort_block(values, start, min(start + width, count), source)
    for _ in range(passes):
        for start in range(0, count, 2 * width):
            _merge(source, start, min(start + width, count), min(start + 2 * width, count), target)
        source, target, width = target, source, 2 * width


@helper
def merge_in(values: IntsOut, count: int, more: Ints, more_count: int) -> None:
    """Merge sorted values into the sorted first `count`, from the back."""
    left, right = count - 1, more_count - 1
    while left >= 0 and right >= 0:
        a, b = values[left], more[right]
        values[left + right + 1] = max(a, b)
        left, right = left - (a > b), right - (a <= b)
    while right >= 0:
        values[right] = more[right]
        right -= 1
