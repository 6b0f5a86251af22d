"""Queries that combine sketches into new sketches."""

from typing import cast

import numpy as np
import polars as pl

from polars_sketch.batch import merging, querying, windows
from polars_sketch.batch.reading import read, task_slices
from polars_sketch.columns.buffers import binary_series, flatten, list_series
from polars_sketch.core.spans import NULL, Spans
from polars_sketch.core.threads import run_all
from polars_sketch.expr.options import all_columns, as_single_expr, whole_number
from polars_sketch.expr.queries.arguments import aligned
from polars_sketch.expr.shapes import imploded, map_elementwise
from polars_sketch.expr.typed import Columns, SketchExpr
from polars_sketch.kinds.contract import Kind
from polars_sketch.kinds.interfaces import ConvertsToHll, SetAlgebra
from polars_sketch.kinds.registry import BY_NAME
from polars_sketch.kinds.toolkit.pairs import interleaving_order
from polars_sketch.stream.planning.operations import Merge, marker, marker_from_words
from polars_sketch.stream.stored import stored_spans


def merge(column: Columns, *more: Columns, lg_k: int | None = None) -> SketchExpr:
    """Aggregate sketches into one sketch of all their values.

    Nulls are skipped, and a group of only nulls gives null. If the kind can merge different sizes, the result has the
    size of the smallest non-empty sketch. Any other mismatch is a `SketchError`.

    Parameters
    ----------
    column, *more
        Sketches of one kind in each group. Each column gives one output.
    lg_k
        The size of the result, for `hll`, `theta`, `compact_count` and `tuple_sketch`. It cannot restore what an
        input has dropped: an `hll` result is no larger than any input that has outgrown exact counting.

    Examples
    --------
    >>> events = pl.DataFrame({"day": [1, 1, 2, 2], "user": ["ann", "bo", "bo", "cy"]})
    >>> daily = events.group_by("day").agg(sketch.hll("user"))
    >>> daily.select(sketch.merge("user").sketch.estimate()).item()
    3.0
    """
    size = None if lg_k is None else whole_number(BY_NAME["theta"].size, lg_k)
    lists, shape = imploded(all_columns((column, *more)))
    return map_elementwise([lists, marker(Merge(size), shape)], pl.Binary, _merge, size)


def cum_merge(column: Columns, *more: Columns) -> SketchExpr:
    """The running merge: each row merged with all the rows before it. Works with `over`.

    As in `cum_sum`, a null stays null and the merge goes on after it.

    Examples
    --------
    >>> events = pl.DataFrame({"day": [1, 1, 2, 3], "user": ["ann", "bo", "bo", "cy"]})
    >>> daily = events.group_by("day").agg(sketch.hll("user")).sort("day")
    >>> daily.select(sketch.cum_merge("user").sketch.estimate()).to_series().to_list()
    [2.0, 2.0, 3.0]
    """
    lists = map_elementwise(
        [imploded(all_columns((column, *more)))[0], marker_from_words("cum_merge")], pl.List(pl.Binary), _cum_merge
    )
    return cast(SketchExpr, lists.explode(empty_as_null=False))


def union(column: Columns, other: Columns, *more: Columns) -> SketchExpr:
    """Merge columns of sketches, row by row. Nulls are skipped, and a row of only nulls gives null.

    Examples
    --------
    >>> visits = pl.DataFrame({"web": [1, 2, 3], "app": [2, 3, 4]}).select(sketch.hll())
    >>> visits.select(sketch.union("web", "app").sketch.estimate()).item()
    4.0
    """
    return map_elementwise(list(map(as_single_expr, (column, other, *more))), pl.Binary, _union)


def intersection(column: Columns, other: Columns, *more: Columns) -> SketchExpr:
    """The sketch of the values in all of these Theta or Tuple sketches, row by row. A null gives null.

    The numbers of Tuple sketches combine by their mode. A Theta sketch among them only selects keys.

    Examples
    --------
    >>> visits = pl.DataFrame({"web": [1, 2, 3], "app": [2, 3, 4]}).select(sketch.theta())
    >>> visits.select(sketch.intersection("web", "app").sketch.estimate()).item()
    2.0
    """
    return map_elementwise(list(map(as_single_expr, (column, other, *more))), pl.Binary, _intersection)


