"""Kernels that estimate frequencies and join sizes. A sparse sketch stores exact counts, and has no counters."""

from polars_sketch.core.jit import Floats, FloatsOut, IntRowsOut, Ints, helper, i64, inline, kernel
from polars_sketch.kinds.contract import SketchArrays
from polars_sketch.kinds.frequency.counter_table.body import add_body, counter_at, counter_for, pairs_of
from polars_sketch.kinds.toolkit.envelope import body_at
from polars_sketch.kinds.toolkit.sorting import count_below


@inline
def _insert_sorted(values: FloatsOut, count: int, value: float) -> None:
    """Insert `value` among the first `count` values, keeping them sorted."""
    while count and values[count - 1] > value:
        values[count] = values[count - 1]
        count -= 1
    values[count] = value


@inline
def _median(ascending: Floats, count: int) -> float:
    return (ascending[(count - 1) // 2] + ascending[count // 2]) / 2


@kernel
def frequencies(
    sketches: SketchArrays, signed: bool, sketch_indices: Ints, hashes: Ints, row_estimates: FloatsOut, out: FloatsOut
) -> None:
    """Write how often each hash occurred in its sketch: the median of its counters if `signed`, else their minimum.

    `row_estimates` is scratch space for one number for each row of counters.
    """
    for i in range(len(sketch_indices)):
        body, header = body_at(sketches, sketch_indices[i]), sketches.headers[sketch_indices[i]]
        if not header.dense:
            pairs = pairs_of(body)
            pair_index = 2 * count_below(pairs[::2], hashes[i])
            out[i] = pairs[pair_index + 1] if pair_index < len(pairs) and pairs[pair_index] == hashes[i] else 0
            continue
        counter_size = (len(body) - 8) // (header.k * header.extra)
        for row in range(header.extra):
            counter_index, sign = counter_for(hashes[i], row, i64(header.k), signed)
            _insert_sorted(row_estimates, row, float(sign * counter_at(body, counter_size, counter_index)))
        out[i] = _median(row_estimates, header.extra) if signed else row_estimates[0]


@helper
def _join_pairs(left: Ints, right: Ints) -> float:
    """Return the exact join size of two sorted lists of (hash, count) pairs."""
    total, i, j = 0.0, 0, 0
    while i < len(left) and j < len(right):
        a, b = left[i], right[j]
        if a == b:
            total += float(left[i + 1]) * right[j + 1]
        i += 2 * (a <= b)
        j += 2 * (b <= a)
    return total


@kernel
def join_sizes(
    left_sketches: SketchArrays,
    right_sketches: SketchArrays,
    counters: IntRowsOut,
    row_estimates: FloatsOut,
    out: FloatsOut,
) -> None:
    """Write each pair's join size: exact if both are sparse, and otherwise the median of the rows' dot products.

    Both sketches of a pair have the same width and depth. `counters` is scratch space for the counters of both, and
    `row_estimates` for one number for each row.
    """
    for pair in range(len(left_sketches.sizes)):
        left, right = body_at(left_sketches, pair), body_at(right_sketches, pair)
        width, depth = left_sketches.headers[pair].k, left_sketches.headers[pair].extra
        if not left_sketches.headers[pair].dense and not right_sketches.headers[pair].dense:
            out[pair] = _join_pairs(pairs_of(left), pairs_of(right))
            continue
        for i in range(width * depth):
            counters[0, i] = counters[1, i] = 0
        add_body(counters[0], left_sketches.headers[pair], True, left)
        add_body(counters[1], right_sketches.headers[pair], True, right)
        for row in range(depth):
            product = 0.0
            for i in range(row * width, (row + 1) * width):
                product += float(counters[0, i]) * counters[1, i]
            _insert_sorted(row_estimates, row, product)
        out[pair] = _median(row_estimates, depth)
