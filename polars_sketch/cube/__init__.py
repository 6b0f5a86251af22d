"""`Cube`: a stored aggregation that keeps itself up to date. docs/architecture.md gives an overview."""
