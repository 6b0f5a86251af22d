"""Binary max-heaps of int64, stored in the first `count` elements of an array."""

from polars_sketch.core.jit import IntsOut, inline


@inline
def sift_down(heap: IntsOut, count: int, index: int, value: int) -> None:
    """Replace `heap[index]` by `value`, and move it down to restore the heap order."""
    while 2 * index + 1 < count:
        child = 2 * index + 1
        if child + 1 < count and heap[child + 1] > heap[child]:
            child += 1
        if heap[child] <= value:
            break
        heap[index] = heap[child]
        index = child
    heap[index] = value


@inline
def push(heap: IntsOut, count: int, value: int) -> int:
    """Add `value`, and return the new count."""
    index = count
    while index > 0 and heap[(index - 1) >> 1] < value:
        heap[index] = heap[(index - 1) >> 1]
        index = (index - 1) >> 1
    heap[index] = value
    return count + 1


@inline
def push_and_pop(heap: IntsOut, count: int, value: int) -> int:
    """Add `value`, then remove and return the largest value, which may be `value` itself."""
    if count == 0 or value >= heap[0]:
        return value
    largest = heap[0]
    sift_down(heap, count, 0, value)
    return largest


@inline
def heapify(heap: IntsOut, count: int) -> None:
    """Rearrange the first `count` values into a heap."""
    for i in range(count // 2 - 1, -1, -1):
        sift_down(heap, count, i, heap[i])


@inline
def heap_sort(values: IntsOut, count: int) -> None:
    """Sort the first `count` values in ascending order."""
    heapify(values, count)
    for last in range(count - 1, 0, -1):
        value, values[last] = values[last], values[0]
        sift_down(values, last, 0, value)
