"""The states of Polars' own aggregations, such as `sum`, `max` and `mean`."""
