"""LSH bands: runs of slots that similar signatures are likely to share.

Users store band keys, so they must not change.
"""

import math

import numpy as np

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import UInt32s, i64, inline, u64
from polars_sketch.core.murmur import digest
from polars_sketch.core.spans import bytes_of

PROMISED_RECALL = 0.99
_HASH_BITS = 49  # A key has the band's index above these bits. The sign bit stays clear, for engines that lack UInt64.


def band_width(k: int, threshold: float, recall: float = PROMISED_RECALL) -> int:
    """Return the widest band with which a pair at `threshold` shares a band with probability `recall`, or else 1.

    Raises if even bands of one slot do not reach `PROMISED_RECALL`.
    """
    widths = np.arange(1, k + 1)
    recalls = 1 - (1 - threshold**widths) ** (k // widths)
    if recalls[0] < PROMISED_RECALL:
        min_threshold = math.ceil(1000 * (1 - (1 - PROMISED_RECALL) ** (1 / k))) / 1000
        raise SketchError(
            f"threshold={threshold} is too low: the bands of {k} slots would find only {math.floor(100 * recalls[0])}% "
            f"of the pairs at that threshold, and not {PROMISED_RECALL:.0%}; take a threshold of at least "
            f"{min_threshold}, or search signatures from text_minhash or minhash with a larger k"
        )
    return int(widths[recalls >= recall].max(initial=1))


@inline
def band_key(slots: UInt32s, band: int, width: int) -> int:
    """Return the key of one band: its index, and a hash of its slots."""
    hashed = digest(bytes_of(slots[band * width : (band + 1) * width]), band)[0]
    return band << _HASH_BITS | i64(hashed >> u64(64 - _HASH_BITS))
