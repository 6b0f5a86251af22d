"""Helpers for queries that combine several columns of sketches row by row."""

import numpy as np

from polars_sketch.core.jit import Floats, Ints
from polars_sketch.kinds.contract import Headers, Sketches
from polars_sketch.kinds.interfaces import CountsDistinct
from polars_sketch.kinds.toolkit.extending import merged


def interleaving_order(width: int, count: int) -> tuple[Ints, Ints]:
    """Return the row order and group offsets that turn `width` concatenated columns into one group for each row.

    Each column has `count` rows.
    """
    return np.arange(width * count).reshape(width, count).T.ravel(), np.arange(count + 1) * width


def interleave(*columns: Sketches) -> tuple[Sketches, Ints]:
    """Interleave columns of equal length into one group for each row. Return the sketches and the group offsets."""
    order, group_offsets = interleaving_order(len(columns), len(columns[0]))
    return Sketches.concat(*columns)[order], group_offsets


def overlap_from_union(left: Floats, right: Floats, union: Floats) -> tuple[Floats, Floats]:
    """Return the sizes of the intersection and the union, by inclusion-exclusion.

    The intersection is clipped to its possible range, and the union is adjusted to match. Both are NaN if the union is
    infinite, which happens when a bitmap is full.
    """
    with np.errstate(invalid="ignore"):
        overlap = np.clip(left + right - union, 0, np.minimum(left, right))
        overlap[np.isinf(union)] = np.nan
        return overlap, left + right - overlap


def overlap_by_merging(
    kind: CountsDistinct, output_headers: Headers, left: Sketches, right: Sketches
) -> tuple[Floats, Floats]:
    """Estimate the sizes of each pair's intersection and union, by merging the pair.

    Both sides are first reduced to the size of their union, so that the errors of the three estimates partly cancel.
    """

    def estimate_union(*sides: Sketches) -> Floats:
        union = Sketches(merged(kind, output_headers.copy(), *interleave(*sides)), np.zeros_like(output_headers))
        union.headers["kind"] = kind.code
        kind.read_stored_headers(union)
        kind.check(union)
        return kind.estimate(union)

    return overlap_from_union(estimate_union(left), estimate_union(right), estimate_union(left, right))
