"""The codes with which serialized sketches record the type of their values. No code may ever change."""

# Type tags. They distinguish values of different types whose canonical bytes are equal.
NULL_TAG, INTEGER, FLOAT, DECIMAL, NANOSECONDS, BYTES, LIST, STRUCT = range(8)

# The types of ordered values, as `kll` stores them. Times count microseconds unless they say NANOS.
WHOLE, REAL, DATE, DATETIME, DATETIME_NANOS, DURATION, DURATION_NANOS, TIME_NANOS, MEASURED = range(1, 10)
NARROW = 0x10  # This flag is added to a type whose values take 4 bytes.
TYPE_NAMES = (
    "unknown",
    "Int64",
    "Float64",
    "Date",
    "Datetime(us)",
    "Datetime(ns)",
    "Duration(us)",
    "Duration(ns)",
    "Time",
)

BIGQUERY_INT64, BIGQUERY_BYTES = 8, 11  # The value types that BigQuery's sketches record.
