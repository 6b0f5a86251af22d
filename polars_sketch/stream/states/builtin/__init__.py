"""The aggregate states of Polars' built-in aggregations, such as `sum`, `max` and `mean`."""
