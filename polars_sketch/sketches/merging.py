"""Merging sketches of any kind."""

import numpy as np

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import Spans, group_of_each, offsets_of
from polars_sketch.core.threads import TASK_BYTES, rows_in, run_all, weighted_slices
from polars_sketch.sketches.building import sealed
from polars_sketch.sketches.compatibility import merged_headers
from polars_sketch.sketches.contract import Sketches, select_headers
from polars_sketch.sketches.reading import read, running_cost
from polars_sketch.sketches.registry import split_by_kind


def merge(spans: Spans, groups: Ints, lg_k: int | None = None) -> Spans:
    """One sketch from each group; null for a group of nulls."""

    def merge_some(some: slice) -> Spans:
        rows, own_groups = rows_in(groups, some)
        return merge_valid(read(spans[rows]), own_groups, lg_k)

    return Spans.concat(run_all(merge_some, weighted_slices(running_cost(spans)[groups], TASK_BYTES)))


def union(left: Spans, right: Spans) -> Spans:
    """Merge row by row."""
    order = np.arange(2 * len(left)).reshape(2, -1).T.ravel()
    return merge(Spans.concat([left, right])[order], np.arange(len(left) + 1) * 2)


def merge_valid(sketches: Sketches, groups: Ints, lg_k: int | None = None) -> Spans:
    count, headers, group_numbers = len(groups) - 1, sketches.headers, group_of_each(groups)
    targets = merged_headers(headers, group_numbers, count)
    merged = Spans.nulls(count)
    for kind, chosen in split_by_kind(targets):
        wanted = (headers["kind"] == kind.code) & ~headers["empty"]
        own = sketches if wanted.all() else sketches[wanted]
        own_targets = select_headers(targets, chosen)
        own_groups = offsets_of(np.diff(offsets_of(wanted)[groups])[chosen])
        if lg_k is not None:
            if not kind.resize(own_targets, own, own_groups, lg_k):
                raise SketchError(f"merge(lg_k=...) applies to hll and theta sketches, got {kind.name}")
            if lg_k > kind.size.highest:
                raise SketchError(f"lg_k must be at most {kind.size.highest} for {kind.name}, got {lg_k}")
        merged = merged.replace(chosen, sealed(kind.merge, own_targets, own, own_groups))
    return merged
