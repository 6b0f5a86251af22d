"""The error codes of validation. Kernels report a code, and `CAUSES` has its message."""

(
    VALID,
    TRUNCATED,
    TRAILING_BYTES,
    UNKNOWN_FORMAT,
    UNKNOWN_VERSION,
    BAD_SIZE,
    BAD_LAYOUT,
    BAD_CONTENT,
    BAD_CHECKSUM,
    UPDATABLE_THETA,
    UPDATABLE_KLL,
    UNMARKED_KLL,
    NO_BYTES,
    NO_HEADER,
    OTHER_SUMMARIES,
    UPDATABLE_TUPLE,
) = range(16)

CAUSES = {
    TRUNCATED: "it is truncated, too short for what its header announces",
    TRAILING_BYTES: "it is longer than its header announces",
    UNKNOWN_FORMAT: (
        "it has no known header (ours; DataSketches HLL, Theta, Tuple or KLL; "
        "or the HLL of BigQuery, PostgreSQL, Trino or Redis)"
    ),
    UNKNOWN_VERSION: "its format version is unknown; if a later release wrote it, upgrade polars_sketch",
    BAD_SIZE: "its size is out of range",
    BAD_LAYOUT: "its header is damaged, with fields that are out of range or contradict each other",
    BAD_CONTENT: "its content is damaged, with entries out of range, out of order or miscounted",
    BAD_CHECKSUM: "it is damaged, as its checksum does not match",
    UPDATABLE_THETA: "it is an updatable Theta sketch; call .compact() on it before serialising",
    UPDATABLE_TUPLE: "it is an updatable Tuple sketch; call .compact() on it before serialising",
    UPDATABLE_KLL: "it is an updatable KLL sketch; serialise it in the compact form",
    UNMARKED_KLL: (
        "it is unmarked: another system wrote it, and KLL bytes do not say what their items are; "
        "tell that with sketch.from_kll(column, dtype)"
    ),
    NO_BYTES: (
        "it has no bytes, which is how Beam writes an empty sketch; turn those into null with "
        'pl.when(pl.col(name) != b"").then(name)'
    ),
    NO_HEADER: "it is truncated or no sketch at all, being too short for any header that it could have",
    OTHER_SUMMARIES: (
        "its summaries are not Spark's (a double or an integer, and a mode), the only ones that can be read; "
        "or else it is truncated or damaged"
    ),
}

# Bytes with these errors are very likely a sketch, so the message needs no advice about raw values.
SELF_EXPLANATORY = UPDATABLE_THETA, UPDATABLE_TUPLE, UPDATABLE_KLL, UNMARKED_KLL, OTHER_SUMMARIES
