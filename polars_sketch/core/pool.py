"""Memory for the arrays that every batch makes anew."""

import math
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


def pooled(dtype: Any, *shape: int) -> NDArray[Any]:
    """`np.empty`, from Arrow's allocator.

    The C library's hands such arrays back to the system between batches, and faulting their pages
    in again costs as much as hashing into them.
    """
    return np.frombuffer(pa.allocate_buffer(math.prod(shape) * np.dtype(dtype).itemsize), dtype).reshape(shape)
