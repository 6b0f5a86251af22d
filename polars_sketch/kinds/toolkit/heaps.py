"""Binary heaps of int64 with the largest on top, in the first `count` places of an array."""

from polars_sketch.core.jit import IntsOut, inline


@inline
def sift_down(heap: IntsOut, count: int, at: int, value: int) -> None:
    """Put `value` in place of `heap[at]`."""
    while 2 * at + 1 < count:
        child = 2 * at + 1
        if child + 1 < count and heap[child + 1] > heap[child]:
            child += 1
        if heap[child] <= value:
            break
        heap[at] = heap[child]
        at = child
    heap[at] = value


@inline
def push(heap: IntsOut, count: int, value: int) -> int:
    """Add `value`. Returns the new count."""
    at = count
    while at > 0 and heap[(at - 1) >> 1] < value:
        heap[at] = heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    heap[at] = value
    return count + 1


@inline
def push_and_pop(heap: IntsOut, count: int, value: int) -> int:
    """Add `value`, and take out the largest, which may be `value` itself."""
    if count == 0 or value >= heap[0]:
        return value
    largest = heap[0]
    sift_down(heap, count, 0, value)
    return largest


@inline
def heapify(heap: IntsOut, count: int) -> None:
    for at in range(count // 2 - 1, -1, -1):
        sift_down(heap, count, at, heap[at])


@inline
def heap_sort(pool: IntsOut, count: int) -> None:
    heapify(pool, count)
    for last in range(count - 1, 0, -1):
        value, pool[last] = pool[last], pool[0]
        sift_down(pool, last, 0, value)
