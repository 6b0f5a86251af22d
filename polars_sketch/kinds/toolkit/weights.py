"""Totals of rows, which must never overflow."""

import numpy as np

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import group_sums
from polars_sketch.core.tokens import MAX_WEIGHT, Tokens
from polars_sketch.kinds.contract import Kind
from polars_sketch.kinds.interfaces import CountsRows

_HALF = 0xFFFFFFFF


def max_rows_of(kind: Kind) -> int:
    """A kind that cannot tell its rows, such as a sample, may still count those of each value."""
    return kind.max_rows if isinstance(kind, CountsRows) else MAX_WEIGHT


def too_many_rows(kind: Kind) -> SketchError:
    limit = f"2^{max_rows_of(kind).bit_length() - 1}"
    return SketchError(f"one {kind.name} sketch cannot count over {limit} rows; scale the weights down, or merge fewer")


def total_weights(kind: Kind, before: Ints, tokens: Tokens, groups: Ints) -> Ints:
    """Each group's rows: those `before`, and then its tokens. Raises if any are too many for the kind."""
    if not tokens.weighted:
        totals = before + np.diff(groups)
    else:
        # In two halves, neither of which can wrap around.
        high, low = group_sums(tokens.rows[:, -1] >> 32, groups), group_sums(tokens.rows[:, -1] & _HALF, groups)
        high, low = high + (before >> 32) + (low >> 32), (low & _HALF) + (before & _HALF)
        totals = (np.minimum(high, (MAX_WEIGHT >> 32) + 1) << 32) + low
    if totals.max(initial=0) > max_rows_of(kind):
        raise too_many_rows(kind)
    return totals
