"""The population stability index (PSI) of binned counts."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import Floats

EMPTY_BIN_FRACTION = 0.0001  # The fraction used for an empty bin, because 0 has no logarithm.


def stability_index(left: NDArray[Any], right: NDArray[Any]) -> Floats:
    """Return the PSI of each pair. Both arrays hold counts, with a row for each pair and a column for each bin."""
    left, right = (
        np.where(counts > 0, counts / counts.sum(axis=1, keepdims=True), EMPTY_BIN_FRACTION) for counts in (left, right)
    )
    return ((right - left) * np.log(right / left)).sum(axis=1)
