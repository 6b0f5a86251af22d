"""Constants and checks that the Apache DataSketches formats share."""

from polars_sketch.core.jit import Bytes, helper
from polars_sketch.kinds.toolkit import faults

# The family ids, which DataSketches stores in byte 2.
THETA_FAMILY, HLL_FAMILY, TUPLE_FAMILY, KLL_FAMILY = 3, 7, 9, 15
_UNSUPPORTED_FAMILIES = {
    8: "classic quantiles",
    10: "frequent items",
    13: "VarOpt",
    16: "CPC",
    17: "REQ",
    18: "count-min",
    20: "t-digest",
    21: "Bloom filter",
}


def unsupported_family(serialized: bytes) -> str | None:
    """Return the name of the unsupported DataSketches family that these bytes appear to belong to, or None.

    The first two bytes must be a plausible preamble size and version.
    """
    return (
        _UNSUPPORTED_FAMILIES.get(serialized[2])
        if len(serialized) >= 8 and serialized[0] & 0x3F <= 10 and 1 <= serialized[1] <= 3
        else None
    )


@helper
def check_length(serialized: Bytes, expected_size: int) -> int:
    """Return the error code for the length of a serialized DataSketches sketch.

    Trailing zeros are allowed, because fixed-size buffers and columns pad sketches with them.
    """
    if len(serialized) < expected_size:
        return faults.TRUNCATED
    padding = 0
    for i in range(expected_size, len(serialized)):
        padding |= serialized[i]
    return faults.TRAILING_BYTES if padding else faults.VALID
