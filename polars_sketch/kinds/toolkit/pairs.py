"""Help for queries on two columns of sketches."""

import numpy as np

from polars_sketch.core.jit import Floats, Ints
from polars_sketch.kinds.contract import Headers, Sketches
from polars_sketch.kinds.interfaces import CountsDistinct
from polars_sketch.kinds.toolkit.extending import merged


def row_wise(width: int, count: int) -> tuple[Ints, Ints]:
    """The order and the offsets that make `width` columns, end to end, into one group a row."""
    return np.arange(width * count).reshape(width, count).T.ravel(), np.arange(count + 1) * width


def interleave(*columns: Sketches) -> tuple[Sketches, Ints]:
    """Columns of one length as one group a row."""
    order, group_offsets = row_wise(len(columns), len(columns[0]))
    return Sketches.concat(*columns)[order], group_offsets


def overlap_from_union(left: Floats, right: Floats, union: Floats) -> tuple[Floats, Floats]:
    """The overlap by inclusion and exclusion, held to what is possible, and the union to match.

    An infinite count, from a full bitmap, leaves both unknown: NaN.
    """
    with np.errstate(invalid="ignore"):
        overlap = np.clip(left + right - union, 0, np.minimum(left, right))
        overlap[np.isinf(union)] = np.nan
        return overlap, left + right - overlap


def overlap_by_merging(
    kind: CountsDistinct, output_headers: Headers, left: Sketches, right: Sketches
) -> tuple[Floats, Floats]:
    """All three counts come from sketches of one size, so that their errors partly cancel."""

    def estimate_union(*sides: Sketches) -> Floats:
        union = Sketches(merged(kind, output_headers.copy(), *interleave(*sides)), np.zeros_like(output_headers))
        union.headers["kind"] = kind.code
        kind.open(union)
        kind.check(union)
        return kind.estimate(union)

    return overlap_from_union(estimate_union(left), estimate_union(right), estimate_union(left, right))
