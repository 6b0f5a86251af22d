"""Finding the rows whose sets are similar. `pairs.py` lists similar pairs, and `clusters.py` connects them."""
