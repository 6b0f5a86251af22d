"""Mapping numbers to buckets with integer arithmetic only, so that every machine gives the same result.

At scale s, bucket i holds the magnitudes above 2^(i / 2^s) and up to 2^((i + 1) / 2^s). An index is first computed at
scale 8. A right shift then converts it to any lower scale.
"""

import functools
import math
from typing import Any

import numpy as np

from polars_sketch.core.jit import Floats, Ints, inline, u64
from polars_sketch.core.memory import leading_zeros

MAX_SCALE, MIN_SCALE = 8, -7
LOWEST_INDEX, HIGHEST_INDEX = -274_945, 262_143  # The indices of the smallest and largest positive float, at scale 8.
_FRACTION = (1 << 52) - 1


def _mantissa_of_edge(step: int) -> int:
    """Return the integer part of 2^(52 + step / 256), computed by eight integer square roots."""
    return functools.reduce(lambda number, _: math.isqrt(number), range(8), 1 << 52 * 256 + step)


@functools.cache
def edge_mantissas() -> Ints:
    """Return the 53-bit mantissas of the 256 bucket edges from 1 up to 2, at scale 8."""
    return np.array([_mantissa_of_edge(step) for step in range(256)])


@functools.cache
def mantissa_table() -> Ints:
    """Return the lookup table of `index_of`, which is indexed by the top 9 bits of a float's fraction.

    Adding the table's element to the fraction leaves, in bits 52 and up, the number of bucket edges below the fraction.
    At most one edge has the same top 9 bits, and a fraction above that edge carries into the count.
    """
    edges = np.append(edge_mantissas() & _FRACTION, _FRACTION)
    below = np.searchsorted(edges, np.arange(512) << 43)
    return (below << 52) + _FRACTION - edges[below]


@inline
def normal_index_of(magnitude_bits: int, table: Ints) -> int:
    """Return `index_of` for a number that is not subnormal."""
    fraction = magnitude_bits & _FRACTION
    return 256 * ((magnitude_bits >> 52) - 1023) + ((table[fraction >> 43] + fraction) >> 52) - 1


@inline
def index_of(magnitude_bits: int, table: Ints) -> int:
    """Return the bucket index at scale 8, given the bits of a positive finite float."""
    if magnitude_bits <= _FRACTION:  # Normalise a subnormal number, letting its exponent go below the usual range.
        shift = leading_zeros(u64(magnitude_bits)) - 11
        magnitude_bits = (magnitude_bits << shift) - shift * 2**52
    return normal_index_of(magnitude_bits, table)


def edges(indices: Ints, scales: Ints, factors: Any = 1.0) -> Floats:
    """Return the lower edges of these buckets, multiplied by `factors`."""
    max_scale_indices = indices << MAX_SCALE - scales
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(
            edge_mantissas()[max_scale_indices & 255] * factors, ((max_scale_indices >> 8) - 52).astype(np.int32)
        )


def midpoints(indices: Ints, scales: Ints) -> Floats:
    """Return the number in each bucket whose relative error is the same to both edges, and so is minimal."""
    ratios = 2.0 ** (2.0**-scales)
    return edges(indices, scales, 2 * ratios / (ratios + 1))
