"""Putting a question to a column of sketches, whatever their kinds. The answer in the row of a null is arbitrary.

`query` is the public function's name, for errors. `interface` is the class of the kinds that can answer.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from polars_sketch.batch.compatibility import check_comparable, compared_headers, selected_kinds
from polars_sketch.batch.reading import read, running_cost, task_slices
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
_SAMPLES = 1024


def require(headers: Headers, query: str, interface: type[Kind]) -> None:
    """Raise unless every kind here can answer."""
    for kind, _ in split_by_kind(headers):
        if not isinstance(kind, interface):
            able = ", ".join(other.name for other in KINDS.values() if isinstance(other, interface))
            raise SketchError(f"{kind.name} sketches cannot answer {query}(); the kinds that can: {able}")


def answering(headers: Headers, query: str, interface: type[K], only: Flags | None = None) -> Iterator[tuple[K, Rows]]:
    """Each kind with its rows, among those marked `only`: by default, those that are not empty."""
    require(headers, query, interface)
    for kind, rows in split_by_kind(headers, ~headers["empty"] if only is None else only):
        assert isinstance(kind, interface)
        yield kind, rows


def ask(
    spans: Spans, query: str, interface: type[K], answer: Callable[[K, Sketches], Any], like: Any = 0.0
) -> NDArray[Any]:
    """`answer` for the sketches that are not empty, and zeros shaped `like` for the others."""
    # If a sample shows that many rows point to the same sketches, each of those is asked only once.
    sample = spans.addresses[:: len(spans) // _SAMPLES + 1]
    if len(spans) > _SAMPLES and 2 * len(np.unique(sample)) < len(sample):
        firsts, which = _distinct_places(spans)
        if len(firsts) < len(spans):
            return ask(spans[firsts], query, interface, answer, like).take(which, axis=-1)
    answers = np.zeros((*np.shape(like), len(spans)), np.asarray(like).dtype)

    def ask_some(some: slice) -> None:
        sketches = read(spans[some], interface)
        for kind, rows in answering(sketches.headers, query, interface):
            answers[..., some][..., rows] = answer(kind, sketches[rows])

    run_all(ask_some, task_slices(spans))
    return answers


def estimate(spans: Spans) -> Floats:
    return ask(spans, "estimate", CountsDistinct, lambda kind, sketches: kind.estimate(sketches))


def look_up(
    spans: Spans,
    count: int,
    query: str,
    interface: type[K],
    answer: Callable[[K, Sketches, Ints, Rows], Any],
    like: Any = 0.0,
    read_single: Callable[[Spans, type[Kind]], Sketches] = read,
) -> NDArray[Any]:
    """For a query that puts `count` values to each row's sketch, or all to one: `answer(kind, sketches, which, rows)`.

    A sketch that meets many values is read only once: `which` names the sketch for each of the `rows`.
    """
    answers = np.zeros((*np.shape(like), count), np.asarray(like).dtype)
    if (
        not count
        or len(spans) == 1
        or ((spans.addresses == spans.addresses[0]) & (spans.sizes == spans.sizes[0])).all()
    ):
        sketches = read_single(spans[:1], interface)
        for kind, _ in answering(sketches.headers, query, interface):
            answers[...] = answer(kind, sketches, np.zeros(count, np.int64), slice(None))
        return answers
    firsts, which = _distinct_places(spans)
    sketches = read(spans[firsts], interface)
    for kind, chosen in answering(sketches.headers, query, interface):
        own = np.arange(len(sketches))[chosen]
        places = np.full(len(sketches), -1)
        places[own] = np.arange(len(own))
        rows = places[which] >= 0
        answers[..., rows] = answer(kind, sketches[chosen], places[which[rows]], rows)
    return answers


def _distinct_places(spans: Spans) -> tuple[Ints, Ints]:
    """After a join or `over`, many rows point to one sketch. Gives a row for each sketch, and each row's sketch."""
    _, firsts, which = np.unique(spans.addresses * (spans.sizes != NULL), return_index=True, return_inverse=True)
    if not np.array_equal(spans.sizes[firsts][which], spans.sizes):
        firsts = which = np.arange(len(spans))
    return firsts, which


def value_tokens(sketches: Sketches, which: Ints, values: Spans, tags: Bytes) -> IntRows:
    """VALUE tokens, each hashed with the seed of the sketch that it is put to. A null becomes an empty value."""
    tokens = np.column_stack([which, values.addresses, shape_of(np.maximum(values.sizes, 0), tags)])
    _hash_with_own_seed(sketches.headers, tokens)
    return tokens


@kernel
def _hash_with_own_seed(headers: Headers, tokens: IntRowsOut) -> None:
    """Replace the number of a sketch, in each token's HASH, by the hash under that sketch's seed."""
    for row in range(len(tokens)):
        value = bytes_at(tokens[row, ADDRESS], value_size(tokens[row, SHAPE]))
        tokens[row, HASH] = to_hash(digest(value, headers[tokens[row, HASH]].seed)[0])


