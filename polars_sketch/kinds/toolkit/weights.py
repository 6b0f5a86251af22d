"""Row counts of sketches, checked for overflow."""

import numpy as np

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import group_sums
from polars_sketch.core.tokens import MAX_WEIGHT, Tokens
from polars_sketch.kinds.contract import Kind
from polars_sketch.kinds.interfaces import CountsRows

_LOW_32_BITS = 0xFFFFFFFF


def max_rows_of(kind: Kind) -> int:
    """Return the maximum number of rows that one sketch of this kind can count.

    A kind that does not know its total, such as a sample, still has a limit, as it may count the rows of each value.
    """
    return kind.max_rows if isinstance(kind, CountsRows) else MAX_WEIGHT


def too_many_rows_error(kind: Kind) -> SketchError:
    """Return the error for a sketch that would exceed `max_rows_of(kind)`."""
    limit = f"2^{max_rows_of(kind).bit_length() - 1}"
    return SketchError(f"one {kind.name} sketch cannot count over {limit} rows; scale the weights down, or merge fewer")


def total_weights(kind: Kind, input_weights: Ints, tokens: Tokens, group_offsets: Ints) -> Ints:
    """Return each group's row count: `input_weights` plus the weights of its tokens. Raise if any exceeds the limit."""
    if not tokens.weighted:
        totals = input_weights + np.diff(group_offsets)
    else:
        # Sum the high and the low 32 bits separately, so that neither sum can overflow.
        high = group_sums(tokens.rows[:, -1] >> 32, group_offsets)
        low = group_sums(tokens.rows[:, -1] & _LOW_32_BITS, group_offsets)
        high, low = high + (input_weights >> 32) + (low >> 32), (low & _LOW_32_BITS) + (input_weights & _LOW_32_BITS)
        totals = (np.minimum(high, (MAX_WEIGHT >> 32) + 1) << 32) + low
    if totals.max(initial=0) > max_rows_of(kind):
        raise too_many_rows_error(kind)
    return totals
