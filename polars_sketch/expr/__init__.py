"""The functions that users call: builders, queries and the `.sketch` namespaces."""
