"""What Polars users call: builders, queries and namespaces."""
