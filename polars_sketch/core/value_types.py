"""The numbers by which stored bytes tell the type of their values. None of them may ever change."""

# Tags tell apart values whose canonical bytes happen to be equal.
NULL_TAG, INTEGER, FLOAT, DECIMAL, NANOSECONDS, BYTES, LIST, STRUCT = range(8)

# The types of ordered values, as `kll` stores them. Times count microseconds unless they say NANOS.
WHOLE, REAL, DATE, DATETIME, DATETIME_NANOS, DURATION, DURATION_NANOS, TIME_NANOS, MEASURED = range(1, 10)
NARROW = 0x10  # Added to a type whose values take 4 bytes.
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

BIGQUERY_INT64, BIGQUERY_BYTES = 8, 11  # The types of value that its sketches record.
