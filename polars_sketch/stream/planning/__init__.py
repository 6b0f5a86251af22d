"""Finding out what an aggregation expression does, and which columns it needs.

Three terms recur in this folder:

- A step is one node of an expression tree, such as a `sum`, a `filter` or a `+`. The last step is the root.
- An expression is row-wise if each row of its result depends only on the same row of its input.
- `empty_frame` is a LazyFrame with the input's schema and no rows, on which Polars resolves names and dtypes.
"""
