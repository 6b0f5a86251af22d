"""Assigning a group id to each row, from its key columns.

`grouper.py` converts the columns to forms that kernels can read. `table.py` manages the hash table that all threads
share, and `lookup.py` has its kernels. Those load and hash keys with `block.py`, and try the thread's `key_cache.py`
before the table.
"""
