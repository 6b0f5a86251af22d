"""The switch from sparse to dense, for every kind that has both forms.

A sparse sketch lists its distinct values, and is exact. A dense sketch is a fixed array, such as registers or bits. A
result is dense if any of its input sketches is dense, or if it would list more values than its limit.

A kind passes in the steps that depend on its format. Each is a helper that takes a `Group` and the kind's `scratch`:

- `list_values` lists the group's distinct values in the scratch, and returns their number, or DENSE above the limit.
- `fill_dense` builds the dense form of the whole group in the scratch.
- `min_distinct` is called after `fill_dense`, and returns a lower bound on the number of distinct values.

The kind then serializes the form that is left in the scratch. An `EnvelopedKind` also sets `dense` in the output
header.
"""

from typing import Any, NamedTuple

from polars_sketch.core.jit import IntRowsOut, Ints, UInt32s, helper, inline, u64
from polars_sketch.kinds.contract import SketchArrays
from polars_sketch.kinds.toolkit.envelope import body_at, words_at
from polars_sketch.kinds.toolkit.sorting import NO_THRESHOLD, ascends, pool_capacity, sort_distinct

DENSE = -1  # Returned instead of a count of listed values when the result is dense.


class Group(NamedTuple):
    """The input for one result: the `rows` of `input_sketches`, followed by `tokens`."""

    output_header: Any
    input_sketches: SketchArrays
    rows: range
    tokens: Any
    limit: int  # The maximum number of values that the sparse form may list.


@inline
def list_or_fill(group: Group, scratch: Any, list_values: Any, fill_dense: Any) -> int:
    """Build the group's result in the scratch, trying the sparse form first. Return the number of values, or DENSE."""
    count = DENSE if has_dense_input(group) else list_values(group, scratch)
    if count == DENSE:
        fill_dense(group, scratch)
    return count


@inline
def fill_or_list(group: Group, scratch: Any, list_values: Any, fill_dense: Any, min_distinct: Any) -> int:
    """Build the group's result like `list_or_fill`, but try the dense form first if the group may exceed the limit.

    This suits a dense form that is cheap to fill. It usually proves that the limit is exceeded, which saves the sort.
    """
    is_dense = has_dense_input(group)
    if is_dense or max_distinct(group) > group.limit:
        fill_dense(group, scratch)
        if is_dense or min_distinct(group, scratch) > group.limit:
            return DENSE
    return list_values(group, scratch)


@inline
def has_dense_input(group: Group) -> bool:
    """Return whether any of the group's input sketches is dense."""
    any_dense = False
    for row in group.rows:
        any_dense |= group.input_sketches.headers[row].dense
    return any_dense


@inline
def max_distinct(group: Group) -> int:
    """Return how many values the group would list if it had no duplicates."""
    total = len(group.tokens)
    for row in group.rows:
        total += group.input_sketches.headers[row].entries
    return total


@helper
def add_to_pool(buffers: IntRowsOut, count: int, limit: int, values: Ints | UInt32s) -> int:
    """Add the non-zero values to a pool (see `sorting.py`) that holds `count` values.

    Returns the new count, which may include duplicates. Once a sort finds more than `limit` distinct values, this and
    all later calls return DENSE.
    """
    if count == DENSE:
        return DENSE
    capacity = pool_capacity(buffers, limit)
    for i in range(len(values)):
        buffers[0, u64(count)] = values[i]
        count += values[i] != 0
        if count == capacity:
            count = sort_distinct(buffers, count)
            if count > limit:
                return DENSE
    return count


@helper
def finish_pool(buffers: IntRowsOut, count: int, limit: int) -> int:
    """Sort the pool after the last `add_to_pool`. Return the number of distinct values, or DENSE above `limit`."""
    if count > 0:
        count = sort_distinct(buffers, count)
    return count if count <= limit else DENSE


@inline
def check_hashes(sketches: SketchArrays, row: int, limit: int) -> bool:
    """Return whether a sparse body is a valid result of `list_hashes`. Also set the header's `entries`."""
    hashes = words_at(sketches, row)
    sketches.headers[row].entries = len(hashes)
    return len(body_at(sketches, row)) == 8 * len(hashes) and len(hashes) <= limit and ascends(hashes, NO_THRESHOLD)


@inline
def list_hashes(group: Group, scratch: Any) -> int:
    """Implement `list_values` for an `EnvelopedKind` whose sparse body is its sorted tokens. Uses `scratch.buffers`."""
    count = 0
    for row in group.rows:
        count = add_to_pool(scratch.buffers, count, group.limit, words_at(group.input_sketches, row))
    return finish_pool(scratch.buffers, add_to_pool(scratch.buffers, count, group.limit, group.tokens), group.limit)
