"""Putting a question to a column of sketches, whatever their kinds. The answer in the row of a null is arbitrary.

`query` is the public function's name, for errors. `interface` is the class of the kinds that can answer.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from polars_sketch.batch.compatibility import check_comparable, headers_for_comparison, selected_kinds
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


def require(headers: Headers, query: str, interface: type[Kind]) -> None:
    """Raise unless every kind here can answer."""
    for kind, _ in split_by_kind(headers):
        if not isinstance(kind, interface):
            supported_names = ", ".join(other.name for other in KINDS.values() if isinstance(other, interface))
            raise SketchError(f"{kind.name} sketches cannot answer {query}(); the kinds that can: {supported_names}")


def answering(headers: Headers, query: str, interface: type[K], only: Flags | None = None) -> Iterator[tuple[K, Rows]]:
    """Each kind with its rows, among those marked `only`: by default, those that are not empty."""
    require(headers, query, interface)
    for kind, rows in split_by_kind(headers, ~headers["empty"] if only is None else only):
        assert isinstance(kind, interface)
        yield kind, rows


def ask(
    spans: Spans, query: str, interface: type[K], run_query: Callable[[K, Sketches], Any], like: Any = 0.0
) -> NDArray[Any]:
    """`run_query` for the sketches that are not empty, and zeros shaped `like` for the others."""
    # If a sample shows that many rows point to the same sketches, each of those is asked only once.
    sample = spans.addresses[:: len(spans) // _SAMPLE_SIZE + 1]
    if len(spans) > _SAMPLE_SIZE and 2 * len(np.unique(sample)) < len(sample):
        first_rows, sketch_indices = _deduplicate_by_address(spans)
        if len(first_rows) < len(spans):
            return ask(spans[first_rows], query, interface, run_query, like).take(sketch_indices, axis=-1)
    results = np.zeros((*np.shape(like), len(spans)), np.asarray(like).dtype)

    def query_task(task_rows: slice) -> None:
        sketches = read(spans[task_rows], interface)
        for kind, rows in answering(sketches.headers, query, interface):
            results[..., task_rows][..., rows] = run_query(kind, sketches[rows])

    run_all(query_task, task_slices(spans))
    return results


def estimate(spans: Spans) -> Floats:
    return ask(spans, "estimate", CountsDistinct, lambda kind, sketches: kind.estimate(sketches))


def look_up(
    spans: Spans,
    count: int,
    query: str,
    interface: type[K],
    run_query: Callable[[K, Sketches, Ints, Rows], Any],
    like: Any = 0.0,
    read_single: Callable[[Spans, type[Kind]], Sketches] = read,
) -> NDArray[Any]:
    """For a query that puts `count` values to each row's sketch, or all to one: `answer(kind, sketches, which, rows)`.

    A sketch that meets many values is read only once: `sketch_indices` names the sketch for each of the `rows`.
    """
    results = np.zeros((*np.shape(like), count), np.asarray(like).dtype)
    if (
        not count
        or len(spans) == 1
        or ((spans.addresses == spans.addresses[0]) & (spans.sizes == spans.sizes[0])).all()
    ):
        sketches = read_single(spans[:1], interface)
        for kind, _ in answering(sketches.headers, query, interface):
            results[...] = run_query(kind, sketches, np.zeros(count, np.int64), slice(None))
        return results
    first_rows, sketch_indices = _deduplicate_by_address(spans)
    sketches = read(spans[first_rows], interface)
    for kind, kind_rows in answering(sketches.headers, query, interface):
        kind_indices = np.arange(len(sketches))[kind_rows]
        index_in_kind = np.full(len(sketches), -1)
        index_in_kind[kind_indices] = np.arange(len(kind_indices))
        rows = index_in_kind[sketch_indices] >= 0
        results[..., rows] = run_query(kind, sketches[kind_rows], index_in_kind[sketch_indices[rows]], rows)
    return results


def _deduplicate_by_address(spans: Spans) -> tuple[Ints, Ints]:
    """After a join or `over`, many rows point to one sketch. Gives a row for each sketch, and each row's sketch."""
    _, first_rows, sketch_indices = np.unique(
        spans.addresses * (spans.sizes != NULL), return_index=True, return_inverse=True
    )
    if not np.array_equal(spans.sizes[first_rows][sketch_indices], spans.sizes):
        first_rows = sketch_indices = np.arange(len(spans))
    return first_rows, sketch_indices


def value_tokens(sketches: Sketches, sketch_indices: Ints, values: Spans, tags: Bytes) -> IntRows:
    """VALUE tokens, each hashed with the seed of the sketch that it is put to. A null becomes an empty value."""
    tokens = np.column_stack([sketch_indices, values.addresses, shape_of(np.maximum(values.sizes, 0), tags)])
    _hash_with_sketch_seed(sketches.headers, tokens)
    return tokens


