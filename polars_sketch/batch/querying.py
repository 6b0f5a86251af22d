"""Running a query on a column of sketches of any kinds. The result in the row of a null is arbitrary.

`query` is the name of the public function, for error messages. `interface` is the class in `kinds/interfaces.py` that a
kind must inherit from to support the query. `run_query` runs the query on sketches of one kind.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from polars_sketch.batch.compatibility import check_comparable, key_selectable_kinds, unify_headers_for_comparison
from polars_sketch.batch.reading import cumulative_cost_of, read, task_slices
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Bytes, Flags, Floats, IntRows, IntRowsOut, Ints, kernel
from polars_sketch.core.memory import bytes_at
from polars_sketch.core.murmur import digest, to_hash
from polars_sketch.core.spans import NULL, Rows, Spans, group_sums, offsets_of
from polars_sketch.core.threads import TASK_BYTES, rows_in, run_all, weighted_slices
from polars_sketch.core.tokens import ADDRESS, HASH, SHAPE, shape_of, value_size
from polars_sketch.kinds.contract import NO_KIND, Headers, HeadersOut, Kind, Sketches, select_headers
from polars_sketch.kinds.interfaces import ComparesDistributions, CountsDistinct, SetAlgebra
from polars_sketch.kinds.registry import KINDS, split_by_kind
from polars_sketch.kinds.toolkit.pairs import interleave

K = TypeVar("K", bound=Kind)
_SAMPLE_SIZE = 1024


def require_interface(headers: Headers, query: str, interface: type[Kind]) -> None:
    """Raise unless every kind in the headers supports the query."""
    for kind, _ in split_by_kind(headers):
        if not isinstance(kind, interface):
            supported_names = ", ".join(other.name for other in KINDS.values() if isinstance(other, interface))
            raise SketchError(f"{kind.name} sketches cannot answer {query}(); the kinds that can: {supported_names}")


def split_for_query(
    headers: Headers, query: str, interface: type[K], only: Flags | None = None
) -> Iterator[tuple[K, Rows]]:
    """Yield each kind with its rows, after checking that all kinds support the query.

    Only the rows that `only` marks are included. By default these are the sketches that are not empty.
    """
    require_interface(headers, query, interface)
    for kind, rows in split_by_kind(headers, ~headers["empty"] if only is None else only):
        assert isinstance(kind, interface)
        yield kind, rows


def query_each(
    spans: Spans, query: str, interface: type[K], run_query: Callable[[K, Sketches], Any], like: Any = 0.0
) -> NDArray[Any]:
    """Run a query on each sketch. An empty sketch gives zeros.

    `like` has the shape and dtype of one sketch's result. The last axis of the returned array is the row.
    """
    # If a sample shows that many rows point to the same sketch, query each distinct sketch only once.
    sample = spans.addresses[:: len(spans) // _SAMPLE_SIZE + 1]
    if len(spans) > _SAMPLE_SIZE and 2 * len(np.unique(sample)) < len(sample):
        first_rows, sketch_indices = deduplicate_by_address(spans)
        if len(first_rows) < len(spans):
            return query_each(spans[first_rows], query, interface, run_query, like).take(sketch_indices, axis=-1)
    results = np.zeros((*np.shape(like), len(spans)), np.asarray(like).dtype)

    def query_task(task_rows: slice) -> None:
        sketches = read(spans[task_rows], interface)
        for kind, rows in split_for_query(sketches.headers, query, interface):
            results[..., task_rows][..., rows] = run_query(kind, sketches[rows])

    run_all(query_task, task_slices(spans))
    return results


def estimate(spans: Spans) -> Floats:
    """Return each sketch's estimated distinct count."""
    return query_each(spans, "estimate", CountsDistinct, lambda kind, sketches: kind.estimate(sketches))


