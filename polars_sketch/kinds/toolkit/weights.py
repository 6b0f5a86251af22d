"""Totals of rows, which must never overflow."""

import numpy as np

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import group_sums
from polars_sketch.core.tokens import MAX_WEIGHT, Tokens
from polars_sketch.kinds.contract import Kind
from polars_sketch.kinds.interfaces import CountsRows

_LOW_32_BITS = 0xFFFFFFFF


def max_rows_of(kind: Kind) -> int:
    """A kind that cannot tell its rows, such as a sample, may still count those of each value."""
    return kind.max_rows if isinstance(kind, CountsRows) else MAX_WEIGHT


def too_many_rows(kind: Kind) -> SketchError:
    limit = f"2^{max_rows_of(kind).bit_length() - 1}"
    return SketchError(f"one {kind.name} sketch cannot count over {limit} rows; scale the weights down, or merge fewer")


def total_weights(kind: Kind, input_weights: Ints, tokens: Tokens, group_offsets: Ints) -> Ints:
    """Each group's rows: those `input_weights`, and then its tokens. Raises if any are too many for the kind."""
    if not tokens.weighted:
        totals = input_weights + np.diff(group_offsets)
    else:
        # In two halves, neither of which can wrap around.
        high = group_sums(tokens.rows[:, -1] >> 32, group_offsets)
        low = group_sums(tokens.rows[:, -1] & _LOW_32_BITS, group_offsets)
        high, low = high + (input_weights >> 32) + (low >> 32), (low & _LOW_32_BITS) + (input_weights & _LOW_32_BITS)
        totals = (np.minimum(high, (MAX_WEIGHT >> 32) + 1) << 32) + low
    if totals.max(initial=0) > max_rows_of(kind):
        raise too_many_rows(kind)
    return totals