@kernel
def _hash_with_sketch_seed(headers: Headers, tokens: IntRowsOut) -> None:
    """Replace the number of a sketch, in each token's HASH, by the hash under that sketch's seed."""
    for row in range(len(tokens)):
        value = bytes_at(tokens[row, ADDRESS], value_size(tokens[row, SHAPE]))
        tokens[row, HASH] = to_hash(digest(value, headers[tokens[row, HASH]].seed)[0])


def in_row_order(
    count: int, lists: list[tuple[Rows, Ints, NDArray[Any]]], empty_elements: NDArray[Any]
) -> tuple[Any, Ints]:
    """Join lists that came kind by kind, as (rows, their lengths, the elements). Gives the elements and offsets."""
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
    return (left.sizes != NULL) & (right.sizes != NULL)


def intersect(spans: Spans, group_offsets: Ints, query: str) -> Spans:
    """The intersection of each group's sketches. Nulls are skipped, and a group of nulls gives null."""

    def intersect_task(task_groups: slice) -> Spans:
        rows, task_offsets = rows_in(group_offsets, task_groups)
        sketches, combined = read(spans[rows], SetAlgebra), Spans.nulls(len(task_offsets) - 1)
        require(sketches.headers, query, SetAlgebra)
        output_headers = headers_for_comparison(sketches, task_offsets)
        for kind, kind_groups in answering(output_headers, query, SetAlgebra, output_headers["kind"] != NO_KIND):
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
    """A set operation, which gives a sketch for each pair without a null."""

    def combine_task(task_rows: slice) -> Spans:
        output_headers, left_sketches, right_sketches = _read_pairs(left[task_rows], right[task_rows], query, interface)
        combined = Spans.nulls(len(left_sketches))
        for kind, rows in answering(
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
    """`width` numbers for each pair, which are zeros where a side is empty."""
    results = np.zeros((width, len(left)))

    def compare_task(task_rows: slice) -> None:
        output_headers, left_sketches, right_sketches = _read_pairs(left[task_rows], right[task_rows], query, interface)
        both_nonempty = (
            ~left_sketches.headers["empty"]
            & ~right_sketches.headers["empty"]
            & both_present(left_sketches.spans, right_sketches.spans)
        )
        for kind, rows in answering(output_headers, query, interface, both_nonempty):
            results[:, task_rows][:, rows] = run_query(
                kind, select_headers(output_headers, rows), left_sketches[rows], right_sketches[rows]
            )

    run_all(compare_task, task_slices(left, right))
    return results


def contrast(
    left: Spans,
    right: Spans,
    query: str,
    run_query: Callable[[ComparesDistributions, Sketches, Ints, Sketches], Any],
    width: int = 1,
) -> tuple[Floats, Flags]:
    """`compare` for distributions, whose sketches need not be able to merge. Also tells where both sides have rows.

    A sketch on the left that meets many in successive rows is read only once for them.
    """
    results, both_nonempty = np.zeros((width, len(left))), both_present(left, right)

    def compare_task(task_rows: slice) -> None:
        first_rows, sketch_indices = _deduplicate_by_address(left[task_rows])
        left_sketches = read(left[task_rows][first_rows], ComparesDistributions)
        right_sketches = read(right[task_rows], ComparesDistributions)
        headers = select_headers(left_sketches.headers, sketch_indices)
        require(right_sketches.headers, query, ComparesDistributions)
        both_nonempty[task_rows] &= ~headers["empty"] & ~right_sketches.headers["empty"]
        kinds = list(answering(headers, query, ComparesDistributions, both_nonempty[task_rows]))
        check_comparable(headers, right_sketches.headers)
        for kind, rows in kinds:
            left_rows, left_indices = np.unique(sketch_indices[rows], return_inverse=True)
            results[:, task_rows][:, rows] = run_query(
                kind, left_sketches[left_rows], left_indices, right_sketches[rows]
            )

    run_all(compare_task, task_slices(left, right))
    return results, both_nonempty


def _read_pairs(left: Spans, right: Spans, query: str, interface: type[Kind]) -> tuple[HeadersOut, Sketches, Sketches]:
    """Both sides validated, with the header that each pair has in common."""
    left_sketches, right_sketches = read(left, interface), read(right, interface)
    interleaved, group_offsets = interleave(left_sketches, right_sketches)
    require(interleaved.headers, query, interface)
    for _, rows in selected_kinds(interleaved.headers):
        interleaved.headers["extra"][rows] = 0  # Only the keys are compared, so the modes of their numbers may differ.
    return headers_for_comparison(interleaved, group_offsets), left_sketches, right_sketches