def look_up(
    spans: Spans,
    count: int,
    query: str,
    interface: type[K],
    run_query: Callable[[K, Sketches, Ints, Rows], Any],
    like: Any = 0.0,
    read_single: Callable[[Spans, type[Kind]], Sketches] = read,
) -> NDArray[Any]:
    """Run a query that looks up `count` values, each in its row's sketch, or all in a single sketch.

    This calls `run_query(kind, sketches, sketch_indices, rows)`, where `sketch_indices` gives the sketch for each of
    the `rows`. A sketch that many rows point to is validated only once. `like` is as for `query_each`.
    """
    results = np.zeros((*np.shape(like), count), np.asarray(like).dtype)
    if (
        not count
        or len(spans) == 1
        or ((spans.addresses == spans.addresses[0]) & (spans.sizes == spans.sizes[0])).all()
    ):
        sketches = read_single(spans[:1], interface)
        for kind, _ in split_for_query(sketches.headers, query, interface):
            results[...] = run_query(kind, sketches, np.zeros(count, np.int64), slice(None))
        return results
    first_rows, sketch_indices = deduplicate_by_address(spans)
    sketches = read(spans[first_rows], interface)
    for kind, kind_rows in split_for_query(sketches.headers, query, interface):
        kind_indices = np.arange(len(sketches))[kind_rows]
        index_in_kind = np.full(len(sketches), -1)
        index_in_kind[kind_indices] = np.arange(len(kind_indices))
        rows = index_in_kind[sketch_indices] >= 0
        results[..., rows] = run_query(kind, sketches[kind_rows], index_in_kind[sketch_indices[rows]], rows)
    return results


def deduplicate_by_address(spans: Spans) -> tuple[Ints, Ints]:
    """Return the first row of each distinct sketch, and for each row the index of its sketch among those.

    After a join or `over`, many rows point to the same bytes.
    """
    _, first_rows, sketch_indices = np.unique(
        spans.addresses * (spans.sizes != NULL), return_index=True, return_inverse=True
    )
    if not np.array_equal(spans.sizes[first_rows][sketch_indices], spans.sizes):
        first_rows = sketch_indices = np.arange(len(spans))
    return first_rows, sketch_indices


def value_tokens(sketches: Sketches, sketch_indices: Ints, values: Spans, tags: Bytes) -> IntRows:
    """Return a VALUE token for each value, hashed with the seed of its sketch. A null becomes an empty value."""
    tokens = np.column_stack([sketch_indices, values.addresses, shape_of(np.maximum(values.sizes, 0), tags)])
    _hash_with_sketch_seed(sketches.headers, tokens)
    return tokens


@kernel
def _hash_with_sketch_seed(headers: Headers, tokens: IntRowsOut) -> None:
    """Replace the sketch index in each token's HASH column by the value's hash under that sketch's seed."""
    for row in range(len(tokens)):
        value = bytes_at(tokens[row, ADDRESS], value_size(tokens[row, SHAPE]))
        tokens[row, HASH] = to_hash(digest(value, headers[tokens[row, HASH]].seed)[0])


def in_row_order(
    count: int, lists: list[tuple[Rows, Ints, NDArray[Any]]], empty_elements: NDArray[Any]
) -> tuple[Any, Ints]:
    """Combine list results that were computed kind by kind. Return the elements in row order, and their offsets.

    `lists` has a tuple for each kind: its rows, the length of each row's list, and the elements. `empty_elements` is
    returned if there are no kinds.
    """
    lengths = np.zeros(count, np.int64)
    for rows, kind_lengths, _ in lists:
        lengths[rows] = kind_lengths
    if len(lists) <= 1:
        return lists[0][2] if lists else empty_elements, offsets_of(lengths)
    element_rows = np.concatenate([np.repeat(np.arange(count)[rows], kind_lengths) for rows, kind_lengths, _ in lists])
    return np.concatenate([elements for *_, elements in lists])[np.argsort(element_rows, kind="stable")], offsets_of(
        lengths
    )


def both_present(left: Spans, right: Spans) -> Flags:
    """Return the rows in which neither side is null."""
    return (left.sizes != NULL) & (right.sizes != NULL)


def intersect(spans: Spans, group_offsets: Ints, query: str) -> Spans:
    """Intersect each group of sketches. Nulls are skipped, and a group of only nulls gives null."""

    def intersect_task(task_groups: slice) -> Spans:
        rows, task_offsets = rows_in(group_offsets, task_groups)
        sketches, combined = read(spans[rows], SetAlgebra), Spans.nulls(len(task_offsets) - 1)
        require_interface(sketches.headers, query, SetAlgebra)
        output_headers = unify_headers_for_comparison(sketches, task_offsets)
        for kind, kind_groups in split_for_query(output_headers, query, SetAlgebra, output_headers["kind"] != NO_KIND):
            is_of_kind = sketches.headers["kind"] == kind.code
            kind_offsets = offsets_of(group_sums(is_of_kind, task_offsets)[kind_groups])
            combined = combined.replace(
                kind_groups,
                kind.intersection(select_headers(output_headers, kind_groups), sketches[is_of_kind], kind_offsets),
            )
        return combined

    return Spans.concat(run_all(intersect_task, weighted_slices(cumulative_cost_of(spans)[group_offsets], TASK_BYTES)))


