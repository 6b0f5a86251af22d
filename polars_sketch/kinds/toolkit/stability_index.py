"""The population stability index, from the shares of some bins."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import Floats

EMPTY_BIN_FRACTION = 0.0001  # What an empty bin counts as, since a share of 0 has no logarithm.


def stability_index(left: NDArray[Any], right: NDArray[Any]) -> Floats:
    """Each side has a row for each pair of sketches, with the rows in each bin."""
    left, right = (
        np.where(counts > 0, counts / counts.sum(axis=1, keepdims=True), EMPTY_BIN_FRACTION) for counts in (left, right)
    )
    return ((right - left) * np.log(right / left)).sum(axis=1)
