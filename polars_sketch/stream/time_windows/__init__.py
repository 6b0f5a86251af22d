"""`group_by_dynamic`: a streaming aggregation by windows of an index column, whose rows need not be sorted.

There is no calendar arithmetic here. Polars' own `group_by_dynamic` is run on a few sorted points, and that tells where
the windows are. Polars counts its windows from the smallest index value of each key, which we call the origin. It
computes in ticks, which are the integers behind the index values, such as microseconds since 1970.

- `options.py` validates the arguments.
- `windows.py` asks Polars for the windows of some points.
- `assigning.py` finds the window of each row of a batch.
- `dynamic_group_by.py` aggregates by those windows. It then checks them against each key's true origin.
"""
