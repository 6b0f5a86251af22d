"""When a sketch turns from sparse to dense, for every kind that has both forms.

A sparse sketch lists its distinct values, and is exact. A dense one is a fixed array, such as registers or bits. A
result is dense if any of its inputs is, or if it would list more values than its limit.

A kind passes in the steps that depend on its format, as helpers that take a `Group` and the kind's own `scratch`:

    list_values     Lists the group's distinct values in the scratch. Returns their number, or DENSE beyond the limit.
    fill            Makes the dense form of the whole group in the scratch.
    fewest_values   After `fill`: a number that the distinct values are sure to reach.

The kind then writes the form that is left in the scratch. With our own header, it also sets the target's `dense`.
"""

from typing import Any, NamedTuple

from polars_sketch.core.jit import IntRowsOut, Ints, UInt32s, helper, inline, u64
from polars_sketch.kinds.contract import SketchArrays
from polars_sketch.kinds.toolkit.envelope import body_at, words_at
from polars_sketch.kinds.toolkit.sorting import NO_THRESHOLD, ascends, pool_capacity, sort_distinct

DENSE = -1  # In place of a count of listed values.


class Group(NamedTuple):
    """What goes into one result: some rows of the priors, and then some tokens."""

    output_header: Any
    input_sketches: SketchArrays
    rows: range
    tokens: Any
    limit: int  # The most values that the sparse form may list.


@inline
def list_or_fill(group: Group, scratch: Any, list_values: Any, fill_dense: Any) -> int:
    """Leave the result in the scratch, and return how many values it lists, or DENSE. This tries the list first."""
    count = DENSE if has_dense_input(group) else list_values(group, scratch)
    if count == DENSE:
        fill_dense(group, scratch)
    return count


@inline
def fill_or_list(group: Group, scratch: Any, list_values: Any, fill_dense: Any, min_distinct: Any) -> int:
    """The same, for a dense form that is cheap to fill. It mostly shows that there are too many values to sort them."""
    is_dense = has_dense_input(group)
    if is_dense or max_distinct(group) > group.limit:
        fill_dense(group, scratch)
        if is_dense or min_distinct(group, scratch) > group.limit:
            return DENSE
    return list_values(group, scratch)


@inline
def has_dense_input(group: Group) -> bool:
    any_dense = False
    for row in group.rows:
        any_dense |= group.input_sketches.headers[row].dense
    return any_dense


@inline
def max_distinct(group: Group) -> int:
    """How many values the group would list if none of them repeated."""
    total = len(group.tokens)
    for row in group.rows:
        total += group.input_sketches.headers[row].entries
    return total


@helper
def add_to_pool(buffers: IntRowsOut, count: int, limit: int, values: Ints | UInt32s) -> int:
    """Add the values that are not 0 to the `count` in the pool of a `sort_buffers_for`.

    Returns the new count, which may include repeats. It is DENSE, and stays so, once over `limit` values are distinct.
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
    """Finish after `add_to_pool`: the number of distinct values, which are now sorted, or DENSE."""
    if count > 0:
        count = sort_distinct(buffers, count)
    return count if count <= limit else DENSE


@inline
def check_hashes(sketches: SketchArrays, row: int, limit: int) -> bool:
    """Whether a sparse body is as `list_hashes` leaves it. This also sets the header's `entries`."""
    hashes = words_at(sketches, row)
    sketches.headers[row].entries = len(hashes)
    return len(body_at(sketches, row)) == 8 * len(hashes) and len(hashes) <= limit and ascends(hashes, NO_THRESHOLD)


@inline
def list_hashes(group: Group, scratch: Any) -> int:
    """`list_values` for a kind whose sparse body, after our header, is its sorted tokens. It uses `scratch.work`."""
    count = 0
    for row in group.rows:
        count = add_to_pool(scratch.buffers, count, group.limit, words_at(group.input_sketches, row))
    return finish_pool(scratch.buffers, add_to_pool(scratch.buffers, count, group.limit, group.tokens), group.limit)
