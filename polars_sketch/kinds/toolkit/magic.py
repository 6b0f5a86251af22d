"""The leading bytes of each format. They are kept apart from the kinds, so that only a kind that occurs is imported."""

from polars_sketch.kinds.contract import MagicBytes
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.datasketches import HLL_FAMILY, KLL_FAMILY, THETA_FAMILY, TUPLE_FAMILY

ENVELOPE_MAGIC = b"PLSK"  # DataSketches stores its family id in byte 2, and has no id near the code of "S".

HLL = [MagicBytes(f"....{HLL_FAMILY:02x}")]
KLL = [MagicBytes(f"....{KLL_FAMILY:02x}")]
TUPLE = [MagicBytes(f"....{TUPLE_FAMILY:02x}")]
THETA = [
    MagicBytes(f"....{THETA_FAMILY:02x}"),
    MagicBytes("..0301", faults.UPDATABLE_THETA),  # Version 3 of Java's Alpha sketch.
    MagicBytes("..0302", faults.UPDATABLE_THETA),  # Version 3 of its QuickSelect sketch.
]
COMPACT_COUNT = [MagicBytes(b"PLC\x01".hex()), MagicBytes(b"PLC".hex(), faults.UNKNOWN_VERSION)]
REDIS = [MagicBytes(b"HYLL".hex())]
BIGQUERY = [MagicBytes("0870")]  # A protocol buffer whose field 1 is 112, the number of the HLL++ aggregator.
# Version 1 and one of five types, in a header of three bytes.
POSTGRES = [MagicBytes(f"1{sketch_type}", min_size=3) for sketch_type in range(5)]
# One of three layouts, and an `lg_k` from 4 to 16.
TRINO = [MagicBytes(f"{layout:02x}{lg_k:02x}", min_size=4) for layout in (1, 2, 3) for lg_k in range(4, 17)]


def envelope(code: int, latest_version: int = 1) -> list[MagicBytes]:
    """Return the leading bytes of an `EnvelopedKind`, which reads its latest version and all earlier ones."""
    known = [MagicBytes(f"{ENVELOPE_MAGIC.hex()}{version:02x}{code:02x}") for version in range(1, latest_version + 1)]
    return [*known, MagicBytes(ENVELOPE_MAGIC.hex(), faults.UNKNOWN_VERSION)]
