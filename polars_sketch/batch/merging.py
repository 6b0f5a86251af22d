"""Merging sketches of any kind."""

from collections.abc import Callable

import numpy as np

from polars_sketch.batch.compatibility import check_size, merged_headers
from polars_sketch.batch.reading import read, running_cost
from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import NULL, Spans, group_of_each, offsets_of
from polars_sketch.core.threads import TASK_BYTES, cut_groups, rows_in, run_all, weighted_slices
from polars_sketch.kinds.contract import Headers, Kind, Sketches, select_headers
from polars_sketch.kinds.interfaces import Resizes
from polars_sketch.kinds.registry import split_by_kind
from polars_sketch.kinds.toolkit.extending import merged
from polars_sketch.kinds.toolkit.pairs import row_wise


def merge(spans: Spans, groups: Ints, lg_k: int | None = None) -> Spans:
    """One sketch from each group; null for a group of nulls."""
    return _merge_in_tasks(lambda rows: read(spans[rows]), running_cost(spans), groups, lg_k)


def merge_picked(sketches: Sketches, picks: Ints, groups: Ints, lg_k: int | None) -> Spans:
    """`merge` of `sketches[picks]`, so that a sketch in many groups is validated only once."""
    return _merge_in_tasks(lambda rows: sketches[picks[rows]], running_cost(sketches.spans[picks]), groups, lg_k)


def union(*columns: Spans) -> Spans:
    """Merge row by row."""
    order, groups = row_wise(len(columns), len(columns[0]))
    return merge(Spans.concat(columns)[order], groups)


def merge_into(
    input_sketches: Spans, later: Spans, groups: Ints, combine: Callable[[Spans, Ints], Spans] = merge
) -> Spans:
    """Merge, or else `combine`, each group of sketches into its prior, which stays as it is if the group has none."""
    lengths = np.diff(groups)
    touched = lengths > 0
    starts = groups[:-1][touched]
    order = np.insert(np.arange(len(later)), starts, len(later) + np.flatnonzero(touched))
    combined = combine(Spans.concat([later, input_sketches])[order], offsets_of(lengths[touched] + 1))
    return input_sketches.replace(touched, combined)


def running_merge(spans: Spans, groups: Ints) -> Spans:
    """For each row, the merge of its group up to that row. A null stays null."""
    present = spans.sizes != NULL
    return spans.replace(present, _scan(spans[present], offsets_of(present)[groups]))


def _scan(spans: Spans, groups: Ints) -> Spans:
    """A parallel prefix scan: about two merges a row, in a number of batches that is logarithmic."""
    if not len(spans):
        return spans
    lengths = np.diff(groups)
    position = np.arange(len(spans)) - np.repeat(groups[:-1], lengths)
    odd, even = np.flatnonzero(position % 2), np.flatnonzero(position % 2 == 0)
    scanned = spans.replace(odd, _scan(union(spans[odd - 1], spans[odd]), offsets_of(lengths // 2)))
    return scanned.replace(even, union(scanned[even - 1].null_unless(position[even] > 0), spans[even]))


def _merge_in_tasks(sketches_at: Callable[[slice], Sketches], cost: Ints, groups: Ints, lg_k: int | None) -> Spans:
    def merge_some(some: slice) -> Spans:
        rows, own_groups = rows_in(groups, some)
        return _merge_valid(sketches_at(rows), own_groups, lg_k)

    return Spans.concat(run_all(merge_some, weighted_slices(cost[groups], TASK_BYTES)))


def _merge_valid(sketches: Sketches, groups: Ints, lg_k: int | None) -> Spans:
    count, headers = len(groups) - 1, sketches.headers
    output_headers = merged_headers(headers, group_of_each(groups), count)
    check_size(output_headers, lg_k)
    results = Spans.nulls(count)
    for kind, chosen in split_by_kind(output_headers):
        wanted = (headers["kind"] == kind.code) & ~headers["empty"]
        own = sketches if wanted.all() else sketches[wanted]
        own_targets = select_headers(output_headers, chosen)
        own_groups = offsets_of(np.diff(offsets_of(wanted)[groups])[chosen])
        if lg_k is not None and isinstance(kind, Resizes):
            kind.resize(own_targets, own, own_groups, lg_k)
        if kind.merges_in_parts and own.spans.total_size() > 2 * TASK_BYTES:
            own, own_groups = _merged_in_parts(kind, own_targets, own, own_groups)
        results = results.replace(chosen, merged(kind, own_targets, own, own_groups))
    return results


def _merged_in_parts(kind: Kind, output_headers: Headers, sketches: Sketches, groups: Ints) -> tuple[Sketches, Ints]:
    """Fewer sketches with the same merge, made on all threads."""
    parts, part_groups = cut_groups(groups, max(len(sketches) * TASK_BYTES // sketches.spans.total_size(), 8))
    part_targets = select_headers(output_headers, group_of_each(part_groups))

    def merge_part(some: slice) -> Spans:
        rows, own_groups = rows_in(parts, some)
        return merged(kind, part_targets[some], sketches[rows], own_groups).copy()

    fewer = read(Spans.concat(run_all(merge_part, weighted_slices(running_cost(sketches.spans)[parts], TASK_BYTES))))
    filled = ~fewer.headers["empty"]
    return fewer[filled], offsets_of(filled)[part_groups]
