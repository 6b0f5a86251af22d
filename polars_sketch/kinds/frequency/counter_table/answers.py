"""Kernels that read frequencies and join sizes off the counters. Pairs are exact, and need no counters."""

from polars_sketch.core.jit import Floats, FloatsOut, IntRowsOut, Ints, helper, i64, inline, kernel
from polars_sketch.kinds.contract import SketchArrays
from polars_sketch.kinds.frequency.counter_table.body import add_body, counter_at, pairs_of, place_of
from polars_sketch.kinds.toolkit.envelope import body_at
from polars_sketch.kinds.toolkit.sorting import count_below


@inline
def _insert_sorted(values: FloatsOut, count: int, value: float) -> None:
    while count and values[count - 1] > value:
        values[count] = values[count - 1]
        count -= 1
    values[count] = value


@inline
def _median(ascending: Floats, count: int) -> float:
    return (ascending[(count - 1) // 2] + ascending[count // 2]) / 2


@kernel
def frequencies(
    sketches: SketchArrays, signed: bool, which: Ints, hashes: Ints, votes: FloatsOut, out: FloatsOut
) -> None:
    """Write how often each hash occurred in the sketch that `which` names: the median or the least of its counters.

    `votes` is room for a number for each row of counters.
    """
    for at in range(len(which)):
        body, header = body_at(sketches, which[at]), sketches.headers[which[at]]
        if not header.dense:
            pairs = pairs_of(body)
            found = 2 * count_below(pairs[::2], hashes[at])
            out[at] = pairs[found + 1] if found < len(pairs) and pairs[found] == hashes[at] else 0
            continue
        step = (len(body) - 8) // (header.k * header.extra)
        for row in range(header.extra):
            place, sign = place_of(hashes[at], row, i64(header.k), signed)
            _insert_sorted(votes, row, float(sign * counter_at(body, step, place)))
        out[at] = _median(votes, header.extra) if signed else votes[0]


@helper
def _join_pairs(left: Ints, right: Ints) -> float:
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
    sketches: SketchArrays, others: SketchArrays, counters: IntRowsOut, votes: FloatsOut, out: FloatsOut
) -> None:
    """Write each pair's join size: exact for two lists, and else the median over the rows of the counters' products.

    The two have the same width and depth. `counters` is room for the counters of both, and `votes` for a number a row.
    """
    for pair in range(len(sketches.sizes)):
        left, right = body_at(sketches, pair), body_at(others, pair)
        width, depth = sketches.headers[pair].k, sketches.headers[pair].extra
        if not sketches.headers[pair].dense and not others.headers[pair].dense:
            out[pair] = _join_pairs(pairs_of(left), pairs_of(right))
            continue
        for place in range(width * depth):
            counters[0, place] = counters[1, place] = 0
        add_body(counters[0], sketches.headers[pair], True, left)
        add_body(counters[1], others.headers[pair], True, right)
        for row in range(depth):
            product = 0.0
            for place in range(row * width, (row + 1) * width):
                product += float(counters[0, place]) * counters[1, place]
            _insert_sorted(votes, row, product)
        out[pair] = _median(votes, depth)
