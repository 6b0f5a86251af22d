"""Streaming aggregation, whose memory use grows with the number of groups and not with the number of rows.

`group_by.py` and `accumulator.py` are the entry points, and `aggregation.py` has the main loop. The folders follow a
row through that loop:

- `planning/` finds out what the user's expressions do, and which columns they need.
- `sources/` reads batches of rows, and splits them into morsels. A morsel is a run of rows that one thread processes.
- `keys/` assigns a group id to each row.
- `states/` holds the aggregate state of each output column.

The morsels that the threads process together are a round. At the end of a round, their results are committed to the
states in row order.
"""
