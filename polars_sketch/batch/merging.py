"""Merging sketches of any kind."""

from collections.abc import Callable

import numpy as np

from polars_sketch.batch.compatibility import check_merge_lg_k, merged_headers
from polars_sketch.batch.reading import cumulative_cost_of, read
from polars_sketch.core.jit import Flags, Ints
from polars_sketch.core.spans import NULL, Spans, group_id_of_each_row, offsets_of
from polars_sketch.core.threads import TASK_BYTES, rows_in, run_all, split_long_groups, weighted_slices
from polars_sketch.kinds.contract import Headers, Kind, Sketches, select_headers
from polars_sketch.kinds.interfaces import Resizes
from polars_sketch.kinds.registry import split_by_kind
from polars_sketch.kinds.toolkit.extending import merged
from polars_sketch.kinds.toolkit.pairs import interleaving_order


def merge(spans: Spans, group_offsets: Ints, lg_k: int | None = None) -> Spans:
    """Merge each group of sketches into one. A group of only nulls gives null."""
    return _merge_in_tasks(lambda rows: read(spans[rows]), cumulative_cost_of(spans), group_offsets, lg_k)


def merge_selected(sketches: Sketches, sketch_indices: Ints, group_offsets: Ints, lg_k: int | None) -> Spans:
    """Merge the groups of `sketches[sketch_indices]`.

    A sketch that is in many groups is validated only once this way.
    """
    return _merge_in_tasks(
        lambda rows: sketches[sketch_indices[rows]],
        cumulative_cost_of(sketches.spans[sketch_indices]),
        group_offsets,
        lg_k,
    )


def union(*columns: Spans) -> Spans:
    """Merge columns of sketches row by row."""
    order, group_offsets = interleaving_order(len(columns), len(columns[0]))
    return merge(Spans.concat(columns)[order], group_offsets)


def merge_into(
    input_sketches: Spans, new_sketches: Spans, group_offsets: Ints, combine: Callable[[Spans, Ints], Spans] = merge
) -> Spans:
    """Merge each group of new sketches into that group's input sketch.

    The input sketch of a group without new sketches stays unchanged. `combine` can replace the merge by another
    operation.
    """
    has_new, order, combined_offsets = _order_after_inputs(group_offsets)
    combined = combine(Spans.concat([new_sketches, input_sketches[has_new]])[order], combined_offsets)
    return input_sketches.replace(has_new, combined)


def merge_valid_into(input_sketches: Spans, new_sketches: Sketches, group_offsets: Ints, lg_k: int | None) -> Spans:
    """Like `merge_into`, for new sketches that have been validated already."""
    has_new, order, combined_offsets = _order_after_inputs(group_offsets)
    sketches = Sketches.concat(new_sketches, read(input_sketches[has_new]))
    return input_sketches.replace(has_new, merge_selected(sketches, order, combined_offsets, lg_k))


def _order_after_inputs(group_offsets: Ints) -> tuple[Flags, Ints, Ints]:
    """Return which groups have new sketches, an order that puts each one's input sketch first, and the group offsets.

    The order indexes the new sketches followed by the input sketches of those groups.
    """
    lengths, new_count = np.diff(group_offsets), group_offsets[-1]
    has_new = lengths > 0
    starts = group_offsets[:-1][has_new]
    order = np.insert(np.arange(new_count), starts, new_count + np.arange(len(starts)))
    return has_new, order, offsets_of(lengths[has_new] + 1)


def running_merge(spans: Spans, group_offsets: Ints) -> Spans:
    """Return, for each row, the merge of its group up to and including that row. A null stays null."""
    present = spans.sizes != NULL
    return spans.replace(present, _prefix_scan(spans[present], offsets_of(present)[group_offsets]))


def _prefix_scan(spans: Spans, group_offsets: Ints) -> Spans:
    """Compute running merges by a parallel prefix scan: about two merges for each row, in O(log n) batches."""
    if not len(spans):
        return spans
    lengths = np.diff(group_offsets)
    position = np.arange(len(spans)) - np.repeat(group_offsets[:-1], lengths)
    odd, even = np.flatnonzero(position % 2), np.flatnonzero(position % 2 == 0)
    scanned = spans.replace(odd, _prefix_scan(union(spans[odd - 1], spans[odd]), offsets_of(lengths // 2)))
    return scanned.replace(even, union(scanned[even - 1].null_unless(position[even] > 0), spans[even]))


def _merge_in_tasks(
    read_rows: Callable[[slice], Sketches], cumulative_cost: Ints, group_offsets: Ints, lg_k: int | None
) -> Spans:
    """Split the groups into tasks of about equal cost, and read and merge each task's sketches on a thread."""

    def merge_task(task_groups: slice) -> Spans:
        rows, task_offsets = rows_in(group_offsets, task_groups)
        return _merge_valid(read_rows(rows), task_offsets, lg_k)

    return Spans.concat(run_all(merge_task, weighted_slices(cumulative_cost[group_offsets], TASK_BYTES)))


def _merge_valid(sketches: Sketches, group_offsets: Ints, lg_k: int | None) -> Spans:
    """Merge each group of validated sketches, one kind at a time."""
    count, headers = len(group_offsets) - 1, sketches.headers
    output_headers = merged_headers(headers, group_id_of_each_row(group_offsets), count)
    check_merge_lg_k(output_headers, lg_k)
    results = Spans.nulls(count)
    for kind, kind_groups in split_by_kind(output_headers):
        is_input = (headers["kind"] == kind.code) & ~headers["empty"]
        kind_sketches = sketches if is_input.all() else sketches[is_input]
        kind_headers = select_headers(output_headers, kind_groups)
        kind_offsets = offsets_of(np.diff(offsets_of(is_input)[group_offsets])[kind_groups])
        if lg_k is not None and isinstance(kind, Resizes):
            kind.resize(kind_headers, kind_sketches, kind_offsets, lg_k)
        if kind.merges_in_segments and kind_sketches.spans.total_size() > 2 * TASK_BYTES:
            kind_sketches, kind_offsets = _merge_segments(kind, kind_headers, kind_sketches, kind_offsets)
        results = results.replace(kind_groups, merged(kind, kind_headers, kind_sketches, kind_offsets))
    return results


def _merge_segments(
    kind: Kind, output_headers: Headers, sketches: Sketches, group_offsets: Ints
) -> tuple[Sketches, Ints]:
    """Split long groups into segments, and merge each segment on a thread.

    Returns fewer sketches, with their group offsets, whose merge is the same as that of the input.
    """
    segment_offsets, segments_by_group = split_long_groups(
        group_offsets, max(len(sketches) * TASK_BYTES // sketches.spans.total_size(), 8)
    )
    segment_headers = select_headers(output_headers, group_id_of_each_row(segments_by_group))

    def merge_task(task_segments: slice) -> Spans:
        rows, task_offsets = rows_in(segment_offsets, task_segments)
        return merged(kind, segment_headers[task_segments], sketches[rows], task_offsets).copy()

    merged_segments = read(
        Spans.concat(
            run_all(merge_task, weighted_slices(cumulative_cost_of(sketches.spans)[segment_offsets], TASK_BYTES))
        )
    )
    is_nonempty = ~merged_segments.headers["empty"]
    return merged_segments[is_nonempty], offsets_of(is_nonempty)[segments_by_group]
