"""Listing the values that sketches store, most frequent first."""

from collections.abc import Callable

import numpy as np

from polars_sketch.batch import querying
from polars_sketch.batch.reading import read, task_slices
from polars_sketch.core.spans import Spans, group_id_of_each_row, offsets_of
from polars_sketch.core.threads import run_all
from polars_sketch.core.tokens import SHAPE, value_tag
from polars_sketch.core.value_types import FLOAT
from polars_sketch.kinds.contract import Kind, Sketches
from polars_sketch.kinds.interfaces import COUNT, ITEM_COLUMNS, Items, ListsItems
from polars_sketch.kinds.toolkit.most_frequent import most_frequent


def most_frequent_first(
    spans: Spans,
    limit: int | None,
    *,
    floats_need_all: bool,
    read_sketches: Callable[[Spans, type[Kind]], Sketches] = read,
) -> Items:
    """Return each sketch's items by descending count, with ties in stored order.

    Items beyond the first `limit` may be left out. With `floats_need_all`, no item is left out of a sketch that has
    floats.
    """

    def list_task(task_rows: slice) -> Items:
        entries, group_offsets, labels = _items_of(read_sketches(spans[task_rows], ListsItems))
        lengths = np.diff(group_offsets)
        exceeds_limit = limit is not None and limit < lengths.max(initial=0)
        if limit and exceeds_limit and not (floats_need_all and (value_tag(entries[:, SHAPE]) == FLOAT).any()):
            rows, group_offsets = most_frequent(entries, group_offsets, limit)
            entries = entries.take(rows, axis=0)
        return Items(
            entries.take(np.lexsort((-entries[:, COUNT], group_id_of_each_row(group_offsets))), axis=0),
            group_offsets,
            labels,
        )

    entries, group_offsets, labels = zip(*run_all(list_task, task_slices(spans)), strict=True)
    return Items(
        np.concatenate(entries), offsets_of(np.concatenate(list(map(np.diff, group_offsets)))), Spans.concat(labels)
    )


def _items_of(sketches: Sketches) -> Items:
    """Return the sketches' items in stored order."""
    kinds = querying.split_for_query(sketches.headers, "items", ListsItems, sketches.headers["entries"] > 0)
    items_by_kind = [(rows, kind.items(sketches[rows])) for kind, rows in kinds]
    lists = [(rows, np.diff(items.group_offsets), items.entries) for rows, items in items_by_kind]
    labels = Spans.nulls(len(sketches))
    for rows, items in items_by_kind:
        labels = labels.replace(rows, items.labels)
    return Items(*querying.in_row_order(len(sketches), lists, np.empty((0, ITEM_COLUMNS), np.int64)), labels)