def intersect_all(column: Columns, *more: Columns) -> SketchExpr:
    """Aggregate Theta or Tuple sketches into a sketch of the values that are in all of them.

    Nulls are skipped, and a group of only nulls gives null. An empty sketch among them makes the result empty.

    Examples
    --------
    >>> events = pl.DataFrame({"day": [1, 1, 1, 2, 2, 2], "user": [1, 2, 3, 2, 3, 4]})
    >>> events.group_by("day").agg(sketch.theta("user")).select(sketch.intersect_all("user").sketch.estimate()).item()
    2.0
    """
    lists, shape = imploded(all_columns((column, *more)))
    return map_elementwise([lists, marker(Merge(None, intersects=True), shape)], pl.Binary, _intersect_all)


def to_hll(column: Columns) -> SketchExpr:
    """Convert `compact_count` sketches to the bytes that `hll` builds from the same values and `lg_k`.

    A null gives null.

    Examples
    --------
    >>> users = pl.DataFrame({"user": range(9000)})
    >>> users.select(sketch.compact_count("user").sketch.to_hll()).equals(users.select(sketch.hll("user", lg_k=11)))
    True
    """
    return map_elementwise([as_single_expr(column)], pl.Binary, _to_hll)


def difference(column: Columns, other: Columns) -> SketchExpr:
    """The sketch of the values in `column` and not in `other`, row by row. A null gives null.

    Either may be a Theta or a Tuple sketch. The result has the kind of `column`, and keeps that sketch's numbers.

    Examples
    --------
    >>> visits = pl.DataFrame({"web": [1, 2, 3], "app": [2, 3, 4]}).select(sketch.theta())
    >>> visits.select(sketch.difference("web", "app").sketch.estimate()).item()
    1.0
    """
    return map_elementwise([as_single_expr(column), as_single_expr(other)], pl.Binary, _difference)


def _merge(lists: pl.Series, _marker: pl.Series, lg_k: int | None) -> pl.Series:
    elements, group_offsets = flatten(lists)
    return binary_series(windows.merge(stored_spans(elements), group_offsets, lg_k))


def _cum_merge(lists: pl.Series, _label: pl.Series) -> pl.Series:
    elements, group_offsets = flatten(lists)
    return list_series(binary_series(merging.running_merge(stored_spans(elements), group_offsets)), group_offsets)


def _union(*columns: pl.Series) -> pl.Series:
    return binary_series(merging.union(*aligned(Kind, *columns)))


def _intersection(*columns: pl.Series) -> pl.Series:
    sides = aligned(SetAlgebra, *columns)
    order, group_offsets = interleaving_order(len(sides), len(sides[0]))
    results = querying.intersect(Spans.concat(sides)[order], group_offsets, "intersection")
    return binary_series(results.null_unless(np.all([side.sizes != NULL for side in sides], axis=0)))


def _intersect_all(lists: pl.Series, _marker: pl.Series) -> pl.Series:
    elements, group_offsets = flatten(lists)
    return binary_series(querying.intersect(stored_spans(elements, SetAlgebra), group_offsets, "intersect_all"))


def _to_hll(column: pl.Series) -> pl.Series:
    spans = stored_spans(column, ConvertsToHll)

    def convert(task_rows: slice) -> Spans:
        sketches, results = read(spans[task_rows], ConvertsToHll), spans[task_rows]
        for kind, rows in querying.split_for_query(sketches.headers, "to_hll", ConvertsToHll, results.sizes != NULL):
            results = results.replace(rows, kind.to_hll(sketches[rows]))
        return results

    return binary_series(Spans.concat(run_all(convert, task_slices(spans))))


def _difference(column: pl.Series, other: pl.Series) -> pl.Series:
    left, right = aligned(SetAlgebra, column, other)
    return binary_series(
        querying.combine(left, right, "difference", SetAlgebra, lambda kind, *pair: kind.difference(*pair))
    )