def in_row_order(count: int, lists: list[tuple[Rows, Ints, NDArray[Any]]], none: NDArray[Any]) -> tuple[Any, Ints]:
    """Join lists that came kind by kind, as (rows, their lengths, the elements). Gives the elements and offsets."""
    lengths = np.zeros(count, np.int64)
    for rows, own_lengths, _ in lists:
        lengths[rows] = own_lengths
    if len(lists) <= 1:
        return lists[0][2] if lists else none, offsets_of(lengths)
    owners = np.concatenate([np.repeat(np.arange(count)[rows], own_lengths) for rows, own_lengths, _ in lists])
    return np.concatenate([elements for *_, elements in lists])[np.argsort(owners, kind="stable")], offsets_of(lengths)


def both_present(left: Spans, right: Spans) -> Flags:
    return (left.sizes != NULL) & (right.sizes != NULL)


def intersect(spans: Spans, groups: Ints, query: str) -> Spans:
    """The intersection of each group's sketches. Nulls are skipped, and a group of nulls gives null."""

    def intersect_some(some: slice) -> Spans:
        rows, own_groups = rows_in(groups, some)
        sketches, combined = read(spans[rows], SetAlgebra), Spans.nulls(len(own_groups) - 1)
        require(sketches.headers, query, SetAlgebra)
        output_headers = compared_headers(sketches, own_groups)
        for kind, chosen in answering(output_headers, query, SetAlgebra, output_headers["kind"] != NO_KIND):
            wanted = sketches.headers["kind"] == kind.code
            kept_groups = offsets_of(group_sums(wanted, own_groups)[chosen])
            combined = combined.replace(
                chosen, kind.intersection(select_headers(output_headers, chosen), sketches[wanted], kept_groups)
            )
        return combined

    return Spans.concat(run_all(intersect_some, weighted_slices(running_cost(spans)[groups], TASK_BYTES)))


def combine(
    left: Spans,
    right: Spans,
    query: str,
    interface: type[K],
    answer: Callable[[K, HeadersOut, Sketches, Sketches], Spans],
) -> Spans:
    """A set operation, which gives a sketch for each pair without a null."""

    def combine_some(some: slice) -> Spans:
        output_headers, first, second = _matched(left[some], right[some], query, interface)
        combined = Spans.nulls(len(first))
        for kind, rows in answering(output_headers, query, interface, both_present(first.spans, second.spans)):
            combined = combined.replace(
                rows, answer(kind, select_headers(output_headers, rows), first[rows], second[rows])
            )
        return combined

    return Spans.concat(run_all(combine_some, task_slices(left, right)))


def compare(
    left: Spans,
    right: Spans,
    query: str,
    interface: type[K],
    answer: Callable[[K, HeadersOut, Sketches, Sketches], Any],
    width: int = 1,
) -> NDArray[np.float64]:
    """`width` numbers for each pair, which are zeros where a side is empty."""
    answers = np.zeros((width, len(left)))

    def compare_some(some: slice) -> None:
        output_headers, first, second = _matched(left[some], right[some], query, interface)
        filled = ~first.headers["empty"] & ~second.headers["empty"] & both_present(first.spans, second.spans)
        for kind, rows in answering(output_headers, query, interface, filled):
            answers[:, some][:, rows] = answer(kind, select_headers(output_headers, rows), first[rows], second[rows])

    run_all(compare_some, task_slices(left, right))
    return answers


def contrast(
    left: Spans,
    right: Spans,
    query: str,
    answer: Callable[[ComparesDistributions, Sketches, Ints, Sketches], Any],
    width: int = 1,
) -> tuple[Floats, Flags]:
    """`compare` for distributions, whose sketches need not be able to merge. Also tells where both sides have rows.

    A sketch on the left that meets many in successive rows is read only once for them.
    """
    answers, filled = np.zeros((width, len(left))), both_present(left, right)

    def contrast_some(some: slice) -> None:
        firsts, which = _distinct_places(left[some])
        first, second = read(left[some][firsts], ComparesDistributions), read(right[some], ComparesDistributions)
        headers = select_headers(first.headers, which)
        require(second.headers, query, ComparesDistributions)
        filled[some] &= ~headers["empty"] & ~second.headers["empty"]
        kinds = list(answering(headers, query, ComparesDistributions, filled[some]))
        check_comparable(headers, second.headers)
        for kind, rows in kinds:
            used, own = np.unique(which[rows], return_inverse=True)
            answers[:, some][:, rows] = answer(kind, first[used], own, second[rows])

    run_all(contrast_some, task_slices(left, right))
    return answers, filled


def _matched(left: Spans, right: Spans, query: str, interface: type[Kind]) -> tuple[HeadersOut, Sketches, Sketches]:
    """Both sides validated, with the header that each pair has in common."""
    first, second = read(left, interface), read(right, interface)
    both, groups = interleave(first, second)
    require(both.headers, query, interface)
    for _, rows in selected_kinds(both.headers):
        both.headers["extra"][rows] = 0  # Only the keys are compared, so the modes of their numbers may differ.
    return compared_headers(both, groups), first, second
