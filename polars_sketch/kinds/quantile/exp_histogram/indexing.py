"""Which bucket a number is in, found with integers only, so that every machine agrees.

At scale s, bucket i holds the sizes above 2^(i / 2^s) and up to 2^((i + 1) / 2^s). An index is first found at
scale 8, and a right shift takes it to any lower scale.
"""

import functools
import math
from typing import Any

import numpy as np

from polars_sketch.core.jit import Floats, Ints, inline, u64
from polars_sketch.core.memory import leading_zeros

MAX_SCALE, MIN_SCALE = 8, -7
LOWEST_INDEX, HIGHEST_INDEX = -274_945, 262_143  # Of the least and the greatest positive float, at scale 8.
_FRACTION = (1 << 52) - 1


def _mantissa_of_edge(step: int) -> int:
    """The whole part of 2^(52 + step / 256), by eight square roots."""
    return functools.reduce(lambda number, _: math.isqrt(number), range(8), 1 << 52 * 256 + step)


@functools.cache
def edge_mantissas() -> Ints:
    return np.array([_mantissa_of_edge(step) for step in range(256)])


@functools.cache
def mantissa_table() -> Ints:
    """For the top 9 bits of a fraction: what to add to it, so that the bits above count the edges below it.

    At most one edge lies in such a cell. A fraction above that edge carries into the count.
    """
    edges = np.append(edge_mantissas() & _FRACTION, _FRACTION)
    below = np.searchsorted(edges, np.arange(512) << 43)
    return (below << 52) + _FRACTION - edges[below]


@inline
def normal_index_of(magnitude_bits: int, table: Ints) -> int:
    """`index_of` for a number that is not subnormal."""
    fraction = magnitude_bits & _FRACTION
    return 256 * ((magnitude_bits >> 52) - 1023) + ((table[fraction >> 43] + fraction) >> 52) - 1


@inline
def index_of(magnitude_bits: int, table: Ints) -> int:
    """The index at scale 8, from the bits of a positive, finite float."""
    if magnitude_bits <= _FRACTION:  # A subnormal number gets the exponent that it would have if there were room.
        shift = leading_zeros(u64(magnitude_bits)) - 11
        magnitude_bits = (magnitude_bits << shift) - shift * 2**52
    return normal_index_of(magnitude_bits, table)


def edges(indices: Ints, scales: Ints, factors: Any = 1.0) -> Floats:
    """The lower edges of these buckets, times `factors`."""
    max_scale_indices = indices << MAX_SCALE - scales
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(
            edge_mantissas()[max_scale_indices & 255] * factors, ((max_scale_indices >> 8) - 52).astype(np.int32)
        )


def midpoints(indices: Ints, scales: Ints) -> Floats:
    """In each bucket, the number with the least relative error to both of its ends."""
    ratios = 2.0 ** (2.0**-scales)
    return edges(indices, scales, 2 * ratios / (ratios + 1))
