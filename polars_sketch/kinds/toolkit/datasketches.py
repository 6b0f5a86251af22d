"""What the formats of Apache DataSketches have in common."""

from polars_sketch.core.jit import Bytes, helper
from polars_sketch.kinds.toolkit import faults

# Byte 2 of an image.
THETA_FAMILY, HLL_FAMILY, TUPLE_FAMILY, KLL_FAMILY = 3, 7, 9, 15
_UNREAD_FAMILIES = {
    8: "classic quantiles",
    10: "frequent items",
    13: "VarOpt",
    16: "CPC",
    17: "REQ",
    18: "count-min",
    20: "t-digest",
    21: "Bloom filter",
}


def unread_family(image: bytes) -> str | None:
    """The name of a family that we do not read, if the image begins like it: with a header's size and a version."""
    return _UNREAD_FAMILIES.get(image[2]) if len(image) >= 8 and image[0] & 0x3F <= 10 and 1 <= image[1] <= 3 else None


@helper
def length_fault(image: Bytes, expected: int) -> int:
    """For a DataSketches image, which zeros may follow: fixed-size buffers and columns pad it so."""
    if len(image) < expected:
        return faults.TRUNCATED
    padding = 0
    for at in range(expected, len(image)):
        padding |= image[at]
    return faults.TRAILING_BYTES if padding else faults.SOUND
