"""The HLL sketches of BigQuery, PostgreSQL, Trino and Redis: four serialized formats with one in-memory form."""