def combine(
    left: Spans,
    right: Spans,
    query: str,
    interface: type[K],
    run_query: Callable[[K, HeadersOut, Sketches, Sketches], Spans],
) -> Spans:
    """Run a set operation that gives a sketch for each pair. A pair with a null gives null."""

    def combine_task(task_rows: slice) -> Spans:
        output_headers, left_sketches, right_sketches = _read_pairs(left[task_rows], right[task_rows], query, interface)
        combined = Spans.nulls(len(left_sketches))
        for kind, rows in split_for_query(
            output_headers, query, interface, both_present(left_sketches.spans, right_sketches.spans)
        ):
            combined = combined.replace(
                rows, run_query(kind, select_headers(output_headers, rows), left_sketches[rows], right_sketches[rows])
            )
        return combined

    return Spans.concat(run_all(combine_task, task_slices(left, right)))


def compare(
    left: Spans,
    right: Spans,
    query: str,
    interface: type[K],
    run_query: Callable[[K, HeadersOut, Sketches, Sketches], Any],
    width: int = 1,
) -> NDArray[np.float64]:
    """Run a query that gives `width` numbers for each pair. A pair with an empty sketch gives zeros."""
    results = np.zeros((width, len(left)))

    def compare_task(task_rows: slice) -> None:
        output_headers, left_sketches, right_sketches = _read_pairs(left[task_rows], right[task_rows], query, interface)
        both_nonempty = (
            ~left_sketches.headers["empty"]
            & ~right_sketches.headers["empty"]
            & both_present(left_sketches.spans, right_sketches.spans)
        )
        for kind, rows in split_for_query(output_headers, query, interface, both_nonempty):
            results[:, task_rows][:, rows] = run_query(
                kind, select_headers(output_headers, rows), left_sketches[rows], right_sketches[rows]
            )

    run_all(compare_task, task_slices(left, right))
    return results


def compare_distributions(
    left: Spans,
    right: Spans,
    query: str,
    run_query: Callable[[ComparesDistributions, Sketches, Ints, Sketches], Any],
    width: int = 1,
) -> tuple[Floats, Flags]:
    """Compare distributions, like `compare`, but without requiring that the sketches of a pair can merge.

    Also returns a mask of the pairs in which neither side is empty or null. A left sketch that many rows of a task
    point to is validated only once for that task.
    """
    results, both_nonempty = np.zeros((width, len(left))), both_present(left, right)

    def compare_task(task_rows: slice) -> None:
        first_rows, sketch_indices = deduplicate_by_address(left[task_rows])
        left_sketches = read(left[task_rows][first_rows], ComparesDistributions)
        right_sketches = read(right[task_rows], ComparesDistributions)
        headers = select_headers(left_sketches.headers, sketch_indices)
        require_interface(right_sketches.headers, query, ComparesDistributions)
        both_nonempty[task_rows] &= ~headers["empty"] & ~right_sketches.headers["empty"]
        kinds = list(split_for_query(headers, query, ComparesDistributions, both_nonempty[task_rows]))
        check_comparable(headers, right_sketches.headers)
        for kind, rows in kinds:
            left_rows, left_indices = np.unique(sketch_indices[rows], return_inverse=True)
            results[:, task_rows][:, rows] = run_query(
                kind, left_sketches[left_rows], left_indices, right_sketches[rows]
            )

    run_all(compare_task, task_slices(left, right))
    return results, both_nonempty


def _read_pairs(left: Spans, right: Spans, query: str, interface: type[Kind]) -> tuple[HeadersOut, Sketches, Sketches]:
    """Validate both sides, and check that each pair is compatible. Return the output headers and both sides."""
    left_sketches, right_sketches = read(left, interface), read(right, interface)
    interleaved, group_offsets = interleave(left_sketches, right_sketches)
    require_interface(interleaved.headers, query, interface)
    for _, rows in key_selectable_kinds(interleaved.headers):
        interleaved.headers["extra"][rows] = 0  # Only the keys are compared, so the summary modes may differ.
    return unify_headers_for_comparison(interleaved, group_offsets), left_sketches, right_sketches
